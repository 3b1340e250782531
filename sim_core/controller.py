"""Runs an engine under controls that start and end, and lets drivers divert round closures and jams."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import ControlKind, Controls, Engine, Floats, Inputs, Tally
from sim_core.errors import InputError
from sim_core.network import Network, Signal
from sim_core.network.controllers import SignalController, controllers_at
from sim_core.network.controls import Closure, Control, Diversion, Meter, SignalPlan, SpeedLimit, Split

if TYPE_CHECKING:
    from sim_core.diversion import Detours, Shares

FIELDS: dict[str, ControlKind] = {
    "plan": "plans",
    "meter": "meters_vph",
    "speed_limit": "speeds_kmh",
    "closure": "lanes_closed",
    "diversion": "shares",
    "split": "shares",
}
"""For each kind of control, the field of `Controls` that carries it."""

_LONG_JAM_S = 60.0
"""A delay on one link counts as a jam from this long, or from a cycle of the signal at its end if that is longer."""
_MEMORY_S = 180.0
"""Delays are averaged over about two signal cycles."""
_RETHINK_S = 60
"""How often drivers look at the jams."""


def check_control(control: Control, network: Network) -> None:
    """Raises an `InputError` that names the field, if the control does not fit the network."""
    if isinstance(control, SignalPlan):
        if control.node not in network.node:
            raise InputError(f"node: the network has no node {control.node!r}")
        signal = network.node[control.node].signal
        if signal is None:
            raise InputError(f"node: {control.node!r} has no signal")
        if len(control.phases_s) != len(signal.phases_s):
            usual = ", ".join(f"{seconds:g}" for seconds in signal.phases_s)
            raise InputError(
                f"phases_s: the signal at {control.node!r} has {len(signal.phases_s)} phases, of {usual} s"
            )
    elif control.link not in network.link:
        raise InputError(f"link: the network has no link {control.link!r}")
    elif isinstance(control, Closure) and (control.lanes or 0) > (lanes := network.link[control.link].lanes):
        raise InputError(f"lanes: link {control.link!r} has only {lanes}")
    elif isinstance(control, Split):
        onward = [turn.target for turn in network.turns_from[control.link]]
        if unknown := control.shares.keys() - set(onward):
            raise InputError(f"shares: link {control.link!r} does not lead into {min(unknown)!r}, but into {onward}")


def ignored(kinds: Iterable[str], obeys: Iterable[str], who: str) -> list[str]:
    """A sentence for each kind of control that an engine would not carry out in full."""
    kinds, missing = set(kinds), set(FIELDS.values()).difference(obeys)
    notes = [
        f"{who} takes a closure as a limit on what its link lets in."
        if kind == "closure"
        else f"{who} ignores every {kind.replace('_', ' ')}."
        for kind, name in FIELDS.items()
        if kind in kinds and name in missing
    ]
    if "closure" in kinds and "shares" in missing:
        notes.append(f"{who} sends nobody round a closure.")
    return notes


def total(tallies: Sequence[Tally]) -> Tally:
    """One tally for consecutive ones."""
    last = tallies[-1]
    if len(tallies) == 1:
        return last
    return Tally(*np.sum(tallies, axis=0))._replace(vehicles=last.vehicles, waiting=last.waiting)


@dataclass(frozen=True)
class Diverting(Controls):
    """Controls whose `shares` come with their cause, for an engine that can reroute vehicles one by one."""

    avoided: Mapping[str, float] = field(default_factory=dict)
    """For each link that no detour uses, the share of its drivers who go round it."""


class Recent(NamedTuple):
    """Fading sums for each link of the area. By Little's law, their ratio is the time that it takes."""

    vehicle_seconds: Floats
    left: Floats


class Controller:
    """Obeys the network's own controls, and after them any that it is given."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self.network = area.network
        self.recent = Recent(*np.zeros((2, len(area.links))))
        """All of its state. It is replaced and never changed, so a snapshot may keep it."""
        # A network may schedule tens of thousands of splits.
        self._spans = np.array([control.span for control in self.network.controls]).reshape(-1, 2)
        self._changes = np.unique(np.ceil(self._spans))
        # Every advance asks again, and an engine compares what it is told most quickly if that is the same object.
        self._signals = lru_cache(maxsize=2 * len(self.network.nodes))(self._as_signals)

    @cached_property
    def detours(self) -> "Detours":
        # SciPy takes long to import, and most runs divert nobody.
        from sim_core.diversion import detours_of

        return detours_of(self.network)

    def advance(
        self,
        engine: Engine,
        until_s: float,
        inputs: Inputs,
        more: Sequence[Control] = (),
        jams_beyond_s: Mapping[str, float] | None = None,
    ) -> Tally:
        """Simulate up to a time, stopping wherever a control starts or ends. `inputs` may hold other usual shares."""
        tallies = []
        watches_jams = self.network.drivers.jam_diverting_share > 0
        stops = {math.ceil(time) for control in more for time in control.span if math.isfinite(time)}
        stops.update(map(int, self._changes[(engine.time_s < self._changes) & (self._changes < until_s)]))
        if watches_jams:
            stops.update(range(int(engine.time_s // _RETHINK_S * _RETHINK_S), int(until_s), _RETHINK_S))
        for stop_s in (*sorted(stop for stop in stops if engine.time_s < stop < until_s), until_s):
            start_s, jams_s = engine.time_s, {**(jams_beyond_s or {}), **self.jams_s()} if watches_jams else {}
            holding = self.during(start_s, math.nextafter(start_s, math.inf), more)
            if holding or jams_s:
                engine.advance(stop_s, self._for(engine, inputs, self.resolve(holding, jams_s, inputs.controls.shares)))
            else:
                engine.advance(stop_s, inputs)
            tallies.append(engine.observe())
            if watches_jams:
                self._remember(tallies[-1], stop_s - start_s)
        return total(tallies)

    def during(self, start: float, end: float, more: Sequence[Control] = ()) -> list[Control]:
        """The network's controls, and these others, that hold at some time in [start, end)."""
        if not (more or self.network.controls):
            return []
        own = np.flatnonzero((self._spans[:, 0] < end) & (start < self._spans[:, 1])).tolist()
        others = (control for control in more if control.span[0] < end and start < control.span[1])
        return [*(self.network.controls[i] for i in own), *others]

    def resolve(self, holding: Iterable[Control], jams_s: Mapping[str, float], usual: "Shares") -> Controls:
        """What an engine is told while these controls hold."""
        network, usual = self.network, dict(usual)
        plans: dict[str, Signal] = {}
        meters_vph, speeds_kmh, lanes_closed, closed, diverted = {}, {}, {}, {}, {}
        for control in holding:
            match control:
                case SignalPlan():
                    plans |= self._signals(control)
                case Meter():
                    meters_vph[control.link] = control.rate_vph
                case SpeedLimit():
                    speeds_kmh[control.link] = control.speed_kmh
                case Closure():
                    lanes_closed[control.link] = control.lanes or network.link[control.link].lanes
                    share = control.diverting_share
                    closed[control.link] = network.drivers.closure_diverting_share if share is None else share
                case Diversion():
                    diverted[control.link] = control.share
                case Split():
                    usual[control.link] = control.shares
        closed = {link: share for link, share in closed.items() if lanes_closed[link] == network.link[link].lanes}
        causes = closed, {link: share for link, share in diverted.items() if share}, jams_s
        if not any(causes):
            return Controls(plans, meters_vph, speeds_kmh, lanes_closed, usual)
        return Diverting(plans, meters_vph, speeds_kmh, lanes_closed, *self.detours.divert(*causes, usual))

    def jams_s(self) -> dict[str, float]:
        """The delay on each of the area's links that has had a long jam of late."""
        free_s, least_s = self._jam_scale_s
        delay_s = self.recent.vehicle_seconds / np.maximum(self.recent.left, 1.0) - free_s
        return {self.area.links[i].id: round(delay_s[i]) for i in np.flatnonzero(delay_s >= least_s).tolist()}

    @cached_property
    def _jam_scale_s(self) -> tuple[Floats, Floats]:
        signals = [self.network.node[link.target].signal for link in self.area.links]
        free_s = np.array([3.6 * link.length_m / link.speed_kmh for link in self.area.links])
        # Before its first vehicles have had time to leave, a long link that flows freely would look jammed.
        return free_s, np.maximum(free_s, [max(signal.cycle_s if signal else 0, _LONG_JAM_S) for signal in signals])

    def _remember(self, tally: Tally, seconds: float) -> None:
        kept = math.exp(-seconds / _MEMORY_S)
        self.recent = Recent(
            kept * self.recent.vehicle_seconds + tally.vehicle_seconds.mean(axis=0),
            kept * self.recent.left + tally.left.mean(axis=0),
        )

    def _as_signals(self, plan: SignalPlan) -> dict[str, Signal]:
        """The plan as a fixed-time signal, for its node and for those that switch with it."""
        controller = self._signal_controllers[plan.node]
        usual = controller.signal
        offset_s = usual.offset_s if plan.offset_s is None else plan.offset_s
        signal = usual.model_copy(update={"phases_s": plan.phases_s, "offset_s": offset_s, "actuation": None})
        return dict.fromkeys(controller.nodes, signal)

    @cached_property
    def _signal_controllers(self) -> dict[str, SignalController]:
        return controllers_at(self.network)

    def _for(self, engine: Engine, inputs: Inputs, controls: Controls) -> Inputs:
        """An engine that knows no closures still knows a limit on what a link lets in."""
        if "lanes_closed" not in engine.obeys:
            inputs = inputs._replace(limit_vph=limited(self.area, inputs.limit_vph, controls.lanes_closed))
        return inputs.under(controls)


def limited(area: Area, limit_vph: Floats, lanes_closed: Mapping[str, int]) -> Floats:
    """The limits, with each closure taking away its share of the link's capacity."""
    limit_vph = limit_vph.copy()
    for name in lanes_closed.keys() & area.index.keys():
        i, link = area.index[name], area.network.link[name]
        limit_vph[i] = min(limit_vph[i], link.saturation_vph * max(1 - lanes_closed[name] / link.lanes, 0))
    return limit_vph
