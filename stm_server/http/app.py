"""The HTTP face of the memory."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from pydantic import ValidationError

from stm_server.http import feeds, openapi, peers
from stm_server.http.access import Access
from stm_server.http.admission import Admission, refusal
from stm_server.http.freshness import FeedWatch
from stm_server.http.logs import log_event
from stm_server.http.metrics import Metrics
from stm_server.http.routes import CsvWriter, routes
from stm_server.http.times import LocalTimes
from stm_server.hub import Hub
from stm_server.protocol.errors import InvalidError, StmError, UnavailableError

_MOST_PROBLEMS = 5


class _App(FastAPI):
    access: Access

    def openapi(self) -> dict[str, Any]:
        description = super().openapi()
        if "securitySchemes" not in description.get("components", ()):
            openapi.complete(description, self.access)
        return description


def create_app(
    hub: Hub, *, intake: feeds.Intake | None = None, write_csv: CsvWriter | None = None, access: Access | None = None
) -> FastAPI:
    """By default no token is needed, and the server answers to localhost and to addresses only."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        timekeeper = asyncio.create_task(hub.keep_time())
        yield
        timekeeper.cancel()

    app = _App(
        title="adhocsim",
        summary="A Space-Time Memory, where simulators share predictions and roll back when an input proves wrong.",
        version="1",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
    )
    watch = FeedWatch(hub)
    app.access, metrics = access or Access(), Metrics(hub, watch)
    hub.listeners.append(log_event)
    hub.permit = app.access.permit
    app.add_middleware(LocalTimes, hub=hub)
    app.add_middleware(Admission, access=app.access, count=metrics.count_reply)
    app.include_router(feeds.routes(hub, watch, intake))
    app.include_router(routes(hub, write_csv=write_csv))
    app.include_router(peers.routes(hub))

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Answer while the server is up, and with 503 while it cannot store."""
        if hub.journal and (fault := hub.journal.fault):
            raise UnavailableError(f"the store fails: {fault}")
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse)
    async def report_metrics() -> PlainTextResponse:
        """Rollbacks, wasted simulation, cascade latency, lag and memory, for Prometheus."""
        return PlainTextResponse(metrics.text(), media_type="text/plain; version=0.0.4")

    @app.exception_handler(StmError)
    async def refuse(_: Request, error: StmError) -> JSONResponse:
        return refusal(error)

    @app.exception_handler(RequestValidationError)
    @app.exception_handler(ValidationError)
    async def refuse_malformed(_: Request, error: RequestValidationError | ValidationError) -> JSONResponse:
        return refusal(InvalidError(explain(error.errors())))

    return app


def explain(problems: Sequence[Any]) -> str:
    """The place and cause of each problem. The input is not echoed: it may be huge, or not valid JSON."""
    sentences = []
    for problem in problems[:_MOST_PROBLEMS]:
        place = ".".join(str(part)[:100] for part in problem["loc"] if part not in ("body", "query", "path"))
        cause = problem["msg"].removeprefix("Value error, ")
        sentences.append(f"{place}: {cause}" if place else cause)
    return "; ".join(sentences).encode(errors="replace").decode()
