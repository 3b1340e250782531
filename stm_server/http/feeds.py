"""The routes by which measurements come in, and those that tell a feed and its operator how it is doing."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from fastapi import APIRouter, Request, Response

from stm_server.http.aside import LARGE_BYTES, aside_if
from stm_server.http.batches import parse_batch
from stm_server.http.freshness import FeedWatch
from stm_server.http.limits import check_batch, check_json_batch
from stm_server.http.openapi import MEASURE_BODY, body_of
from stm_server.http.routes import Key, World, as_json
from stm_server.hub import Hub
from stm_server.memory.world import World as Memory
from stm_server.protocol import calls, replies
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.feed_calls import GetClock, GetFeed, ReportFaults
from stm_server.protocol.feeds import Feed, FeedFault, LocalClock
from stm_server.protocol.times import WorldClock

Permit = Callable[[Sequence[str]], None]
"""Raises `DeniedError` unless the caller may post these variables."""


class Screened(NamedTuple):
    reports: Sequence[calls.Report]
    faults: Sequence[FeedFault] = ()
    held: FeedFault | None = None
    """What waits for more to be posted. That is no fault yet, so only the reply names it."""


class Intake(Protocol):
    """Knows what the variables mean, and so what a file says of them and what cannot be true."""

    async def reports(self, world: Memory, reports: Sequence[calls.Report], permit: Permit) -> Screened: ...

    async def file(self, world: Memory, body: bytes, query: Mapping[str, str], permit: Permit) -> Screened: ...


def routes(hub: Hub, watch: FeedWatch, intake: Intake | None) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds/{world}")

    @router.post("/measurements", response_model=replies.Measured, openapi_extra=MEASURE_BODY)
    async def measure(world: World, request: Request, key: Key = None) -> Response:
        """Post one report, a list of them, or a detector file."""
        memory, body, caller = hub.world(world), await request.body(), request.state.caller

        def permit(variables: Sequence[str]) -> None:
            if caller is not None:
                items = [calls.Report.model_construct(variable=variable) for variable in variables]
                hub.permit(caller, calls.Measure.model_construct(items=items))

        if "json" in request.headers.get("content-type", "") or not body.strip():
            reports = await aside_if(len(body) > LARGE_BYTES, partial(_parse_reports, body.lstrip()))
            taken = await intake.reports(memory, reports, permit) if intake else Screened(reports)
        elif intake is None:
            raise InvalidError("this server takes measurements as JSON only")
        else:
            taken = await intake.file(memory, body, request.query_params, permit)
        check_batch(taken.reports)
        watch.note(memory, taken.faults)
        if taken.faults and not (taken.reports or taken.held):
            raise InvalidError(" ".join(fault.detail for fault in taken.faults))
        reply = await hub.call(world, calls.Measure.model_construct(items=list(taken.reports)), key, caller)
        return as_json(reply.model_copy(update={"faults": (*taken.faults, *filter(None, [taken.held]))}))

    @router.get("/clock", **_described(GetClock))
    async def get_clock(world: World) -> LocalClock:
        memory = hub.world(world)
        clock, settings = WorldClock.of(memory.settings), memory.settings
        return LocalClock(
            now=memory.now,
            now_iso=clock.iso(memory.now) if clock else None,
            speed=memory.speed,
            clock=settings.clock,
            origin=clock.origin if clock else None,
            timezone=settings.timezone,
        )

    @router.get("/feed", **_described(GetFeed))
    async def get_feed(world: World) -> Feed:
        return watch.status(hub.world(world))

    @router.post("/feed", **_described(ReportFaults), openapi_extra=body_of(ReportFaults))
    async def report_faults(world: World, request: Request) -> Feed:
        memory = hub.world(world)
        watch.note(memory, ReportFaults.model_validate_json(await request.body() or b"{}").faults)
        return watch.status(memory)

    return router


def _described(kind: type[calls.Call[Any]]) -> dict[str, Any]:
    return {"name": kind.__name__, "description": kind.__doc__}


def _parse_reports(body: bytes) -> list[calls.Report]:
    check_json_batch(body)
    if body.startswith(b"[") or body[1:].lstrip().startswith(b'"items"'):
        return parse_batch(body)
    return [calls.Report.model_validate_json(body)]
