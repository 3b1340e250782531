"""The server's HTTP routes, reached without a socket."""

import httpx
from fastapi import FastAPI

from clients.transport import HttpTransport


def transport_to(app: FastAPI, token: str | None = None) -> HttpTransport:
    transport = HttpTransport("http://127.0.0.1:8000", token=token)
    transport._client = httpx.AsyncClient(transport=httpx.ASGITransport(app), headers=transport._client.headers)
    return transport
