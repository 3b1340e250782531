"""Searches for the cycles, splits and offsets that lose the least time.

Each way of choosing cycles gets an evolution strategy of its own, and the worse half of them is dropped again
and again. A strategy varies all junctions at once, but judges each by the delay around it. So the number of
trials that it needs hardly grows with the network.
"""

import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import rankdata, t

from clients.steering.programs import Program, influence
from clients.steering.trials import Plans, Trials
from sim_core.engines.base import Floats
from sim_core.network import Network
from sim_core.network.controls import SignalPlan

CLEAR_GAIN = 0.03
"""A smaller gain is not worth a change, and is within what the model gets wrong."""

_COMMON_CYCLES_S = (40, 50, 60, 75, 90, 120)
_LONGEST_CYCLE_S = 180
_PAIRS = 6  # A generation tries each of this many random steps forward and back.
_SEEDS = 6  # that the search takes in turn, so that it fits no single day
_FRESH_SEEDS = 16
_WORK = 1.2e9  # Vehicle-seconds to simulate in all. This bounds the time, and unlike a clock gives one result.
_TRIALS = 300, 1800  # the fewest, which are also enough for one signal, and the most
_FIRST_STEP = {"share": 0.12, "offset": 0.2, "cycle": 0.12}  # of the spare green, the cycle, and its logarithm
_COOLING, _COLDEST = 0.95, 0.2

Cycles = int | Literal["usual", "free"]
"""One for all junctions, in seconds; or those that they have; or for each whichever suits it."""


class Retiming(NamedTuple):
    plans: list[SignalPlan]
    """The best that were found, one for each program. They may be no better than the usual ones."""
    before_s: float
    """Vehicle-seconds lost, as the mean of seeds that the search never saw."""
    after_s: float
    margin_s: float
    """Half the width of the 90% interval of their difference."""
    trials: int

    @property
    def is_clearly_better(self) -> bool:
        return self.after_s + self.margin_s < (1 - CLEAR_GAIN) * self.before_s


class _Strategy:
    """For each program, a point: the shares of its greens, its offset in cycles, and the logarithm of its cycle."""

    def __init__(self, programs: Sequence[Program], cycles: Cycles) -> None:
        self._programs, self._cycles, self._heat = programs, cycles, 1.0
        self._points = [
            np.array([*p.usual_shares, p.signal.offset_s / p.signal.cycle_s % 1, math.log(p.signal.cycle_s)])
            for p in programs
        ]

    def plans(self, points: Sequence[Floats] = ()) -> list[SignalPlan]:
        return [
            self._plan(program, point) for program, point in zip(self._programs, points or self._points, strict=True)
        ]

    def improve(self, losses: Callable[[list[Plans]], Floats], random: np.random.Generator) -> None:
        """One generation. `losses` gives those of some plans, as [plans, program]."""
        steps = []
        for program in self._programs:
            sizes = [_FIRST_STEP["share"]] * len(program.greens) + [_FIRST_STEP["offset"], _FIRST_STEP["cycle"]]
            forward = random.normal(0, sizes, (_PAIRS, len(sizes))) * self._heat
            steps.append(np.concatenate([forward, -forward]))
        tried = zip(*(point + step for point, step in zip(self._points, steps, strict=True)), strict=True)
        # Ranks, so that one trial which locks up does not decide everything.
        merits = _PAIRS + 0.5 - rankdata(losses([self.plans(points) for points in tried]), axis=0)
        for program, point, step, merit in zip(self._programs, self._points, steps, merits.T, strict=True):
            point += merit @ step / _PAIRS**2
            point[:-2] = _as_shares(point[:-2])
            point[-1] = np.clip(point[-1], *np.log(_cycle_range_s(program)))
        self._heat = max(self._heat * _COOLING, _COLDEST)

    def _plan(self, program: Program, point: Floats) -> SignalPlan:
        if self._cycles == "free":
            cycle_s = float(np.clip(round(math.exp(point[-1])), *_cycle_range_s(program)))
        else:
            cycle_s = program.signal.cycle_s if self._cycles == "usual" else self._cycles
        return program.timed(cycle_s, _as_shares(point[:-2]), point[-2] * cycle_s)


def retime(
    network: Network, programs: Sequence[Program], trials: Trials, seed: int, progress: Callable[[float], None]
) -> Retiming:
    """The search uses a few seeds from `seed` up, and those after them judge what it finds."""
    usual = trials.usual(seed)
    index = {link.id: i for i, link in enumerate(network.links)}
    used = [p for p in programs if any(usual.vehicle_seconds[index[turn.source]] for turn in p.turns)]
    affordable = int(_WORK / max(usual.vehicle_seconds.sum(), 1))
    budget = min(max(affordable, _TRIALS[0]), _TRIALS[0] * len(used), _TRIALS[1])
    search = _Search(trials, influence(network, used), seed, lambda done: progress(done / (budget + 2 * _FRESH_SEEDS)))
    found = search.best_of(used, budget) if used else []

    fresh = range(seed + _SEEDS, seed + _SEEDS + _FRESH_SEEDS)
    before_s, after_s = trials.run((([], found), each) for each in fresh).sum(axis=2).T
    margin_s = t.ppf(0.95, len(fresh) - 1) * np.std(after_s - before_s, ddof=1) / math.sqrt(len(fresh))
    by_node = {plan.node: plan for plan in found}
    plans = [by_node.get(program.nodes[0], program.usual) for program in programs]
    return Retiming(plans, float(before_s.mean()), float(after_s.mean()), float(margin_s), search.done)


class _Search:
    def __init__(self, trials: Trials, weights: Floats, seed: int, progress: Callable[[int], None]) -> None:
        self.done = 0
        self._trials, self._weights, self._progress = trials, weights, progress
        self._random = np.random.default_rng(seed)
        self._seeds = (seed + turn % _SEEDS for turn in count())

    def best_of(self, programs: Sequence[Program], budget: int) -> list[SignalPlan]:
        usual_s = {program.signal.cycle_s for program in programs}
        common = (cycle_s for cycle_s in _COMMON_CYCLES_S if {cycle_s} != usual_s)
        choices: list[Cycles] = ["usual", "free", *common]
        strategies = [_Strategy(programs, cycles) for cycles in choices]
        for rounds_left in range(math.ceil(math.log2(len(strategies))) + 1, 0, -1):
            for _ in range(max((budget - self.done) // (rounds_left * len(strategies) * 2 * _PAIRS), 1)):
                for strategy in strategies:
                    strategy.improve(self._local_losses, self._random)
            if len(strategies) > 1:
                lost_s = sum(self._losses([each.plans() for each in strategies]).sum(axis=1) for _ in range(3))
                strategies = [strategies[i] for i in np.argsort(lost_s)[: math.ceil(len(strategies) / 2)]]
        return strategies[0].plans()

    def _local_losses(self, tried: list[Plans]) -> Floats:
        return self._losses(tried) @ self._weights.T

    def _losses(self, tried: list[Plans]) -> Floats:
        """[plans, link], all with the next seed."""
        seed = next(self._seeds)
        lost_s = self._trials.run(([plans], seed) for plans in tried)
        self.done += len(tried)
        self._progress(self.done)
        return lost_s[:, 0]


def _as_shares(values: Floats) -> Floats:
    kept = np.maximum(values, 1e-9)
    shares: Floats = kept / kept.sum()
    return shares


def _cycle_range_s(program: Program) -> tuple[float, float]:
    return max(math.ceil(sum(program.least_s)), 30), max(_LONGEST_CYCLE_S, math.ceil(program.signal.cycle_s))
