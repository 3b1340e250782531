"""Reads the numbers in the columns of counts and speeds, and drops those that stand for no data."""

import numpy as np

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.counts import blank
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats
from sim_core.formats.read_options import setting
from sim_core.formats.tables import Table, quoted

_KMH_PER = {"kmh": 1.0, "mph": 1.609344, "mps": 3.6}
_TOP_SPEED_KMH = 250.0
"""No mean speed is higher, but codes for no data such as 255 are."""


def read_values(layout: Layout, table: Table) -> tuple[Floats, Floats]:
    """Counts in the file's unit and speeds in km/h, each [series, row]."""
    count = np.array([table.numbers(series.counts, whole=True) for series in layout.series])
    speed_kmh = np.array([_speeds_kmh(layout, table, series.speeds) for series in layout.series])
    no_data = (count < 0) | (count == layout.options.missing)
    blank(layout, count, no_data, "Counts that are negative or stand for no data")
    blank(layout, speed_kmh, speed_kmh > _TOP_SPEED_KMH, f"Speeds over {_TOP_SPEED_KMH:g} km/h")
    # Vehicles that pass a detector move, and where none passed there is no speed. So zero is a filler.
    speed_kmh[speed_kmh <= 0] = np.nan
    return count, speed_kmh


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
            f"the column {quoted(name)} has no unit; {setting('speed_unit', 'kmh, mph, mps or ignore')}.",
            speed_unit="kmh",
        )
    return nothing
