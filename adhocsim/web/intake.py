"""What is posted to a world of roads: detector files become reports, and a feed's faults are left out."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC
from functools import partial
from typing import NamedTuple

from fastapi.concurrency import run_in_threadpool

from adhocsim.web.networks import Networks
from adhocsim.web.uploads import read_upload
from clients.feeds.faults import Faults
from clients.feeds.screening import Screen, Stations, in_world_time
from sim_core.formats.detectors.pieces import Reading
from stm_server.http.aside import LARGE_BATCH, aside_if
from stm_server.http.feeds import Permit, Screened
from stm_server.http.freshness import is_configured, present
from stm_server.http.limits import check_batch
from stm_server.hub import Hub
from stm_server.memory.world import World
from stm_server.protocol.calls import Report
from stm_server.protocol.feeds import FeedFault
from stm_server.protocol.settings import Settings
from stm_server.protocol.times import WorldClock

_MOST_LANES = 8
_DAY_S = 86400
_TOO_EARLY = FeedFault(
    kind="early",
    detail="Readings of today came before the world had a scenario. Give it one with `adhocsim real-world`, and send "
    "them again.",
)


class _Kept(NamedTuple):
    world: World
    settings: Settings
    screen: Screen


class RoadIntake:
    """Lanes that wait for the rest of their link are held in memory alone."""

    def __init__(self, hub: Hub, networks: Networks) -> None:
        self._hub = hub
        self._networks = networks
        self._kept: dict[str, _Kept] = {}
        self._summing = asyncio.Lock()

    async def reports(self, world: World, reports: Sequence[Report], permit: Permit) -> Screened:
        if not is_configured(world) and _is_today(report.end or 0.0 for report in reports if report.count is not None):
            return Screened([], [_TOO_EARLY])
        # Elsewhere, a program's own model may call any variable a flow.
        live = world.settings.clock == "wall"
        screen, faults = await self._screen(world) if live else _screen(world.settings, Stations(None)), Faults()
        now_s = present(world)
        kept, readings = await aside_if(len(reports) > LARGE_BATCH, partial(screen.reports, reports, now_s, faults))
        summed = await self._sum(screen, readings, now_s, faults, permit) if readings else Screened([], faults.drain())
        return summed._replace(reports=[*kept, *summed.reports])

    async def file(self, world: World, body: bytes, query: Mapping[str, str], permit: Permit) -> Screened:
        screen, now_s = await self._screen(world), present(world)
        piece = await run_in_threadpool(read_upload, body, query, world.settings, now_s)
        check_batch(piece.readings[::_MOST_LANES])  # Before they are summed, which takes a while.
        if piece.origin and not is_configured(world):
            origin_s = piece.origin.replace(tzinfo=piece.origin.tzinfo or UTC).timestamp()
            if _is_today(origin_s + reading.end_s for reading in piece.readings):
                return Screened([], [_TOO_EARLY])
        return await self._sum(screen, in_world_time(piece, screen.clock, now_s), now_s, Faults(), permit)

    async def _sum(
        self, screen: Screen, readings: Iterable[Reading], now_s: float, faults: Faults, permit: Permit
    ) -> Screened:
        async with self._summing:
            return await run_in_threadpool(_summed, screen, readings, now_s, faults, permit)

    async def _screen(self, world: World) -> Screen:
        settings, old = world.settings, self._kept.get(world.name)
        if not (old and old.world is world and old.settings is settings):
            screen = _screen(settings, Stations(await self._networks.of(world.name)))
            alive, old = self._hub.worlds, self._kept.get(world.name)
            if old and old.world is world and old.screen.stations.placed == screen.stations.placed:
                screen.lanes = old.screen.lanes
            self._kept = {name: kept for name, kept in self._kept.items() if kept.world is alive.get(name)}
            self._kept[world.name] = _Kept(world, settings, screen)
        return self._kept[world.name].screen


def _screen(settings: Settings, stations: Stations) -> Screen:
    watched = frozenset(settings.watch if stations.links else ())
    return Screen(stations, WorldClock.of(settings), settings.clock == "wall", watched)


def _is_today(unix_s: Iterable[float]) -> bool:
    today_s = time.time()
    return any(abs(time_s - today_s) < _DAY_S for time_s in unix_s)


def _summed(screen: Screen, readings: Iterable[Reading], now_s: float, faults: Faults, permit: Permit) -> Screened:
    placed = list(screen.placed(readings, now_s, faults))
    # What is held does not reach the hub, whose own check would come too late.
    flows = {f"flow:{station.link}" for station, reading in placed if not math.isnan(reading.vehicles)}
    permit([*flows, *{f"speed:{station.link}" for station, reading in placed if not math.isnan(reading.speed_kmh)}])
    sums, lacking = screen.lanes.add(placed, now_s)
    screen.lanes.review(now_s, faults)
    detail = f"Readings are held until the rest of their link's have been posted: {lacking[0]}." if lacking else ""
    held = FeedFault(kind="lanes", detail=detail, count=len(lacking)) if lacking else None
    return Screened(sums, faults.drain(), held)
