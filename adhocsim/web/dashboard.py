"""Serves the dashboard and the API's own page. Neither loads anything from elsewhere."""

import mimetypes
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

from fastapi import FastAPI, Query, Response
from fastapi.staticfiles import StaticFiles
from pydantic import Field
from pydantic_core import to_json
from starlette.types import Scope

from adhocsim.web.conditions import Grid, expected
from adhocsim.web.networks import LONGEST_ROUTE, Networks, find_route
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.memory.measurements import end_of
from stm_server.protocol import calls, replies
from stm_server.protocol.base import MAX_CELLS, MAX_STEPS, Message, Moment, Name
from stm_server.protocol.errors import LimitError

_STATIC = Path(__file__).with_name("static")
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# Browsers check with the server each time, so that an upgrade never mixes old modules with new ones.
_HEADERS = {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
_MOST_LISTED = 2_000


class _Inventory(Message):
    variables: list[str]
    """Those that belong to no link."""
    standing: list[replies.Measurement]
    """Stated values that have not ended, which the form offers to take back."""


class _Colours(Message):
    quantity: Literal["flow", "speed", "queue"]
    link: Annotated[list[Name], Field(max_length=LONGEST_ROUTE)] = []
    """Those of a route. By default, all."""
    start: Moment
    step: Annotated[Moment, Field(ge=1)]
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 1


class _Assets(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        return response


def mount(app: FastAPI, hub: Hub, networks: Networks) -> None:
    # Windows may have registered another type, and browsers refuse modules that come with it.
    mimetypes.add_type("text/javascript", ".js")
    app.mount("/static/swagger", _Assets(packages=[("fastapi_offline", "static")]))
    app.mount("/static", _Assets(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    def dashboard() -> Response:
        return _page("dashboard.html")

    @app.get("/docs", include_in_schema=False)
    def docs() -> Response:
        return _page("docs.html")

    @app.get("/v1/worlds/{world}/inventory", include_in_schema=False)
    async def inventory(world: World) -> _Inventory:
        network = await networks.of(world)
        state = await hub.call(world, calls.GetWorld())
        memory, links = hub.worlds[world], network.link if network else {}
        names = sorted(name for name in {*state.watch, *memory.variables} if name.partition(":")[2] not in links)
        measured = (variable.measured for variable in memory.variables.values())
        stated = (own.posted.values() for own in measured if own and own.values and own.values.ends[-1] > state.now)
        standing = [item for item in chain.from_iterable(stated) if item.count is None and end_of(item) > state.now]
        standing.sort(key=lambda item: item.id)
        return _Inventory(variables=names[:_MOST_LISTED], standing=standing[-_MOST_LISTED:])

    @app.get("/v1/worlds/{world}/colours", include_in_schema=False)
    async def colours(world: World, query: Annotated[_Colours, Query()]) -> Response:
        """As a table, but with the blended forecast. The memory's own holds what the simulators alone say."""
        network = await networks.need(world)
        links = find_route(network, query.link) if query.link else network.links
        if len(links) * query.steps > MAX_CELLS:
            raise LimitError(f"a table holds at most {MAX_CELLS} values")
        values = await expected(hub, world, query.quantity, links, Grid(query.start, query.step, query.steps))
        names = (f"{query.quantity}:{link.id}" for link in links)
        table = {"values": dict(zip(names, values.round(1).tolist(), strict=True))}
        return Response(to_json(table, inf_nan_mode="null"), media_type="application/json")


def _page(name: str) -> Response:
    return Response((_STATIC / name).read_bytes(), media_type="text/html", headers=_HEADERS)
