"""The calls that post, take back and list measurements."""

from typing import Self

from pydantic import model_validator

from stm_server.protocol import replies
from stm_server.protocol.base import (
    Batch,
    Message,
    Name,
    Number,
    Serial,
    Size,
)
from stm_server.protocol.calls.base import Call, Query, check_span, example


class Report(Message):
    """A stated `value`, or a raw `count`, which is read as a rate per hour."""

    model_config = example(variable="flow:eb0", value=500, start=1000)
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
        check_span(self.start, self.end)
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
