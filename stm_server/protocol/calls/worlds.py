"""The calls on a world's settings and its clock."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue

from stm_server.protocol import replies
from stm_server.protocol.base import (
    Message,
    Number,
    Serial,
    Size,
)
from stm_server.protocol.calls.base import Call, Query, example
from stm_server.protocol.settings import Settings


class Configure(Call[replies.WorldState], Settings):
    """Create a world with its clock at 0, or change the given settings of one that exists."""

    route = "PUT "
    model_config = example(threshold=50, composite="mean", cancellation="settled")


class GetWorld(Query[replies.WorldState]):
    """Describe the world."""

    route = "GET "
    settle: Annotated[float, Field(ge=0, le=60)] = 0
    """Wait up to this many seconds for the world to settle, or to be stuck in a cycle."""


class GetDocument(Query[replies.Document]):
    """Get what clients need in order to join."""

    route = "GET /document"
    part: Literal["document", "history"] = "document"
    """The setting to get."""


class GetDigest(Query[replies.Digest]):
    """Get a number that changes with the settings."""

    route = "GET /digest"
    unlike: Serial | None = None
    timeout: Annotated[float, Field(ge=0, le=60)] = 0
    """Wait up to this many seconds for a digest other than `unlike`."""


class SetClock(Call[replies.Clock]):
    """Move the clock forward, or ask the real-world client for another speed. An earlier time is ignored."""

    route = "PUT /clock"
    model_config = example(now=60)
    now: Number | None = None
    speed: Size | None = None
    force: bool = False
    """Let a world that follows the wall clock jump more than its horizon past that."""


class Keep(Call[Message]):
    """Store notes with a world, and announce alerts in the same step. Only the server itself makes this call."""

    route = "PATCH /notes"
    notes: dict[str, JsonValue] = {}
    """Each replaces the note of its name, and None deletes it. The memory never looks inside."""
    alerts: list[dict[str, JsonValue]] = []
    """The data of an `alert` event each."""
