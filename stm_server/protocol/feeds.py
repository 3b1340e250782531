"""What is said of a world's feed: how old its data are, and what has been wrong with them."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from stm_server.protocol.base import Message

FaultKind = Literal["early", "future", "impossible", "lanes", "refused", "source", "unknown", "unreadable"]
MAX_DETAIL = 1000


class FeedFault(Message):
    """Readings that were left out, or a source that gives none."""

    kind: FaultKind
    detail: Annotated[str, Field(max_length=MAX_DETAIL)]
    """The cause, and an example."""
    count: Annotated[int, Field(ge=1, le=2**53)] = 1


class RecentFault(FeedFault):
    """`count` is of all faults of this kind since an hour passed without one, and `detail` is of the last."""

    at: float


class Feed(Message):
    state: Literal["waiting", "fresh", "stale"]
    newest: float | None
    """The end of the newest reading."""
    age: float | None
    """Seconds from then until now."""
    summary: str
    faults: list[RecentFault]
    """Those of the last hour, one of each kind, the latest first."""
    now: float
    configured: bool
    """Whether anyone has set the world up. A feed waits for that."""
    digest: int
    revision: int
    """Of the settings, and of the measurements. A lower revision than before means that the world was made anew."""


class LocalClock(Message):
    now: float
    now_iso: str | None
    speed: float | None
    clock: Literal["manual", "wall"]
    origin: datetime | None
    timezone: str | None
