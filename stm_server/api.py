"""The routes under /v1. Each call's own `route` says where it goes."""

import json
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from inspect import Parameter, Signature, getdoc
from typing import Annotated, Any

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, TypeAdapter
from sse_starlette import EventSourceResponse

from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Serial, WorldName
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.settings import Settings

FileReader = Callable[[bytes, Mapping[str, str], Settings], Sequence[calls.Report]]
"""Turns an uploaded file, its query parameters and the world's settings into reports."""

World = Annotated[WorldName, Path(examples=["default"], openapi_examples={"default": {"value": "default"}})]
Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=128,
        description="A repeat with the same key gets the first reply.",
    ),
]

_REPORTS = TypeAdapter(list[calls.Report])
_PLAIN_CALLS: tuple[type[calls.Call[Any]], ...] = (
    calls.GetWorld,
    calls.GetDocument,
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
    calls.GetTable,
    calls.GetMeasurements,
    calls.Retract,
    calls.GetSensors,
    calls.GetRollbacks,
    calls.GetForecast,
    calls.GetScores,
    calls.GetDetail,
    calls.Release,
    calls.Leave,
)


def as_json(reply: BaseModel) -> Response:
    """A reply that the memory made needs no second validation."""
    return Response(reply.model_dump_json(), media_type="application/json")


def routes(hub: Hub, read_file: FileReader | None) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds")

    @router.get("")
    async def list_worlds() -> dict[str, list[str]]:
        """List the worlds."""
        return {"items": sorted(hub.worlds)}

    @router.put("/{world}", response_model=replies.WorldState, description=getdoc(calls.Configure))
    async def configure(world: World, call: calls.Configure | None = None, key: Key = None) -> Response:
        return as_json(await hub.call(world, call or calls.Configure(), key))

    @router.delete("/{world}", status_code=204)
    async def remove(world: World) -> None:
        """Delete a world. The default one starts again, blank."""
        hub.remove(world)

    @router.post("/{world}/measurements", response_model=replies.Measured, openapi_extra=_MEASURE_BODY)
    async def measure(world: World, request: Request, key: Key = None) -> Response:
        """Post one report, a list of them, or a detector file."""
        await hub.call(world, calls.GetDocument())
        body = await request.body()
        if "json" in request.headers.get("content-type", "") or body.lstrip()[:1] in (b"{", b"[", b""):
            call = _parse_reports(body)
        elif read_file is None:
            raise InvalidError("this server takes measurements as JSON only")
        else:
            reports = await run_in_threadpool(read_file, body, request.query_params, hub.worlds[world].settings)
            call = calls.Measure(items=list(reports))
        return as_json(await hub.call(world, call, key))

    @router.get("/{world}/events", response_class=EventSourceResponse)
    async def events(
        world: World,
        after: Annotated[Serial | None, Query(description="Resume after this event.")] = None,
        last_event_id: Annotated[Serial | None, Header()] = None,
    ) -> EventSourceResponse:
        """Follow the world as server-sent events. A gap in the ids means that events were missed."""
        state = await hub.call(world, calls.GetWorld())
        seen = next(number for number in (last_event_id, after, state.last_event) if number is not None)

        async def stream() -> AsyncIterator[dict[str, str]]:
            async for event in hub.events(world, seen):
                yield {"id": str(event.id), "event": event.kind, "data": json.dumps(event.data)}

        return EventSourceResponse(stream(), ping=5, send_timeout=30)

    for kind in _PLAIN_CALLS:
        _expose(router, hub, kind)
    return router


def _expose(router: APIRouter, hub: Hub, kind: type[calls.Call[Any]]) -> None:
    method, path = kind.route.split(" ")

    async def endpoint(world: str, key: str | None = None, **given: Any) -> Response:
        return as_json(await hub.call(world, given.get("call") or kind(**given), key))

    takes: dict[str, Any] = {"world": World}
    if "{id}" in path:
        takes["id"] = Annotated[Serial, Path(examples=[1])]
    else:
        takes["call"] = kind if method in ("POST", "PUT") else Annotated[kind, Query()]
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
    )


def _parse_reports(body: bytes) -> calls.Measure:
    if body.lstrip().startswith(b"["):
        return calls.Measure(items=_REPORTS.validate_json(body))
    if body.lstrip()[1:].lstrip().startswith(b'"items"'):
        return calls.Measure.model_validate_json(body)
    return calls.Measure(items=[calls.Report.model_validate_json(body)])


_REPORT_SCHEMA = calls.Report.model_json_schema()
_MEASURE_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [_REPORT_SCHEMA, {"type": "array", "items": _REPORT_SCHEMA}]},
                "example": _REPORT_SCHEMA["examples"][0],
            },
            "text/csv": {"schema": {"type": "string"}, "example": "time,detector,count\n0,eb0,3\n20,eb0,2\n"},
        },
    }
}
