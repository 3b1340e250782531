"""ISO 8601 beside world seconds, for every route at once. A time is known by the name of its field."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from urllib.parse import parse_qsl, urlencode

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stm_server.http.admission import refusal
from stm_server.http.aside import LARGE_BYTES, aside_if
from stm_server.http.batches import pieces
from stm_server.hub import Hub
from stm_server.journal.archive import Row
from stm_server.memory.world import World
from stm_server.protocol.errors import InvalidError, NotFoundError
from stm_server.protocol.times import WorldClock, is_date

TAKEN = ("start", "end", "time", "depart", "now")
GIVEN = ("start", "end", "time", "depart", "at", "issued_at", "enter", "leave", "newest")
"""Each of these gets a neighbour such as `start_iso`."""
IN_SECONDS = ("/series", "/outlooks", "/notices", "/processes", "/tasks", "/document", "/surroundings", "/digest")
"""The routes of simulators, which like the world's own have seconds alone. Released ones refuse unknown fields."""

_UNDER_A_WORLD = re.compile(r"/v1/worlds/([^/]+)(/[^/]*)")
# Within a string a quotation mark follows a backslash, so these match nothing but a field and its value.
_FIELD = rb'"(?<![^{,\s]")(%b)"\s*:\s*'
_NOT_SECONDS = re.compile(
    _FIELD % "|".join(TAKEN).encode() + rb'("[^"\\]*"|\d{10,13}(?:\.\d+)?(?![\d.eE])|\d\.?\d*[eE]\+?\d+)'
)
_SECONDS = re.compile(_FIELD % "|".join(GIVEN).encode() + rb"(-?\d[\d.eE+-]*|null)")
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")
"""In a query, the + of an offset stands for a space."""


def shown_clock(world: World) -> WorldClock | None:
    """Only a world with a time zone gives ISO times unasked, so no reply changes for a program that sets none."""
    return WorldClock.of(world.settings) if world.settings.timezone else None


def with_iso(body: bytes, clock: WorldClock) -> bytes:
    """JSON, with each time also by the local clock."""

    @cache
    def both(name: bytes, number: bytes) -> bytes:
        iso = None if number == b"null" else clock.iso(float(number))
        return b'"%b":%b,"%b_iso":%b' % (name, number, name, json.dumps(iso).encode())

    return b"".join(_SECONDS.sub(lambda field: both(*field.groups()), piece) for piece in pieces(body))


def columns_with_iso(
    columns: Sequence[str], pages: Iterator[list[Row]], clock: WorldClock
) -> tuple[list[str], Iterator[list[Row]]]:
    """A table, with a column at the end for each time by the local clock."""
    places, iso = [i for i, name in enumerate(columns) if name in GIVEN], lru_cache(maxsize=4096)(clock.iso)
    widened = ([(*row, *(None if row[i] is None else iso(row[i]) for i in places)) for row in page] for page in pages)
    return [*columns, *(f"{columns[i]}_iso" for i in places)], widened


class LocalTimes:
    """Turns the times of a request into world seconds, and adds local ones to the reply. It goes inside admission."""

    def __init__(self, app: ASGIApp, hub: Hub) -> None:
        self._app = app
        self._hub = hub

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        under, world = _UNDER_A_WORLD.match(scope.get("path", "")), None
        with suppress(NotFoundError):
            world = self._hub.world(under[1]) if under and under[2] not in IN_SECONDS else None
        if world is None:
            return await self._app(scope, receive, send)
        headers, unread = Headers(scope=scope), [await receive()]
        try:
            scope["query_string"] = _query_in_seconds(scope["query_string"], world)
            if "json" in headers.get("content-type", ""):
                body = unread[0]["body"]
                unread[0]["body"] = await aside_if(len(body) > LARGE_BYTES, partial(_body_in_seconds, body, world))
        except InvalidError as error:
            return await refusal(error)(scope, receive, send)

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        clock = (
            shown_clock(world)
            if scope["method"] == "GET" and "times=seconds" not in headers.get("prefer", "")
            else None
        )
        return await self._app(scope, replay, _adding_iso(send, clock) if clock else send)


def _in_seconds(name: str, given: str | float, world: World) -> str | float:
    """What is no date is left for the route to refuse. So is a Unix time for the clock, which could not go back."""
    clock = WorldClock.of(world.settings)
    if not (is_date(given) if isinstance(given, str) else clock and name != "now"):
        return given
    if clock is None:
        raise InvalidError(f"{name}: world {world.name!r} has no origin, so it takes times only in seconds")
    try:
        return clock.read(given, world.now)
    except ValueError as error:
        raise InvalidError(f"{name}: {error}") from None


def _query_in_seconds(query: bytes, world: World) -> bytes:
    def convert(name: str, text: str) -> str:
        given = float(text) if re.fullmatch(r"\d{10,13}(\.\d+)?", text) else _LOST_PLUS.sub(r"\1+\2", text)
        return str(_in_seconds(name, given, world))

    pairs = parse_qsl(query.decode("latin-1"), keep_blank_values=True, encoding="latin-1")
    if not any(name in TAKEN for name, _ in pairs):
        return query
    pairs = [(name, convert(name, text) if name in TAKEN else text) for name, text in pairs]
    return urlencode(pairs, encoding="latin-1").encode()


def _body_in_seconds(body: bytes, world: World) -> bytes:
    @cache
    def convert(name: bytes, text: bytes) -> bytes:
        given = text[1:-1].decode("latin-1") if text.startswith(b'"') else float(text)
        seconds = _in_seconds(name.decode(), given, world)
        return b'"%b":%b' % (name, text if seconds == given else repr(seconds).encode())

    return b"".join(_NOT_SECONDS.sub(lambda field: convert(*field.groups()), piece) for piece in pieces(body))


def _adding_iso(send: Send, clock: WorldClock) -> Send:
    held: list[Message] = []

    async def add(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = Headers(raw=message["headers"])
            if "json" in headers.get("content-type", "") and "content-encoding" not in headers:
                return held.append(message)
        elif held:
            start = held.pop()
            if not message.get("more_body"):
                message["body"] = with_iso(message.get("body", b""), clock)
                MutableHeaders(scope=start)["content-length"] = str(len(message["body"]))
            await send(start)
        return await send(message)

    return add
