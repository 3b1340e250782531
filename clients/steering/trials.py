"""Tries signal plans in simulation, on all cores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from joblib import Parallel, delayed

from clients.feeds.events import ScriptedEvent
from clients.feeds.realities import Script
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Engine, Floats
from sim_core.network import Network
from sim_core.network.controls import SignalPlan

Plans = Sequence[SignalPlan]

_LOOK_S = 113
"""How often those who wait to enter are counted. It is prime, so that it keeps step with no cycle."""
_KEPT_ENGINES = 8


class Outcome(NamedTuple):
    lost_s: Floats
    """By link: vehicle-seconds beyond those at the speed limit, with the junction before it and the wait to enter."""
    vehicle_seconds: Floats


@dataclass
class Testbed:
    """Runs a network from empty roads. Plans that are tried with one seed meet the same vehicles."""

    network: Network
    engine: str
    events: Sequence[ScriptedEvent]
    duration_s: int
    _starts: dict[int, tuple[Engine, Any]] = field(default_factory=dict, init=False)
    """For the latest seeds, an engine and its snapshot of empty roads."""

    def script(self, plans: Plans, seed: int, replications: int) -> Script:
        return self._script(find_engine(self.engine)(self._area, seed=seed, replications=replications), plans)

    def try_out(self, plans: Plans, seed: int) -> Outcome:
        if seed not in self._starts:
            if len(self._starts) == _KEPT_ENGINES:
                self._starts.pop(next(iter(self._starts)))[0].close()
            engine = find_engine(self.engine)(self._area, seed=seed)
            self._starts[seed] = engine, engine.snapshot()
        engine, start = self._starts[seed]
        engine.restore(start)
        script, limit_ms = self._script(engine, plans), np.array([link.speed_kmh / 3.6 for link in self._area.links])
        lost_s, vehicle_seconds, waiting = np.zeros((3, len(limit_ms)))
        for start_s in range(0, self.duration_s, _LOOK_S):
            until_s = min(start_s + _LOOK_S, self.duration_s)
            tally = script.advance(until_s)
            lost_s += tally.vehicle_seconds[0] - tally.vehicle_metres[0] / limit_ms
            lost_s += (waiting + tally.waiting[0]) / 2 * (until_s - start_s)
            vehicle_seconds += tally.vehicle_seconds[0]
            waiting = tally.waiting[0]
        return Outcome(lost_s + engine.lost_in_junctions_s()[0], vehicle_seconds)

    def close(self) -> None:
        while self._starts:
            self._starts.popitem()[1][0].close()

    @cached_property
    def _area(self) -> Area:
        return Area(self.network)

    def _script(self, engine: Engine, plans: Plans) -> Script:
        script = Script(engine, self.events)
        script.posted = plans
        return script


class Trials:
    """A testbed in a process for each core. Threads would wait for each other, since much of a trial is Python."""

    def __init__(self, testbed: Testbed) -> None:
        self._testbed = testbed
        self._given = testbed.network, testbed.engine, testbed.events, testbed.duration_s
        self._workers = Parallel(-1, initializer=_set_up, initargs=self._given, batch_size=1, pre_dispatch="all")

    def __enter__(self) -> Self:
        _testbeds[:] = [self._testbed]  # With one core, trials run in this process.
        self._workers.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._workers.__exit__(*error)
        _testbeds.clear()
        self._testbed.close()

    def usual(self, seed: int) -> Outcome:
        """It runs in this process, which so compiles the engine once for all."""
        return self._testbed.try_out([], seed)

    def run(self, trials: Iterable[tuple[Sequence[Plans], int]]) -> Floats:
        """Each trial is some plans and their seed. Returns the seconds lost, as [trial, plans, link]."""
        return np.array(self._workers(delayed(_lost_s)(*trial) for trial in trials))


_testbeds: list[Testbed] = []
"""That of this process."""


def _set_up(*given: Any) -> None:
    _testbeds[:] = [Testbed(*given)]


def _lost_s(tried: Sequence[Plans], seed: int) -> list[Floats]:
    return [_testbeds[0].try_out(plans, seed).lost_s for plans in tried]
