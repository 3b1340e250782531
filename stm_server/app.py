"""The HTTP face of the memory."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import ValidationError

from stm_server.api import FileReader, routes
from stm_server.hub import Hub
from stm_server.protocol.errors import InvalidError, StmError

_MOST_PROBLEMS = 5


def create_app(hub: Hub, *, read_file: FileReader | None = None) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        timekeeper = asyncio.create_task(hub.keep_time())
        yield
        timekeeper.cancel()

    app = FastAPI(
        title="adhocsim",
        summary="A Space-Time Memory, where simulators share predictions and roll back when an input proves wrong.",
        version="1",
        lifespan=lifespan,
        redoc_url=None,
    )
    app.include_router(routes(hub, read_file))

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Answer while the server is up."""
        return {"status": "ok"}

    @app.exception_handler(StmError)
    async def refuse(_: Request, error: StmError) -> JSONResponse:
        return JSONResponse(error.body(), error.status)

    @app.exception_handler(RequestValidationError)
    @app.exception_handler(ValidationError)
    async def refuse_malformed(request: Request, error: RequestValidationError | ValidationError) -> JSONResponse:
        return await refuse(request, InvalidError(_explain(error.errors())))

    return app


def _explain(problems: Sequence[Any]) -> str:
    """The place and cause of each problem. The input is not echoed: it may be huge, or not valid JSON."""
    sentences = []
    for problem in problems[:_MOST_PROBLEMS]:
        place = ".".join(str(part) for part in problem["loc"] if part not in ("body", "query", "path"))
        cause = problem["msg"].removeprefix("Value error, ")
        sentences.append(f"{place}: {cause}" if place else cause)
    return "; ".join(sentences).encode(errors="replace").decode()
