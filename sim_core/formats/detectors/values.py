"""Reads counts and speeds: their units, and which of them were not really measured."""

import numpy as np
from numpy.typing import NDArray

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.numerals import parse_number
from sim_core.formats.read_options import setting
from sim_core.formats.tables import Table, key, quoted

_KMH_PER = {"kmh": 1.0, "mph": 1.609344, "mps": 3.6}
_TOP_SPEED_KMH = 250.0
"""No mean speed is higher, but codes for no data such as 255 are."""
_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}


def read_values(layout: Layout, table: Table) -> tuple[Floats, Floats]:
    """Counts in the file's unit and speeds in km/h, each [series, row]."""
    count = np.array([table.numbers(series.counts, whole=True) for series in layout.series])
    speed_kmh = np.array([_speeds_kmh(layout, table, series.speeds) for series in layout.series])
    _blank(
        layout,
        count,
        (count < 0) | (count == layout.options.missing),
        "Counts that are negative or stand for no data",
    )
    _blank(layout, speed_kmh, speed_kmh > _TOP_SPEED_KMH, f"Speeds over {_TOP_SPEED_KMH:g} km/h")
    # Where no vehicle passed, a speed of zero is a filler and not a standstill.
    speed_kmh[(speed_kmh < 0) | ((speed_kmh == 0) & ~(count > 0))] = np.nan
    imputed = _imputed(layout, table)
    if imputed.any() and not layout.options.keep_imputed:
        layout.notes.append(
            f"Rows that are imputed or were not observed are missing: {imputed.sum()} of {len(imputed)}; "
            f"to keep their values, {setting('keep_imputed', 'true')}."
        )
        count[:, imputed] = speed_kmh[:, imputed] = np.nan
    return count, speed_kmh


def vehicles_per_unit(layout: Layout, count: Floats, interval_s: float) -> Floats:
    """For each series, the factor that turns its values into vehicles in the interval."""
    advice = setting("count_unit", "vehicles or vph")
    factors = []
    for series, values in zip(layout.series, count, strict=True):
        name = layout.header.cells[series.counts]
        labelled = vocabulary.split_label(name) if series.detector or series.lane else None
        unit = layout.options.count_unit or vocabulary.count_unit(labelled[2] if labelled else name)
        if unit is None and interval_s != 3600:
            raise layout.error(f"the column {quoted(name)} may hold vehicles in the interval or per hour; {advice}.")
        if series.detector and not labelled and not layout.options.count_unit and (values % 1 > 0).any():
            raise layout.error(
                f"the column {quoted(name)} holds fractions, so it may not be counts. If it is, {advice}."
            )
        factors.append(interval_s / 3600 if unit == "vph" else 1.0)
    if set(factors) != {1.0}:
        layout.notes.append(f"Rates per hour were turned into vehicles per {interval_s:g} s.")
    return np.array(factors)


def _speeds_kmh(layout: Layout, table: Table, column: int | None) -> Floats:
    nothing = np.full(len(table.lines), np.nan)
    if column is None or layout.options.speed_unit == "ignore":
        return nothing
    speeds = table.numbers(column)
    speeds[speeds == layout.options.missing] = np.nan
    name = table.header[column]
    labelled = vocabulary.split_label(name)
    unit = layout.options.speed_unit or vocabulary.speed_unit(labelled[2] if labelled else name)
    if unit:
        return speeds * _KMH_PER[unit]
    if (speeds > 0).any():
        raise layout.error(
            f"the column {quoted(name)} has no unit; {setting('speed_unit', 'kmh, mph, mps or ignore')}."
        )
    return nothing


def _blank(layout: Layout, values: Floats, wrong: NDArray[np.bool_], what: str) -> None:
    if wrong.any():
        layout.notes.append(f"{what} are missing: {wrong.sum()}, such as {values[wrong][0]:g}.")
        values[wrong] = np.nan


def _imputed(layout: Layout, table: Table) -> NDArray[np.bool_]:
    imputed = np.zeros(len(table.lines), bool)
    problem = "is neither a number nor true or false"
    if (column := layout.column("observed")) is not None:
        imputed |= np.array(table.parsed(column, _degree, problem)) == 0
    if (column := layout.column("imputed")) is not None:
        imputed |= np.array(table.parsed(column, _degree, problem)) > 0
    if (column := layout.column("status")) is not None:
        imputed |= table.parsed(column, lambda cell: bool(vocabulary.NOT_MEASURED.fullmatch(key(cell))), problem)
    return imputed


def _degree(cell: str) -> float | None:
    """A share, a percentage or a truth value. All that matters is whether it is zero."""
    return _TRUTH.get(cell.lower(), parse_number(cell.rstrip("% ").replace(",", "."), "."))
