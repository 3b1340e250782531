"""When readings arrive. A source that is always late is alive, so it is judged by that and not by their age."""

from dataclasses import dataclass, field
from itertools import pairwise

from stm_server.forecasting.level import Level

SILENT_S = 900.0
"""The least time without a reading after which a sensor is silent."""
_MISSED = 3
"""Deliveries that may fail to come before a source is overdue."""


@dataclass(slots=True)
class Pulse:
    newest: float | None = None
    """The end of the newest reading."""
    covers: float = 0.0
    """Its length."""
    counted: bool = False
    """Whether the source counts. A value that an operator states is then no sign of life."""
    heard: list[float] = field(default_factory=list)
    """The last three times at which there was a newer one."""

    def follow(self, level: Level, now: float) -> None:
        if not level.samples or (self.counted and not level.counted):
            return
        start, end, *_ = level.samples[-1]
        self.counted = level.counted
        if self.newest is None or end > self.newest:
            self.newest, self.covers = end, end - start
            same_delivery = self.heard and now - self.heard[-1] < self.covers / 2
            self.heard = [*(self.heard[:-1] if same_delivery else self.heard[-2:]), now]

    @property
    def period(self) -> float:
        """The usual time between deliveries. One long gap is an outage, and two are a habit."""
        gaps = [later - earlier for earlier, later in pairwise(self.heard)]
        return max(self.covers, min(gaps) if gaps[1:] else 0.0)

    def is_overdue(self, now: float, least_s: float, started: float | None) -> bool:
        """One that has never been heard is waited for from when the clock `started`."""
        return now - (self.heard[-1] if self.heard else started or 0.0) > max(least_s, _MISSED * self.period)
