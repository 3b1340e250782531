"""The route that lists the jams, present and to come."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass

from fastapi import APIRouter

from adhocsim.web.jam_replies import Jam, Jams
from adhocsim.web.jam_survey import Hindsight, Roads, Survey
from adhocsim.web.networks import Networks
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls


@dataclass
class _Listing:
    roads: Roads
    news: object
    """The interval under way, and the last event other than an alert or a tick of the clock."""
    jams: Jams


class JamBoard:
    """Works out a world's jams once for each change, however many screens ask."""

    def __init__(self, hub: Hub, networks: Networks) -> None:
        self._hub, self._networks = hub, networks
        self._listings: dict[str, _Listing] = {}
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def jams(self, world: str) -> Jams:
        network = await self._networks.need(world)
        async with self._turns[world]:
            memory = self._hub.world(world)
            events = (event for event in reversed(memory.events) if event.kind not in ("alert", "clock"))
            news = memory.now // memory.settings.interval, next(events, None)
            last = self._listings.get(world)
            if last and last.roads.network is not network:
                last = None
            if not (last and last.news == news):
                roads = last.roads if last else await asyncio.to_thread(Roads, network)
                state = await self._hub.call(world, calls.GetWorld())
                jams = await Survey(self._hub, state, roads).jams(last.jams if last else None)
                last, alive = _Listing(roads, news, jams), self._hub.worlds
                self._listings = {name: kept for name, kept in self._listings.items() if name in alive} | {world: last}
            restrictions = [item for item in last.jams.restrictions if item.end is None or item.end > memory.now]
            return last.jams.model_copy(update={"restrictions": restrictions})

    async def hindsight(self, world: str, jam: Jam, since: float) -> Hindsight:
        """What the past now says of a jam that has left the list: a rollback may have rewritten it."""
        if not (await self._networks.of(world) and world in self._listings):
            return "never"
        state = await self._hub.call(world, calls.GetWorld())
        return await Survey(self._hub, state, self._listings[world].roads).hindsight(jam, since)


def routes(board: JamBoard) -> APIRouter:
    router = APIRouter()

    @router.get("/jams")
    async def get_jams(world: World) -> Jams:
        """List the jams that there are, and those that are forecast up to the horizon."""
        return await board.jams(world)

    return router
