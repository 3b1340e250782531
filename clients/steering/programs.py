"""The signal programs that advice may retime, and what it has to keep of each."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sim_core.engines.base import Floats
from sim_core.network import Network, Signal, Turn
from sim_core.network.controllers import controllers
from sim_core.network.controls import SignalPlan

LEAST_GREEN_S = 5.0
"""Where a program states no minimum of its own."""
_LONGEST_CLEARANCE_S = 10.0
"""A phase this short, in which no green starts, is taken to clear the junction of vehicles or people on foot."""


@dataclass(frozen=True)
class Program:
    """A fixed-time controller, with all the nodes that it switches."""

    name: str
    nodes: tuple[str, ...]
    signal: Signal
    turns: tuple[Turn, ...]
    states: tuple[str, ...]
    """For each phase, a letter for each of its lights."""
    least_s: tuple[float, ...]
    """The shortest that each phase may be. One that is not among `greens` is always this long."""
    greens: tuple[int, ...]

    @property
    def usual(self) -> SignalPlan:
        return self._plan(self.signal.phases_s, self.signal.offset_s % self.signal.cycle_s)

    @property
    def usual_shares(self) -> Floats:
        """Of the time that its greens have beyond their minimum."""
        spare_s = np.array([self.signal.phases_s[i] - self.least_s[i] for i in self.greens]) + 1e-9
        shares: Floats = spare_s / spare_s.sum()
        return shares

    def timed(self, cycle_s: float, shares: Floats, offset_s: float) -> SignalPlan:
        """The plan that deals out the cycle's spare time by these shares, in whole seconds.

        If the cycle is too short for the minimum times, it runs once in as many cycles as it needs.
        """
        needed_s = sum(self.least_s)
        cycle_s *= math.ceil(needed_s / cycle_s - 1e-9)
        ends_s = np.rint(np.cumsum(shares) / shares.sum() * math.floor(cycle_s - needed_s))
        ends_s[-1] = max(cycle_s - needed_s, 0)
        phases_s = np.array(self.least_s)
        phases_s[list(self.greens)] += np.diff(ends_s, prepend=0)
        return self._plan(phases_s.round(3).tolist(), round(offset_s) % cycle_s)

    def _plan(self, phases_s: Sequence[float], offset_s: float) -> SignalPlan:
        return SignalPlan(node=self.nodes[0], phases_s=tuple(phases_s), offset_s=round(float(offset_s), 3))


def fixed_programs(network: Network, stated: Mapping[str, Sequence[tuple[str, float | None]]]) -> list[Program]:
    """Those that have a green to retime. Actuated signals time themselves.

    `stated` holds, for controllers that come from a file, each phase's lights and its minimum, if it has one.
    A file also knows the lights of footways and tracks, which the network leaves out.
    """
    programs = []
    for controller in controllers(network):
        name, signal, turns = controller.name, controller.signal, controller.turns
        if not (controller.is_fixed and turns):
            continue
        driven = ["".join(lights) for lights in zip(*(turn.lights for turn in turns), strict=True)]
        states, minima_s = zip(*stated.get(name, [(state, None) for state in driven]), strict=True)
        greens = tuple(i for i, seconds in enumerate(signal.phases_s) if _is_green(states, driven[i], i, seconds))
        least_s = tuple(
            min(max(minima_s[i] or 0, LEAST_GREEN_S), seconds) if i in greens else seconds
            for i, seconds in enumerate(signal.phases_s)
        )
        if greens:
            programs.append(Program(name, tuple(controller.nodes), signal, tuple(turns), states, least_s, greens))
    return programs


def _is_green(states: Sequence[str], driven: str, phase: int, seconds: float) -> bool:
    """Whether a phase is there to let traffic go, and is neither amber nor a clearance."""
    if seconds < LEAST_GREEN_S or set(states[phase]) & set("yYu") or not set(driven) & set("Gg"):
        return False
    changes = zip(states[phase - 1], states[phase], strict=False)
    starts = any(now in "Gg" and before not in ("G", now) for before, now in changes)
    return starts or seconds > _LONGEST_CLEARANCE_S


def influence(network: Network, programs: Sequence[Program]) -> Floats:
    """[program, link]: how much the delay on a link says about a program's timing.

    The streets from a junction to the next signals count in full. Those of the next junctions count by half:
    a queue can spill back into them, but most of what happens there has other causes.
    """
    index = {link.id: i for i, link in enumerate(network.links)}
    before: dict[str, list[str]] = defaultdict(list)
    after: dict[str, list[str]] = defaultdict(list)
    for turn in network.turns:
        if turn.share and not turn.lights:
            before[turn.target].append(turn.source)
            after[turn.source].append(turn.target)
    own = np.zeros((len(programs), len(index)), bool)
    for row, program in zip(own, programs, strict=True):
        upstream = _within_reach(network, {turn.source for turn in program.turns}, before)
        downstream = _within_reach(network, {turn.target for turn in program.turns}, after)
        row[[index[link] for link in upstream | downstream]] = True
    streets = own.astype(np.float32)
    weights: Floats = np.where(own, 1.0, 0.5 * ((streets @ streets.T) @ streets > 0))
    return weights


def _within_reach(network: Network, links: set[str], onward: Mapping[str, list[str]], reach_m: float = 800) -> set[str]:
    """A platoon has dispersed after about `reach_m`, and few queues are longer."""
    found, todo = set(links), [(link, 0.0) for link in sorted(links)]
    for link, away_m in todo:
        away_m += network.link[link].length_m
        fresh = [other for other in onward.get(link, ()) if other not in found and away_m < reach_m]
        found.update(fresh)
        todo += [(other, away_m) for other in fresh]
    return found
