"""Every call on a world. A call knows its route and its reply, so all transports share one `send`."""

from typing import Annotated, Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, JsonValue, model_validator

from stm_server.protocol import replies
from stm_server.protocol.arrays import Array
from stm_server.protocol.base import (
    LARGEST,
    MAX_CELLS,
    MAX_STEPS,
    Batch,
    ByName,
    Duration,
    Message,
    Moment,
    Name,
    Number,
    Row,
    Serial,
    Size,
    View,
)
from stm_server.protocol.settings import Settings

Reply = TypeVar("Reply", bound=Message)
Steps = Annotated[int, Field(ge=1, le=MAX_STEPS)]


def _example(**body: Any) -> ConfigDict:
    """A body's example and field descriptions for OpenAPI. Reading those from the source is too slow for all."""
    return ConfigDict(json_schema_extra={"examples": [body]}, use_attribute_docstrings=True)


def _check_span(start: float | None, end: float | None) -> None:
    if start is not None and end is not None and end <= start:
        raise ValueError(f"end ({end:g}) must be after start ({start:g})")


def _check_cells(series: int, steps: int) -> None:
    if series * steps > MAX_CELLS:
        raise ValueError(f"{series} series of {steps} intervals are over the limit of {MAX_CELLS} values")


def _check_series(steps: int, values: dict[str, list[float]], *others: dict[str, list[float]]) -> None:
    _check_cells(len(values), steps)
    for table in (values, *others):
        for variable, series in table.items():
            if len(series) != steps:
                raise ValueError(f"{variable!r} has {len(series)} values for {steps} steps")


class Call(Message, Generic[Reply]):
    route: ClassVar[str]
    """The HTTP method, and the path under /v1/worlds/{world}."""
    mutates: ClassVar[bool] = True

    @classmethod
    def reply_type(cls) -> type[Reply]:
        bound = next(base for base in cls.__mro__ if getattr(base, "__pydantic_generic_metadata__", {}).get("args"))
        reply: type[Reply] = bound.__pydantic_generic_metadata__["args"][0]  # type: ignore[attr-defined]
        return reply


class Query(Call[Reply], Generic[Reply]):
    mutates = False


class ProcessCall(Call[Reply], Generic[Reply]):
    """A call that only a process in its present epoch may make."""

    process: Name
    epoch: Serial


# The world and its clock


class Configure(Call[replies.WorldState], Settings):
    """Create a world with its clock at 0, or change the given settings of one that exists."""

    route = "PUT "
    model_config = _example(threshold=50, composite="mean", cancellation="settled")


class GetWorld(Query[replies.WorldState]):
    """Describe the world."""

    route = "GET "
    settle: Annotated[float, Field(ge=0, le=60)] = 0
    """Wait up to this many seconds for the world to settle, or to be stuck in a cycle."""


class GetDocument(Query[replies.Document]):
    """Get what clients need in order to join."""

    route = "GET /document"
    part: Literal["document", "history"] = "document"
    """The setting to get."""


class GetDigest(Query[replies.Digest]):
    """Get a number that changes with the settings."""

    route = "GET /digest"
    unlike: Serial | None = None
    timeout: Annotated[float, Field(ge=0, le=60)] = 0
    """Wait up to this many seconds for a digest other than `unlike`."""


class SetClock(Call[replies.Clock]):
    """Move the clock forward, or ask the real-world client for another speed. An earlier time is ignored."""

    route = "PUT /clock"
    model_config = _example(now=60)
    now: Number | None = None
    speed: Size | None = None
    force: bool = False
    """Let a world that follows the wall clock jump more than its horizon past that."""


class Keep(Call[Message]):
    """Store notes with a world, and announce alerts in the same step. Only the server itself makes this call."""

    route = "PATCH /notes"
    notes: dict[str, JsonValue] = {}
    """Each replaces the note of its name, and None deletes it. The memory never looks inside."""
    alerts: list[dict[str, JsonValue]] = []
    """The data of an `alert` event each."""


# Processes


class Join(Call[replies.Joined]):
    """Join as a process. Joining again under the same name resumes it."""

    route = "POST /processes"
    model_config = _example(name="example")
    name: Name
    instance: Name | None = None
    """Differs for each start of the program. If another instance has the name and still answers, the reply is 423."""
    awaited: bool = False
    """It is about to publish a series. Readers are judged against first series once all such processes have."""


class Leave(Call[replies.Outcome]):
    """Withdraw a process and all its estimates."""

    route = "DELETE /processes"
    process: Name


class Release(Call[replies.Outcome]):
    """Stop waiting for a rolled-back process to republish. The server does this at the deadline."""

    route = "POST /releases"
    model_config = _example(process="example")
    process: Name


class GetProcesses(Query[replies.Processes]):
    """List the processes."""

    route = "GET /processes"
    variables: bool = False


class Wait(ProcessCall[replies.Clock]):
    """Long poll, renewing the lease: 409 at the process's next rollback, or the clock once it reaches `until`."""

    route = "GET /notices"
    mutates = False
    until: Moment | None = None
    digest: Serial | None = None
    """Also end, with 412, once the settings have another digest."""
    revision: Serial | None = None
    """Also end once the measurements have another revision."""
    branches: bool = False
    """The process serves what-ifs. Also end when there is a task for it."""
    timeout: Annotated[float, Field(ge=0, le=60)] = 0


# One value at a time


class Write(ProcessCall[replies.Written]):
    """Add an estimate over [start, end), replacing the process's own where they overlap."""

    route = "POST /writes"
    model_config = _example(process="example", epoch=0, variable="level:gauge", value=400, start=0, end=60)
    variable: Name
    value: Number
    start: Number
    end: Number
    weight: Duration = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_span(self.start, self.end)
        return self


class AntiWrite(Call[replies.Written]):
    """Remove what is left of a write."""

    route = "DELETE /writes/{id}"
    id: Serial


class Read(ProcessCall[replies.Value]):
    """Read a variable, and be rolled back if it changes."""

    route = "POST /reads"
    model_config = _example(process="example", epoch=0, variable="level:gauge", time=30)
    variable: Name
    time: Number


class GetValue(Query[replies.Value]):
    """Look at a variable without being logged."""

    route = "GET /values"
    variable: Annotated[Name, Field(examples=["flow:eb10"])]
    time: Moment | None = None
    """By default, now."""


# Whole series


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
    model_config = _example(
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
        _check_cells(len(self.inputs) + sum(len(group.variables) for group in self.groups), self.steps)
        logged = [item.variable for item in self.inputs.values() if item.is_logged]
        logged += [name for group in self.groups if group.is_logged for name in group.variables]
        if len(set(logged)) < len(logged):
            raise ValueError("a variable may be a logged input only once")
        return self


class WriteSeries(SeriesCall[replies.Outcome]):
    """Publish many variables. Replaces all the process's estimates from `start` on."""

    route = "POST /series/writes"
    model_config = _example(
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
        _check_cells(count := len(self.values) + len(self.variables), self.steps)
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
    model_config = _example(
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


class TableQuery(Query[Reply], Generic[Reply]):
    """Concerns `steps` intervals of `step` seconds from `start`, for many variables."""

    variables: Batch[Name]
    start: Number
    step: Duration
    steps: Steps = 1
    view: View = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_cells(len(self.variables), self.steps)
        return self


class GetTable(TableQuery[replies.Table]):
    """Look at the interval means of many variables without being logged."""

    route = "POST /tables"
    model_config = _example(variables=["flow:eb0", "flow:eb5"], start=0, step=60, steps=3)
    view: View = "all"


class GetPast(TableQuery[replies.Past]):
    """Get the mean of what has been measured in each interval, as far back as the archive goes."""

    route = "POST /past"
    model_config = _example(variables=["flow:eb0", "flow:eb5"], start=0, step=60, steps=3)


# Measurements


class Report(Message):
    """A stated `value`, or a raw `count`, which is read as a rate per hour."""

    model_config = _example(variable="flow:eb0", value=500, start=1000)
    variable: Name
    value: Number | None = None
    count: Size | None = None
    start: Number | None = None
    """By default, now."""
    end: Number | None = None
    """A value without one holds until it is replaced or deleted."""
    revision: Serial = 0
    """A report never replaces one of the same interval with a higher revision."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.count is None):
            raise ValueError("give either a value or a count")
        if self.count is not None and self.end is None:
            raise ValueError("a count needs an end")
        _check_span(self.start, self.end)
        return self


class Measure(Call[replies.Measured]):
    """Post measurements. The body may also be a single report, a list of them, or a detector file."""

    route = "POST /measurements"
    items: Batch[Report]


class Conclude(Call[Message]):
    """Remember the reply to a `Measure` that was carried out in slices. Only the server itself makes this call."""

    route = "PATCH /measurements"
    reply: str


class Retract(Call[replies.Outcome]):
    """Take a measurement back."""

    route = "DELETE /measurements/{id}"
    id: Serial


class GetMeasurements(Query[replies.Measurements]):
    """List the recent measurements."""

    route = "GET /measurements"
    variable: Name | None = None
    prefix: str = ""


class GetSensors(Query[replies.Sensors]):
    """List the sensors, and why any is distrusted."""

    route = "GET /sensors"


# Results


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
