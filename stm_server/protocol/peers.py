"""What linked memories tell each other, and the calls by which a memory takes that in."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from stm_server.protocol import replies
from stm_server.protocol.base import MAX_BATCH, Batch, ByName, Duration, Message, Name, Number, Serial, Size, WorldName
from stm_server.protocol.calls import Call, Measure, Query, Report

MAX_PEERS = 1_000
WRITER = "memory:"
"""A linked memory writes under its name with this in front."""

MemoryName = Annotated[str, Field(min_length=1, max_length=512)]
Want = Literal["all", "sensors", "nothing"]
"""`sensors` leaves the estimates out. A name that ends at its first colon stands for its whole family there."""
PeerState = Literal["linked", "stale", "lost", "refused"]

# States


class State(Message):
    """What a memory holds of a variable at first hand. It replaces all that the memory has said from `since` on."""

    variable: Name
    since: Number


class _Pieces(State):
    pieces: Batch[tuple[Number, Number, Number, Size, Size]] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        edges = [self.since, *(edge for piece in self.pieces for edge in piece[:2])]
        if any(a > b for a, b in pairwise(edges)) or any(piece[0] == piece[1] for piece in self.pieces):
            raise ValueError("pieces must have a length, and follow `since` and one another")
        return self


class Estimated(_Pieces):
    """The composite of its own writers: start, end, value, spread and their weight together."""

    pieces: Batch[tuple[Number, Number, Number, Size, Duration]] = []
    replications: Annotated[Serial, Field(ge=1)] | None = None
    """Of each writer."""
    held_from: Number | None = None
    """Its writers are computing it again from this time."""
    rollback: Serial | None = None
    """The rollback that led to this state, as numbered where it happened."""


class Expected(_Pieces):
    """Its forecaster's outlook: start, end, value, and how far the band reaches below and above."""


class Reported(State):
    """The measurements that were posted to it, in that order."""

    reports: Batch[Report] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(item.variable != self.variable or item.start is None for item in self.reports):
            raise ValueError(f"each report must be of {self.variable!r}, and have a start")
        return self


# Letters


class Parcel(Message):
    """The part of a letter that must arrive. If it is lost, the next has the latest states in its place."""

    wants: ByName[Want] = {}
    holds: Batch[Name] = []
    """The wanted variables of which the sender has something from the receiver, which may no longer stand."""
    estimated: Batch[Estimated] = []
    expected: Batch[Expected] = []
    reported: Batch[Reported] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(len(state.reports) for state in self.reported) > MAX_BATCH:
            raise ValueError(f"a parcel holds at most {MAX_BATCH} reports")
        return self


class Terms(Message):
    """What two memories must agree on, and what each expects of the other."""

    interval: Duration
    clock: Literal["manual", "wall"]
    origin: AwareDatetime | None
    now: Number
    keeps_time: bool
    """Its clock is set where it is. If not, it follows its peers'."""
    centre: bool
    digest: Serial


class Mark(Message):
    """A letter's place among all that its sender has written."""

    session: Serial
    """Differs after a restart, and whenever the sender has forgotten the receiver."""
    number: Serial


class Letter(Message):
    world: WorldName
    sender: MemoryName
    to: MemoryName
    mark: Mark
    echo: Mark | None
    """That of the latest letter from the receiver."""
    taken: Serial = 0
    """The number of the latest one whose parcel has been taken in."""
    asks: bool = False
    """For an answer, even without a parcel."""
    terms: Terms
    refusal: Annotated[str, Field(max_length=2000)] | None = None
    parcel: Parcel | None = None


# Calls that only the server itself makes


class TakeEstimates(Call[replies.Outcome]):
    route = "PATCH /peers/estimates"
    memory: MemoryName
    states: list[Estimated]


class TakeOutlooks(Call[replies.Outcome]):
    route = "PATCH /peers/outlooks"
    memory: MemoryName
    states: list[Expected]


class TakeMeasurements(Measure):
    route = "PATCH /peers/measurements"
    memory: MemoryName


class MarkPeer(Call[replies.Outcome]):
    """A stale memory's estimates are marked. Those of one that is lost or refused are withdrawn."""

    route = "PATCH /peers"
    memory: MemoryName
    state: PeerState
    reason: str | None = None
    variables: list[Name]
    """All that it has given."""


CALLS: tuple[type[Call[Any]], ...] = (TakeEstimates, TakeOutlooks, TakeMeasurements, MarkPeer)


class Peer(Message):
    name: str
    state: PeerState
    reason: str | None
    """Why it is refused."""
    live_origin: AwareDatetime | None
    """Its time 0, if it follows the wall clock."""
    variables_in: int
    """How many variables it has given this memory."""
    variables_out: int


class Peers(Message):
    name: str | None = None
    """This memory's, if it is linked."""
    centre: bool = False
    items: list[Peer] = []


class GetPeers(Query[Peers]):
    """List the linked memories that have a world of this name, and why any is refused."""

    route = "GET /peers"
