"""Places rows on a grid of equal intervals, in seconds elapsed since the first midnight."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from sim_core.formats.detectors.dates import Blame
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats, Indexes
from sim_core.formats.detectors.stamps import DAY_S
from sim_core.formats.detectors.times import Times
from sim_core.formats.read_options import setting

_EPOCH = datetime(1970, 1, 1)
_TOLERANCE_S = 0.002
_SKEW_S = 60


class Grid(NamedTuple):
    origin: datetime | None
    interval_s: float
    start_s: Floats
    """For each entry; NaN for one that is to be dropped."""
    by_start: bool = False
    """The rows have one time each, and nothing says where in its interval it lies."""


def place(layout: Layout, times: Times, channel: Indexes, empty: NDArray[np.bool_], blame: Blame) -> Grid:
    """`channel` tells apart the detectors and lanes, each of which has one entry per interval."""
    options = layout.options
    zone = ZoneInfo(options.timezone) if options.timezone and times.dated else None
    if times.dated and times.length_s is None and options.stamp in (None, "end"):
        _close_days(layout, times, channel)
    if times.dateless:
        _check_one_day(times.wall_s, channel, blame)
    time_s = times.wall_s
    if times.offset_s is not None:
        time_s = time_s - times.offset_s
    elif zone:
        time_s = _to_utc(time_s, zone, channel, layout.arrival.unix_s if layout.arrival else None)
        if (skipped := np.isnan(time_s) & ~empty).any() or np.isnan(time_s).all():
            raise blame(int(skipped.argmax()), f"its time does not exist in {zone.key}, whose clocks skip it")
    interval_s, partial = _interval(layout, times, time_s, channel, blame)
    wall_s = times.wall_s
    stamp = options.stamp or ("end" if times.mark_end else None)
    if stamp is None and times.dated and times.length_s is None:
        _check_not_last_moment(wall_s, interval_s, blame)
    shift_s = wall_s % interval_s if stamp == "within" else np.full(len(wall_s), interval_s * (stamp == "end"))
    if stamp == "end" and times.dated and _is_last_moment(wall_s, interval_s):
        shift_s = wall_s % interval_s
    start_s = np.where(partial, np.nan, time_s - shift_s)
    if np.isnan(start_s).all():
        raise layout.error("has no complete interval")
    # Days are 23 to 25 hours long, so they lie on a grid only by the wall clock.
    _check_on_grid(wall_s - shift_s if interval_s > 3600 else start_s, interval_s, blame)
    by_start = stamp is None and times.length_s is None
    if not times.dated:
        return Grid(None, interval_s, start_s.round(3), by_start)
    first = int(np.nanargmin(start_s))
    clock: tzinfo | None = zone
    if zone is None and times.offset_s is not None:
        clock = timezone(timedelta(seconds=times.offset_s[first]))
        if np.ptp(times.offset_s):
            layout.notes.append(
                f"The offset from UTC changes, and all times are given in the first, {clock}; "
                f"to follow the local clock, {setting('timezone', 'its zone')}."
            )
    moment = (_EPOCH + timedelta(seconds=start_s[first])).replace(tzinfo=UTC).astimezone(clock or UTC)
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    return Grid(midnight.replace(tzinfo=clock), interval_s, (start_s - midnight.timestamp()).round(3), by_start)


def _close_days(layout: Layout, times: Times, channel: Indexes) -> None:
    """Move 00:00 to the end of its day, if that keeps each detector's rows closer together or in better order."""
    midnight = times.wall_s % DAY_S == 0
    if not midnight.any() or midnight.all() or times.offset_s is not None:
        return
    order = np.argsort(channel, kind="stable")
    starts = np.flatnonzero(np.diff(channel[order], prepend=-1))

    def spread_s(wall_s: Floats) -> tuple[float, float]:
        span_s = np.maximum.reduceat(wall_s[order], starts) - np.minimum.reduceat(wall_s[order], starts)
        return span_s.sum(), np.abs(_steps(wall_s, channel, order)).sum()

    closed_s = times.wall_s + DAY_S * midnight
    closed, written = spread_s(closed_s), spread_s(times.wall_s)
    if times.mark_end or layout.options.stamp:
        closes = closed < written
    else:
        # With no word that the times are ends, only rows that this puts in perfect order are proof.
        closes = closed[0] == closed[1] <= written[0] < written[1] and not times.dateless
    if closes:
        times.wall_s, times.mark_end = closed_s, True
        layout.notes.append("The times are the ends of their intervals, and 00:00 closes the day that its row names.")


def _to_utc(wall_s: Floats, zone: ZoneInfo, channel: Indexes, arrived_s: float | None) -> Floats:
    """NaN for a time that the clocks skip. In the hour that they repeat, the rows' order or arrival decides."""
    distinct, which = np.unique(wall_s, return_inverse=True)
    moments = [(_EPOCH + timedelta(seconds=second)).replace(tzinfo=zone) for second in distinct.tolist()]
    early, late = (np.array([moment.replace(fold=fold).timestamp() for moment in moments])[which] for fold in (0, 1))
    utc_s: Floats = np.where(late < early, np.nan, early)
    repeated = np.flatnonzero(late > early).tolist()
    newest_first = np.sign(_steps(wall_s, channel, np.argsort(channel, kind="stable"))).sum() < 0
    latest_s: dict[tuple[int, float], float] = {}
    for entry in reversed(repeated) if newest_first else repeated:
        night = channel[entry], wall_s[entry] // DAY_S
        if wall_s[entry] <= latest_s.get(night, -np.inf):
            utc_s[entry] = late[entry]
        else:
            latest_s[night] = wall_s[entry]
    if arrived_s is not None and repeated:
        # A piece of a feed may begin within the hour. Rows of one that began before it are told apart by their order.
        within = wall_s.min() == wall_s[repeated].min() and (utc_s[repeated] == early[repeated]).all()
        first_has_come, second_has_come = (hour_s <= arrived_s + _SKEW_S for hour_s in (early, late))
        utc_s = np.where(
            (late > early) & first_has_come, np.where(second_has_come, late if within else utc_s, early), utc_s
        )
    return utc_s


def _steps(time_s: Floats, channel: Indexes, order: Indexes) -> Floats:
    """The time from each entry in `order` to the next, or 0 if that is of another channel."""
    return np.where(np.diff(channel[order]) == 0, np.diff(time_s[order]), 0).round(3)


def _check_one_day(wall_s: Floats, channel: Indexes, blame: Blame) -> None:
    order = np.argsort(channel, kind="stable")
    steps_s = _steps(wall_s, channel, order)
    if (back := steps_s < -DAY_S / 2).any() and (steps_s > 0).sum() >= (steps_s < 0).sum():
        raise blame(int(order[back.argmax() + 1]), "the times pass midnight, but have no dates. Add a date column.")


def _interval(
    layout: Layout, times: Times, time_s: Floats, channel: Indexes, blame: Blame
) -> tuple[float, NDArray[np.bool_]]:
    """The length of the intervals, and which entries cover only the first part of the last one."""
    given_s = layout.options.interval_s
    partial = np.zeros(len(time_s), bool)
    if times.length_s is None:
        return given_s or _usual_step(layout, time_s, channel, blame), partial
    length_s = times.length_s.round(3)
    lengths_s, frequency = np.unique(length_s, return_counts=True)
    interval_s = given_s or float(lengths_s[frequency == frequency.max()].max())
    if not 1 <= interval_s <= DAY_S:
        raise blame(0, f"covers {interval_s:g} s, but an interval must last from a second to a day")
    partial = (length_s < interval_s) & (time_s == np.nanmax(time_s))
    # By the wall clock, an interval in which the clocks change is an hour longer or shorter.
    change = (length_s - interval_s) % 3600 == 0 if layout.options.timezone else False
    if (odd := (length_s != interval_s) & ~partial & ~np.asarray(change)).any():
        entry = int(odd.argmax())
        raise blame(
            entry,
            f"covers {length_s[entry]:g} s, but the intervals are {interval_s:g} s. Split the file.",
        )
    if partial.any():
        layout.notes.append(f"The last interval was left out, because it is shorter than {interval_s:g} s.")
    return interval_s, partial


def _usual_step(layout: Layout, time_s: Floats, channel: Indexes, blame: Blame) -> float:
    """The shortest of the common steps between rows: longer ones are gaps, and rare ones are errors."""
    advice = setting("interval_s", "the seconds that a row covers")
    order = np.lexsort((time_s, channel))
    steps_s = _steps(time_s, channel, order)
    moving = steps_s > 0
    if not moving.any():
        raise layout.error(f"has one time per detector, which does not show the interval; {advice}.", interval_s=900)
    sizes_s, frequency = np.unique(steps_s[moving], return_counts=True)
    interval_s = float(sizes_s[frequency * 5 >= frequency.max()][0])
    if not 1 <= interval_s <= DAY_S:
        raise layout.error(
            f"its rows are {interval_s:g} s apart, but an interval must last from a second to a day. "
            f"Write the times as dates, {setting('time_unit', 'their unit')}, or {advice}."
        )
    owner = channel[order][1:]
    slower = (np.bincount(owner, moving) >= 3) & (np.bincount(owner, moving & (steps_s <= interval_s)) == 0)
    if slower.any():
        raise blame(
            int((channel == slower.argmax()).argmax()),
            f"this detector never reports every {interval_s:g} s, as others do. Split the file by interval or, "
            f"if rows are only missing, {advice}.",
        )
    return interval_s


def _is_last_moment(wall_s: Floats, interval_s: float) -> bool:
    """Whether the times are like 00:14, 00:29 or 00:14:59: just short of the round ones."""
    short_s = -wall_s % interval_s
    return bool((np.isin(short_s, (1, 60)) & (short_s * 4 < interval_s)).all())


def _check_not_last_moment(wall_s: Floats, interval_s: float, blame: Blame) -> None:
    if _is_last_moment(wall_s, interval_s):
        raise blame(
            0,
            f"the times fall just before multiples of {interval_s:g} s, so they may mark the ends of "
            f"their intervals; {setting('stamp', 'end or start')}.",
            stamp="end",
        )


def _check_on_grid(start_s: Floats, interval_s: float, blame: Blame) -> None:
    phase_s = (start_s - np.nanmin(start_s) + _TOLERANCE_S) % interval_s
    if (off := phase_s > 2 * _TOLERANCE_S).any():
        raise blame(
            int(off.argmax()),
            f"its time is not a whole number of {interval_s:g} s intervals after the first. "
            f"Correct it, or {setting('interval_s', 'the seconds that a row covers')} and, "
            f"if the clock wanders, {setting('stamp', 'within')}.",
        )
