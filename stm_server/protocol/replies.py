"""What the memory answers, and the notices that it gives."""

import math
from datetime import datetime
from typing import Any, Literal

from pydantic import JsonValue

from stm_server.protocol.arrays import Array
from stm_server.protocol.base import Message, Source, unless_set
from stm_server.protocol.feeds import FeedFault

Cause = Literal["sensor", "peer"]

COVERAGE = 0.9
"""The share of outcomes that a band is meant to hold."""


class Origin(Message):
    """The linked memory that a change came from."""

    memory: str
    rollback: int | None
    """The rollback there that led to it."""


class Rollback(Message):
    """At world time `at`, `process` went back to `time`."""

    id: int
    at: float
    process: str
    time: float
    cause: Cause
    variable: str
    parent: int | None
    """The rollback that led to this one."""
    rule: Literal["threshold", "window", "change", "refuted"]
    """A difference over H, the same between window means, the test for counts, or a refuted estimate."""
    was: float | None
    """What the process had read, or, if refuted, written."""
    became: float | None
    tolerance: float
    origin: Origin | None = unless_set()

    @property
    def follows_another(self) -> bool:
        """Whether a rollback led to it, here or in a linked memory."""
        return self.parent is not None or bool(self.origin and self.origin.rollback)


class Rollbacks(Message):
    items: list[Rollback]


class Outcome(Message):
    rollbacks: list[Rollback]
    """The rollbacks that the call caused at once."""


class Written(Outcome):
    id: int


class Measured(Outcome):
    ids: list[int]
    archived: list[int]
    """Those too old to roll anything back."""
    faults: tuple[FeedFault, ...] = unless_set(())
    """What was left out, if anything."""


class Joined(Message):
    name: str
    epoch: int
    serial: int
    """The highest serial that the process has used."""


class Value(Message):
    value: float | None
    source: Source
    stale: bool = False
    """The composite is held while its writers recompute."""


class Series(Message):
    values: dict[str, list[float | None]]
    """By input. One that has no data at all is left out."""
    table: Array | None = unless_set()
    """[variable, step] for the variables of all the groups in turn. Where there is no data: the default, or NaN."""


class Clock(Message):
    now: float
    speed: float | None
    """World seconds per second that the real-world client is asked to keep. 0 pauses it."""


class WorldState(Clock):
    name: str
    threshold: float
    composite: str
    cancellation: str
    interval: float
    horizon: float
    max_lateness: float
    lease: float
    clock: str
    origin: datetime | None
    watch: list[str]
    settled: bool
    """Every process has reached the horizon, no cascade is under way, and no process is damped."""
    last_event: int

    def frontier(self, now: float) -> float:
        return frontier(now, self.interval, self.horizon)


def frontier(now: float, interval: float, horizon: float) -> float:
    """The time that processes must reach: the horizon, counted from the start of the present interval."""
    return (now // interval + math.ceil(horizon / interval)) * interval


class Document(Message):
    document: JsonValue


class Digest(Message):
    digest: int


class ProcessState(Message):
    name: str
    epoch: int
    ahead_to: float
    rollbacks: int
    awaited: bool
    """Readers are waiting for it to republish."""
    damped: bool
    """It is in a cycle that does not converge. Its next rollback waits for the next outside event."""
    variables: list[str] | None
    """What it writes, if asked for."""


class Processes(Message):
    items: list[ProcessState]


class WorldWarning(Message):
    kind: Literal["cycle", "threshold"]
    processes: list[str]
    variables: list[str]
    message: str


class Warnings(Message):
    items: list[WorldWarning]


class Measurement(Message):
    id: int
    variable: str
    value: float | None
    count: float | None
    start: float
    end: float | None
    revision: int
    memory: str | None = unless_set()
    """The linked memory that it was posted to."""


class Measurements(Message):
    items: list[Measurement]


class SensorState(Message):
    name: str
    variables: list[str]
    status: Literal["ok", "silent", "stuck", "dead", "implausible"]
    """The last three are distrusted."""
    reason: str | None


class Sensors(Message):
    items: list[SensorState]


class ForecastRow(Message):
    variable: str
    start: float
    end: float
    value: float | None
    low: float | None
    high: float | None
    """`low` to `high` is a 90% band for what a sensor will report."""
    source: Source
    weight: float
    """The simulators' share of `value`. The rest is the outlook's."""
    stale: bool


class Forecast(Message):
    issued_at: float
    items: list[ForecastRow]


class Score(Message):
    """Mean absolute errors of the forecasts for intervals that ended `horizon` seconds after their issue."""

    variable: str
    horizon: float
    samples: int
    error: float
    persistence: float
    outlook: float
    """Of the outlook alone, without the simulators."""
    usual: float | None
    """Of the usual profile alone, if there is one."""
    in_band: float
    weight: float
    """The simulators' present share."""


class Scores(Message):
    items: list[Score]


Piece = tuple[float, float, float]
"""Start, end and value."""


class Detail(Message):
    """All that is known of one variable."""

    variable: str
    measured: list[Piece]
    estimates: dict[str, list[Piece]]
    before_rollback: list[Piece]
    """The composite as it stood before its writers last rolled back."""
    forecast: list[ForecastRow]


class Table(Message):
    """Means over consecutive intervals, for many variables."""

    values: dict[str, list[float | None]]
    sources: dict[str, list[Source]]


class Past(Message):
    values: dict[str, list[float | None]]
    """None where less than half of an interval was measured. A variable with no measurement at all is left out."""
    distrusted: list[str]
    """The variables whose sensors are at fault now."""
    archived: bool
    """Whether the server keeps an archive. If not, it knows only the last three hours."""
    now: float
    revision: int
    """Counts the calls that have changed the measurements."""


class Event(Message):
    id: int
    kind: Literal["rollback", "measurement", "clock", "process", "sensor", "settings", "alert", "peer"]
    data: dict[str, Any]
