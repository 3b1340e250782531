"""What /metrics reports. Counters start from zero with the process, as Prometheus expects."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stm_server.http.freshness import FeedWatch
from stm_server.hub import Hub
from stm_server.memory.world import World
from stm_server.protocol.feeds import FaultKind
from stm_server.protocol.replies import Cause, Event, frontier

_CASCADE_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


@dataclass
class _Tally:
    world: World
    ahead_to: dict[str, float]
    """How far each process had published, which a rollback has overwritten by the time it is announced."""
    rollbacks: Counter[str] = field(default_factory=Counter)
    wasted_s: float = 0.0
    recovering: set[str] = field(default_factory=set)
    cascade_began: float = 0.0


def _lag_s(world: World) -> float:
    goal = frontier(world.now, world.settings.interval, world.settings.horizon)
    return max([0.0, *(goal - process.ahead_to for process in world.processes.values())])


_GAUGES: dict[str, tuple[str, Callable[[World], float]]] = {
    "lag_seconds": ("World seconds by which the slowest process is short of the horizon.", _lag_s),
    "clock_seconds": ("The world's time.", lambda world: world.now),
    "processes": ("Processes that have joined.", lambda world: len(world.processes)),
    "damped_processes": ("Processes that a cascade is passing over.", lambda world: len(world.damped)),
    "variables": ("Variables in memory.", lambda world: len(world.variables)),
    "measurements": ("Measurements in memory.", lambda world: len(world.measurements)),
}


class Metrics:
    def __init__(self, hub: Hub, feeds: FeedWatch) -> None:
        self._hub = hub
        self._feeds = feeds
        self._tallies: dict[str, _Tally] = {}
        self._replies = Counter[int]()
        self._registry = CollectorRegistry()
        self._cascades = Histogram(
            "adhocsim_cascade_latency_seconds",
            "From a rollback until every process that it led to has published again.",
            buckets=_CASCADE_BUCKETS_S,
            registry=self._registry,
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)
        hub.listeners.append(self._hear)
        for world in hub.worlds.values():
            self._tally(world)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def count_reply(self, status: int) -> None:
        self._replies[status] += 1

    def collect(self) -> Iterator[Metric]:
        self._tallies = {name: self._tally(world) for name, world in self._hub.worlds.items()}
        rollbacks = CounterMetricFamily("adhocsim_rollbacks", "Rollbacks.", labels=["world", "cause"])
        wasted = CounterMetricFamily(
            "adhocsim_wasted_simulation_seconds", "Published world seconds that were rolled back.", labels=["world"]
        )
        for name, tally in self._tallies.items():
            wasted.add_metric([name], tally.wasted_s)
            for cause in get_args(Cause):
                rollbacks.add_metric([name, cause], tally.rollbacks[cause])
        replies = CounterMetricFamily("adhocsim_http_replies", "HTTP replies.", labels=["status"])
        for status, count in sorted(self._replies.items()):
            replies.add_metric([str(status)], count)
        yield from (rollbacks, wasted, replies, *self._of_feeds())
        for gauge, (meaning, measure) in _GAUGES.items():
            family = GaugeMetricFamily(f"adhocsim_{gauge}", meaning, labels=["world"])
            for name, tally in self._tallies.items():
                family.add_metric([name], measure(tally.world))
            yield family
        if journal := self._hub.journal:
            yield GaugeMetricFamily("adhocsim_store_bytes", "The size of the store.", journal.size_bytes)
            yield GaugeMetricFamily("adhocsim_store_failing", "1 if the last attempt to store failed.", journal.failing)

    def _of_feeds(self) -> tuple[Metric, ...]:
        age = GaugeMetricFamily("adhocsim_data_age_seconds", "Since the newest reading ended.", labels=["world"])
        stale = GaugeMetricFamily(
            "adhocsim_data_stale", "1 if readings have stopped, or are too late.", labels=["world"]
        )
        faults = CounterMetricFamily("adhocsim_feed_faults", "What was left out of a feed.", labels=["world", "kind"])
        for name, tally in self._tallies.items():
            status, totals = self._feeds.status(tally.world), self._feeds.totals(tally.world)
            stale.add_metric([name], status.state == "stale")
            if status.age is not None:
                age.add_metric([name], status.age)
            for kind in get_args(FaultKind):
                faults.add_metric([name, kind], totals[kind])
        return age, stale, faults

    def _tally(self, world: World) -> _Tally:
        if world.name not in self._tallies or self._tallies[world.name].world is not world:
            ahead_to = {name: process.ahead_to for name, process in world.processes.items()}
            self._tallies[world.name] = _Tally(world, ahead_to)
        return self._tallies[world.name]

    def _hear(self, world: World, event: Event) -> None:
        tally, data = self._tally(world), event.data
        if event.kind == "rollback":
            name, back_to = data["process"], data["time"]
            reached = tally.ahead_to.get(name, back_to)
            tally.rollbacks[data["cause"]] += 1
            tally.wasted_s += max(reached - back_to, 0)
            tally.ahead_to[name] = min(reached, back_to)
            tally.cascade_began = tally.cascade_began or time.monotonic()
            tally.recovering.add(name)
        elif event.kind == "process" and data["state"] in ("published", "released", "left"):
            tally.recovering.discard(data["name"])
            if data["state"] == "published":
                tally.ahead_to[data["name"]] = data["ahead_to"]
            elif data["state"] == "left":
                tally.ahead_to.pop(data["name"], None)
        # The call that ends one wave may have begun the next, so only its last event can end a cascade.
        if tally.cascade_began and not tally.recovering and event.id == world.last_event:
            self._cascades.observe(time.monotonic() - tally.cascade_began)
            tally.cascade_began = 0.0
