"""What a model reads, without a Python object for each variable."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from clients.model import as_inputs
from stm_server.protocol.arrays import Floats
from stm_server.protocol.calls import Input, Inputs
from stm_server.protocol.replies import Series


@dataclass(frozen=True, eq=False, slots=True)
class Row(Mapping[str, float]):
    """The inputs of one interval that have data or a default. Nothing in it may be changed."""

    columns: Mapping[str, int]
    """The place of each input in `array`. All the rows of a model share it."""
    array: Floats
    """NaN where there is nothing."""
    others: Mapping[str, float]
    """The members of families, and what a review adds."""

    @classmethod
    def of(cls, values: Mapping[str, float]) -> "Row":
        if isinstance(values, Row):
            return values
        return cls({key: column for column, key in enumerate(values)}, np.array(list(values.values()), float), {})

    def __getitem__(self, key: str) -> float:
        if key not in self.columns:
            return self.others[key]
        if math.isnan(value := self.array.item(self.columns[key])):
            raise KeyError(key)
        return value

    def __iter__(self) -> Iterator[str]:
        yield from (key for key, value in zip(self.columns, self.array.tolist(), strict=True) if not math.isnan(value))
        yield from self.others

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Row) and other.columns is self.columns:
            return self.array.tobytes() == other.array.tobytes() and self.others == other.others
        return Mapping.__eq__(self, other)

    __hash__ = None  # type: ignore[assignment]

    def __or__(self, changes: Mapping[str, float]) -> "Row":
        array, others = self.array.copy(), dict(self.others)
        for key, value in changes.items():
            if key in self.columns:
                array[self.columns[key]] = value
            else:
                others[key] = value
        return Row(self.columns, array, others)


class InputTable(Mapping[str, Input]):
    """A model's inputs, in groups that are read alike. A model that declares them so is given a `Row` as it is."""

    def __init__(self, keys: Iterable[str], groups: Sequence[Inputs], families: Mapping[str, Input]) -> None:
        """`keys` name the variables of all the groups in turn."""
        self.columns = {key: column for column, key in enumerate(keys)}
        self.groups = list(groups)
        self.families = dict(families)

    @classmethod
    def of(cls, declared: Mapping[str, float | Input]) -> "InputTable":
        if isinstance(declared, InputTable):
            return declared
        inputs = as_inputs(declared)
        alike: dict[tuple[object, ...], dict[str, Input]] = {}
        for key, item in inputs.items():
            if not item.family:
                alike.setdefault((item.view, item.logged, item.spread, item.default is None), {})[key] = item
        groups = [_as_group(list(items.values())) for items in alike.values()]
        families = {key: item for key, item in inputs.items() if item.family}
        return cls((key for items in alike.values() for key in items), groups, families)

    def __or__(self, more: Mapping[str, float | Input]) -> "InputTable":
        other = InputTable.of(more)
        return InputTable([*self.columns, *other.columns], self.groups + other.groups, self.families | other.families)

    def __getitem__(self, key: str) -> Input:
        if key in self.families:
            return self.families[key]
        variable, default, group = self._members[self.columns[key]]
        return Input(variable=variable, default=default, view=group.view, logged=group.logged, spread=group.spread)

    def __iter__(self) -> Iterator[str]:
        yield from self.columns
        yield from self.families

    def __len__(self) -> int:
        return len(self.columns) + len(self.families)

    @cached_property
    def _members(self) -> list[tuple[str, float | None, Inputs]]:
        return [
            (variable, default, group)
            for group in self.groups
            for variable, default in zip(group.variables, group.defaults or repeat(None), strict=False)
        ]

    def among(self, variables: Iterable[str]) -> dict[str, Input]:
        """Those that read one of these variables."""
        wanted = set(variables)
        own = (variable for group in self.groups for variable in group.variables)
        return {key: self[key] for key, variable in zip(self.columns, own, strict=True) if variable in wanted}

    def rows(self, series: Series, steps: int) -> list[Row]:
        """From the reply to a read of `groups` and `families`."""
        table = np.empty((0, steps)) if series.table is None else series.table
        others = (
            {key: value for key, values in series.values.items() if (value := values[i]) is not None}
            for i in range(steps)
        )
        return [Row(self.columns, array.copy(), rest) for array, rest in zip(table.T, others, strict=True)]


def _as_group(alike: Sequence[Input]) -> Inputs:
    defaults = [item.default for item in alike if item.default is not None]
    how = alike[0].model_dump(include={"view", "logged", "spread"})
    return Inputs(variables=[item.variable for item in alike], defaults=defaults or None, **how)
