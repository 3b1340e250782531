"""The route that lists the jams, present and to come."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import NormalDist
from typing import Literal

import numpy as np
from fastapi import APIRouter
from pydantic import ConfigDict

from adhocsim.web import conditions
from adhocsim.web.conditions import Grid, Restriction
from adhocsim.web.networks import Networks
from sim_core.jams import LULL_S, Floats, JamFinder, Stretch, Track, follow, is_present, lasted, lull
from sim_core.network import Link, Network
from sim_core.network.naming import Gazetteer
from stm_server.forecasting.outlook import NORMAL_WIDTH
from stm_server.hosting.slices import slices
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.memory.measurements import MEMORY_S
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message

_MOST_JAMS = 200
_MOST_STEPS = 30
_MOST_PAST_STEPS = 180
_USUAL_SHARE = 0.5
"""A profile is a mean over days, whose jams came at different times. So half the delay is as good as all of it."""
_USUAL_EXCESS_S = 30.0

Hindsight = Literal["never", "over", "lull"]


class Extent(Message):
    """A jam in the interval that starts at `time`."""

    time: float
    length_m: float
    delay_s: float
    speed_kmh: float


class Jam(Message):
    """Its links, length, delay and speed are those of now, or of its worst if it has yet to begin."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    street: str
    """Its name, or that of a street nearby, or else the ids of its first and last links."""
    whereabouts: str
    state: Literal["present", "forecast"]
    route: list[str]
    """The way through it, from tail to head."""
    links: list[str]
    """Those of the route, and the side roads that it blocks."""
    worst_link: str
    length_m: float
    delay_s: float
    """What a vehicle loses along the route, against free speed."""
    speed_kmh: float
    start: float
    began_earlier: bool
    """Nothing is known of the time before `start`."""
    end: float | None
    """Null if it outlasts the horizon."""
    probability: float
    """1 only if the detectors show it."""
    worst: Extent
    """From now on."""
    usual: bool | None
    """Whether the history has half of this delay here at this hour, or all but 30 s. Null without a history."""
    usual_delay_s: float | None
    cause: Restriction | None
    """An incident or a closure in it, or just ahead of it."""
    stale: bool

    @property
    def is_fleeting(self) -> bool:
        return self.probability < 1 and self.end is not None and self.end - self.start < LULL_S

    def overlap(self, other: "Jam") -> int:
        return len(set(self.links).intersection(other.links))


class NamedRestriction(Restriction):
    street: str
    whereabouts: str


class Jams(Message):
    model_config = ConfigDict(use_attribute_docstrings=True)

    issued_at: float
    end: float
    """Of the horizon."""
    items: list[Jam]
    """The present ones and then the others, each with the longest delay first."""
    restrictions: list[NamedRestriction]
    """The incidents and closures that have not ended."""
    links_known: int
    """How many links have a speed. Of the others, nobody can say whether they are jammed."""


class _Roads:
    """What follows from a network alone."""

    def __init__(self, network: Network) -> None:
        self.network, self.finder, self.names = network, JamFinder(network), Gazetteer(network)


@dataclass
class _Listing:
    roads: _Roads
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
                roads = last.roads if last else await asyncio.to_thread(_Roads, network)
                state = await self._hub.call(world, calls.GetWorld())
                jams = await _Survey(self._hub, state, roads).jams(last.jams if last else None)
                last, alive = _Listing(roads, news, jams), self._hub.worlds
                self._listings = {name: kept for name, kept in self._listings.items() if name in alive} | {world: last}
            restrictions = [item for item in last.jams.restrictions if item.end is None or item.end > memory.now]
            return last.jams.model_copy(update={"restrictions": restrictions})

    async def hindsight(self, world: str, jam: Jam, since: float) -> Hindsight:
        """What the past now says of a jam that has left the list: a rollback may have rewritten it."""
        if not (await self._networks.of(world) and world in self._listings):
            return "never"
        state = await self._hub.call(world, calls.GetWorld())
        return await _Survey(self._hub, state, self._listings[world].roads).hindsight(jam, since)


class _Survey:
    """One look at a world."""

    def __init__(self, hub: Hub, state: replies.WorldState, roads: _Roads) -> None:
        self._hub, self._state, self._roads = hub, state, roads
        self._links, self._finder = roads.network.links, roads.finder
        self._grid = Grid.ahead(state, _MOST_STEPS)

    async def jams(self, earlier: Jams | None) -> Jams:
        grid, names, network = self._grid, self._roads.names, self._roads.network
        speeds, chances = await self._speeds_and_chances()
        tracks = await asyncio.to_thread(self._tracks, speeds, chances)
        restrictions = await conditions.restrictions(self._hub, self._state.name, network)
        jams = [await self._jam(one, chances, restrictions, earlier) async for some in slices(tracks) for one in some]
        return Jams(
            issued_at=self._state.now,
            end=grid.end,
            items=[jam for jam in jams if not jam.is_fleeting],
            restrictions=[
                NamedRestriction(**dict(item), street=names.street(route), whereabouts=names.whereabouts(route))
                for item in restrictions
                if (item.end is None or item.end > self._state.now) and (route := [network.link[item.link]])
            ],
            links_known=int((~np.isnan(speeds)).any(axis=1).sum()),
        )

    async def _speeds_and_chances(self) -> tuple[Floats, Floats]:
        hub, world, grid = self._hub, self._state.name, self._grid
        speeds = await conditions.expected(hub, world, "speed", self._links, grid)
        stated = await conditions.with_outlook(hub, world, "jam", self._links, grid._replace(steps=1))
        chances = np.full_like(speeds, np.nan)
        chances[stated] = (await conditions.forecasts(hub, world, "jam", self._some(stated), grid)).value
        return speeds, chances

    def _tracks(self, speeds: Floats, chances: Floats) -> list[Track]:
        steadied = self._finder.steadied(speeds, self._grid.step)
        tracks = follow(list(map(self._finder.stretches, steadied.T, chances.T)), self._grid.step)
        return sorted(tracks, key=lambda track: (not is_present(track), -track[_shown(track)].delay_s))[:_MOST_JAMS]

    async def _jam(self, track: Track, chances: Floats, restrictions: list[Restriction], earlier: Jams | None) -> Jam:
        grid, names, number = self._grid, self._roads.names, _shown(track)
        stretch, present, last = track[number], is_present(track), max(track)
        route, links = self._some(stretch.route), {link.id for link in self._some(stretch.links)}
        start, began_earlier = await self._start(stretch) if present else (grid.time(min(track)), False)
        for known in earlier.items if present and earlier and start <= earlier.issued_at else ():
            # It may have begun on other links, or longer ago than the memory reaches.
            if known.state == "present" and known.start < start and links.intersection(known.links):
                start, began_earlier = known.start, known.began_earlier
        usual, usual_delay_s = await self._usual(stretch, grid.time(number))
        probability, stale = await self._probability(track, chances)
        near = links | {link.id for link in self._some(self._finder.ahead[stretch.route[-1]])}
        causes = (
            item for item in restrictions if item.link in near and item.holds(max(grid.time(number), self._state.now))
        )
        return Jam(
            street=names.street(route),
            whereabouts=names.whereabouts(route),
            state="present" if present else "forecast",
            route=[link.id for link in route],
            links=sorted(links),
            worst_link=self._links[stretch.worst].id,
            **self._extent(track, number).model_dump(exclude={"time"}),
            start=start,
            began_earlier=began_earlier,
            end=grid.time(last + 1) if last + 1 < grid.steps else None,
            probability=1 if present and await self._is_measured(stretch) else min(round(probability, 2), 0.99),
            worst=self._extent(track, _worst(track)),
            usual=usual,
            usual_delay_s=usual_delay_s,
            cause=min(causes, key=lambda item: item.open_share, default=None),
            stale=stale,
        )

    def _extent(self, track: Track, number: int) -> Extent:
        stretch = track[number]
        free_s = sum(3.6 * link.length_m / link.speed_kmh for link in self._some(stretch.route))
        return Extent(
            time=self._grid.time(number),
            length_m=round(stretch.length_m),
            delay_s=round(stretch.delay_s),
            speed_kmh=round(3.6 * stretch.length_m / (free_s + stretch.delay_s), 1),
        )

    async def _start(self, stretch: Stretch) -> tuple[float, bool]:
        """When a present jam began on any of its links, and whether that is only where the memory ends."""
        past, speeds, looking_back = await self._past(sorted(stretch.links))
        first = past.steps - await asyncio.to_thread(lasted, looking_back, past.step)
        return past.time(first), first == 0 or bool(np.isnan(speeds[:, first - 1]).all())

    async def hindsight(self, jam: Jam, since: float) -> Hindsight:
        links = [self._finder.index[link] for link in jam.links if link in self._finder.index]
        past, _, looking_back = await self._past(links)
        steps = max(math.ceil((self._grid.start - since) / past.step), 0)
        jammed = await asyncio.to_thread(list, islice(looking_back, steps))
        return "lull" if any(jammed[: lull(past.step)]) else "over" if any(jammed) else "never"

    async def _past(self, links: list[int]) -> tuple[Grid, Floats, Iterator[bool]]:
        past = self._grid.before(max(min(int(MEMORY_S // self._grid.step), _MOST_PAST_STEPS), 1))
        speeds = await conditions.table(self._hub, self._state.name, "speed", self._some(links), past)
        return past, speeds, self._finder.looking_back(links, speeds, past.step)

    async def _usual(self, stretch: Stretch, time: float) -> tuple[bool | None, float | None]:
        """Whether it is usual, and the usual delay. Both go by those of its links that have a history."""
        route, at = list(stretch.route), self._grid._replace(start=time, steps=1)
        usual_kmh = (await conditions.table(self._hub, self._state.name, "speed", self._some(route), at, "usual"))[:, 0]
        if not (known := ~np.isnan(usual_kmh)).any():
            return None, None
        usual_s = float(self._finder.delays_s(usual_kmh, route).sum())
        delay_s = float(np.dot(known, stretch.delays_s))
        return usual_s >= min(_USUAL_SHARE * delay_s, delay_s - _USUAL_EXCESS_S), round(usual_s)

    async def _is_measured(self, stretch: Stretch) -> bool:
        """Whether the detectors alone show a jam on its links, in this interval or the last."""
        links, steps = sorted(stretch.links), lull(self._grid.step)
        lately = self._grid.before(steps)._replace(steps=steps + 1)
        speeds = await conditions.table(self._hub, self._state.name, "speed", self._some(links), lately, "measured")
        return any(islice(self._finder.looking_back(links, speeds, lately.step), 2))

    async def _probability(self, track: Track, chances: Floats) -> tuple[float, bool]:
        """That it is a jam when it is at its worst, or now. Also whether that rests on stale estimates."""
        number = _shown(track)
        stretch = track[number]
        band = await conditions.forecasts(self._hub, self._state.name, "speed", self._some([stretch.worst]), self._grid)
        value, _, high, stale = (float(field[0, number]) for field in band)
        has_chance = not np.isnan(chances[stretch.worst, number])
        if (has_chance and stretch.clears_kmh == self._finder.level_kmh[stretch.worst]) or not high > value:
            return stretch.chance, stale > 0
        by_band = NormalDist(stretch.worst_kmh, (high - value) / NORMAL_WIDTH).cdf(stretch.clears_kmh)
        return min(stretch.chance, by_band), stale > 0

    def _some(self, numbers: Iterable[int]) -> list[Link]:
        return [self._links[number] for number in numbers]


def _worst(track: Track) -> int:
    return max(track, key=lambda number: track[number].delay_s)


def _shown(track: Track) -> int:
    return 0 if is_present(track) else _worst(track)


def routes(board: JamBoard) -> APIRouter:
    router = APIRouter()

    @router.get("/jams")
    async def get_jams(world: World) -> Jams:
        """List the jams that there are, and those that are forecast up to the horizon."""
        return await board.jams(world)

    return router
