"""Carries a hub's letters over Eclipse Zenoh, which finds the other memories and the way to each."""

import asyncio
import json
import logging
import re
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote, unquote

import zenoh
from pydantic import ValidationError

from stm_server.mesh.endpoints import MAX_LETTER_BYTES, Endpoints
from stm_server.mesh.hub import LinkedHub
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.peers import Letter

_log = logging.getLogger(__name__)

_ROOT = "adhocsim/v1"
"""Under it, `memories/NAME/START` is a liveliness token, and `letters/NAME` a memory's inbox."""
_TICK_S = 0.5
_PATIENCE_S = 0.5
_INBOX_BYTES = 4 * MAX_LETTER_BYTES
"""Beyond this, letters are dropped. Their senders find out, and send the latest states instead."""


def fresh_run() -> int:
    """For `LinkedHub`."""
    return secrets.randbits(52)


class Carrier:
    def __init__(self, hub: LinkedHub, session: zenoh.Session, clock: Callable[[], float]) -> None:
        self.bytes_in = 0
        self._hub, self._session, self._clock = hub, session, clock
        self._start = secrets.token_hex(8)
        self._starts: dict[str, set[str]] = {}
        """Those that are alive, by memory. A crashed one may linger beside its successor."""
        self._inbox: deque[bytes] = deque()
        self._inbox_bytes = 0
        self._complaint: str | None = None
        loop = asyncio.get_running_loop()

        def hand_over(act: Callable[[str, bytes, bool], None]) -> zenoh.handlers.Callback[zenoh.Sample]:
            def on_sample(sample: zenoh.Sample) -> None:
                facts = str(sample.key_expr), sample.payload.to_bytes(), sample.kind == zenoh.SampleKind.PUT
                with suppress(RuntimeError):  # The loop has ended.
                    loop.call_soon_threadsafe(act, *facts)

            return zenoh.handlers.Callback(on_sample, indirect=False)

        self._declared = [
            session.declare_subscriber(_inbox(hub.name), hand_over(self._on_letter)),
            session.liveliness().declare_subscriber(f"{_ROOT}/memories/*/*", hand_over(self._on_token), history=True),
            session.liveliness().declare_token(f"{_ROOT}/memories/{quote(hub.name, safe='')}/{self._start}"),
        ]

    async def run(self) -> None:
        hub, loop, tick_at = self._hub, asyncio.get_running_loop(), 0.0
        while True:
            hub.stirred.clear()
            try:
                for _ in range(len(self._inbox)):
                    await self._deliver(self._inbox.popleft())
                if loop.time() >= tick_at:
                    tick_at = loop.time() + _TICK_S
                    await hub.tick(self._clock())
                for letter in hub.letters():
                    self._session.put(_inbox(letter.to), letter.model_dump_json(exclude_defaults=True), express=True)
            except Exception:
                _log.exception("cannot exchange states")
            await asyncio.sleep(0)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(tick_at):
                    await hub.stirred.wait()

    async def _deliver(self, body: bytes) -> None:
        self._inbox_bytes -= len(body)
        try:
            letter = Letter.model_validate_json(body)
        except ValidationError as error:
            problem = error.errors(include_input=False)[0]
            self._complain(f"a letter is refused: {'.'.join(map(str, problem['loc']))[:200]}: {problem['msg'][:200]}")
        else:
            await self._hub.deliver(letter, self._clock())

    def _on_letter(self, _key: str, body: bytes, _put: bool) -> None:
        self.bytes_in += len(body)
        if len(body) <= MAX_LETTER_BYTES and self._inbox_bytes + len(body) <= _INBOX_BYTES:
            self._inbox.append(body)
            self._inbox_bytes += len(body)
            self._hub.stirred.set()

    def _on_token(self, key: str, _body: bytes, alive: bool) -> None:
        *_, quoted, start = key.split("/")
        starts = self._starts.setdefault(name := unquote(quoted), set())
        (starts.add if alive else starts.discard)(start)
        if not starts:
            del self._starts[name]
            self._hub.part(name)
        elif alive and name != self._hub.name:
            self._hub.greet(name)
        elif alive and start != self._start:
            self._complain(f"another memory is named {name!r} too, unless that is this one's crashed predecessor")

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            _log.error("%s", complaint)
        self._complaint = complaint


@asynccontextmanager
async def carried(hub: LinkedHub, endpoints: Endpoints, *, patient: bool = False) -> AsyncIterator[Carrier]:
    """Link a hub for the length of the context. If it is `patient`, no silence makes a peer stale or lost."""
    loop = asyncio.get_running_loop()
    session = await asyncio.to_thread(_open, endpoints)
    try:
        carrier = Carrier(hub, session, (lambda: 0.0) if patient else loop.time)
        hub.patience_s = hub.patience_s or _PATIENCE_S
        task = asyncio.create_task(carrier.run())
        try:
            yield carrier
        finally:
            task.cancel()
            await asyncio.wait([task])
    finally:
        with suppress(zenoh.ZError):
            await asyncio.to_thread(session.close)


def _open(endpoints: Endpoints) -> zenoh.Session:
    try:
        return zenoh.open(zenoh.Config.from_json5(json.dumps(endpoints.zenoh_config())))
    except zenoh.ZError as error:
        cause = re.sub(r" at /\S+\.rs:\d+\.?", "", str(error))
        raise InvalidError(f"cannot listen on {', '.join(endpoints.listen)}: {cause}") from None


def _inbox(memory: str) -> str:
    return f"{_ROOT}/letters/{quote(memory, safe='')}"
