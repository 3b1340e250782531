"""One world's side of the exchange of states. It has no I/O and no clock, and changes its world only through calls.

Whoever drives it shows it every call (`note`), sends its `letters`, and carries out the calls that `take` and `tick`
yield, each before asking for the next. A memory gives only what it holds at first hand, so nothing goes round a ring.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from stm_server.memory.world import World
from stm_server.mesh import giving, states, wants
from stm_server.mesh.changes import Change, Changes
from stm_server.mesh.contact import TERMS, Contact, Debt
from stm_server.mesh.states import PARTS, Part
from stm_server.mesh.terms import disagreement, terms_of
from stm_server.protocol import calls, peers
from stm_server.protocol.peers import Letter, Mark

_QUIET_S = 1.5
"""A peer that is counted on, and has said nothing for this long, is asked for a sign of life."""
STALE_S = 5.0
"""A peer that does not answer for this long is cut off. It is lost after the world's lease on top of that."""

Calls = Iterator[calls.Call[Any]]
_WATCH, _STORED, _TABLES = ("watch", ""), ("stored", ""), ("tables", "")


class Exchange:
    def __init__(self, name: str, world: World, sessions: Iterator[int], *, centre: bool = False) -> None:
        """`sessions` gives numbers that no earlier start of this memory has used."""
        self.world = world
        self.contacts: dict[str, Contact] = {}
        self._name, self._sessions, self._centre = name, sessions, centre
        self._number = 0
        self._changes = Changes(world)
        self._wants = wants.Wants()
        self._unwanted: set[str] = set()
        self._keeps_time = False
        self._stated: peers.Terms | None = None
        self._following: calls.SetClock | None = None
        self._started_at: float | None = None
        self._none_held_at = -math.inf
        """When no first series was last seen to be held back."""
        for memory, held in sorted(states.holdings(world).items()):
            self.contacts[memory] = Contact(memory, next(sessions), "linked", holds=held, parted=True)
        # A store does not know of unlogged reads. What it holds is wanted until its processes have had time to read.
        self._want(_STORED, {(name, "all") for contact in self.contacts.values() for name in contact.holds})
        for process in world.processes:
            self._want(("process", process), wants.logged(world, process))
        self._want(_WATCH, wants.watched(world))

    # What happens here

    def note(self, call: calls.Call[Any]) -> None:
        """The call has just been carried out."""
        self._owe(self._changes.after(call))
        if isinstance(call, calls.Leave):
            for kind in ("process", "draft", "writer"):
                self._want((kind, call.process), set())
        elif isinstance(call, calls.WriteSeries):
            self._want(("writer", call.process), wants.judged_with(self.world, call))
        elif isinstance(call, calls.Configure):
            self._want(_WATCH, wants.watched(self.world))
            self._restate_terms()
        elif isinstance(call, calls.SetClock) and call.now is not None and call is not self._following:
            if not self._keeps_time:
                self._keeps_time = True
                self._restate_terms()
            for contact in self._agreed():
                if contact.terms and _follows(contact.terms):
                    contact.owe({TERMS: Debt()})

    def expect(self, call: calls.Read | calls.ReadSeries | calls.TableQuery[Any]) -> bool:
        """The call is about to be made. Returns whether that changes what the memory wants.

        What a process reads only in a draft, as when it starts, is wanted until its next series.
        """
        needs = wants.read_by(call)
        if isinstance(call, calls.ReadSeries) and not call.firm_steps:
            return self._want(("draft", call.process), needs)
        reader = _TABLES if isinstance(call, calls.TableQuery) else ("process", call.process)
        known = self._wants.needs(reader)
        more = not needs <= known and self._want(reader, known | needs)
        return self._want(("draft", reader[1]), set()) or more

    def _owe(self, changes: Iterable[Change]) -> None:
        for change in changes:
            for contact in self._agreed() if change.variables else ():
                giving.owe(contact, change)

    def _want(self, reader: wants.Reader, needs: set[wants.Need]) -> bool:
        changed = self._wants.replace(reader, wants.with_evidence(self.world, needs))
        self._unwanted |= changed
        for contact in self._agreed() if changed else ():
            contact.owe_wants(sorted(changed.union(contact.holding(changed))))
        return bool(changed)

    def _restate_terms(self) -> None:
        self._stated = None
        for contact in self.contacts.values():
            contact.owe({TERMS: Debt()})
            contact.ask = True

    # Peers

    def greet(self, memory: str) -> None:
        """The carrier has found a memory, or found it again."""
        if contact := self._contact(memory):
            contact.ask = True

    def part(self, memory: str) -> None:
        if contact := self.contacts.get(memory):
            contact.parted = True

    @property
    def awaits_states(self) -> bool:
        """Whether a peer that answers has yet to learn what is wanted."""
        return any(contact.state == "linked" and contact.owed_wants for contact in self._agreed())

    @property
    def is_quiet(self) -> bool:
        """Whether every peer has all that it is owed."""
        return not any(contact.due or contact.sent for contact in self._agreed())

    def describe(self) -> list[peers.Peer]:
        return [contact.describe(contact.state) for _, contact in sorted(self.contacts.items()) if contact.state]

    def _agreed(self) -> Iterator[Contact]:
        return (contact for contact in self.contacts.values() if contact.heard and contact.state != "refused")

    def _contact(self, memory: str) -> Contact | None:
        if memory not in self.contacts and memory != self._name:
            if len(self.contacts) >= peers.MAX_PEERS:
                gone = (name for name, contact in self.contacts.items() if contact.state in (None, "lost"))
                if (name := next(gone, None)) is None:
                    return None
                del self.contacts[name]
            self.contacts[memory] = Contact(memory, next(self._sessions))
        return self.contacts.get(memory)

    def _forget(self, contact: Contact) -> None:
        """A new session makes both sides say everything again."""
        self.contacts[contact.name] = Contact(contact.name, next(self._sessions), "lost", holds=contact.holds)

    def _lose(self, contact: Contact) -> Calls:
        yield from self._mark(contact, "lost")
        self._forget(contact)

    def _mark(self, contact: Contact, state: peers.PeerState, reason: str | None = None) -> Calls:
        if (state, reason) != (contact.state, contact.reason):
            yield peers.MarkPeer(memory=contact.name, state=state, reason=reason, variables=sorted(contact.holds))
            contact.state, contact.reason = state, reason

    @property
    def _terms(self) -> peers.Terms:
        if not self._stated or (self._stated.now, self._stated.digest) != (self.world.now, self.world.digest):
            self._stated = terms_of(self.world, keeps_time=self._keeps_time, centre=self._centre)
        return self._stated

    # Letters out

    def letters(self, to: str | None = None, *, late: bool = False) -> list[Letter]:
        """Those that are due. For a carrier whose answers come `late`, each repeats all that may not have arrived."""
        letters, packer = [], giving.Packer(self.world, self._want_of)
        for contact in self.contacts.values() if to is None else filter(None, [self.contacts.get(to)]):
            if contact.unproved:
                letters.append(self._letter(contact, echo=contact.unproved, asks=True))
                contact.unproved = None
            parcel = None
            if contact.heard and contact.state != "refused" and (late or (contact.due and not contact.sent)):
                parcel = packer.pack(contact, self._number + 1, whole=late)
            if parcel or contact.answer or contact.ask or (late and not contact.heard):
                letters.append(
                    self._letter(contact, echo=contact.heard, taken=contact.taken, asks=contact.ask, parcel=parcel)
                )
                contact.answer = contact.ask = False
        return letters

    def _letter(self, contact: Contact, **fields: Any) -> Letter:
        self._number += 1
        mark = Mark(session=contact.session, number=self._number)
        world, sender, refusal = self.world.name, self._name, contact.refusal
        return Letter(
            world=world, sender=sender, to=contact.name, mark=mark, terms=self._terms, refusal=refusal, **fields
        )

    # Letters in

    def take(self, letter: Letter, moment: float) -> Calls:
        """If a call fails, drop the rest. The parcel then counts as lost."""
        if not (contact := self._contact(letter.sender)):
            return
        if not contact.heard or letter.mark.session != contact.heard.session:
            if not contact.is_proved_by(letter):
                contact.unproved = letter.mark
                return
            contact.begin(letter.mark.session, self._number, self._wants)
            contact.met_at = moment
        elif not contact.is_news(letter):
            return
        contact.heard_at, contact.parted = moment, False
        names, before = (self._name, letter.sender), contact.refusal
        contact.refusal = disagreement(names, self._terms, letter.terms, self.world.settings.max_lateness)
        if reason := contact.refusal or letter.refusal:
            contact.terms = letter.terms
            yield from self._mark(contact, "refused", reason)
        elif contact.state == "refused":
            self._forget(contact)
            return
        else:
            yield from self._mark(contact, "linked")
            yield from self._take_terms(contact, letter.terms)
            if letter.parcel:
                given = {part: getattr(letter.parcel, part) for part in PARTS}
                wanted = {part: [s for s in own if self._is_wanted(part, s.variable)] for part, own in given.items()}
                yield from self._supersede(contact, {state.variable for state in wanted["estimated"]})
                yield from self._take_states(contact, wanted)
                giving.take_wants(self.world, contact, letter.parcel)
                contact.taken = letter.mark.number
            contact.settle(letter)
        contact.heard = letter.mark
        contact.answer |= letter.asks or bool(letter.parcel) or contact.refusal != before

    def _take_terms(self, contact: Contact, terms: peers.Terms) -> Calls:
        first, contact.terms = contact.terms is None, terms
        if first and terms.centre:
            giving.offer(self.world, contact, self.world.variables)
        if _follows(self._terms) and terms.now > self.world.now:
            self._following = calls.SetClock(now=terms.now)
            yield self._following

    def _supersede(self, contact: Contact, estimated: set[str]) -> Calls:
        """A memory may come back under another name. One that fell silent before it appeared gives way to it."""
        for other in list(self.contacts.values()) if estimated else ():
            silent = other.state == "stale" or (other.state == "linked" and other.parted)
            if silent and (other.heard_at or 0.0) < contact.met_at and not estimated.isdisjoint(other.holds):
                yield from self._lose(other)

    def _want_of(self, name: str) -> peers.Want:
        return "all" if self._centre else self._wants.of(name)

    def _is_wanted(self, part: Part, name: str) -> bool:
        return self._want_of(name) in (("all",) if part == "estimated" else ("all", "sensors"))

    def _take_states(self, contact: Contact, by_part: dict[Part, list[Any]]) -> Calls:
        taken: list[peers.State] = [state for own in by_part.values() for state in own]
        contact.holds.update(state.variable for state in taken)
        yield from states.take(self.world, contact.name, **by_part)
        for name in {state.variable for state in taken if not states.rows(state)}:
            if not any(states.parts_from(self.world, name, contact.name)):
                contact.holds.discard(name)

    # Time

    def tick(self, moment: float) -> Calls:
        """Call this about once a second. `moment` is in seconds, on any clock that only goes forward."""
        patience_s = STALE_S + self.world.settings.lease
        self._started_at = moment if self._started_at is None else self._started_at
        if moment - self._started_at > patience_s:
            self._want(_STORED, set())
        if not self._changes.first_series:
            self._none_held_at = moment
        elif moment - max(self._none_held_at, self._started_at) > self.world.settings.settle_deadline:
            self._owe(self._changes.release_first_series())
        for contact in list(self.contacts.values()):
            if contact.heard_at is None or not self._counts_on(contact):
                contact.heard_at = moment
            contact.ask |= contact.is_in_doubt or moment - contact.heard_at > _QUIET_S
            if contact.state in (None, "lost"):
                continue
            if moment - contact.heard_at > patience_s:
                yield from self._lose(contact)
            elif contact.state == "linked" and (contact.parted or moment - contact.heard_at > STALE_S):
                yield from self._mark(contact, "stale")
        yield from self._drop_unwanted()

    def _counts_on(self, contact: Contact) -> bool:
        """Memories that have nothing to do with each other stay silent, so traffic does not grow with their number."""
        if contact.is_in_doubt or contact.holds or not contact.terms:
            return True
        return _follows(contact.terms) != _follows(self._terms)

    def _drop_unwanted(self) -> Calls:
        """Nobody would say when these went out of date."""
        changed, self._unwanted = self._unwanted, set()
        for contact in list(self.contacts.values()) if changed else ():
            blanks: dict[Part, list[Any]] = {part: [] for part in PARTS}
            for name in contact.holding(changed):
                for part in states.parts_from(self.world, name, contact.name):
                    if not self._is_wanted(part, name):
                        blanks[part].append(states.blank(part, name))
            yield from self._take_states(contact, blanks)


def _follows(terms: peers.Terms) -> bool:
    return terms.clock == "manual" and not terms.keeps_time
