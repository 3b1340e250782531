"""One peer, as a memory knows it: which of its letters count, what it wants, and what it is still owed.

One parcel is on its way at a time. The peer's letters echo the last one that it has seen, so a parcel is known to have
arrived or to be lost without any timeout. What changes meanwhile is merged, and a slow peer only gets fewer versions.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from stm_server.memory.world import family_of
from stm_server.mesh.states import EARLIEST, Part
from stm_server.protocol.peers import Letter, Mark, Peer, PeerState, Terms

Item = tuple[Part | Literal["want", "terms"], str]
TERMS: Item = ("terms", "")
"""Every letter states them. Owing them makes sure that one arrives."""


class Debt(NamedTuple):
    since: float = EARLIEST
    rollback: int | None = None


Debts = dict[Item, Debt]


@dataclass(slots=True)
class Contact:
    name: str
    session: int
    """This memory's, towards the peer."""
    state: PeerState | None = None
    """None until it has been heard."""
    reason: str | None = None
    holds: set[str] = field(default_factory=set)
    """The variables that this memory has from it."""

    heard: Mark | None = None
    """Its latest letter. None until it has proved a session."""
    heard_at: float | None = None
    met_at: float = 0.0
    """When it proved its session."""
    parted: bool = False
    """The carrier has lost it."""
    proved_at: int = 0
    """The number that this memory's letters had reached when it last proved one."""
    taken: int = 0
    terms: Terms | None = None
    refusal: str | None = None
    """This memory's own."""

    estimated: set[str] = field(default_factory=set)
    sensed: set[str] = field(default_factory=set)
    """What it wants in full, and what it wants at least the sensors of."""
    given: set[str] = field(default_factory=set)
    due: Debts = field(default_factory=dict)
    sent: dict[int, Debts] = field(default_factory=dict)
    """By letter, until the peer says what became of it."""
    owed_wants: bool = False
    """Some of those are wants."""
    unproved: Mark | None = None
    """A letter of another session, to be echoed."""
    answer: bool = False
    ask: bool = True

    @property
    def is_in_doubt(self) -> bool:
        """Whether it may be gone, or a parcel to it lost."""
        return self.state != "linked" or self.parted or bool(self.sent)

    def is_proved_by(self, letter: Letter) -> bool:
        """A session replaces another only by echoing what was written after that one was proved.

        A dead memory cannot, so its late letters never beat those of its successor, whatever their clocks said.
        """
        return bool(letter.echo and letter.echo.session == self.session and letter.echo.number > self.proved_at)

    def is_news(self, letter: Letter) -> bool:
        addressed = letter.echo and letter.echo.session == self.session
        return bool(addressed and self.heard and letter.mark.number > self.heard.number)

    def begin(self, session: int, number: int, wants: Iterable[str]) -> None:
        """The peer knows nothing of this memory, and has yet to say what it wants."""
        self.heard, self.proved_at, self.taken, self.terms = Mark(session=session, number=0), number, 0, None
        self.estimated, self.sensed, self.given, self.sent = set(), set(), set(), {}
        self.due = {TERMS: Debt()}
        self.owe_wants(sorted({*wants, *self.holds}))

    def describe(self, state: PeerState) -> Peer:
        origin = self.terms.origin if self.terms and self.terms.clock == "wall" else None
        counts = {"variables_in": len(self.holds), "variables_out": len(self.given)}
        return Peer(name=self.name, state=state, reason=self.reason, live_origin=origin, **counts)

    def holding(self, names: Collection[str]) -> list[str]:
        """What this memory has from it of these variables and families."""
        return sorted(name for name in self.holds if name in names or family_of(name) in names)

    def wanted(self, part: Part, names: Collection[str]) -> list[str]:
        if self.terms and self.terms.centre:
            return sorted(names)
        if part == "estimated":
            return sorted(self.estimated.intersection(names))
        return sorted(name for name in names if name in self.sensed or family_of(name) in self.sensed)

    def owe(self, debts: Mapping[Item, Debt]) -> None:
        merge(self.due, debts)

    def owe_wants(self, names: Collection[str]) -> None:
        self.owe({("want", name): Debt() for name in names})
        self.owed_wants |= bool(names)

    def settle(self, letter: Letter) -> None:
        """A parcel that the peer has not taken, though it has seen that letter or a later one, is lost."""
        assert letter.echo
        self.sent = {number: debts for number, debts in self.sent.items() if number > letter.taken}
        if self.sent and max(self.sent) <= letter.echo.number:
            for debts in self.sent.values():
                self.owe(debts)
            self.sent = {}
        if self.owed_wants:
            self.owed_wants = any(kind == "want" for debts in (self.due, *self.sent.values()) for kind, _ in debts)


def merge(debts: Debts, more: Mapping[Item, Debt]) -> None:
    for item, debt in more.items():
        old = debts.get(item)
        debts[item] = Debt(min(old.since, debt.since), debt.rollback or old.rollback) if old else debt
