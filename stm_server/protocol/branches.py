"""The calls that concern a branch: a short-lived variant of a world, with a few more measurements in it.

A branch is held as its differences from the world. None of these calls changes the world, so none is stored.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Generic, Literal

from pydantic import ConfigDict, Field, JsonValue

from stm_server.protocol.base import Batch, ByName, Message, Name, Number, Row, Serial, Size
from stm_server.protocol.calls import ProcessCall, Query, Reply, Report

MAX_CHANGES = 200
_HOUR_S = 3600.0


class Total(Message):
    """A cost from the start of the branch to the horizon, without the changes and with them."""

    base: float
    changed: float
    change: float
    low: float | None
    high: float | None
    """A 90% confidence interval for `change`. There is none if a model that differs has only one replication."""


class Pair(Message):
    base: list[float | None]
    changed: list[float | None]


class Branch(Message):
    id: int
    state: Literal["running", "done", "failed"]
    start: float
    step: float
    steps: int
    changes: list[Report]
    request: JsonValue
    notes: list[str]
    """Why it failed, or what it could not take into account."""
    computed: list[str]
    """The processes that a change reached. The others computed nothing."""
    totals: dict[str, Total] = {}
    places: dict[str, dict[str, tuple[float, float]]] = {}
    """For each cost, the base and the changed value of each place where they differ."""
    variables: dict[str, Pair] = {}
    """Those that differ, by interval."""


class Task(Message):
    """One process's part in one round of a branch."""

    id: int
    round: int
    start: float
    step: float
    steps: int
    changes: list[Report]
    differences: dict[str, list[float]]
    """What the other processes have found so far, for the variables that this one reads."""


class NextTask(Message):
    task: Task | None


class Done(Message):
    pass


class Costs(Message):
    """One cost, by the process's places."""

    base: Batch[Number]
    changes: Annotated[list[Batch[Number]], Field(max_length=1000)] = []
    """A row for each replication. Empty if nothing changed."""


class BranchCall(Query[Reply], Generic[Reply]):
    """The hub hands these to the world's branches."""


class OpenBranch(BranchCall[Branch]):
    """Have the processes work out what difference these measurements would make."""

    route = "POST /branches"
    model_config = ConfigDict(json_schema_extra={"examples": [{"changes": [{"variable": "rain:hill", "value": 9}]}]})
    changes: Annotated[list[Report], Field(max_length=MAX_CHANGES)]
    request: JsonValue = None
    """Kept with the branch. The memory never looks inside."""


class GetBranch(BranchCall[Branch]):
    """Describe a branch, first waiting up to `timeout` seconds for it to finish."""

    route = "GET /branches"
    id: Annotated[Serial, Field(examples=[1])]
    timeout: Annotated[float, Field(ge=0, le=60)] = 0
    variables: bool = True
    """Whether to list the variables that differ."""


class CloseBranch(BranchCall[Done]):
    """Give a branch up."""

    route = "DELETE /branches"
    id: Annotated[Serial, Field(examples=[1])]


class GetTask(BranchCall[NextTask], ProcessCall[NextTask]):
    """Ask for work on a branch. A long poll with `branches` ends when there is some."""

    route = "GET /tasks"


class FinishTask(BranchCall[Done], ProcessCall[Done]):
    """Hand in a task."""

    route = "POST /tasks"
    model_config = ConfigDict(json_schema_extra={"examples": [{"process": "example", "epoch": 0, "id": 1, "round": 1}]})
    id: Serial
    round: Serial
    computed: bool = False
    differences: ByName[Row[Number]] = {}
    """From the process's own estimates, for the variables that have any."""
    places: ByName[Size] = {}
    """Where its costs arise, each with the weight of its word against others who model the same place."""
    costs: ByName[Costs] = {}
    error: Name | None = None
    """Why its model failed."""
    withdrawn: bool = False
    """It no longer holds the time at which the branch starts. What it has handed in so far stands."""


CALLS: tuple[type[BranchCall[Any]], ...] = (OpenBranch, GetBranch, CloseBranch, GetTask, FinishTask)


def overlay(series: Sequence[float | None], changes: Iterable[Report], start: float, step: float) -> list[float | None]:
    """Interval means, with measurements laid over them in order. Part of an interval does not make up for no data."""
    values = list(series)
    for change in changes:
        since, until = start if change.start is None else change.start, math.inf if change.end is None else change.end
        stated = (change.value or 0.0) if change.count is None else change.count * _HOUR_S / (until - since)
        for i, value in enumerate(values):
            begins, ends = start + i * step, start + (i + 1) * step
            if since <= begins and ends <= until:
                values[i] = stated
            elif value is not None and since < ends and begins < until:
                values[i] = value + (stated - value) * (min(ends, until) - max(begins, since)) / step
    return values
