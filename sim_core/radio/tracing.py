"""The way of one message, as it rides with vehicles and jumps between them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.kernels.records import Table
from sim_core.network.places import line_of
from sim_core.radio.options import RadioOptions
from sim_core.radio.propagation import Trial
from sim_core.radio.state import SECOND_US

_LONGEST_S = 1200
"""For how long a message is followed. Each second keeps every radio's position."""

Point = tuple[float, float]
"""Seconds since it was sent, and metres along the straight line from the source to the destination."""


class Leg(NamedTuple):
    jumps: bool
    points: list[Point]


class _Hop(NamedTuple):
    sender: int
    second: int
    """The one in which it began."""
    ends_s: float


class Trace(Trial):
    """A trial of a single message, which remembers where the radios were and who told whom."""

    def __init__(
        self, area: Area, options: RadioOptions, source: str, destination: str, due_s: int, *, seed: int = 0
    ) -> None:
        super().__init__(area, options, source, destination, [due_s], seed=seed)
        start, end = (np.array(line_of(area.network, area.network.link[link])[0]) for link in (source, destination))
        self.distance_m = float(np.hypot(*(end - start)))
        self._start, self._heading = start, (end - start) / (self.distance_m or 1)
        self._hop_s = options.hop_delay_s
        self._frames: list[tuple[Table, Table]] = []
        self._hops: dict[int, dict[float, _Hop]] = defaultdict(dict)
        """Into each radio. One that SUMO takes off the road for a while forgets, and may be told again."""
        self._foremost = 0, 0
        """The holder that has come nearest to the destination, and in which second."""
        self._least_m = np.inf

    def legs(self) -> list[Leg]:
        """To the destination, or else to where it came nearest."""
        (radio, last), legs = self._foremost, []
        while self._frames:
            hop = next((hop for hop in reversed(self._hops[radio].values()) if hop.second <= last), None)
            first = hop.second if hop else 0
            since_s = hop.ends_s if hop else 0.0
            ride = [(max(float(second), since_s), self._along_m(radio, second)) for second in range(first, last + 1)]
            if last > first:
                legs.append(Leg(False, ride))
            if hop is None:
                break
            legs.append(Leg(True, [(hop.ends_s - self._hop_s, self._along_m(hop.sender, first)), ride[0]]))
            radio, last = hop.sender, first
        return legs[::-1]

    def tracks(self, samples: int, most: int) -> list[list[Point]]:
        """Of the radios that were between the two ends, at about so many times. If there are more, an even share."""
        tracks = defaultdict(list)
        seconds = np.unique(np.linspace(0, len(self._frames) - 1, min(samples, len(self._frames)), dtype=int))
        for second in seconds.tolist():
            for radio, along_m in zip(*(column.tolist() for column in self._frames[second]), strict=True):
                if -0.1 <= along_m / (self.distance_m or 1) <= 1.1:
                    tracks[radio].append((float(second), along_m))
        return list(tracks.values())[:: len(tracks) // most + 1]

    def _along_m(self, radio: int, second: int) -> float:
        ids, along_m = self._frames[second]
        return float(along_m[ids == np.uint64(radio)][0])

    def _relay(self, now_s: int, vehicles: Positions) -> None:
        super()._relay(now_s, vehicles)
        radios, second = self._air.radios(), len(self._frames)
        places = np.column_stack([radios["x"], radios["y"]])
        self._frames.append((radios["id"].copy(), ((places - self._start) @ self._heading).astype(np.float32)))
        told = radios[radios["told_us"] >= now_s * SECOND_US]
        for radio, sender, told_us in told[["id", "told_by", "told_us"]].tolist():
            ends_s = told_us / SECOND_US - self.messages[0].sent
            self._hops[radio].setdefault(ends_s, _Hop(sender, second, ends_s))
        away_m = np.where(radios["told_us"] >= 0, np.hypot(*(places - places[0]).T), np.inf)  # The receiver is first.
        if away_m.min() < self._least_m:
            self._least_m, self._foremost = away_m.min(), (int(radios["id"][away_m.argmin()]), second)
        if second == _LONGEST_S:
            self._air.drop(0)
