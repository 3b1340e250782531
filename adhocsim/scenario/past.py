"""Places a scenario's history before its world, in local time."""

import math
import os
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from adhocsim.scenario.schema import Scenario
from clients.forecaster.calendar import DAY_S, Calendar, check_holidays, clock_s, country_of
from clients.forecaster.history import History, dividing_a_day
from sim_core.errors import InputError
from sim_core.formats.detectors import Measurements
from sim_core.network import Network

_SOME_MONDAY = datetime(2001, 1, 1)
_COMPARED_ROWS = 12


def timezone_of(scenario: Scenario) -> str | None:
    if scenario.timezone and not _is_zone(scenario.timezone):
        raise InputError(f"timezone: {scenario.timezone!r} is not a known time zone; write it like America/Denver")
    stated = scenario.timezone or scenario.detectors.reading.timezone
    if stated or scenario.real_world.source != "live":
        return stated
    here = os.environ.get("TZ", "").lstrip(":") or str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    return here if _is_zone(here) else None


def _is_zone(name: str) -> bool:
    with suppress(KeyError, OSError, ValueError):
        return bool(ZoneInfo(name))
    return False


def place_history(
    scenario: Scenario,
    network: Network,
    file: Measurements | None,
    recording: Measurements | None,
    *,
    origin: datetime | None,
    start_s: float,
    interval_s: float,
) -> tuple[History, list[str]]:
    """What the file says of the time before `start_s`, and notes. A file without dates is on the world's own clock."""
    timezone = timezone_of(scenario)
    holidays = scenario.holidays if scenario.holidays is not None else tuple(filter(None, [country_of(timezone)]))
    check_holidays(holidays)
    notes = []
    if file and file.origin and not origin:
        origin = _origin_beside(file, file.origin, recording, start_s)
        notes.append(f"The world has no dates, so beside its history it is taken to begin on {origin:%A, %Y-%m-%d}.")
    # Without a zone, a recording's seconds are those of its own clock, which has made any change already.
    calendar = Calendar(
        origin=origin or _SOME_MONDAY,
        timezone=timezone if origin and origin.tzinfo else None,
        holidays=holidays if origin else (),
    )
    links = list(dict.fromkeys(detector.link for detector in network.detectors))
    if not file:
        return History.blank(calendar, links, dividing_a_day(max(interval_s, 300.0), 1.0)), notes
    if DAY_S % file.interval_s:
        raise InputError(f"detectors.history: its interval of {file.interval_s:g} s does not divide a day")
    clocks_s = _clocks_s(file, calendar)
    past = clocks_s + file.interval_s <= calendar.clock_s(start_s)
    if not past.all():
        hint = "" if file.origin else " Its times are plain seconds, which count as the world's own. Give it dates."
        notes.append(
            "History from the start of the run on was left out, since a forecast may not see the future." + hint
        )
    readings = np.full((past.sum(), len(links), 2), np.nan)
    columns = [links.index(link) for link in file.detectors]
    readings[:, columns] = np.stack([file.count * 3600 / file.interval_s, file.speed_kmh], axis=-1)[past]
    history = History.blank(calendar, links, dividing_a_day(interval_s, file.interval_s))
    return history.with_readings(clocks_s[past], readings), notes


def _clocks_s(file: Measurements, calendar: Calendar) -> np.ndarray:
    """The local clock at the start of each row."""
    if not file.origin:
        return calendar.clocks_s(file.start_s)
    if not file.origin.tzinfo:
        return clock_s(file.origin) + file.start_s
    zone = ZoneInfo(calendar.timezone) if calendar.timezone else None
    moments = filter(None, map(file.time_at, file.start_s.tolist()))
    return np.array([clock_s(moment.astimezone(zone) if zone else moment) for moment in moments])


def _origin_beside(file: Measurements, dated: datetime, recording: Measurements | None, start_s: float) -> datetime:
    """An undated world's time 0: where its recording begins, if the history has it, or else the Monday after."""
    if recording and recording.detectors == file.detectors and len(first := recording.count[:_COMPARED_ROWS]) > 1:
        for row in np.flatnonzero((np.nan_to_num(file.count) == np.nan_to_num(first[0])).all(axis=1)):
            if np.nansum(first) and np.array_equal(file.count[row : row + len(first)], first, equal_nan=True):
                return dated + timedelta(seconds=float(file.start_s[row]) - start_s)
    after = dated + timedelta(days=math.ceil((file.start_s[-1] + file.interval_s - min(start_s, 0)) / DAY_S))
    return after + timedelta(days=-after.weekday() % 7)
