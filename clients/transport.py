"""How a client reaches a world: in the same process, or over HTTP."""

import asyncio
import logging
import random
import re
import uuid
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Protocol
from urllib.parse import quote

import httpx

from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import InvalidError, StmError, UnavailableError, error_from

_log = logging.getLogger(__name__)
_TIMEOUT_S = 30.0


class Transport(Protocol):
    async def send(self, call: Call[Reply], key: str | None = None) -> Reply:
        """Make one attempt at a call. Raises a `StmError`. Repeats that share a `key` count once."""


class MemoryTransport:
    """Calls a server's hub directly. Nothing yields but a long poll, so the order of calls is reproducible."""

    def __init__(
        self, hub_call: Callable[[str, Call[Any], str | None], Awaitable[Any]], world: str = "default"
    ) -> None:
        self._hub_call = hub_call
        self._world = world

    async def send(self, call: Call[Reply], key: str | None = None) -> Reply:
        reply: Reply = await self._hub_call(self._world, call, key)
        return reply


class HttpTransport:
    """One connection to a server. Give each process its own, since a long poll occupies it."""

    def __init__(self, url: str, world: str = "default", token: str | None = None) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL as error:
            raise InvalidError(f"{url!r} is not a URL: {error}") from None
        if address.scheme not in ("http", "https") or not address.host:
            raise InvalidError(f"{url!r} is not a server's URL, such as http://127.0.0.1:8000")
        if token and not re.fullmatch(r"[!-~]+", token):
            raise InvalidError("the token has a space, a line break or another character that no token has")
        self._url = url
        self._root = f"{url.rstrip('/')}/v1/worlds/{quote(world, safe='')}"
        self._client = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {token}"} if token else None,
            verify=address.scheme == "https",  # Loading the certificates takes longer than a whole cascade.
            trust_env=address.host not in ("127.0.0.1", "::1", "localhost"),
        )

    async def send(self, call: Call[Reply], key: str | None = None) -> Reply:
        method, path = call.route.split(" ")
        headers = {"Idempotency-Key": key} if key else {}
        body = query = None
        if "{id}" in path:
            path = path.format(**dict(call))
        elif method in ("POST", "PUT"):
            body, headers["Content-Type"] = call.model_dump_json(exclude_unset=True), "application/json"
        else:
            query = call.model_dump(exclude_none=True)
        patience_s = _TIMEOUT_S + getattr(call, "timeout", getattr(call, "settle", 0))
        try:
            response = await self._client.request(
                method, self._root + path, content=body, params=query, headers=headers, timeout=patience_s
            )
        except httpx.TransportError as error:
            raise UnavailableError(f"cannot reach {self._url}: {error or type(error).__name__}") from None
        return _reply(call, response, self._url)

    async def close(self) -> None:
        await self._client.aclose()


def _reply(call: Call[Reply], response: httpx.Response, url: str) -> Reply:
    """What is not the server's own answer comes from a proxy on the way, and may pass."""
    is_json = response.headers.get("content-type", "").startswith("application/json")
    if response.is_success and is_json:
        return call.reply_type().model_validate_json(response.content)
    if response.is_success or response.status_code in (408, 429):
        error: StmError = UnavailableError(f"{url}: {response} is not the server's answer")
    else:
        is_ours = is_json and b'"detail"' in response.content
        error = error_from(response.status_code, response.json() if is_ours else {"detail": f"{url}: {response}"})
    raise error


def backoff(longest_s: float = 2.0) -> Iterator[float]:
    """Ever longer pauses between attempts, with jitter, so that a fleet does not return all at once."""
    ceiling_s = longest_s / 32
    while True:
        yield random.uniform(ceiling_s / 2, ceiling_s)
        ceiling_s = min(2 * ceiling_s, longest_s)


async def insist(transport: Transport, call: Call[Reply], *, also: tuple[type[StmError], ...] = ()) -> Reply:
    """Repeat a call until the server can be reached, and no longer refuses it with one of `also`."""
    key, pauses, complained = uuid.uuid4().hex if call.mutates else None, backoff(), False
    passing: tuple[type[StmError], ...] = (UnavailableError, *also)
    while True:
        try:
            return await transport.send(call, key)
        except passing as error:
            if not complained:
                _log.warning("%s; trying again", error)
            complained = True
            await asyncio.sleep(next(pauses))
