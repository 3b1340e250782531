"""The outcome of a run, in memory and as files."""

import json
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.formats.export import write_csv
from sim_core.formats.parquet import write_parquet

COLUMNS = {
    "forecasts": ("issued_at", "variable", "start", "end", "value", "low", "high"),
    "rollbacks": ("id", "at", "process", "time", "cause", "variable", "parent"),
    "links": ("link", "start", "end", "flow", "speed", "density", "queue"),
    "differences": ("start", "end", "base", "changed", "change"),
    "messages": ("id", "sent", "received", "hops"),
    "queue": ("time", "vehicles"),
}
_TEXT_COLUMNS = {"variable", "process", "cause", "link"}


@dataclass(frozen=True)
class Results:
    """`results["forecasts"]` is a NumPy record array with the columns of forecasts.csv. `pandas.DataFrame` takes it."""

    summary: dict[str, Any]
    _tables: Mapping[str, Sequence[Sequence[Any]]] = field(repr=False)
    _report: str = field(repr=False)
    _files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The text of any other files, by name."""

    def __getitem__(self, table: str) -> NDArray[np.void]:
        if table not in self._tables:
            raise KeyError(f"{table!r} is not among this run's tables: {', '.join(self._tables)}")
        return as_array(table, self._tables[table])

    def write(self, folder: str | Path, *, parquet: bool = False) -> None:
        """Write the tables, summary.json and report.html. Earlier files are replaced only once all are written.

        With `parquet`, each table is also written in that format.
        """
        folder = prepare(Path(folder))
        staging = Path(tempfile.mkdtemp(dir=folder, prefix=".writing-"))
        try:
            for name, rows in self._tables.items():
                write_csv(staging / f"{name}.csv", COLUMNS[name], rows)
                if parquet:
                    table = self[name]
                    write_parquet(staging / f"{name}.parquet", [{column: table[column] for column in COLUMNS[name]}])
            (staging / "summary.json").write_text(json.dumps(self.summary, indent=1, allow_nan=False), encoding="utf-8")
            for name, text in {"report.html": self._report, **self._files}.items():
                (staging / name).write_text(text, encoding="utf-8")
            for file in staging.iterdir():
                file.replace(folder / file.name)
        except OSError as error:
            raise InputError(f"{folder}: cannot write the results: {error.strerror}") from None
        finally:
            shutil.rmtree(staging)


def as_array(table: str, rows: Sequence[Sequence[Any]]) -> NDArray[np.void]:
    """None becomes NaN."""
    kinds = [(name, object if name in _TEXT_COLUMNS else float) for name in COLUMNS[table]]
    return np.array([tuple(row) for row in rows], kinds)


def prepare(folder: Path) -> Path:
    """Make sure that results can be written there, before the work of getting them is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None
    return folder
