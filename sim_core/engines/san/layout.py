"""Cuts an area into sections, and flattens it into the kernel's arrays, and sets them as the controls say."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.engines.san.exits import count_lanes, lay_out_exits
from sim_core.engines.san.fleet import VehicleType
from sim_core.engines.settings import Settings
from sim_core.engines.timings import Timings
from sim_core.engines.windows import Lights, light_numbers, light_timings, renumber
from sim_core.errors import InputError
from sim_core.kernels.records import Table, columns
from sim_core.network.movements import Movement

SLACK_CARS = 2.0
"""How far a meter may run ahead."""

_SECTION_S = 7.0  # Free travel time of a section. Shorter ones keep platoons tighter, and cost iterations.
_SHORTEST_S = 0.01  # Bounds the clock, however short a link is.
_HEADROOM = 2.0  # A queue tries to move at this multiple of its saturation flow, so that it can reach it.
_CACHED_LINKS = 2048  # About as many as a core's own cache holds. A larger area is run in blocks...
_BLOCK_LINKS = 128  # ...of this many links, or each iteration would wait for main memory several times.
_SLOTS_PER_CLASS = 16  # Rounding classes up to whole slots adds at most one part in this many to the clock.

_SECTION = columns(
    finish_hz="f4",  # The rate at which one running car reaches the end.
    peak_hz="f4",  # The local clock: the most events that the section can have in a second.
    first_exit="u4",
    first_place="u4",  # Where the list of its standing vehicles starts.
    link="u4",
    exits="u1",
    last="?",  # Of its link. The others lead into the next row.
    room="u2",  # Cars that fit.
    crowded="u2",  # From this load on, the section takes in less...
    wave_hz="f4",  # ...namely this rate for each free place.
)
_LINK = columns(
    first_section="u4",
    end_section="u4",
    first_lane="u4",
    flow_hz="f4",  # The saturation flow of its open lanes.
    headway_s="f4",  # The same in one of its queues...
    slack_s="f4",  # ...and how far their meters may run ahead.
    meter_s="f4",  # The least time between two vehicles at its end.
    speed_ms="f4",  # Of those that run, over the link and the junction before it...
    own_metres="f4",  # ...of whose way this share is on the link...
    own_seconds="f4",  # ...and this share of whose time.
    width="u2",
    lane_room="u2",
    bay_room="u2",
    lanes="u1",  # How many queues stand at its end.
    ring="?",
)
_SLOT = columns(first_section="u4", sections="u4")
_BLOCK = columns(clock_hz="f8", slot="i8", link="i8", section="i8", exit="i8", foe="i8", place="i8")
_TYPE = columns(cumulative="f8", size="i8", top_speed_ms="f8")


class Roads(NamedTuple):
    """All that only controls change. A link's sections, and a class's, are consecutive."""

    sections: Table
    exits: Table
    links: Table
    routing: Table
    """[exit, type]: the probability of taking this exit of the section or an earlier one."""
    foes: Table
    lights: Lights
    fleet: Table
    slots: Table
    """Equally likely slots, each naming a class: sections with one local clock. Busy classes have more."""
    blocks: Table
    """Runs of links that are simulated together, with their first row in each table. A last row ends them."""
    patience_s: float


class Layout:
    def __init__(self, area: Area, table: Sequence[Movement], usual: Settings, fleet: Sequence[VehicleType]) -> None:
        _check_fleet(area, fleet)
        self._area, self._timings = area, Timings(area, table)
        timings, signals, turns = self._timings, usual.signals, self._timings.turns
        self._length_m = np.array([link.length_m for link in area.links])
        self._width = usual.open_lanes
        self._flow_hz = self._width / timings.headway_s
        # A section has no place for slowing down, so that is part of the time which it takes to run through.
        shares = np.array([turn.share for turn in area.turns])
        self._slowing_s = np.bincount(turns["source"], shares * turns["slowing_s"], len(area.links))

        block_links = _BLOCK_LINKS if area.simulated > _CACHED_LINKS else area.simulated
        links, sections = self._cut(timings.cruise_ms(usual.speed_kmh), block_links)
        self._lane_of = self._set_lanes(links, count_lanes(area, table, turns["source"]))
        numbers = np.append(light_numbers(signals, len(table)), len(signals.turns))
        exits = lay_out_exits(area, table, timings, numbers, links["first_section"], len(sections))
        first_exit = np.searchsorted(turns["source"], np.arange(area.simulated + 1))
        sections["first_exit"] = first_exit[sections["link"]]
        sections["exits"] = np.diff(first_exit)[sections["link"]] * sections["last"]
        sections["first_place"] = np.cumsum(sections["room"]) - sections["room"]
        slots, blocks = _blocks(sections, first_exit, exits["first_foe"], block_links)
        routing, self._own_shares = _routing(area, fleet)
        # A queue learns of its green only at its next try.
        lights = Lights(signals, light_timings(signals, timings, 1 / (_HEADROOM * self._flow_hz[turns["source"]])))
        patience_s = area.network.drivers.patience_s
        self.roads = Roads(
            sections, exits, links, routing, timings.foes, lights, _types(fleet), slots, blocks, patience_s
        )
        self._room, self._crowded = sections["room"].copy(), sections["crowded"].copy()
        self.follow(usual)

    def follow(self, settings: Settings) -> None:
        sections, links, timings = self.roads.sections, self.roads.links, self._timings
        np.copyto(self.roads.routing, settings.share_so_far[:, None], "same_kind", where=~self._own_shares)
        cruise_ms, way_m = timings.cruise_ms(settings.speed_kmh), self._length_m + timings.path_m
        free_s = self._free_s(cruise_ms)
        links["speed_ms"] = np.where(free_s > _SHORTEST_S, way_m / free_s, cruise_ms)
        links["own_metres"], links["own_seconds"] = self._length_m / way_m, 1 - timings.path_m / cruise_ms / free_s
        sections["finish_hz"] = ((links["end_section"] - links["first_section"]) / free_s)[sections["link"]]
        # A link that is closed altogether lets nobody in, and those on it keep all its lanes.
        open_share = np.where(settings.open_lanes > 0, settings.open_lanes / self._width, 1)
        links["flow_hz"] = self._flow_hz * open_share
        links["meter_s"] = np.maximum(settings.meter_s, (open_share < 1) / links["flow_hz"])
        sections["room"] = np.maximum(np.rint(self._room * open_share[sections["link"]]), 1)
        sections["crowded"] = np.minimum(np.ceil(self._crowded * open_share[sections["link"]]), sections["room"])
        signals = renumber(settings.signals, self._lane_of, self._lane_of[-1] + 1)
        if not len(signals.loops):
            signals = signals._replace(detectors=signals.detectors[:0].copy())
        self.roads = self.roads._replace(lights=self.roads.lights._replace(signals=signals))

    def _free_s(self, cruise_ms: Floats) -> Floats:
        driving_s = (self._length_m + self._timings.path_m) / cruise_ms
        free_s: Floats = np.maximum(driving_s + np.minimum(self._slowing_s, driving_s), _SHORTEST_S)
        return free_s

    def _cut(self, cruise_ms: Floats, block_links: int) -> tuple[Table, Table]:
        """The links and their sections, with the sections in order of block and class."""
        area, free_s = self._area, self._free_s(cruise_ms)
        cuts = [self._sections_of(i, float(free_s[i]), float(cruise_ms[i])) for i in range(area.simulated)]
        sections = np.array([section for cut in cuts for section in cut], _SECTION)
        sections = sections[np.lexsort((sections["peak_hz"], sections["link"] // block_links))]
        links = np.zeros(len(area.links), _LINK)
        links["first_section"] = links["end_section"] = len(sections)
        _, first, count = np.unique(sections["link"], return_index=True, return_counts=True)
        links["first_section"][: area.simulated] = first
        links["end_section"][: area.simulated] = first + count
        links["ring"] = [link.roundabout for link in area.links]
        return links, sections

    def _sections_of(self, i: int, free_s: float, cruise_ms: float) -> list[tuple[float, ...]]:
        """Equal sections that follow the link's triangular flow-density diagram."""
        link, flow_hz, space_m = self._area.links[i], float(self._flow_hz[i]), float(self._timings.space_m[i])
        way_m = link.length_m + float(self._timings.path_m[i])
        on_link, on_way = (math.ceil(link.lanes * max(m / space_m, 1) - 1e-9) for m in (link.length_m, way_m))
        # Queues keep a junction clear, so it holds only those that drive through, except on a roundabout.
        driving = math.ceil(_HEADROOM * flow_hz * free_s)
        storage = on_way + 1 if link.roundabout else min(max(driving, on_link), on_way)
        count = min(max(round(way_m / cruise_ms / _SECTION_S), 1), max(storage // (1 + link.roundabout), 1))
        finish_hz = count / free_s
        # At capacity the number running is Poisson with this mean. Two deviations more is not yet a jam.
        critical = flow_hz / finish_hz
        crowded = critical + 2 * math.sqrt(critical)
        peak_hz = finish_hz * max(_HEADROOM * critical, crowded, 1.0)
        rooms = [storage * (k + 1) // count - storage * k // count for k in range(count)]
        if max(rooms) >= 2**16:
            raise InputError(f"link {link.id!r} has {link.lanes} lanes, too many for the SAN engine")
        waves_hz = [flow_hz / max(room - critical, 1) for room in rooms]
        return [
            (finish_hz, peak_hz, 0, 0, i, 0, k == count - 1, room, min(int(crowded) + 2, room), waves_hz[k])
            for k, room in enumerate(rooms)
        ]

    def _set_lanes(self, links: Table, counts: Table) -> list[int]:
        """Returns the queue of each real lane."""
        simulated, size = links[: len(counts)], len(counts)
        space_m, bays_m = self._timings.space_m[:size], np.array([link.bay_m for link in self._area.links[:size]])
        simulated["lanes"], simulated["first_lane"] = counts, np.cumsum(counts) - counts
        simulated["width"] = self._width[:size]
        simulated["headway_s"] = np.where(counts > 1, self._timings.headway_s[:size], 1 / self._flow_hz[:size])
        simulated["slack_s"] = np.maximum(SLACK_CARS * simulated["headway_s"], 1)
        simulated["lane_room"] = np.clip(np.ceil(self._length_m[:size] / space_m), 1, 2**16 - 1)
        simulated["bay_room"] = np.clip(bays_m // space_m, 1, 2**16 - 1)
        real = zip(simulated["first_lane"].tolist(), counts, self._width[:size] + (bays_m > 0), strict=True)
        return [first + min(lane, count - 1) for first, count, lanes in real for lane in range(lanes)]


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


def _routing(area: Area, fleet: Sequence[VehicleType]) -> tuple[Table, Table]:
    """The routing table as far as the types have shares of their own, and where they have."""
    routing, own = np.zeros((len(area.turns), len(fleet)), np.float32), np.zeros((len(area.turns), len(fleet)), bool)
    for number, kind in enumerate(fleet):
        for link, shares in kind.shares.items():
            rows = [row for row, turn in enumerate(area.turns) if turn.source == link]
            routing[rows, number] = list(accumulate(shares.get(area.turns[row].target, 0.0) for row in rows))
            own[rows, number] = True
    return routing, own


def _types(fleet: Sequence[VehicleType]) -> Table:
    weights = np.cumsum([kind.weight for kind in fleet])
    rows = [
        (weight / weights[-1], kind.size, (kind.top_speed_kmh or math.inf) / 3.6)
        for weight, kind in zip(weights, fleet, strict=True)
    ]
    return np.array(rows, _TYPE)


def _blocks(sections: Table, first_exit: Table, first_foe: Table, block_links: int) -> tuple[Table, Table]:
    """Deal out the slots of each block. Local clocks are raised, in place, to fill whole slots."""
    links = len(first_exit) - 1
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
        first_rows = (
            len(slots),
            link,
            start,
            first_exit[link],
            first_foe[first_exit[link]],
            sections["first_place"][start],
        )
        rows.append((dealt.sum() * slot_hz, *first_rows))
        slots += zip(np.repeat(start + firsts, dealt), np.repeat(counts, dealt), strict=True)
    rows.append((0.0, len(slots), links, len(sections), first_exit[-1], first_foe[-1], sections["room"].sum()))
    return np.array(slots, _SLOT), np.array(rows, _BLOCK)
