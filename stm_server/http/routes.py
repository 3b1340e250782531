"""The routes under /v1. Each call's own `route` says where it goes."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from inspect import Parameter, Signature, getdoc
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from sse_starlette import EventSourceResponse

from stm_server.http.openapi import body_of
from stm_server.http.times import columns_with_iso, shown_clock, with_iso
from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.journal.archive import FORECAST_COLUMNS, MEASUREMENT_COLUMNS, Row, Selection
from stm_server.protocol import branches, calls
from stm_server.protocol.base import Message, Name, Serial, WorldName
from stm_server.protocol.errors import NotFoundError

CsvWriter = Callable[[Sequence[str], Iterable[Iterable[object]]], Iterator[str]]
"""Turns a header and rows into pieces of CSV in which no text is a formula."""

World = Annotated[WorldName, Path(examples=["default"], openapi_examples={"default": {"value": "default"}})]
Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=128,
        description="A repeat with the same key gets the first reply.",
    ),
]

_Call = TypeVar("_Call", bound=calls.Call[Any])
_PLAIN_CALLS: tuple[type[calls.Call[Any]], ...] = (
    calls.Configure,
    calls.GetWorld,
    calls.GetDocument,
    calls.GetDigest,
    calls.SetClock,
    calls.Join,
    calls.GetProcesses,
    calls.Wait,
    calls.Write,
    calls.AntiWrite,
    calls.Read,
    calls.GetValue,
    calls.ReadSeries,
    calls.WriteSeries,
    calls.PublishOutlooks,
    calls.GetTable,
    calls.GetPast,
    calls.GetMeasurements,
    calls.Retract,
    calls.GetSensors,
    calls.GetRollbacks,
    calls.GetWarnings,
    calls.GetForecast,
    calls.GetScores,
    calls.GetDetail,
    calls.Release,
    calls.Leave,
    *branches.CALLS,
)


class Export(Message):
    variable: Name | None = None
    start: float = -1e13
    end: float = 1e13


class _Csv(StreamingResponse):
    media_type = "text/csv"


def as_json(reply: BaseModel) -> Response:
    """A reply that the memory made needs no second validation."""
    return Response(reply.model_dump_json(), media_type="application/json")


def routes(hub: Hub, write_csv: CsvWriter | None) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds")

    @router.get("")
    async def list_worlds(request: Request) -> dict[str, list[str]]:
        """List the worlds that the token reaches."""
        return {"items": sorted(filter(request.state.sees, hub.worlds))}

    for kind in _PLAIN_CALLS:
        _expose(router, hub, kind)

    @router.get("/{world}/events", response_class=EventSourceResponse)
    async def events(
        world: World,
        after: Annotated[Serial | None, Query(description="Resume after this event.")] = None,
        last_event_id: Annotated[Serial | None, Header()] = None,
    ) -> EventSourceResponse:
        """Follow the world as server-sent events. A gap in the ids means that events were missed."""
        memory = hub.world(world)
        seen = next(number for number in (last_event_id, after, memory.last_event) if number is not None)

        async def stream() -> AsyncIterator[dict[str, str]]:
            async for event in hub.events(world, seen):
                data, clock = json.dumps(event.data), shown_clock(memory)
                data = with_iso(data.encode(), clock).decode() if clock and '_iso"' not in data else data
                yield {"id": str(event.id), "event": event.kind, "data": data}

        return EventSourceResponse(stream(), ping=5, send_timeout=30)

    def export(
        world: str, query: Export, columns: Sequence[str], pages: Callable[[Journal, Selection], Iterator[list[Row]]]
    ) -> _Csv:
        clock = shown_clock(hub.world(world))
        if not (hub.journal and write_csv):
            raise NotFoundError("this server keeps no archive; start it with --data DIR")
        rows = pages(hub.journal, Selection(world, **dict(query)))
        return _Csv(_as_csv(write_csv, *(columns_with_iso(columns, rows, clock) if clock else (columns, rows))))

    @router.get("/{world}/exports/measurements.csv", response_class=_Csv)
    async def export_measurements(world: World, query: Annotated[Export, Query()]) -> _Csv:
        """Export the measurements that overlap [start, end), also those that the memory has let go."""
        return export(world, query, MEASUREMENT_COLUMNS, Journal.measurements)

    @router.get("/{world}/exports/forecasts.csv", response_class=_Csv)
    async def export_forecasts(world: World, query: Annotated[Export, Query()]) -> _Csv:
        """Export the forecasts that were issued in [start, end)."""
        return export(world, query, FORECAST_COLUMNS, Journal.forecasts)

    @router.delete("/{world}", status_code=204)
    async def remove(world: World) -> None:
        """Delete a world and its archive. The default one starts again, blank."""
        hub.remove(world)

    return router


def _expose(router: APIRouter, hub: Hub, kind: type[calls.Call[Any]]) -> None:
    method, path = kind.route.split(" ")
    has_body = method in ("POST", "PUT")

    async def endpoint(request: Request, world: str, key: str | None = None, **given: Any) -> Response:
        # Pydantic reads the bytes itself: that is faster than FastAPI's way, and needs no content type.
        call = _parse(kind, await request.body()) if has_body else given.get("call") or kind(**given)
        return as_json(await hub.call(world, call, key, request.state.caller))

    takes: dict[str, Any] = {"request": Request, "world": World}
    if "{id}" in path:
        takes["id"] = Annotated[Serial, Path(examples=[1])]
    elif not has_body:
        takes["call"] = Annotated[kind, Query()]
    parameters = [Parameter(name, Parameter.KEYWORD_ONLY, annotation=hint) for name, hint in takes.items()]
    if kind.mutates:
        parameters.append(Parameter("key", Parameter.KEYWORD_ONLY, annotation=Key, default=None))
    endpoint.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    router.add_api_route(
        "/{world}" + path,
        endpoint,
        methods=[method],
        name=kind.__name__,
        description=getdoc(kind),
        response_model=kind.reply_type(),
        openapi_extra=body_of(kind) if has_body else None,
    )


def _parse(kind: type[_Call], body: bytes) -> _Call:
    return kind.model_validate_json(body or b"{}")


async def _as_csv(write_csv: CsvWriter, columns: Sequence[str], pages: Iterator[list[Row]]) -> AsyncIterator[str]:
    """Other requests get their turn between two pieces, even while a filter lets no row through."""
    header = "".join(write_csv(columns, ()))
    yield header
    for page in pages:
        for number, piece in enumerate(write_csv(columns, page)):
            yield piece if number else piece.removeprefix(header)
            await asyncio.sleep(0)
