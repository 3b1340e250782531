"""Cuts an area into sections, and flattens it into the arrays that the kernel reads."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.engines.san.fleet import VehicleType
from sim_core.errors import InputError
from sim_core.network import Link, Turn

Table = NDArray[Any]

STOP, GIVE_WAY, GO = 0, 1, 2
GUIDE_SIZE = 1024

_LIGHTS = {"r": STOP, "y": STOP, "g": GIVE_WAY, "G": GO}  # The used part of yellow offsets the slow start.
_SECTION_S = 7.0  # Free travel time of a section. Shorter ones keep platoons tighter, and cost iterations.
_SHORTEST_S = 0.01  # Bounds the clock, however short a link is.
_HEADROOM = 2.0  # A queue tries to move at this multiple of its saturation flow, so that it can reach it.


def record(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


_SECTION = record(
    finish_hz="f4",  # The rate at which one running car reaches the end.
    peak_hz="f4",  # The local clock: the most events that the section can have in a second.
    first_exit="u4",
    end_exit="u4",
    link="u4",
    room="u4",  # Cars that fit.
    crowded="u4",  # From this load on, the section takes in less...
    wave_hz="f4",  # ...namely this rate for each free place.
)
_EXIT = record(
    target="u4",  # The next section; one past the last stands for the outside.
    enters="i4",  # The link whose start is passed, or -1.
    source="u4",
    flow_hz="f4",  # The saturation flow of its lanes; 0 between two sections of a link.
    signal="u4",
    first_light="u4",
    first_rival="u4",
    end_rival="u4",
)
_LINK = record(first_section="u4", end_section="u4", flow_hz="f4", speed_ms="f4")
_SIGNAL = record(offset_s="f8", cycle_s="f8", first_phase="i8")
_CLASS = record(start="f8", end="f8", sections_per_unit="f8", first="u4", last="u4", peak_hz="f8")
_TYPE = record(cumulative="f8", size="i8", top_speed_ms="f8")


class Roads(NamedTuple):
    """All that stays the same during a run. A link's sections, and a class's, are consecutive."""

    sections: Table
    exits: Table
    links: Table
    routing: Table
    """[exit, type]: the probability of taking this exit of the section or an earlier one."""
    rivals: Table
    """The exits that others give way to, with the share of their section's traffic that takes them."""
    signals: Table
    phase_ends_s: Table
    lights: Table
    fleet: Table
    classes: Table
    """Sections with one clock. Each class owns a part of [0, 1) in proportion to its share of the clock."""
    guide: Table
    """The class at the start of each equal slice of [0, 1), where the search for a class begins."""
    poisson: Table
    """The distribution function of the number of iterations in a second."""


def lay_out(area: Area, fleet: Sequence[VehicleType]) -> Roads:
    _check_fleet(area, fleet)
    links, sections = _cut(area)
    signals, phase_ends_s, signal_of = _signals(area)
    exits = _Exits(area, fleet, links, signal_of, len(sections))
    classes = _classes(sections["peak_hz"])
    sections["first_exit"], sections["end_exit"] = exits.bounds[:-1], exits.bounds[1:]
    return Roads(
        sections=sections,
        exits=np.array(exits.rows, _EXIT),
        links=links,
        routing=np.array(exits.routing, np.float32),
        rivals=exits.rivals(),
        signals=signals,
        phase_ends_s=phase_ends_s,
        lights=np.array(exits.lights, np.uint8),
        fleet=_types(fleet),
        classes=classes,
        guide=np.searchsorted(classes["end"], np.arange(GUIDE_SIZE) / GUIDE_SIZE, "right").astype(np.uint32),
        poisson=_poisson(clock_hz(sections)),
    )


def clock_hz(sections: Table) -> float:
    return float(sections["peak_hz"].sum(dtype=np.float64))


def _check_fleet(area: Area, fleet: Sequence[VehicleType]) -> None:
    if not fleet:
        raise InputError("the fleet is empty; give it at least one VehicleType")
    for number, kind in enumerate(fleet, 1):
        for source, shares in kind.shares.items():
            known = {turn.target for turn in area.network.turns_from.get(source, ())}
            if source not in area.network.link:
                raise InputError(f"vehicle type {number} has shares for the unknown link {source!r}")
            if unknown := shares.keys() - known:
                raise InputError(f"vehicle type {number}: no turn leads from {source!r} to {min(unknown)!r}")
            if sum(shares.values()) > 1 + 1e-6:
                raise InputError(f"vehicle type {number}: the shares out of {source!r} sum to more than 1")


def _cut(area: Area) -> tuple[Table, Table]:
    """The links and their sections, with the sections in order of class."""
    cuts = [_sections_of(link, i) for i, link in enumerate(area.links[: area.simulated])]
    links = np.zeros(len(area.links), _LINK)
    links["flow_hz"] = [link.saturation_vph / 3600 for link in area.links]
    links["speed_ms"] = [link.speed_kmh / 3.6 for link in area.links]
    sections = np.array([section for cut in cuts for section in cut], _SECTION)
    sections = sections[np.argsort(sections["peak_hz"], kind="stable")]
    links["first_section"] = links["end_section"] = len(sections)
    _, first, count = np.unique(sections["link"], return_index=True, return_counts=True)
    links["first_section"][: area.simulated] = first
    links["end_section"][: area.simulated] = first + count
    return links, sections


def _sections_of(link: Link, index: int) -> list[tuple[float, ...]]:
    """Equal sections that follow the link's triangular flow-density diagram."""
    free_s = max(link.length_m / link.speed_kmh * 3.6, _SHORTEST_S)
    storage = math.ceil(link.storage - 1e-9)
    count = min(max(round(free_s / _SECTION_S), 1), storage)
    flow_hz, finish_hz = link.saturation_vph / 3600, count / free_s
    # At capacity the number running is Poisson with this mean. Two deviations more is not yet a jam.
    critical = flow_hz / finish_hz
    crowded = critical + 2 * math.sqrt(critical)
    peak_hz = finish_hz * max(_HEADROOM * critical, crowded, 1.0)
    rooms = [storage * (k + 1) // count - storage * k // count for k in range(count)]
    return [
        (
            finish_hz,
            peak_hz,
            0,
            0,
            index,
            room,
            min(int(crowded) + 2, room),
            flow_hz / max(room - critical, 1),
        )
        for room in rooms
    ]


def _signals(area: Area) -> tuple[Table, Table, dict[str, int]]:
    """Signal 0 has one endless phase, and stands at every exit without a light."""
    rows, ends_s, index = [(0.0, 1.0, 0)], [math.inf], {}
    for node in area.network.nodes:
        if node.signal and node.id in area.nodes:
            index[node.id] = len(rows)
            rows.append((node.signal.offset_s, node.signal.cycle_s, len(ends_s)))
            ends_s += [*accumulate(node.signal.phases_s[:-1]), math.inf]
    return np.array(rows, _SIGNAL), np.array(ends_s), index


class _Exits:
    """Lists every way out of every section: onward in the link, a turn, or the end of the trip."""

    def __init__(
        self, area: Area, fleet: Sequence[VehicleType], links: Table, signals: dict[str, int], outside: int
    ) -> None:
        self._area, self._fleet, self._signals, self._outside = area, fleet, signals, outside
        self._first_section: list[int] = links["first_section"].tolist()
        self._known = {(turn.source, turn.target): turn for turn in area.turns}
        self._index: dict[tuple[str, str], int] = {}
        self._rivals: list[tuple[str, str]] = []
        self.rows: list[tuple[float, ...]] = []
        self.routing: list[list[float]] = []
        self.lights = [GIVE_WAY]
        self.bounds = [0]
        for i in np.argsort(links["first_section"][: area.simulated]).tolist():
            last = int(links["end_section"][i]) - 1
            for section in range(self._first_section[i], last):
                self._add_plain(section, section + 1, flow_hz=0.0)
                self.bounds.append(len(self.rows))
            self._add_end(area.links[i], last)
            self.bounds.append(len(self.rows))

    def rivals(self) -> Table:
        rows = [(self._index[key], self._known[key].share) for key in self._rivals]
        return np.array(rows, record(exit="u4", share="f4"))

    def _add_plain(self, section: int, target: int, flow_hz: float) -> None:
        self.rows.append((target, -1, section, flow_hz, 0, 0, 0, 0))
        self.routing.append([1.0] * len(self._fleet))

    def _add_end(self, link: Link, section: int) -> None:
        taken = [0.0] * len(self._fleet)
        for turn in self._area.network.turns_from[link.id]:
            taken = [before + _share(kind, turn) for before, kind in zip(taken, self._fleet, strict=True)]
            self._add_turn(link, turn, section)
            self.routing.append(taken)
        if min(taken) < 1 - 1e-9:
            self._add_plain(section, self._outside, link.saturation_vph / 3600)

    def _add_turn(self, link: Link, turn: Turn, section: int) -> None:
        enters = self._area.index[turn.target]
        flow_hz = link.saturation_vph / 3600 * (len(set(turn.lanes)) or link.lanes) / link.lanes
        signal, first_light = (self._signals[link.target], len(self.lights)) if turn.lights else (0, 0)
        self.lights += [_LIGHTS[letter] for letter in turn.lights]
        first_rival = len(self._rivals)
        self._rivals += [key for key in turn.yields_to if key in self._known]
        self._index[turn.source, turn.target] = len(self.rows)
        target = self._first_section[enters]
        self.rows.append(
            (target, enters, section, flow_hz, signal, first_light, first_rival, len(self._rivals))
        )


def _share(kind: VehicleType, turn: Turn) -> float:
    own = kind.shares.get(turn.source)
    return turn.share if own is None else own.get(turn.target, 0.0)


def _types(fleet: Sequence[VehicleType]) -> Table:
    weights = np.cumsum([kind.weight for kind in fleet])
    rows = [
        (weight / weights[-1], kind.size, (kind.top_speed_kmh or math.inf) / 3.6)
        for weight, kind in zip(weights, fleet, strict=True)
    ]
    return np.array(rows, _TYPE)


def _classes(peak_hz: Table) -> Table:
    rates, first, count = np.unique(peak_hz.astype(np.float64), return_index=True, return_counts=True)
    edges = np.concatenate([[0.0], np.cumsum(rates * count)])
    edges /= edges[-1]
    rows = zip(edges, edges[1:], count / np.diff(edges), first, first + count - 1, rates, strict=False)
    return np.array(list(rows), _CLASS)


def _poisson(mean: float) -> Table:
    """Leaves out the tails beyond nine deviations, which no 53-bit draw reaches."""
    reach = 9 * math.sqrt(mean) + 20
    counts = np.arange(max(int(mean - reach), 0), int(mean + reach))
    log_mass = counts * math.log(mean) - np.array([math.lgamma(count + 1) for count in counts])
    cumulative = np.cumsum(np.exp(log_mass - log_mass.max()))
    rows = zip(counts, cumulative / cumulative[-1], strict=True)
    return np.array(list(rows), record(count="i8", cumulative="f8"))
