"""What every request passes before it reaches a route, whoever registered that route."""

import logging
import time
from collections.abc import Callable

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stm_server.http.access import Access, UnknownCallerError
from stm_server.http.limits import check_nesting, check_size, looks_like_json
from stm_server.protocol.errors import DeniedError, StmError

_log = logging.getLogger(__name__)


def refusal(error: StmError) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if isinstance(error, UnknownCallerError) else {}
    return JSONResponse(error.body(), error.status, headers | ({"Retry-After": "1"} if error.status == 503 else {}))


class Admission:
    """Checks access and then the body, so that a stranger's upload is never read.

    Sets `request.state.caller`, and `request.state.sees`, which says whether the caller may know of a world.
    """

    def __init__(self, app: ASGIApp, access: Access, count: Callable[[int], None]) -> None:
        """`count` is told the status of each reply."""
        self._app = app
        self._access = access
        self._count = count

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, began, status = Request(scope, receive), time.perf_counter(), 500
        facts = {"method": scope["method"], "path": scope["path"][:255], "client": (scope.get("client") or ("",))[0]}

        async def reply(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).setdefault("x-content-type-options", "nosniff")
            await send(message)

        try:
            admitted = self._access.admit(scope["method"], scope["path"], request.headers)
            request.state.caller, request.state.sees = admitted.caller, admitted.sees
            body = await _read_body(request)
        except ClientDisconnect:
            status = 400
        except StmError as error:
            if isinstance(error, DeniedError):
                _log.info("denied", extra=facts | {"cause": str(error)})
            await refusal(error)(scope, receive, reply)
        else:
            unread = [{"type": "http.request", "body": body}]

            async def replay() -> Message:
                return unread.pop() if unread else await receive()

            await self._app(scope, replay, reply)
        finally:
            self._count(status)
            _log.debug("request", extra=facts | {"status": status, "seconds": round(time.perf_counter() - began, 6)})
        return None


async def _read_body(request: Request) -> bytes:
    check_size(int(request.headers.get("content-length", 0)))
    chunks, size_bytes = [], 0
    async for chunk in request.stream():
        chunks.append(chunk)
        size_bytes += len(chunk)
        check_size(size_bytes)
    body = b"".join(chunks)
    if looks_like_json(body) and not request.headers.get("content-type", "").startswith("text/csv"):
        check_nesting(body)
        # `curl -d` calls everything a form. Foreign pages are kept out by their Origin, not by this header.
        MutableHeaders(scope=request.scope)["content-type"] = "application/json"
    return body
