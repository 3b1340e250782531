"""The calls by which a process reads and publishes whole series."""

from typing import Annotated, Generic, Self

import numpy as np
from pydantic import Field, model_validator

from stm_server.protocol import replies
from stm_server.protocol.arrays import Array
from stm_server.protocol.base import (
    LARGEST,
    MAX_STEPS,
    Batch,
    ByName,
    Duration,
    Message,
    Name,
    Number,
    Row,
    Serial,
    Size,
    View,
)
from stm_server.protocol.calls.base import ProcessCall, Reply, Steps, check_cells, example


def _check_series(steps: int, values: dict[str, list[float]], *others: dict[str, list[float]]) -> None:
    check_cells(len(values), steps)
    for table in (values, *others):
        for variable, series in table.items():
            if len(series) != steps:
                raise ValueError(f"{variable!r} has {len(series)} values for {steps} steps")


class Input(Message):
    """What to read of a variable, and how."""

    variable: Name
    default: Number | None = None
    """What the process assumes where there is no data."""
    view: View = "all"
    logged: bool = True
    """Whether a change rolls the process back."""
    spread: bool = False
    """Read the standard deviation in place of the value. This is never logged."""
    family: bool = False
    """Read every measured variable whose name begins with `variable`, such as `control:`. Each is named by the input's
    name and the rest of its own. Any change of one rolls the process back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.family and (self.view != "measured" or self.variable.find(":") != len(self.variable) - 1):
            raise ValueError('a family has the view "measured", and a name that ends at its first colon')
        return self

    @property
    def is_logged(self) -> bool:
        return self.logged and not self.spread


class Inputs(Message):
    """Variables that are read alike. The fields are as in `Input`."""

    variables: Batch[Name]
    defaults: Batch[Number] | None = None
    view: View = "all"
    logged: bool = True
    spread: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.defaults is not None and len(self.defaults) != len(self.variables):
            raise ValueError(f"there are {len(self.defaults)} defaults for {len(self.variables)} variables")
        return self

    @property
    def is_logged(self) -> bool:
        return self.logged and not self.spread


class SeriesCall(ProcessCall[Reply], Generic[Reply]):
    """Concerns `steps` intervals of `step` seconds from `start`."""

    serial: Serial
    """Grows with each call of the process, so that one that was overtaken on its way is refused."""
    start: Number
    step: Duration
    steps: Steps
    drafts: Annotated[int, Field(ge=0, le=MAX_STEPS)] = 0
    """How many of the last intervals the process will compute again anyway. Their reads are not logged."""

    @property
    def edges(self) -> list[float]:
        return [self.start + i * self.step for i in range(self.steps + 1)]

    @property
    def firm_steps(self) -> int:
        return max(self.steps - self.drafts, 0)


class ReadSeries(SeriesCall[replies.Series]):
    """Read the interval means of many variables. Replaces all the process's reads from `start` on."""

    route = "POST /series/reads"
    model_config = example(
        process="example",
        epoch=0,
        serial=1,
        start=0,
        step=60,
        steps=2,
        inputs={"rain": {"variable": "rain:hill"}},
    )
    inputs: ByName[Input] = {}
    groups: Row[Inputs] = []
    """These are answered as one array."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_cells(len(self.inputs) + sum(len(group.variables) for group in self.groups), self.steps)
        logged = [item.variable for item in self.inputs.values() if item.is_logged]
        logged += [name for group in self.groups if group.is_logged for name in group.variables]
        if len(set(logged)) < len(logged):
            raise ValueError("a variable may be a logged input only once")
        return self


class WriteSeries(SeriesCall[replies.Outcome]):
    """Publish many variables. Replaces all the process's estimates from `start` on."""

    route = "POST /series/writes"
    model_config = example(
        process="example", epoch=0, serial=2, start=0, step=60, steps=2, values={"level:gauge": [400, 410]}
    )
    values: ByName[Row[Number]] = {}
    spreads: ByName[Row[Size]] = {}
    """The standard deviation of what a sensor would report."""
    variables: Batch[Name] = []
    table: Array | None = None
    """The same for `variables`, as one array of [value or spread, variable, step]."""
    weight: Duration = 1.0
    replications: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """The number of runs that each value is the mean of. A change within their noise then rolls nobody back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_series(self.steps, self.values, self.spreads)
        check_cells(count := len(self.values) + len(self.variables), self.steps)
        if len({*self.values, *self.variables}) < count:
            raise ValueError("a variable may be published only once")
        shape, table = (2, len(self.variables), self.steps), self.table
        if table.shape != shape if table is not None else self.variables:
            raise ValueError(f"the table must have the shape {list(shape)}: value and spread, variables, steps")
        if table is not None and not (fine := (np.abs(table) <= LARGEST).all(axis=0) & (table[1] >= 0)).all():
            name = self.variables[fine.all(axis=1).argmin()]
            raise ValueError(f"{name!r} has a negative spread, or a number that is not within ±{LARGEST:g}")
        return self


class PublishOutlooks(SeriesCall[replies.Outcome]):
    """Say what is expected of many variables. Replaces all the process's outlooks from `start` on."""

    route = "POST /outlooks"
    model_config = example(
        process="example", epoch=0, serial=3, start=0, step=60, steps=2, values={"level:gauge": [400, 410]}
    )
    values: ByName[Row[Number]]
    lows: ByName[Row[Number]] = {}
    highs: ByName[Row[Number]] = {}
    """A 90% band for what a sensor would report."""
    revision: Serial | None = None
    """That of the measurements which the outlooks follow from. The world is not settled while there is a later one."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_series(self.steps, self.values, self.lows, self.highs)
        if self.lows.keys() != self.highs.keys() or self.lows.keys() - self.values.keys():
            raise ValueError("a band needs values, lows and highs")
        for variable, lows in self.lows.items():
            if not all(a <= b <= c for a, b, c in zip(lows, self.values[variable], self.highs[variable], strict=True)):
                raise ValueError(f"{variable!r} has a value outside its band")
        return self
