"""What a piece of a feed does not say, and the pieces before it or the clock do."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from sim_core.formats.detectors.measurements import Floats, Indexes

Channel = tuple[str, str]
"""A detector and a lane."""
WITNESSES = 20
"""The channels whose times are enough to show a feed's interval."""


@dataclass
class Arrival:
    unix_s: float | None = None
    """When it arrived, which tells apart the two hours that share their times when the clocks go back."""
    interval_of: Callable[[Mapping[str, list[float]]], float] | None = None
    """Is given the rising times of some channels, if the piece does not state its interval."""
    totals: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The time and the value of each running total when it was last read. Reading brings them up to date."""

    def recall_interval(self, channels: Sequence[Channel], channel: Indexes, times_s: Floats) -> float | None:
        witnesses = enumerate(channels[:WITNESSES])
        seen = {_name(each): np.unique(times_s[channel == number]).tolist() for number, each in witnesses}
        return self.interval_of(seen) if self.interval_of else None

    def totals_at(self, channels: Sequence[Channel], origin: datetime | None, time_s: float) -> list[float]:
        """NaN for a total that was last read at another time. Empty if none of the channels has had one."""
        last = [self.totals.get(_name(each)) for each in channels] if self.totals else []
        at_s = _absolute(origin, time_s)
        return [total[1] if total and total[0] == at_s else math.nan for total in last] if any(last) else []

    def note_totals(
        self, channels: Sequence[Channel], origin: datetime | None, time_s: float, values: Sequence[float]
    ) -> None:
        for name, value in zip(map(_name, channels), values, strict=True):
            if not math.isnan(value):
                total = _absolute(origin, time_s), value
                self.totals[name] = max(total, self.totals.get(name, total))


def _name(channel: Channel) -> str:
    return "\n".join(channel)


def _absolute(origin: datetime | None, time_s: float) -> float:
    return round(float(time_s) + (origin.replace(tzinfo=origin.tzinfo or UTC).timestamp() if origin else 0.0), 3)
