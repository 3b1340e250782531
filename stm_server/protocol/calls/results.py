"""The queries for what a world has found: tables, forecasts, scores and rollbacks."""

from typing import Annotated, Generic, Self

from pydantic import Field, model_validator

from stm_server.protocol import replies
from stm_server.protocol.base import (
    Batch,
    Duration,
    Name,
    Number,
    Serial,
    View,
)
from stm_server.protocol.calls.base import Query, Reply, Steps, check_cells, example


class TableQuery(Query[Reply], Generic[Reply]):
    """Concerns `steps` intervals of `step` seconds from `start`, for many variables."""

    variables: Batch[Name]
    start: Number
    step: Duration
    steps: Steps = 1
    view: View = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_cells(len(self.variables), self.steps)
        return self


class GetTable(TableQuery[replies.Table]):
    """Look at the interval means of many variables without being logged."""

    route = "POST /tables"
    model_config = example(variables=["flow:eb0", "flow:eb5"], start=0, step=60, steps=3)
    view: View = "all"


class GetPast(TableQuery[replies.Past]):
    """Get the mean of what has been measured in each interval, as far back as the archive goes."""

    route = "POST /past"
    model_config = example(variables=["flow:eb0", "flow:eb5"], start=0, step=60, steps=3)


class GetRollbacks(Query[replies.Rollbacks]):
    """List the recent rollbacks, oldest first."""

    route = "GET /rollbacks"
    process: Name | None = None
    after: Serial = 0
    """Only those with a higher id."""


class GetWarnings(Query[replies.Warnings]):
    """List what keeps a world from the right answer: cycles that do not converge, and thresholds that are too wide."""

    route = "GET /warnings"


class GetForecast(Query[replies.Forecast]):
    """Forecast the present interval and those to come, of one variable, or of all that are measured or watched."""

    route = "GET /forecast"
    variable: Name | None = None
    variables: Batch[Name] | None = None
    """Several, in place of one."""

    @property
    def wanted(self) -> list[str]:
        return [self.variable] if self.variable else self.variables or []


class GetScores(Query[replies.Scores]):
    """Score past forecasts, by variable and horizon."""

    route = "GET /scores"
    variable: Name | None = None


class GetDetail(Query[replies.Detail]):
    """Show all that is known of one variable."""

    route = "GET /detail"
    variable: Annotated[Name, Field(examples=["flow:eb5"])]
