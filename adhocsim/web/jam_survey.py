"""Reads a world's speeds, finds its jams, and works out all that is said of each."""

import asyncio
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import NormalDist
from typing import Literal

import numpy as np

from adhocsim.web import conditions
from adhocsim.web.conditions import Grid, Restriction
from adhocsim.web.jam_replies import Extent, Jam, Jams, NamedRestriction
from sim_core.engines.base import Floats
from sim_core.jams import JamFinder, Stretch, Track, follow, is_present, lasted, lull
from sim_core.network import Link, Network
from sim_core.network.naming import Gazetteer
from stm_server.forecasting.outlook import NORMAL_WIDTH
from stm_server.hosting.slices import slices
from stm_server.hub import Hub
from stm_server.memory.measurements import MEMORY_S
from stm_server.protocol import replies

_MOST_JAMS = 200
_MOST_STEPS = 30
_MOST_PAST_STEPS = 180
_USUAL_SHARE = 0.5
"""A profile is a mean over days, whose jams came at different times. So half the delay is as good as all of it."""
_USUAL_EXCESS_S = 30.0

Hindsight = Literal["never", "over", "lull"]


class Roads:
    """What follows from a network alone."""

    def __init__(self, network: Network) -> None:
        self.network, self.finder, self.names = network, JamFinder(network), Gazetteer(network)


class Survey:
    """One look at a world."""

    def __init__(self, hub: Hub, state: replies.WorldState, roads: Roads) -> None:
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

    async def hindsight(self, jam: Jam, since: float) -> Hindsight:
        links = [self._finder.index[link] for link in jam.links if link in self._finder.index]
        past, _, looking_back = await self._past(links)
        steps = max(math.ceil((self._grid.start - since) / past.step), 0)
        jammed = await asyncio.to_thread(list, islice(looking_back, steps))
        return "lull" if any(jammed[: lull(past.step)]) else "over" if any(jammed) else "never"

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
        start, began_earlier = await self._start(stretch, earlier) if present else (grid.time(min(track)), False)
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

    async def _start(self, stretch: Stretch, earlier: Jams | None) -> tuple[float, bool]:
        """When a present jam began, and whether nothing is known of the time before."""
        past, speeds, looking_back = await self._past(sorted(stretch.links))
        first = past.steps - await asyncio.to_thread(lasted, looking_back, past.step)
        start, began_earlier = past.time(first), first == 0 or bool(np.isnan(speeds[:, first - 1]).all())
        links = {link.id for link in self._some(stretch.links)}
        # The last list knows better if it began on other links, or longer ago than the memory reaches.
        for known in earlier.items if earlier and start <= earlier.issued_at else ():
            if known.state == "present" and known.start < start and links.intersection(known.links):
                start, began_earlier = known.start, known.began_earlier
        return start, began_earlier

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
