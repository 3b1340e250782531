"""What a world knows of its roads, as arrays of [link, interval] that are NaN where it knows nothing.

Each function lets other requests have their turn between slices of its work.
"""

import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from adhocsim.web.controls import posted
from sim_core.engines.base import Floats
from sim_core.network import Link, Network
from sim_core.network.controls import Closure
from stm_server.hosting.slices import slices
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message, View
from stm_server.protocol.errors import InvalidError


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

    @property
    def end(self) -> float:
        return self.time(self.steps)

    def time(self, number: int) -> float:
        return self.start + number * self.step


async def table(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid, view: View = "all") -> Floats:
    rows: list[Floats] = []
    async for some in slices(links):
        call = calls.GetTable(variables=_names(quantity, some), view=view, **grid._asdict())
        rows += list(np.array(list((await hub.call(world, call)).values.values()), float))
    return np.array(rows).reshape(len(links), grid.steps)


class Forecasts(NamedTuple):
    value: Floats
    low: Floats
    high: Floats
    stale: Floats
    """Above 0 where it is."""


async def forecasts(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid) -> Forecasts:
    """Unlike a table, these blend the simulators with the outlooks, and begin with the interval under way."""
    sums, counts = np.zeros((len(links), grid.steps, len(Forecasts._fields))), np.zeros((len(links), grid.steps, 1))
    numbers = {name: number for number, name in enumerate(_names(quantity, links))}
    async for some in slices(list(numbers)):
        rows = (await hub.call(world, calls.GetForecast(variables=list(some)))).items
        if rows := [row for row in rows if grid.start <= row.start < grid.end and row.value is not None]:
            cells = (
                [numbers[row.variable] for row in rows],
                [int((row.start - grid.start) // grid.step) for row in rows],
            )
            np.add.at(sums, cells, list(map(attrgetter(*Forecasts._fields), rows)))
            np.add.at(counts, cells, 1)
    return Forecasts(*np.moveaxis(sums / np.where(counts, counts, np.nan), 2, 0))


def _names(quantity: str, links: Sequence[Link]) -> list[str]:
    return [f"{quantity}:{link.id}" for link in links]


async def expected(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid) -> Floats:
    """The past, and then the forecast. That costs far more than a table, and differs only where there is an outlook."""
    values = await table(hub, world, quantity, links, grid)
    if grid.end > (now := hub.world(world).now):
        blended = await with_outlook(hub, world, quantity, links, grid._replace(start=now, steps=1))
        found = (await forecasts(hub, world, quantity, [links[number] for number in blended], grid)).value
        values[blended] = np.where(np.isnan(found), values[blended], found)
    return values


async def with_outlook(hub: Hub, world: str, quantity: str, links: Sequence[Link], grid: Grid) -> list[int]:
    """The numbers of the links of which something is expected without any simulator."""
    outlooks = await table(hub, world, quantity, links, grid, "sensors")
    return np.flatnonzero(~np.isnan(outlooks).all(axis=1)).tolist()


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
