"""All the state of one world. `transitions` changes it, and `queries` looks at it."""

import math
import zlib
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stm_server.memory.forecasting import Forecasting
from stm_server.memory.rules import judge_readers
from stm_server.memory.variable import Variable
from stm_server.protocol.base import MAX_VARIABLES
from stm_server.protocol.errors import LimitError, NotFoundError, RolledBackError
from stm_server.protocol.replies import Event, Measurement, Origin, Rollback, frontier
from stm_server.protocol.settings import Settings

KEPT = 5_000
"""How many of the latest rollbacks, events, departed processes and repeatable replies a world remembers."""


class Dispute(NamedTuple):
    gap: float
    """The least by which the read has been off."""
    returns: int
    """How often it has been off again since it came that close."""


@dataclass(slots=True)
class Process:
    name: str
    epoch: int
    ahead_to: float
    serial: int = 0
    instance: str | None = None
    """The start of its program that joined last."""
    reads: set[str] = field(default_factory=set)
    writes: set[str] = field(default_factory=set)
    restores: list[tuple[int, float]] = field(default_factory=list)
    """(epoch, time) of its rollbacks. Both rise: a rollback supersedes earlier ones to a later time."""
    rollbacks: int = 0
    recovering: int | None = None
    """The rollback after which it has yet to publish a series."""
    awaited: set[str] = field(default_factory=set)
    """The variables that it has yet to republish."""
    disputes: dict[tuple[str, float], Dispute] = field(default_factory=dict)
    """By variable and time, what the cascade numbered `cascade` has sent it back for."""
    cascade: int = -1
    consulted: dict[str, float] = field(default_factory=dict)
    """For each variable, up to when it has been given measurements without their being logged."""
    revision: int | None = None
    """If it publishes outlooks, the revision of the measurements that they follow from."""


Decision = Rollback | str
"""A rollback, or the name of a process that was damped instead."""


@dataclass(slots=True)
class World:
    name: str
    forecasting: Forecasting = field(default_factory=Forecasting)
    settings: Settings = field(default_factory=Settings)
    now: float = 0.0
    speed: float | None = None
    variables: dict[str, Variable] = field(default_factory=dict)
    processes: dict[str, Process] = field(default_factory=dict)
    departed: dict[str, int] = field(default_factory=dict)
    """The last epoch of each process that has left, so that its late calls stay stale if it returns."""
    newcomers: set[str] = field(default_factory=set)
    """The processes whose first series is awaited."""
    unjudged: set[str] = field(default_factory=set)
    """The variables in the first series so far. Their readers are judged once no newcomer is awaited."""

    cascade: int = 0
    """Counts the events from outside, each of which may start a cascade."""
    damped: set[str] = field(default_factory=set)
    rollbacks: deque[Rollback] = field(default_factory=deque)
    events: deque[Event] = field(default_factory=deque)
    last_event: int = 0

    last_write: int = 0
    writes: dict[int, tuple[str, str, float, float]] = field(default_factory=dict)
    """Process, variable, start and end of each single write that can still be anti-written."""
    last_measurement: int = 0
    measurements: dict[int, Measurement] = field(default_factory=dict)
    revision: int = 0
    """Counts the calls that have changed the measurements."""
    replies: dict[str, str] = field(default_factory=dict)
    """By idempotency key, as JSON."""

    # Of the present call only.
    decisions: list[Decision] = field(default_factory=list)
    origins: dict[str, Origin] = field(default_factory=dict)
    """For the variables that a linked memory has changed."""
    dictated: list[Decision] | None = None
    """What was decided when the call was first made. If it is given, nobody is judged again."""
    spared: frozenset[str] = frozenset()
    """The processes that the call is known not to have rolled back, where no more is known than that."""

    # Derived.
    unheeded: dict[str, str] = field(default_factory=dict)
    """The variables that have been found too small for the default threshold, each with the words for it."""
    rule_prefixes: list[str] = field(default_factory=list)
    families: dict[str, set[str]] = field(default_factory=dict)
    """The variables that have been measured, by their name up to its first colon."""
    _digest: int | None = None

    @property
    def digest(self) -> int:
        """Differs when the settings do, also between a world and one that had its name before."""
        if self._digest is None:
            self._digest = zlib.crc32(self.settings.model_dump_json().encode())
        return self._digest

    @property
    def committed(self) -> float:
        return self.now - self.settings.max_lateness

    @property
    def settled(self) -> bool:
        """At rest, with every reader within its threshold."""
        return self.at_rest and not any(map(self.is_stuck, self.damped))

    def is_stuck(self, name: str) -> bool:
        """Whether a process is damped, and something that it has read is still off."""
        reads = (self.variables[variable] for variable in self.processes[name].reads) if name in self.damped else ()
        return any(v.process == name for variable in reads for v in judge_readers(variable, *EVER, self.committed))

    def cycle_behind(self, name: str) -> tuple[list[str], list[str]]:
        """The processes whose rollbacks led to this one's last, and the variable that each went back for."""
        chain: dict[str, Rollback] = {}
        wanted = next((rollback.id for rollback in reversed(self.rollbacks) if rollback.process == name), None)
        for rollback in reversed(self.rollbacks):
            if rollback.id == wanted and chain.setdefault(rollback.process, rollback) is rollback:
                wanted = rollback.parent
        return list(chain), [rollback.variable for rollback in chain.values()]

    @property
    def at_rest(self) -> bool:
        """No process has anything left to do."""
        goal = frontier(self.now, self.settings.interval, self.settings.horizon)
        return not self.unjudged and all(
            process.ahead_to >= goal and not process.awaited and process.revision in (None, self.revision)
            for process in self.processes.values()
        )

    def process(self, name: str, epoch: int | None = None) -> Process:
        """Find a process and, if an epoch is given, insist that it is the present one."""
        process = self.processes.get(name)
        if process is None:
            raise NotFoundError(f"unknown process {name!r}; join with POST /processes")
        if epoch is not None and epoch != process.epoch:
            missed = (time for raised, time in process.restores if raised > epoch)
            raise RolledBackError(next(missed, self.now), process.epoch, self.now)
        return process

    def variable(self, name: str) -> Variable:
        """Find a variable, or add it."""
        if name not in self.variables:
            self.variables[name] = self.peek(name)
        return self.variables[name]

    def peek(self, name: str) -> Variable:
        """Find a variable, or make do with a blank one."""
        variable = self.variables.get(name)
        if variable is None:
            variable = Variable(name)
            variable.configure(self.settings, self.rule_prefixes)
        return variable

    def check_room(self, names: Iterable[str]) -> None:
        if len(self.variables) + len({name for name in names if name not in self.variables}) > MAX_VARIABLES:
            raise LimitError(f"a world holds at most {MAX_VARIABLES} variables")

    def derive(self) -> None:
        """Work out again all that follows from the settings and the variables."""
        self.rule_prefixes = sorted((key for key in self.settings.rules if key.endswith("*")), key=len, reverse=True)
        self.families, self.unheeded, self._digest = {}, {}, None
        for variable in self.variables.values():
            variable.configure(self.settings, self.rule_prefixes)
            if variable.measured:
                self.families.setdefault(family_of(variable.name), set()).add(variable.name)

    def announce(self, kind: Any, **data: Any) -> None:
        self.last_event += 1
        self.events.append(Event.model_construct(id=self.last_event, kind=kind, data=data))
        if len(self.events) > KEPT:
            self.events.popleft()


def family_of(variable: str) -> str:
    """Such as `flow:`. Empty for a name without a colon."""
    return variable[: variable.find(":") + 1]


def remember(latest: dict[str, Any], key: str, value: Any) -> None:
    """Add to a dictionary that keeps only its newest entries."""
    latest[key] = value
    if len(latest) > KEPT:
        del latest[next(iter(latest))]


EVER = (-math.inf, math.inf)
