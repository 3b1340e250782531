"""Where a detector file keeps what."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sim_core.errors import InputError
from sim_core.formats.detectors.arrival import Arrival
from sim_core.formats.detectors.presets import Preset
from sim_core.formats.detectors.stamps import is_stamp, parse_range, parse_stamp
from sim_core.formats.read_options import ReadOptions, refusal
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.tables import quoted


class Series(NamedTuple):
    """A column of counts, with its speeds and what its name says about them."""

    counts: int
    speeds: int | None = None
    detector: str = ""
    lane: str = ""
    time: str = ""


@dataclass
class Layout:
    """A long table has one series. A wide one has a series for each detector, lane or time of day."""

    sheet: Sheet
    header: Row
    options: ReadOptions
    """The user's options, completed by the preset."""
    preset: Preset | None
    roles: dict[str, list[int]] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skipped: set[int] = field(default_factory=set)
    chosen: set[int] | None = None
    """The columns that the options name as detectors, if they do."""
    totals: bool = False
    arrival: Arrival | None = None

    def column(self, role: str) -> int | None:
        return self.roles[role][0] if role in self.roles else None

    def used_columns(self) -> set[int]:
        used = {column for columns in self.roles.values() for column in columns}
        return used | {column for series in self.series for column in series[:2] if column is not None}

    def sample(self, column: int) -> list[str]:
        """The first cells under the header."""
        rows = (row.cells for row in self.sheet.head if row.line > self.header.line and row.cells != self.header.cells)
        return [cells[column] for cells in rows if column < len(cells)]

    def holds(self, column: int) -> str | None:
        """`date`, `clock` or `moment`, which has both, if most of the column's first cells are that."""
        cells = self.sample(column)
        written = [cell for cell in cells if is_stamp(cell)]
        if len(written) * 2 <= len(cells):
            return None
        stamps = [ranged[0] if (ranged := parse_range(cell)) else parse_stamp(cell) for cell in written]
        # Excel puts a time that has no date on one of these days.
        if not any(stamp and stamp.date and not stamp.date.startswith(("1899-12", "1900-01")) for stamp in stamps):
            return "clock"
        return "moment" if any(stamp and stamp.clock_s for stamp in stamps) else "date"

    def error(self, problem: str, **trial: object) -> InputError:
        """With `trial`, the problem is a question that those options would settle."""
        return refusal(f"{self.sheet.place}: {problem}", trial)

    def listing(self, columns: Sequence[int] | None = None) -> str:
        names = [self.header.cells[i] for i in columns or range(len(self.header.cells))]
        return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")
