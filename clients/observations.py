"""What a model with hundreds of variables observes, without a Python object for each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Observation = float | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Observations(Mapping[str, Observation]):
    """Nothing in it may be changed afterwards."""

    columns: Mapping[str, int]
    """The place of each variable in `table`, in order. All of a model's observations share it."""
    table: NDArray[np.float64]
    """A row of values, and one of standard deviations."""
    others: Mapping[str, Observation]

    def __getitem__(self, name: str) -> Observation:
        if name in self.others:
            return self.others[name]
        value, spread = self.table[:, self.columns[name]].tolist()
        return value, spread

    def __iter__(self) -> Iterator[str]:
        yield from self.columns
        yield from self.others

    def __len__(self) -> int:
        return len(self.columns) + len(self.others)


def split_off_tables(
    observed: Sequence[Mapping[str, Observation]],
) -> tuple[dict[str, list[float]], dict[str, list[float]], Sequence[Mapping[str, Observation]]]:
    """The series of values and spreads that consecutive observations hold in tables, and what is left of each."""
    tabled = [item for item in observed if isinstance(item, Observations)]
    if len(tabled) < len(observed) or not np.isfinite(tables := np.stack([item.table for item in tabled], 2)).all():
        return {}, {}, observed
    values, spreads = (dict(zip(tabled[0].columns, rows, strict=True)) for rows in tables.tolist())
    return values, spreads, [item.others for item in tabled]
