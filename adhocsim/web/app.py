"""Puts the server together."""

from typing import Any

from fastapi import FastAPI

from adhocsim.web import dashboard, surroundings, traffic
from adhocsim.web.intake import RoadIntake
from adhocsim.web.networks import Networks
from stm_server.http.app import create_app as create_memory_app
from stm_server.hub import Hub


def create_app(hub: Hub, **options: Any) -> FastAPI:
    networks = Networks(hub)
    app = create_memory_app(hub, intake=RoadIntake(hub, networks), **options)
    app.include_router(traffic.routes(hub, networks))
    app.include_router(surroundings.routes(hub, networks))
    dashboard.mount(app, hub, networks)
    return app
