"""The document for one client, which holds no more of a large network than the surroundings of its area."""

from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import ValidationError

from adhocsim.web.networks import Networks
from clients.traffic.document import Assignment, GetSurroundings
from sim_core.network import Network
from sim_core.network.excerpts import excerpt
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.replies import Document

SURROUNDING_LINKS = 1_000
"""Room for the detours that can touch an area, and for the detectors that tell of its demand."""


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    @router.get("/v1/worlds/{world}/surroundings", response_model=Document, description=GetSurroundings.__doc__)
    async def surroundings(world: World, asked: Annotated[GetSurroundings, Query()]) -> Response:
        network, whole = await networks.of(world), await hub.call(world, calls.GetDocument())

        def answer() -> str:
            document = _cut(whole.document, network, asked) if network else whole.document
            return Document.model_construct(document=document).model_dump_json()

        return Response(await run_in_threadpool(answer), media_type="application/json")

    return router


def _cut(document: Any, network: Network, asked: GetSurroundings) -> Any:
    """Whoever names nothing that is known gets the whole, and can tell its user what there is."""
    nodes, clients = set(asked.node), {}
    with suppress(KeyError, TypeError, ValidationError):
        part = Assignment.model_validate(document["clients"][asked.client])
        route = (network.link[link] for link in part.journey.route) if part.journey else ()
        nodes = nodes or {*part.nodes, *(end for link in route for end in (link.source, link.target))}
        clients = {asked.client: document["clients"][asked.client]}
    nodes &= network.node.keys()
    if not nodes or (cut := excerpt(network, nodes, SURROUNDING_LINKS)) is network:
        return document
    return document | {"network": cut.model_dump(mode="json"), "clients": clients}
