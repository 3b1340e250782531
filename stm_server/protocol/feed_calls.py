"""The calls of a feed that the server answers by itself. They neither reach the memory nor are stored."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field

from stm_server.protocol.calls import Call, Query
from stm_server.protocol.feeds import Feed, FeedFault, LocalClock


class GetClock(Query[LocalClock]):
    """Get the time, in world seconds and by the local clock."""

    route = "GET /clock"


class GetFeed(Query[Feed]):
    """Say how old the newest reading is, and what has lately been wrong with those that were sent."""

    route = "GET /feed"


class ReportFaults(Call[Feed]):
    """Name what a feed has left out, or why it has nothing to post, in the log, the metrics and the dashboard."""

    route = "POST /feed"
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"faults": [{"kind": "source", "detail": "The broker cannot be reached."}]}]}
    )
    faults: Annotated[list[FeedFault], Field(max_length=100)]


CALLS: tuple[type[Call[Any]], ...] = (GetClock, GetFeed, ReportFaults)
