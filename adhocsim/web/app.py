"""Puts the server together."""

from typing import Any

from fastapi import FastAPI

from adhocsim.web.uploads import read_upload
from stm_server.app import create_app as create_memory_app
from stm_server.hub import Hub


def create_app(hub: Hub, **options: Any) -> FastAPI:
    return create_memory_app(hub, read_file=read_upload, **options)
