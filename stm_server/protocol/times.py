"""World seconds as dates and times, and back."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, NamedTuple, Protocol, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

YEAR_S = 366 * 86400.0
SKEW_S = 60.0
"""How far a detector's clock may be ahead of the world's."""
_DATED = re.compile(r"\d{4}-\d\d-\d\d")


def is_date(text: str) -> bool:
    """Whether the text is meant as a date and time, and not as a number."""
    return bool(_DATED.match(text))


def _check_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, OSError, ValueError):
        raise ValueError("not a known time zone; write it like America/Denver") from None


Zone = Annotated[str, Field(max_length=64), AfterValidator(_check_zone)]


class _Dated(Protocol):
    @property
    def origin(self) -> datetime | None: ...

    @property
    def timezone(self) -> str | None: ...


class WorldClock(NamedTuple):
    """The clock on the wall of a world that has an origin."""

    origin: datetime
    """In the world's zone if it has one. Otherwise as it was given, and then the clock never changes."""

    @classmethod
    def of(cls, world: _Dated) -> Self | None:
        if not (world.origin and world.timezone):
            return cls(world.origin) if world.origin else None
        zone = ZoneInfo(world.timezone)
        return cls(world.origin.astimezone(zone) if world.origin.tzinfo else world.origin.replace(tzinfo=zone))

    def moment(self, time_s: float) -> datetime:
        """Raises `OverflowError` beyond the calendar."""
        if not self.origin.tzinfo:
            return self.origin + timedelta(seconds=time_s)
        return (self.origin.astimezone(UTC) + timedelta(seconds=time_s)).astimezone(self.origin.tzinfo)

    def iso(self, time_s: float) -> str | None:
        """None beyond the calendar, where an end that stands for never may lie."""
        try:
            return self.moment(time_s).isoformat()
        except OverflowError:
            return None

    def seconds(self, moment: datetime, now_s: float = 0.0) -> float:
        """A time without an offset is local. In the hour that the clocks repeat, it is the one nearer to `now_s`."""
        if not self.origin.tzinfo:
            return (moment.replace(tzinfo=None) - self.origin).total_seconds()
        either = [moment] if moment.tzinfo else [moment.replace(tzinfo=self.origin.tzinfo, fold=n) for n in (0, 1)]
        times_s = (round(each.timestamp() - self.origin.timestamp(), 6) for each in either)
        return min(times_s, key=lambda time_s: abs(time_s - now_s))

    def read(self, given: str | float, now_s: float) -> float:
        """World seconds from ISO 8601 or from a number. Raises `ValueError`."""
        if not isinstance(given, str):
            return self.unless_unix(given, now_s)
        try:
            return self.seconds(datetime.fromisoformat(given), now_s)
        except (OverflowError, OSError, ValueError):
            raise ValueError(f"{given[:60]!r} is not a date and time like 2027-03-28T07:15:00+02:00") from None

    def unless_unix(self, number: float, now_s: float) -> float:
        """A number as world seconds. It is Unix time, in seconds or milliseconds, if only that is within a year."""
        if abs(number - now_s) < YEAR_S or not 1970 < self.origin.year < 3000:
            return number
        times_s = (round(number / per_s - self.origin.timestamp(), 3) for per_s in (1, 1000))
        return next((time_s for time_s in times_s if abs(time_s - now_s) < YEAR_S), number)

    def shift_s(self, time_s: float) -> float:
        """How far the clocks have been put forward since the origin."""
        try:
            offsets = self.moment(time_s).utcoffset(), self.origin.utcoffset()
        except OverflowError:
            return 0.0
        return 0.0 if offsets[0] is None or offsets[1] is None else (offsets[0] - offsets[1]).total_seconds()
