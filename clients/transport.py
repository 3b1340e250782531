"""How a client reaches a world: in the same process, or over HTTP."""

import asyncio
import logging
import random
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator
from email.utils import parsedate_to_datetime
from typing import Any, Protocol
from urllib.parse import quote

import httpx
from pydantic import ValidationError

from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import InvalidError, LimitError, StmError, UnavailableError, error_from

_log = logging.getLogger(__name__)
_TIMEOUT_S = 30.0
_LONGEST_PAUSE_S = 3600.0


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
    """One connection to a server. Give each process its own, since a long poll occupies it.

    After a reply with `Retry-After`, the next call waits for that long.
    """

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
            headers={"Prefer": "times=seconds"} | ({"Authorization": f"Bearer {token}"} if token else {}),
            verify=address.scheme == "https",  # Loading the certificates takes longer than a whole cascade.
            trust_env=not is_loopback(address),
        )
        self._quiet_until = 0.0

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
        if (pause_s := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(pause_s)
        try:
            response = await self._client.request(
                method, self._root + path, content=body, params=query, headers=headers, timeout=patience_s
            )
        except httpx.RequestError as error:
            raise UnavailableError(f"cannot reach {self._url}: {str(error) or type(error).__name__}") from None
        if not response.is_success:
            self._quiet_until = time.monotonic() + retry_after_s(response)
        return _reply(call, response, self._url)

    async def close(self) -> None:
        await self._client.aclose()


def _reply(call: Call[Reply], response: httpx.Response, url: str) -> Reply:
    """What is not the server's own answer comes from a proxy on the way, and may pass. A limit on size will not."""
    status, body = response.status_code, None
    if response.headers.get("content-type", "").startswith("application/json"):
        try:
            if response.is_success:
                return call.reply_type().model_validate_json(response.content)
            body = response.json()
        except ValueError as error:
            if isinstance(error, ValidationError) and error.errors()[0]["type"] != "json_invalid":
                raise
    if isinstance(body, dict) and "detail" in body and status not in (408, 429):
        raise error_from(status, body)
    kind = LimitError if status == LimitError.status else UnavailableError
    raise kind(f"{url}: {response} is not the server's answer")


def retry_after_s(response: httpx.Response) -> float:
    """How long a reply asks to be left alone, in seconds or up to a date, but at most an hour."""
    asked = response.headers.get("retry-after", "").strip()
    try:
        if asked.isdecimal():
            return min(float(asked), _LONGEST_PAUSE_S)
        sent = response.headers.get("date")
        since_s = parsedate_to_datetime(sent).timestamp() if sent and asked else time.time()
        return min(max(parsedate_to_datetime(asked).timestamp() - since_s, 0.0), _LONGEST_PAUSE_S) if asked else 0.0
    except (OverflowError, ValueError):
        return 0.0


def is_loopback(address: httpx.URL) -> bool:
    """No proxy can reach such an address, so those that the environment names are passed over."""
    return address.host in ("127.0.0.1", "::1", "localhost")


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
