"""The route that tells how a world's links to other memories stand."""

from fastapi import APIRouter

from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.mesh import LinkedHub
from stm_server.protocol.peers import GetPeers, Peers


def routes(hub: Hub) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds/{world}")

    @router.get("/peers", description=GetPeers.__doc__)
    async def get_peers(world: World) -> Peers:
        hub.world(world)
        return hub.peers(world) if isinstance(hub, LinkedHub) else Peers()

    return router
