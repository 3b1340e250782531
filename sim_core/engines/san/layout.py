"""Cuts an area into sections, and flattens it into the arrays that the kernel reads."""

import math
from collections import defaultdict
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

_LIGHTS = {"r": STOP, "y": STOP, "g": GIVE_WAY, "G": GO}  # The used part of yellow offsets the slow start.
_SECTION_S = 7.0  # Free travel time of a section. Shorter ones keep platoons tighter, and cost iterations.
_SHORTEST_S = 0.01  # Bounds the clock, however short a link is.
HEADROOM = 2.0  # A queue tries to move at this multiple of its saturation flow, so that it can reach it.
_CACHED_LINKS = 2048  # About as many as a core's own cache holds. A larger area is run in blocks...
_BLOCK_LINKS = 128  # ...of this many links, or each iteration would wait for main memory several times.
_SLOTS_PER_CLASS = 16  # Rounding classes up to whole slots adds at most one part in this many to the clock.


def record(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


_SECTION = record(
    finish_hz="f4",  # The rate at which one running car reaches the end.
    peak_hz="f4",  # The local clock: the most events that the section can have in a second.
    first_exit="u4",
    first_place="u4",  # Where the list of its standing vehicles starts.
    link="u4",
    exits="u2",
    room="u2",  # Cars that fit.
    crowded="u2",  # From this load on, the section takes in less...
    wave_hz="f4",  # ...namely this rate for each free place.
)
_EXIT = record(
    target="u4",  # The next section; one past the last stands for the outside.
    enters="i4",  # The link whose start is passed, or -1.
    flow_hz="f4",  # The saturation flow of its lanes; 0 between two sections of a link.
    signal="u4",
    first_light="u4",
    first_rival="u4",
    end_rival="u4",
)
_LINK = record(first_section="u4", end_section="u4", flow_hz="f4", speed_ms="f4")
_SIGNAL = record(offset_s="f8", cycle_s="f8", first_phase="i8")
_RIVAL = record(section="u4", finish_hz="f4", flow_hz="f4", share="f4", signal="u4", first_light="u4")
_SLOT = record(first_section="u4", sections="u4")
_BLOCK = record(clock_hz="f8", slot="i8", link="i8", section="i8", exit="i8", rival="i8", place="i8")
_TYPE = record(cumulative="f8", size="i8", top_speed_ms="f8")


class Roads(NamedTuple):
    """All that stays the same during a run. A link's sections, and a class's, are consecutive."""

    sections: Table
    exits: Table
    links: Table
    routing: Table
    """[exit, type]: the probability of taking this exit of the section or an earlier one."""
    rivals: Table
    """The streams that an exit gives way to: each a share of one section's traffic, under one light."""
    signals: Table
    phase_ends_s: Table
    lights: Table
    fleet: Table
    slots: Table
    """Equally likely slots, each naming a class: sections with one local clock. Busy classes have more."""
    blocks: Table
    """Runs of links that are simulated together, with their first row in each table. A last row ends them."""


def lay_out(area: Area, fleet: Sequence[VehicleType]) -> Roads:
    _check_fleet(area, fleet)
    block_links = _BLOCK_LINKS if area.simulated > _CACHED_LINKS else area.simulated
    links, sections = _cut(area, block_links)
    signals, phase_ends_s, signal_of = _signals(area)
    exits = _Exits(area, fleet, links, sections, signal_of)
    sections["first_exit"], sections["exits"] = exits.bounds[:-1], np.diff(exits.bounds)
    sections["first_place"] = np.cumsum(sections["room"]) - sections["room"]
    exit_rows = np.array(exits.rows, _EXIT)
    slots, blocks = _blocks(sections, exit_rows, area.simulated, block_links)
    return Roads(
        sections=sections,
        exits=exit_rows,
        links=links,
        routing=np.array(exits.routing, np.float32),
        rivals=np.array(exits.rivals, _RIVAL),
        signals=signals,
        phase_ends_s=phase_ends_s,
        lights=np.array(exits.lights, np.uint8),
        fleet=_types(fleet),
        slots=slots,
        blocks=blocks,
    )


def _check_fleet(area: Area, fleet: Sequence[VehicleType]) -> None:
    if not 0 < len(fleet) < 2**8:
        raise InputError(f"a fleet has 1 to 255 vehicle types, not {len(fleet)}")
    for number, kind in enumerate(fleet, 1):
        for source, shares in kind.shares.items():
            known = {turn.target for turn in area.network.turns_from.get(source, ())}
            if source not in area.network.link:
                raise InputError(f"vehicle type {number} has shares for the unknown link {source!r}")
            if unknown := shares.keys() - known:
                raise InputError(f"vehicle type {number}: no turn leads from {source!r} to {min(unknown)!r}")
            if sum(shares.values()) > 1 + 1e-6:
                raise InputError(f"vehicle type {number}: the shares out of {source!r} sum to more than 1")


def _cut(area: Area, block_links: int) -> tuple[Table, Table]:
    """The links and their sections, with the sections in order of block and class."""
    cuts = [_sections_of(link, i) for i, link in enumerate(area.links[: area.simulated])]
    links = np.zeros(len(area.links), _LINK)
    links["flow_hz"] = [link.saturation_vph / 3600 for link in area.links]
    links["speed_ms"] = [link.speed_kmh / 3.6 for link in area.links]
    sections = np.array([section for cut in cuts for section in cut], _SECTION)
    sections = sections[np.lexsort((sections["peak_hz"], sections["link"] // block_links))]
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
    peak_hz = finish_hz * max(HEADROOM * critical, crowded, 1.0)
    rooms = [storage * (k + 1) // count - storage * k // count for k in range(count)]
    if max(rooms) >= 2**16:
        raise InputError(f"link {link.id!r} has {link.lanes} lanes, too many for the SAN engine")
    waves_hz = [flow_hz / max(room - critical, 1) for room in rooms]
    return [
        (finish_hz, peak_hz, 0, 0, index, 0, room, min(int(crowded) + 2, room), wave_hz)
        for room, wave_hz in zip(rooms, waves_hz, strict=True)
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
        self, area: Area, fleet: Sequence[VehicleType], links: Table, sections: Table, signals: dict[str, int]
    ) -> None:
        self._area, self._fleet, self._signals, self._outside = area, fleet, signals, len(sections)
        self._first_section: list[int] = links["first_section"].tolist()
        self._end_section: list[int] = links["end_section"].tolist()
        self._finish_hz: list[float] = sections["finish_hz"].tolist()
        self._known = {(turn.source, turn.target): turn for turn in area.turns}
        self._first_light = {"": 0}
        self.rows: list[tuple[float, ...]] = []
        self.rivals: list[tuple[float, ...]] = []
        self.routing: list[list[float]] = []
        self.lights = [GIVE_WAY]
        self.bounds = [0]
        for i in np.argsort(links["first_section"][: area.simulated]).tolist():
            last = self._end_section[i] - 1
            for section in range(self._first_section[i], last):
                self._add_plain(section + 1, flow_hz=0.0)
                self.bounds.append(len(self.rows))
            self._add_end(area.links[i])
            self.bounds.append(len(self.rows))

    def _add_plain(self, target: int, flow_hz: float) -> None:
        self.rows.append((target, -1, flow_hz, 0, 0, len(self.rivals), len(self.rivals)))
        self.routing.append([1.0] * len(self._fleet))

    def _add_end(self, link: Link) -> None:
        if len(self._area.network.turns_from[link.id]) >= 2**8:
            raise InputError(f"link {link.id!r} has more than 255 turns, too many for the SAN engine")
        taken = [0.0] * len(self._fleet)
        for turn in self._area.network.turns_from[link.id]:
            taken = [before + _share(kind, turn) for before, kind in zip(taken, self._fleet, strict=True)]
            self._add_turn(turn)
            self.routing.append(taken)
        if min(taken) < 1 - 1e-9:
            self._add_plain(self._outside, link.saturation_vph / 3600)

    def _add_turn(self, turn: Turn) -> None:
        enters, first_rival = self._area.index[turn.target], len(self.rivals)
        self._add_rivals(turn)
        way = self._first_section[enters], enters, self._flow_hz(turn), *self._light(turn)
        self.rows.append((*way, first_rival, len(self.rivals)))

    def _add_rivals(self, turn: Turn) -> None:
        shares: dict[tuple[int, float, tuple[int, int]], float] = defaultdict(float)
        for key in turn.yields_to:
            if rival := self._known.get(key):
                section = self._end_section[self._area.index[rival.source]] - 1
                shares[section, self._flow_hz(rival), self._light(rival)] += rival.share
        for (section, flow_hz, light), share in shares.items():
            self.rivals.append((section, self._finish_hz[section], flow_hz, share, *light))

    def _flow_hz(self, turn: Turn) -> float:
        link = self._area.network.link[turn.source]
        return link.saturation_vph / 3600 * (len(set(turn.lanes)) or link.lanes) / link.lanes

    def _light(self, turn: Turn) -> tuple[int, int]:
        """The turn's signal, and where its lights start. Equal programs are stored once."""
        if turn.lights not in self._first_light:
            self._first_light[turn.lights] = len(self.lights)
            self.lights += [_LIGHTS[letter] for letter in turn.lights]
        signal = self._signals[self._area.network.link[turn.source].target] if turn.lights else 0
        return signal, self._first_light[turn.lights]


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


def _blocks(sections: Table, exits: Table, links: int, block_links: int) -> tuple[Table, Table]:
    """Deal out the slots of each block. Local clocks are raised, in place, to fill whole slots."""
    first_links = range(0, links, block_links)
    bounds = np.searchsorted(sections["link"] // block_links, range(len(first_links) + 1))
    slots: list[tuple[int, int]] = []
    rows = []
    for link, start, end in zip(first_links, bounds, bounds[1:], strict=False):
        peak_hz = sections["peak_hz"][start:end]
        rates_hz, firsts, counts = np.unique(peak_hz.astype(float), return_index=True, return_counts=True)
        slot_hz = rates_hz @ counts / (len(counts) * _SLOTS_PER_CLASS)
        dealt = np.ceil(rates_hz * counts / slot_hz * (1 - 1e-12)).astype(int)
        peak_hz[:] = np.repeat(dealt * slot_hz / counts, counts)
        first_exit, first_place = sections[start][["first_exit", "first_place"]]
        first_rows = len(slots), link, start, first_exit, exits["first_rival"][first_exit], first_place
        rows.append((dealt.sum() * slot_hz, *first_rows))
        slots += zip(np.repeat(start + firsts, dealt), np.repeat(counts, dealt), strict=True)
    rows.append((0.0, len(slots), links, len(sections), len(exits), exits["end_rival"][-1], sections["room"].sum()))
    return np.array(slots, _SLOT), np.array(rows, _BLOCK)
