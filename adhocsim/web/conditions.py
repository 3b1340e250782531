"""What a world knows of its roads, as arrays of [link, interval] that are NaN where it knows nothing.

Each function lets other requests have their turn between slices of its work.
"""

import asyncio
import math
from collections.abc import Iterable, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from adhocsim.web.controls import posted
from sim_core.jams import Floats
from sim_core.network import Link, Network
from sim_core.network.controls import Closure
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message, View
from stm_server.protocol.errors import InvalidError

_SLICE_CELLS = 2_000
"""A few milliseconds of work."""


class Grid(NamedTuple):
    """Consecutive steps, each a whole number of the world's intervals."""

    start: float
    step: float
    steps: int

    @classmethod
    def ahead(cls, state: replies.WorldState, most_steps: int, since: float | None = None) -> Self:
        """From the interval under way, or the one that holds `since`, to the horizon."""
        start = (state.now if since is None else since) // state.interval * state.interval
        intervals = round((state.frontier(state.now) - start) / state.interval)
        merged = math.ceil(intervals / most_steps)
        return cls(start, merged * state.interval, intervals // merged)

    def before(self, steps: int) -> Self:
        return self._replace(start=self.start - steps * self.step, steps=steps)

    def time(self, number: int) -> float:
        return self.start + number * self.step


async def table(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid, view: View = "all") -> Floats:
    names, size = [f"{quantity}:{link.id}" for link in links], max(_SLICE_CELLS // grid.steps, 1)
    found = np.empty((len(names), grid.steps))
    for first in range(0, len(names), size):
        call = calls.GetTable(variables=names[first : first + size], view=view, **grid._asdict())
        found[first : first + size] = np.array(list((await hub.call(world, call)).values.values()), float)
        await asyncio.sleep(0)
    return found


class Forecasts(NamedTuple):
    value: Floats
    low: Floats
    high: Floats
    stale: Floats
    """Above 0 where it is."""


async def forecasts(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid) -> Forecasts:
    """Unlike a table, these blend the simulators with the outlooks, and begin with the interval under way."""
    found = np.full((len(Forecasts._fields), len(links), grid.steps), np.nan)
    for number, link in enumerate(links):
        rows = (await hub.call(world, calls.GetForecast(variable=f"{quantity}:{link.id}"))).items
        rows = [row for row in rows if grid.start <= row.start < grid.time(grid.steps) and row.value is not None]
        steps = np.array([(row.start - grid.start) // grid.step for row in rows], np.intp)
        counts = np.bincount(steps, minlength=grid.steps)
        for field, name in enumerate(Forecasts._fields):
            sums = np.bincount(steps, [getattr(row, name) for row in rows], grid.steps)
            np.divide(sums, counts, out=found[field, number], where=counts > 0)
        await asyncio.sleep(0)
    return Forecasts(*found)


def check_known(field: str, time: float, state: replies.WorldState) -> None:
    earliest, latest = state.now - state.max_lateness, state.now + state.horizon
    if not earliest <= time <= latest:
        raise InvalidError(f"{field}: speeds are known from {earliest:g} to {latest:g}; choose a time in between")


class Restriction(Message):
    """An incident or a closure."""

    link: str
    start: float | None
    end: float | None
    open_share: Annotated[float, Field(description="Of the link's capacity. At 0 the road is closed.")]

    def holds(self, time: float) -> bool:
        return (self.start is None or self.start <= time) and (self.end is None or time < self.end)


async def restrictions(hub: Hub, world: str, network: Network) -> list[Restriction]:
    """Those that are planned or posted. Of two of one kind on one link, the later holds."""
    controls = (*network.controls, *(item.control for item in await posted(hub, world, network)))
    closures, incidents = list[Restriction](), list[Restriction]()
    for closure in (control for control in controls if isinstance(control, Closure)):
        share = max(1 - closure.lanes / network.link[closure.link].lanes, 0) if closure.lanes else 0
        closures.append(Restriction(link=closure.link, start=closure.start, end=closure.end, open_share=share))
    for item in (await hub.call(world, calls.GetMeasurements(prefix="capacity:"))).items:
        if (link := network.link.get(item.variable.removeprefix("capacity:"))) and item.value is not None:
            share = max(item.value / link.saturation_vph, 0)
            incidents.append(Restriction(link=link.id, start=item.start, end=item.end, open_share=share))
    return [item for kind in (closures, incidents) for item in _uncovered(kind) if item.open_share < 1]


def _uncovered(restrictions: Iterable[Restriction]) -> list[Restriction]:
    """What is left of each where no later one lies over it."""
    by_link: dict[str, list[Restriction]] = {}
    for later in restrictions:
        left = []
        for item in by_link.get(later.link, ()):
            if later.start is not None and (item.start is None or item.start < later.start):
                left.append(item.model_copy(update={"end": later.start}) if item.holds(later.start) else item)
            if later.end is not None and (item.end is None or item.end > later.end):
                left.append(item.model_copy(update={"start": later.end}) if item.holds(later.end) else item)
        by_link[later.link] = [*left, later]
    return [item for items in by_link.values() for item in items]


def closed_at(time: float, restrictions: Iterable[Restriction]) -> set[str]:
    return {item.link for item in restrictions if not item.open_share and item.holds(time)}
