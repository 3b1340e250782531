"""What a peer is owed once it has said what it wants, and the parcels that pay it."""

import sys
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from stm_server.memory.world import World, family_of
from stm_server.mesh import states
from stm_server.mesh.changes import Change
from stm_server.mesh.contact import Contact, Debt, Debts, Item, merge
from stm_server.mesh.states import PARTS
from stm_server.protocol.base import MAX_VARIABLES
from stm_server.protocol.errors import LimitError
from stm_server.protocol.peers import Parcel, State, Want

PARCEL_ROWS = 2_000
"""A parcel ends with the state that takes it past this many pieces and reports, so none holds a server up."""


def take_wants(world: World, contact: Contact, parcel: Parcel) -> None:
    if len(contact.sensed) + len(parcel.wants) > 2 * MAX_VARIABLES:
        raise LimitError(f"a world holds at most {MAX_VARIABLES} variables, and {contact.name!r} wants more")
    for given, want in parcel.wants.items():
        name = sys.intern(given)  # Many peers want the same.
        (contact.estimated.add if want == "all" else contact.estimated.discard)(name)
        (contact.sensed.discard if want == "nothing" else contact.sensed.add)(name)
    members = (world.families.get(name, ()) for name in parcel.wants if name == family_of(name))
    offer(world, contact, set(parcel.wants).union(*members))
    for part in PARTS:
        owe(contact, Change(part, parcel.holds))


def offer(world: World, contact: Contact, names: Iterable[str]) -> None:
    """Owe the whole of whatever the peer wants of these variables, if there is anything."""
    for name in sorted(names):
        for part in states.parts_from(world, name, None):
            owe(contact, Change(part, [name]))


def owe(contact: Contact, change: Change) -> None:
    debt = Debt(change.since, change.rollback)
    contact.owe({(change.part, name): debt for name in contact.wanted(change.part, change.variables)})


class Packer:
    """For one round of letters, in which a state that several peers are owed is composed once."""

    def __init__(self, world: World, want_of: Callable[[str], Want]) -> None:
        self._world, self._want_of = world, want_of
        self._composed: dict[tuple[Item, Debt], State] = {}

    def pack(self, contact: Contact, number: int, *, whole: bool) -> Parcel:
        """For the letter of that number. A `whole` parcel has no limit, and repeats what is still on its way."""
        debts: Debts = {}
        for more in (*contact.sent.values(), dict(islice(contact.due.items(), None if whole else PARCEL_ROWS))):
            merge(debts, more)
        parcel: dict[str, Any] = {"wants": {}, "holds": [], **{part: [] for part in PARTS}}
        sent = contact.sent[number] = {}
        rows = 0
        for item, debt in debts.items():
            kind, name = item
            if kind == "want":
                parcel["wants"][name] = self._want_of(name)
                parcel["holds"] += [name] * (name in contact.holds)
            elif kind != "terms":
                if (state := self._composed.get((item, debt))) is None:
                    state = self._composed[item, debt] = states.compose(self._world, kind, name, *debt)
                parcel[kind].append(state)
                contact.given.add(name)
                rows += states.rows(state)
            if item in contact.due:
                sent[item] = contact.due.pop(item)
            if rows > PARCEL_ROWS and not whole:
                break
        return Parcel.model_construct(**parcel)
