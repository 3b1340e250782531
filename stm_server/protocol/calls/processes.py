"""The calls by which a process joins, waits and leaves, and reads and writes one value at a time."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from stm_server.protocol import replies
from stm_server.protocol.base import (
    Duration,
    Moment,
    Name,
    Number,
    Serial,
)
from stm_server.protocol.calls.base import Call, ProcessCall, Query, check_span, example


class Join(Call[replies.Joined]):
    """Join as a process. Joining again under the same name resumes it."""

    route = "POST /processes"
    model_config = example(name="example")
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
    model_config = example(process="example")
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


class Write(ProcessCall[replies.Written]):
    """Add an estimate over [start, end), replacing the process's own where they overlap."""

    route = "POST /writes"
    model_config = example(process="example", epoch=0, variable="level:gauge", value=400, start=0, end=60)
    variable: Name
    value: Number
    start: Number
    end: Number
    weight: Duration = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_span(self.start, self.end)
        return self


class AntiWrite(Call[replies.Written]):
    """Remove what is left of a write."""

    route = "DELETE /writes/{id}"
    id: Serial


class Read(ProcessCall[replies.Value]):
    """Read a variable, and be rolled back if it changes."""

    route = "POST /reads"
    model_config = example(process="example", epoch=0, variable="level:gauge", time=30)
    variable: Name
    time: Number


class GetValue(Query[replies.Value]):
    """Look at a variable without being logged."""

    route = "GET /values"
    variable: Annotated[Name, Field(examples=["flow:eb10"])]
    time: Moment | None = None
    """By default, now."""
