"""What a model with hundreds of variables observes, without a Python object for each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from stm_server.protocol.base import LARGEST

Observation = float | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Observations(Mapping[str, Observation]):
    """Nothing in it may be changed afterwards."""

    columns: Mapping[str, int]
    """The place of each variable in `table`, in order. All of a model's observations share it."""
    table: NDArray[np.float64]
    """A row of values, and one of standard deviations."""
    others: Mapping[str, Observation]
    replications: int
    """How many runs each value is the mean of."""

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


class Publication(NamedTuple):
    """Consecutive observations, as `WriteSeries` takes them."""

    variables: list[str]
    table: NDArray[np.float64]
    """[value or standard deviation, variable, step]."""
    replications: int | None


def tabulate(observed: Sequence[Mapping[str, Observation]], resting: Mapping[str, float]) -> Publication:
    """A variable that is left out has the value that `resting` gives its prefix."""
    tabled = [item for item in observed if isinstance(item, Observations)]
    if len(tabled) < len(observed):
        tabled = []
    loose = [item.others for item in tabled] or observed
    gaps = dict.fromkeys(loose[0], math.nan)
    for name in sorted({name for item in loose for name in item if name.startswith(tuple(resting))}) if resting else ():
        gaps[name] = next(value for prefix, value in resting.items() if name.startswith(prefix))
    table = np.zeros((2, len(gaps), len(observed)))
    for row, (name, gap) in enumerate(gaps.items()):
        try:
            table[:, row] = np.transpose([_with_spread(item.get(name, gap)) for item in loose])
        except (TypeError, ValueError):
            table[:, row] = math.nan
    variables = list(gaps)
    if tabled:
        variables = [*tabled[0].columns, *variables]
        table = np.concatenate([np.stack([item.table for item in tabled], axis=2), table], axis=1)
    if not (fine := (np.abs(table) <= LARGEST).all(axis=(0, 2)) & (table[1] >= 0).all(axis=1)).all():
        raise InputError(
            f"the model must observe a finite value of {variables[fine.argmin()]!r} after every advance, "
            f"within ±{LARGEST:g}, and no negative standard deviation"
        )
    return Publication(variables, table, tabled[0].replications if tabled else None)


def _with_spread(observation: Observation) -> tuple[float, float]:
    value, spread = observation if isinstance(observation, tuple) else (observation, 0.0)
    return float(value), float(spread)
