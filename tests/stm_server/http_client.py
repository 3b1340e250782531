"""The whole app, as `adhocsim serve` puts it together, without a socket."""

import httpx

from adhocsim.web.app import create_app
from sim_core.formats.export import csv_chunks

WORLD = "/v1/worlds/default"


def client_of(hub, **options):
    app = create_app(hub, write_csv=csv_chunks, **options)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1:8000")
    client.app = app
    return client
