"""Turns the numbers in a file into vehicles per interval. They may be rates, running totals or error codes."""

import numpy as np
from numpy.typing import NDArray

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout, Series
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.read_options import setting
from sim_core.formats.tables import key, quoted

Mask = NDArray[np.bool_]

_WIDEST_ROAD_VPH = 36_000.0
"""Twelve lanes at a headway of 1.2 s."""
_BUSY_ROAD_VPH = 6_000.0
"""Three full lanes."""
_SHORTEST_S = 60.0
"""Over less time than this, a platoon can beat any hourly limit."""
_ALL_ONES = [2**bits - 1 for bits in (7, 8, 10, 12, 14, 15, 16, 24, 31, 32)]
_CODES = np.array([*_ALL_ONES, *(10**digits - 1 for digits in range(2, 11))], float)
_CHANCE = 1e-4
"""Values that would all be multiples of the rate's step less often than this are rates."""
_ROWS_TO_COMPARE = 3
_STEADY_RISES = 10
"""Counts seldom rise this many times for each fall."""


def to_vehicles(layout: Layout, series: list[Series], values: Floats, start_s: Floats, interval_s: float) -> Floats:
    """`values` is [interval, channel], and `series` says where each channel came from.

    A running total gives the vehicles since the row before. `layout.totals` says whether there was one.
    """
    units = {each: _stated_unit(layout, each) for each in set(series)}
    stated = [units[each] for each in series]
    vehicles = np.empty_like(values)
    for unit in dict.fromkeys(stated):
        channels = [i for i, each in enumerate(stated) if each == unit]
        first, part = series[channels[0]], values[:, channels]
        unit = layout.options.count_unit or _settled_unit(layout, first, unit, part, interval_s)
        if unit == "cumulative":
            part = _differences(layout, part, start_s, interval_s)
        factor = interval_s / 3600 if unit == "vph" else 1.0
        if factor != 1:
            layout.notes.append(f"Rates per hour were turned into vehicles per {interval_s:g} s.")
        if unit != "cumulative":
            # A row or two of a feed do not show what is usual for their detector.
            is_glimpse = layout.arrival is not None and len(part) < _ROWS_TO_COMPARE
            _drop_codes(layout, part, _limit(_WIDEST_ROAD_VPH if is_glimpse else _BUSY_ROAD_VPH, interval_s) / factor)
        _drop_impossible(layout, part, _limit(_WIDEST_ROAD_VPH, interval_s) / factor)
        vehicles[:, channels] = part * factor
    return vehicles


def _limit(flow_vph: float, interval_s: float) -> float:
    return flow_vph * max(interval_s, _SHORTEST_S) / 3600


def _stated_unit(layout: Layout, series: Series) -> str | None:
    name = layout.header.cells[series.counts]
    labelled = vocabulary.split_label(name) if series.detector or series.lane else None
    return vocabulary.count_unit(labelled[2] if labelled else name)


def _settled_unit(layout: Layout, series: Series, stated: str | None, values: Floats, interval_s: float) -> str:
    """The column's name decides, unless it is silent or the values contradict it."""
    name = layout.header.cells[series.counts]
    column, advice = f"the column {quoted(name)}", setting("count_unit", "vehicles, vph or cumulative")
    if stated in ("vph", "cumulative"):
        return stated
    values = np.where(np.isin(values, _CODES), np.nan, values)
    limit = _limit(_WIDEST_ROAD_VPH, interval_s)
    steps = np.diff(values, axis=0)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if ((values[:-1] > limit) & (steps > 0) & (steps < limit)).any() and _climbs(values, steps, rises, falls):
        return "cumulative"
    too_many = (values > limit).sum() * 2 > np.isfinite(values).sum()
    if _are_rates(values, interval_s):
        if stated is None or too_many:
            return "vph"
        layout.notes.append(f"Warning: {column} holds only multiples of {3600 / interval_s:g}, like rates; {advice}.")
    if stated is None and interval_s != 3600:
        raise layout.error(f"{column} may hold vehicles in the interval or per hour; {advice}.", count_unit="vph")
    if too_many and key(name) != "count":
        raise layout.error(f"{column} holds more than a road carries in {interval_s:g} s; {advice}.", count_unit="vph")
    if rises >= _STEADY_RISES * max(falls, 1):
        if "total" in key(name) and not falls:
            raise layout.error(f"{column} never falls, so it may be a running total; {advice}.", count_unit="vehicles")
        layout.notes.append(f"Warning: {column} hardly ever falls. If it is a running total, {advice}.")
    if series.detector and not vocabulary.split_label(name) and (fractions := (values % 1 > 0).any(axis=0)).any():
        raise layout.error(
            f"{fractions.sum()} of the detectors' columns hold fractions, so they may not be counts. "
            f"Either {setting('skip_columns', 'their names')} or, if they are, {advice}.",
            count_unit="vehicles",
        )
    return "vehicles"


def _climbs(values: Floats, steps: Floats, rises: int, falls: int) -> bool:
    """Whether the values nearly always rise, or mostly do and by little for their size."""
    small = np.median(steps[steps > 0]) * 20 < np.nanmax(values)
    return rises >= _STEADY_RISES * max(falls, 1) or bool(rises >= 2 * falls and small)


def _are_rates(values: Floats, interval_s: float) -> bool:
    """A count over five minutes, written per hour, is a multiple of twelve."""
    step = 3600 / interval_s
    distinct = np.unique(values[values > 0])
    return step >= 2 and step.is_integer() and not (distinct % step).any() and step ** -len(distinct) < _CHANCE


def _differences(layout: Layout, totals: Floats, start_s: Floats, interval_s: float) -> Floats:
    """A counter that wraps loses nothing. One that is reset loses that interval, as does one that was not read."""
    before = np.roll(totals, 1, axis=0)
    before[~np.isclose(np.diff(start_s, prepend=-np.inf), interval_s)] = np.nan
    steps = totals - before
    fell = steps < 0
    possible = np.where((steps >= 0) & (steps <= _limit(_WIDEST_ROAD_VPH, interval_s)), steps, 0)
    # A counter has a whole number of bytes or of digits, and may have lost a bit to its sign.
    sizes = np.sort(np.append(_CODES + 1, np.inf))
    wrapped = steps + sizes[np.searchsorted(sizes, np.nan_to_num(before), side="right")]
    wraps = fell & (wrapped <= 2 * possible.max(axis=0))
    # A reading that drops out and comes back was no reset.
    returns = np.roll(fell & ~wraps, 1, axis=0) & (totals >= np.roll(before, 1, axis=0))
    layout.totals = True
    layout.notes.append("The counts are running totals, so their differences were taken.")
    if resets := (fell & ~wraps).sum():
        layout.notes.append(f"Intervals in which a running total was reset are missing: {resets}.")
    return np.where(wraps, wrapped, np.where(fell | returns, np.nan, steps))


def _drop_codes(layout: Layout, values: Floats, busy: float) -> None:
    """255, 9999 or 65535 is an error code if it is far above both the detector's other values and a busy road."""
    code = np.isin(values, _CODES)
    stands_out = code & (values > 2 * np.where(code, 0, np.nan_to_num(values)).max(axis=0))
    blank(layout, values, stands_out & ((values > busy) | (values >= 2**15 - 1)), "Counts that are error codes")
    if (suspects := values[stands_out & (values >= 255)]).size:
        layout.notes.append(
            f"Warning: {suspects[0]:g} is far above its detector's other counts. "
            f"If it is an error code, {setting('missing', 'it')}."
        )


def _drop_impossible(layout: Layout, values: Floats, limit: float) -> None:
    """Where most values are over the limit, they are not one road's, and the limit says nothing."""
    over = values > limit
    if over.sum() * 2 <= np.isfinite(values).sum():
        blank(layout, values, over, "Counts that no road could carry")
    else:
        layout.notes.append("Warning: most counts are more than a road carries. Check the interval and their unit.")


def blank(layout: Layout, values: Floats, wrong: Mask, what: str) -> None:
    if wrong.any():
        layout.notes.append(f"{what} are missing: {wrong.sum()}, such as {values[wrong][0]:.10g}.")
        values[wrong] = np.nan
