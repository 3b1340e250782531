"""All the radios on a network, and the messages under way among them."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.kernels.jit import streams
from sim_core.kernels.records import Table
from sim_core.radio import kernels
from sim_core.radio.grid import lay_out
from sim_core.radio.options import Place, RadioOptions
from sim_core.radio.state import (
    COUNTS,
    HOP,
    MEMBER,
    MISSED,
    NONE,
    RADIO,
    SECOND_US,
    SETTINGS,
    WORD,
    Fleet,
    Messages,
    grown,
)

_BUCKETS = 1 << 15
_STREAM = 0x7AD10
"""Keeps the radios' draws apart from those of an engine with the same seed."""


class Station(NamedTuple):
    """A radio that is no vehicle of the engine's. It relays, whatever its direction."""

    place: Place | None
    """None while it is off the air."""
    addressed: bool = True
    """Whether messages are meant for it. One is under way until all such stations have it."""
    wired: bool = False


class Delivery(NamedTuple):
    message: int
    station: int
    received_s: float
    hops: int


class Air:
    """`send` messages, and `step` once a second while any is `under_way`. The stations given come before the units."""

    def __init__(self, area: Area, options: RadioOptions, stations: Sequence[Station], *, seed: int = 0) -> None:
        stations = [*stations, *(Station(unit, addressed=False, wired=options.wired) for unit in options.units)]
        self._area, self._grid = area, lay_out(area, options.range_m, oncoming=options.oncoming)
        self._stations = Positions.blank(len(stations))
        self._stations.vehicle[:] = ~np.arange(len(stations), dtype=np.uint64)
        radios = np.zeros(len(stations), RADIO)
        radios["id"], radios["listens"], radios["told_us"] = self._stations.vehicle, True, NONE
        for number, station in enumerate(stations):
            radios["addressed"][number], radios["wired"][number] = station.addressed, station.wired
            self.move(number, station.place)
        self._addressees = int(radios["addressed"].sum())
        key, hop_us = streams(1, seed, _STREAM)[0], round(options.hop_delay_s * SECOND_US)
        self._fleet = Fleet(
            settings=np.array(
                [(key, options.penetration, options.range_m, options.loss, hop_us, len(radios))], SETTINGS
            ),
            counts=np.array([(len(radios), NONE, 0, 0, 0, 0)], COUNTS),
            radios=radios,
            buckets=np.full(_BUCKETS, NONE, np.int32),
            on_air=np.zeros(len(radios), np.uint32),
            members=np.zeros(len(radios), MEMBER),
            first_member=np.zeros(len(self._grid.cells) + 1, np.int32),
        )
        self._counts = self._fleet.counts[0]
        nothing = np.zeros((0, 0), np.uint64)
        self._messages = Messages(
            live=np.zeros(0, np.uint64),
            awaited=np.zeros(0, np.int64),
            told=nothing,
            held=nothing,
            hops=nothing.astype(np.uint16),
            received_us=nothing.astype(np.int64),
            lacking=nothing,
            holding=nothing,
            missed=np.zeros(len(self._grid.cells), MISSED),
            queue=np.zeros(1, HOP),
        )
        self._free_slots: list[int] = []
        self._slot_of: dict[int, int] = {}
        self._message_in: dict[int, int] = {}
        self._resize(len(radios), words=1)

    @property
    def under_way(self) -> bool:
        return bool(self._slot_of)

    def move(self, station: int, place: Place | None) -> None:
        link, along_m = (self._area.index[place.link], place.at_m) if place else (NONE, 0.0)
        self._stations.link[station], self._stations.along_m[station] = link, along_m

    def send(self, message: int, *, station: int = NONE, vehicle: int = 0) -> None:
        """Give a message to a station, or else to a vehicle, equipped or not. It goes out in the next step."""
        self._reserve(1)
        if not self._free_slots:
            self._resize(len(self._fleet.radios), 2 * len(self._messages.live))
        slot = self._slot_of[message] = heapq.heappop(self._free_slots)
        self._message_in[slot] = message
        self._messages.awaited[slot] = self._addressees - (station != NONE and self._fleet.radios["addressed"][station])
        kernels.open_slot(self._fleet, self._messages, slot, station, np.uint64(vehicle))

    def drop(self, message: int) -> None:
        """Have everyone forget a message, if it is still under way."""
        if (slot := self._slot_of.pop(message, None)) is not None:
            del self._message_in[slot]
            self._messages.live[slot // WORD] &= ~np.uint64(1 << slot % WORD)
            heapq.heappush(self._free_slots, slot)

    def step(self, now_s: float, vehicles: Positions) -> list[Delivery]:
        """Play the second from `now_s`. A delivery is listed when its last hop begins, so it may end later."""
        now_us, counts = round(now_s * SECOND_US), self._counts
        self._reserve(len(vehicles.link))
        self._lengthen_queue((len(self._stations.link) + len(vehicles.link)) * len(self._messages.live))
        kernels.begin(self._grid, self._fleet, self._messages, self._stations, vehicles, now_us)
        while not kernels.flood(self._grid, self._fleet, self._messages, now_us):
            self._lengthen_queue(len(self._messages.queue))
        return self._deliveries() if counts["delivered"] else []

    def radios(self) -> Table:
        """A row of `RADIO` for each that was on the air in the last step, stations first."""
        return self._fleet.radios[self._fleet.on_air[: self._counts["on_air"]]]

    def _deliveries(self) -> list[Delivery]:
        messages, self._counts["delivered"] = self._messages, 0
        stations, slots = places = np.nonzero(messages.received_us != NONE)
        ids = [self._message_in[slot] for slot in slots.tolist()]
        times_s, hops = (messages.received_us[places] / SECOND_US).tolist(), messages.hops[slots, stations].tolist()
        messages.received_us[places] = NONE
        for message, awaited in zip(ids, messages.awaited[slots], strict=True):
            if not awaited:
                self.drop(message)
        return list(map(Delivery, ids, stations.tolist(), times_s, hops))

    def _reserve(self, newcomers: int) -> None:
        if (needed := int(self._counts["used"]) + newcomers) > len(self._fleet.radios):
            self._resize(needed + needed // 4, len(self._messages.live))

    def _resize(self, radios: int, words: int) -> None:
        fleet, messages, slots = self._fleet, self._messages, words * WORD
        self._free_slots += range(len(messages.awaited), slots)
        self._fleet = fleet._replace(
            radios=grown(fleet.radios, (radios,)),
            on_air=grown(fleet.on_air, (radios,)),
            members=grown(fleet.members, (radios,)),
        )
        self._messages = messages._replace(
            live=grown(messages.live, (words,)),
            awaited=grown(messages.awaited, (slots,)),
            told=grown(messages.told, (radios, words)),
            held=grown(messages.held, (radios, words)),
            hops=grown(messages.hops, (slots, radios)),
            received_us=grown(messages.received_us, (len(self._stations.link), slots), NONE),
            lacking=grown(messages.lacking, (len(self._grid.cells), words)),
            holding=grown(messages.holding, (len(self._grid.cells), words)),
        )

    def _lengthen_queue(self, more: int) -> None:
        """Make room for so many more hops. The ring's length is a power of two."""
        queue, head, tail = self._messages.queue, int(self._counts["head"]), int(self._counts["tail"])
        if tail - head + more > len(queue):
            waiting = queue.take(np.arange(head, tail), mode="wrap")
            self._messages = self._messages._replace(queue=grown(waiting, (1 << (tail - head + more).bit_length(),)))
            self._counts["head"], self._counts["tail"] = 0, tail - head
