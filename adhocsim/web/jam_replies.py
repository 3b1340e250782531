"""Jams, as `GET /jams` and alerts tell of them."""

from typing import Literal

from pydantic import ConfigDict

from adhocsim.web.conditions import Restriction
from sim_core.jams import LULL_S
from stm_server.protocol.base import Message


class Extent(Message):
    """A jam in the interval that starts at `time`."""

    time: float
    length_m: float
    delay_s: float
    speed_kmh: float


class Jam(Message):
    """Its links, length, delay and speed are those of now, or of its worst if it has yet to begin."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    street: str
    """Its name, or that of a street nearby, or else the ids of its first and last links."""
    whereabouts: str
    state: Literal["present", "forecast"]
    route: list[str]
    """The way through it, from tail to head."""
    links: list[str]
    """Those of the route, and the side roads that it blocks."""
    worst_link: str
    length_m: float
    delay_s: float
    """What a vehicle loses along the route, against free speed."""
    speed_kmh: float
    start: float
    began_earlier: bool
    """Nothing is known of the time before `start`."""
    end: float | None
    """Null if it outlasts the horizon."""
    probability: float
    """1 only if the detectors show it."""
    worst: Extent
    """From now on."""
    usual: bool | None
    """Whether the history has half of this delay here at this hour, or all but 30 s. Null without a history."""
    usual_delay_s: float | None
    cause: Restriction | None
    """An incident or a closure in it, or just ahead of it."""
    stale: bool

    @property
    def is_fleeting(self) -> bool:
        return self.probability < 1 and self.end is not None and self.end - self.start < LULL_S

    def overlap(self, other: "Jam") -> int:
        return len(set(self.links).intersection(other.links))


class NamedRestriction(Restriction):
    street: str
    whereabouts: str


class Jams(Message):
    model_config = ConfigDict(use_attribute_docstrings=True)

    issued_at: float
    end: float
    """Of the horizon."""
    items: list[Jam]
    """The present ones and then the others, each with the longest delay first."""
    restrictions: list[NamedRestriction]
    """The incidents and closures that have not ended."""
    links_known: int
    """How many links have a speed. Of the others, nobody can say whether they are jammed."""
