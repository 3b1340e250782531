"""The responses that are worth trying, given a forecast. Rules of thumb propose them, and what-ifs judge them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import linprog

from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.network import Network, Signal, Turn
from sim_core.network.controllers import controllers_at
from sim_core.network.controls import Control, Meter, SignalPlan

_OF_DEMAND = (0.5, 0.75)
_OF_ROOM = (0.9, 1.1, 1.3)
"""A meter's rates, as shares of its ramp's demand and of the room that other traffic leaves downstream."""
_LEAST_METER_VPH = 240.0
"""For each lane. Drivers take a red of over 15 s for a fault."""
_METER_STEP_VPH = 60.0
"""A vehicle a minute."""
_CYCLE_FACTORS = (1.0, 1.5, 2.0)
_LONGEST_CYCLE_S = 150.0
_LEAST_GREEN_S = 7.0
_CONGESTED = 0.85
"""The degree of saturation from which a signal's delay climbs steeply."""
_PERMITTED = 0.5
"""The share of a green that a turn which gives way can use."""


class Response(NamedTuple):
    title: str
    controls: tuple[Control, ...]


class Device(Protocol):
    """Something that is steered as one."""

    name: str

    def responses(self, demand_vph: Mapping[str, float], holding: Sequence[Control], now: float) -> list[Response]:
        """What to try. `holding` are the controls in force, in order."""

    def release(self, holding: Sequence[Control], now: float) -> Response:
        """Controls that act as if there were none."""


class RampMeter:
    def __init__(self, network: Network, link: str) -> None:
        self.name = f"the meter on {link}"
        self._link = network.link[link]
        passing = Flows(network.links, network.turns).steady(np.array([float(name == link) for name in network.link]))
        self._downstream = {
            other: share for other, share in zip(network.links, passing.tolist(), strict=True) if share > 0.5
        }
        """The links that most of its traffic takes, each with the share."""

    def responses(self, demand_vph: Mapping[str, float], holding: Sequence[Control], now: float) -> list[Response]:
        link = self._link
        demand = min(demand_vph[link.id], link.saturation_vph)
        running = [item.rate_vph for item in holding if isinstance(item, Meter) and item.link == link.id]
        spare = min((other.saturation_vph - demand_vph[other.id]) / share for other, share in self._downstream.items())
        wanted = [share * demand for share in _OF_DEMAND] + [
            share * (demand_vph[link.id] + spare) for share in _OF_ROOM
        ]
        rates = {max(_METER_STEP_VPH * round(rate / _METER_STEP_VPH), _LEAST_METER_VPH * link.lanes) for rate in wanted}
        return [
            Response(f"meter {link.id} at {rate:g} veh/h", (Meter(link=link.id, rate_vph=rate, start=now),))
            for rate in sorted(rates)
            if rate < demand and rate not in running[-1:]
        ]

    def release(self, holding: Sequence[Control], now: float) -> Response:
        link = self._link
        return Response(f"switch {self.name} off", (Meter(link=link.id, rate_vph=2 * link.saturation_vph, start=now),))


class Signals:
    """All are retimed together, since more green at one only moves its queue on to the next."""

    name = "the signals"

    def __init__(self, network: Network, nodes: Sequence[str] | None) -> None:
        """A controller that switches several nodes goes by the first of them."""
        at = controllers_at(network)
        chosen = [node for node in network.node if node in at and at[node].is_fixed] if nodes is None else nodes
        first_of = {at[node]: node for node in reversed(chosen)}
        steered = {first_of[each]: each for each in at.values() if each in first_of and each.turns}
        self._network = network
        self._turns = {node: controller.turns for node, controller in steered.items()}
        self._usual = {node: controller.signal for node, controller in steered.items()}

    def responses(self, demand_vph: Mapping[str, float], holding: Sequence[Control], now: float) -> list[Response]:
        """Greens that give every movement the same reserve, at the usual cycles and at longer ones."""
        needs = {name: _Needs(self._network, turns, demand_vph) for name, turns in self._turns.items()}
        retimed = {control.node for control in holding if isinstance(control, SignalPlan)}
        names = [n for n in needs if n in retimed or needs[n].saturation(self._usual[n].phases_s) > _CONGESTED]
        responses = {}
        for factor in _CYCLE_FACTORS if names else ():
            cycles_s = {n: min(factor * (c := self._usual[n].cycle_s), max(_LONGEST_CYCLE_S, c)) for n in names}
            phases_s = {name: needs[name].phases_s(self._usual[name], cycles_s[name]) for name in names}
            where = ", ".join(names) if len(names) < 4 else f"{len(names)} signals"
            title = f"retime {where}, with a cycle of up to {max(cycles_s.values()):.0f} s"
            responses[tuple(phases_s.values())] = Response(title, self._plans(phases_s, holding, now))
        return list(responses.values())

    def release(self, holding: Sequence[Control], now: float) -> Response:
        retimed = {control.node for control in holding if isinstance(control, SignalPlan)} & self._usual.keys()
        # The usual plan returns on its own clock, at the start of one of its cycles.
        plans = (
            SignalPlan(node=name, phases_s=usual.phases_s, start=_next_cycle_s(usual.offset_s, usual.cycle_s, now))
            for name, usual in self._usual.items()
            if name in retimed
        )
        return Response("return the signals to their usual plans", tuple(plans))

    def _plans(
        self, phases_s: Mapping[str, tuple[float, ...]], holding: Sequence[Control], now: float
    ) -> tuple[Control, ...]:
        """Each starts as the running cycle ends, so that no green or amber is cut short."""
        running = {control.node: control for control in holding if isinstance(control, SignalPlan)}
        plans = []
        for name, seconds in phases_s.items():
            usual, old = self._usual[name], running.get(name)
            offset_s = usual.offset_s if old is None or old.offset_s is None else old.offset_s
            start = _next_cycle_s(offset_s, sum((old or usual).phases_s), now)
            plans.append(SignalPlan(node=name, phases_s=seconds, offset_s=start, start=start))
        return tuple(plans)


def _next_cycle_s(offset_s: float, cycle_s: float, now: float) -> float:
    return float(offset_s + math.ceil((now - offset_s) / cycle_s) * cycle_s)


class _Needs:
    """For each turn of a signal, the share of the time for which it needs green, and the phases that give it."""

    def __init__(self, network: Network, turns: Sequence[Turn], demand_vph: Mapping[str, float]) -> None:
        loads: dict[tuple[str, int], float] = defaultdict(float)
        lanes = [[(turn.source, n) for n in turn.lanes or range(network.link[turn.source].lanes)] for turn in turns]
        for turn, used in zip(turns, lanes, strict=True):
            link = network.link[turn.source]
            for lane in used:
                loads[lane] += turn.share * demand_vph[link.id] / len(used) / (link.saturation_vph / link.lanes)
        usable = [{"G": 1.0, "g": _PERMITTED if turn.yields_to else 1.0} for turn in turns]
        greens = np.array([[use.get(x, 0.0) for x in turn.lights] for turn, use in zip(turns, usable, strict=True)])
        served = greens.sum(axis=1) * np.array([turn.share for turn in turns]) > 0
        self._greens: Floats = greens[served]
        self._ratios = np.array([np.mean([loads[lane] for lane in used]) for used in lanes])[served]
        self._adjustable = [
            "y" not in shown and set(shown) != {"r"} for shown in zip(*(t.lights for t in turns), strict=True)
        ]

    def saturation(self, phases_s: Sequence[float]) -> float:
        """That of the worst turn."""
        return float((self._ratios * sum(phases_s) / (self._greens @ phases_s)).max(initial=0))

    def phases_s(self, usual: Signal, cycle_s: float) -> tuple[float, ...]:
        """The timings that leave the worst turn the most reserve. Ambers and all-reds keep their length."""
        least_s = usual.actuation.min_s if usual.actuation else np.minimum(usual.phases_s, _LEAST_GREEN_S)
        ranges = [
            (least, None) if adjustable else (seconds, seconds)
            for seconds, least, adjustable in zip(usual.phases_s, least_s, self._adjustable, strict=True)
        ]
        best = linprog(
            [*np.zeros(len(ranges)), -1],
            A_ub=np.column_stack([-self._greens, self._ratios]),
            b_ub=np.zeros(len(self._ratios)),
            A_eq=[[*np.ones(len(ranges)), 0]],
            b_eq=[cycle_s],
            bounds=[*ranges, (0, None)],
        )
        if not best.success:
            return usual.phases_s
        # Rounding the ends of the phases, and not their lengths, keeps the cycle.
        changes_s = np.diff(np.cumsum(best.x[:-1] - usual.phases_s).round(), prepend=0)
        return tuple(np.maximum(usual.phases_s + changes_s, np.minimum(least_s, usual.phases_s)).tolist())
