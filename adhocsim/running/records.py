"""What a run leaves behind, as rows that match the output files."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np

from adhocsim.scenario.plan import Plan
from clients.steering.recommendation import Recommendation
from clients.traffic.costs import DELAY, costs, free_ms
from sim_core.controller import total
from sim_core.engines.base import Floats, Tally
from sim_core.gridlock import GridlockWatch
from sim_core.network import Network
from stm_server.protocol.replies import Detail, Forecast, Rollback, Score, SensorState

_Key = TypeVar("_Key")


class ForecastRow(NamedTuple):
    issued_at: float
    variable: str
    start: float
    end: float
    value: float
    low: float
    high: float


def mean_values(rows: Iterable[ForecastRow], key: Callable[[ForecastRow], _Key]) -> dict[_Key, float]:
    """The mean of the rows that share a key, without those that have no value."""
    values = defaultdict(list)
    for row in rows:
        if not math.isnan(row.value):
            values[key(row)].append(row.value)
    return {name: fmean(group) for name, group in values.items()}


class LinkRow(NamedTuple):
    link: str
    start: float
    end: float
    flow: float
    speed: float
    density: float
    queue: float


class LinkLog:
    """What a simulation of the whole network did, by interval, as the mean of its replications."""

    def __init__(self, network: Network, interval: float) -> None:
        self.links = [link.id for link in network.links]
        self._index = {link: i for i, link in enumerate(self.links)}
        self.edges = [0.0]
        self.quantities: dict[str, list[Floats]] = {"flow": [], "speed": [], "density": [], "queue": []}
        """For each interval, an array over the links. An empty link has no speed."""
        self.gridlocks = GridlockWatch(network)
        self.delay_veh_h = np.zeros(len(self.links))
        """The time lost on each link so far, and in waiting to enter it."""
        self._free_ms = free_ms(network.links)
        self._now = 0.0
        self._interval = interval
        self._length_km = np.array([link.length_m for link in network.links]) / 1000
        self._pending: list[Tally] = []

    def add(self, now: float, tally: Tally, *, held: Collection[str] = (), last: bool = False) -> None:
        """`held` are the links that a control or an incident restricted meanwhile."""
        metres, driven_s, queued_s = (
            x.sum(axis=0) for x in (tally.vehicle_metres, tally.vehicle_seconds, tally.queued_seconds)
        )
        self.gridlocks.add(self._now, now, 3.6 * metres / np.maximum(driven_s, 1e-9), queued_s, held)
        self.delay_veh_h += costs(tally, now - self._now, self._free_ms)[DELAY].mean(axis=0)
        self._now = now
        self._pending.append(tally)
        if now % self._interval and not last:
            return
        mean, seconds = Tally(*np.mean(total(self._pending), axis=1)), now - self.edges[-1]
        self._pending = []
        self.edges.append(now)
        self.quantities["flow"].append(mean.entered * 3600 / seconds)
        self.quantities["density"].append(mean.vehicle_seconds / seconds / self._length_km)
        self.quantities["queue"].append(mean.queued_seconds / seconds)
        with np.errstate(invalid="ignore"):
            self.quantities["speed"].append(3.6 * mean.vehicle_metres / mean.vehicle_seconds)

    def series(self, variable: str) -> dict[float, float]:
        """A variable's value by the start of each interval. Empty if it is not logged."""
        quantity, _, link = variable.partition(":")
        if (i := self._index.get(link)) is None:
            return {}
        return {start: float(row[i]) for start, row in zip(self.edges, self.quantities.get(quantity, ()), strict=False)}

    def rows(self) -> Iterator[LinkRow]:
        for (start, end), *arrays in zip(pairwise(self.edges), *self.quantities.values(), strict=True):
            for link, values in zip(self.links, np.transpose(arrays).round(2).tolist(), strict=True):
                yield LinkRow(link, start, end, *values)


@dataclass(repr=False)  # `asyncio.run` would spell out every row of its result, for nobody.
class Record:
    plan: Plan
    links: LinkLog | None
    """The simulated real world's. A replay has none."""
    forecasts: list[ForecastRow] = field(default_factory=list)
    rollbacks: list[Rollback] = field(default_factory=list)
    recommendations: list[Recommendation] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    sensors: list[SensorState] = field(default_factory=list)
    faults: dict[tuple[str, str], tuple[float, str | None]] = field(default_factory=dict)
    """For each sensor and status other than ok, when it was first seen and why."""
    estimates: dict[str, dict[float, dict[str, float]]] = field(default_factory=dict)
    """For each compared variable and interval, what each client said of it as it began."""

    @property
    def compared(self) -> list[str]:
        scenario = self.plan.scenario
        return [f"flow:{link}" for link in scenario.watch if scenario.compare and link in self.plan.network.link]

    def add_forecast(self, forecast: Forecast) -> None:
        for row in forecast.items:
            numbers = (math.nan if x is None else round(x, 2) for x in (row.value, row.low, row.high))
            self.forecasts.append(ForecastRow(forecast.issued_at, row.variable, row.start, row.end, *numbers))

    def add_estimates(self, now: float, detail: Detail) -> None:
        self.estimates.setdefault(detail.variable, {})[now] = {
            client: value for client, pieces in detail.estimates.items() for a, b, value in pieces if a <= now < b
        }

    def levels(self, variable: str, span: float = math.inf) -> dict[float, float]:
        """The mean of each forecast of a variable, over its first `span`, by when it was issued."""
        rows = (row for row in self.forecasts if row.variable == variable and row.end <= row.issued_at + span)
        return mean_values(rows, lambda row: row.issued_at)

    def truth(self, variable: str) -> dict[float, float]:
        """What really happened, by the start of each interval, hidden detectors included. NaN is unknown."""
        if self.links:
            return self.links.series(variable)
        recording, (quantity, _, link) = self.plan.recording, variable.partition(":")
        if not recording or link not in recording.detectors or quantity not in ("flow", "speed"):
            return {}
        column = (recording.count * 3600 / recording.interval_s if quantity == "flow" else recording.speed_kmh)[
            :, recording.detectors.index(link)
        ]
        starts, which = np.unique(recording.start_s // self.plan.interval * self.plan.interval, return_inverse=True)
        return dict(zip(starts.tolist(), (np.bincount(which, column) / np.bincount(which)).tolist(), strict=True))
