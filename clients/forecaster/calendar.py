"""Local time and day types. Traffic keeps to the clock on the wall, whatever daylight saving does to it."""

from datetime import UTC, date, datetime, timedelta
from enum import IntEnum
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.record import Record

if TYPE_CHECKING:
    from holidays import HolidayBase

DAY_S = 86400


class DayType(IntEnum):
    WORKING_DAY = 0
    SATURDAY = 1
    SUNDAY = 2
    """Or a holiday."""

    @property
    def plural(self) -> str:
        return ("working days", "Saturdays", "Sundays and holidays")[self]


class Calendar(Record):
    origin: datetime
    """World time 0."""
    timezone: str | None = None
    """Without one, the clock is the origin's, and never changes."""
    holidays: tuple[str, ...] = ()
    """Countries or their parts, such as US-UT, and ISO dates."""

    def clock_s(self, time_s: float) -> float:
        """What the local clock shows at a world time, as seconds since day 0 of `date.toordinal`."""
        if not self.timezone:
            return clock_s(self.origin) + time_s
        zone = ZoneInfo(self.timezone)
        origin = self.origin if self.origin.tzinfo else self.origin.replace(tzinfo=zone)
        return clock_s((origin.astimezone(UTC) + timedelta(seconds=time_s)).astimezone(zone))

    def clocks_s(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.array([self.clock_s(time_s) for time_s in times_s.tolist()], float)

    def day_type(self, ordinal: int) -> DayType:
        day = date.fromordinal(ordinal)
        if any(day in _holidays(name) for name in self.holidays):
            return DayType.SUNDAY
        return DayType(max(day.weekday() - 4, 0))


def clock_s(moment: datetime) -> float:
    return moment.toordinal() * DAY_S + moment.hour * 3600 + moment.minute * 60 + moment.second


def country_of(timezone: str | None) -> str | None:
    """The country that keeps a zone's time, if its holidays are known."""
    if not timezone:
        return None
    from holidays import list_supported_countries

    rows = (line.split("\t") for line in (files("tzdata.zoneinfo") / "zone.tab").read_text("utf-8").splitlines())
    return next((row[0] for row in rows if row[2:3] == [timezone] and row[0] in list_supported_countries()), None)


def check_holidays(names: tuple[str, ...]) -> None:
    for name in names:
        try:
            _holidays(name)
        except (NotImplementedError, ValueError):
            raise InputError(
                f"holidays: {name!r} is neither a date, such as 2027-12-24, nor a known region, such as DE or US-UT"
            ) from None


@cache
def _holidays(name: str) -> "HolidayBase | set[date]":
    if name[:1].isdigit():
        return {date.fromisoformat(name)}
    from holidays import country_holidays

    country, _, part = name.partition("-")
    return country_holidays(country, subdiv=part or None)
