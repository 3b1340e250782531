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

from stm_server.mesh.endpoints import Endpoints
from stm_server.mesh.hub import LinkedHub
from stm_server.protocol.base import Message, Serial, WorldName
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.peers import Letter
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

_ROOT = "adhocsim/v1"
"""Under it, `memories/NAME/START` is a liveliness token, `letters/NAME` an inbox, and `settings/NAME` a queryable."""
_TICK_S = 0.5
_PATIENCE_S = 0.5
_ASK_S = 30.0
_LETTER_BYTES = 16 << 20
_INBOX_BYTES = 4 * _LETTER_BYTES
"""Beyond this, letters are dropped. Their senders find out, and send the latest states instead."""


class _Question(Message):
    world: WorldName
    unlike: Serial | None


class Offer(Message):
    settings: Settings
    digest: Serial


class Carrier:
    def __init__(self, hub: LinkedHub, session: zenoh.Session, *, patient: bool) -> None:
        self.bytes_in = 0
        self.borrowed: set[str] = set()
        """The worlds whose settings are another memory's. Like states, those are not passed on."""
        self._hub, self._session, self._patient = hub, session, patient
        self._start = secrets.token_hex(8)
        self._starts: dict[str, set[str]] = {}
        """Those that are alive, by memory. A crashed one may linger beside its successor."""
        self._inbox: deque[bytes] = deque()
        self._inbox_bytes = 0
        self._stirred = asyncio.Event()
        hub.watchers.append(self._stirred)
        self._offers: dict[str, Offer] = {}
        self._complaint: str | None = None
        loop = asyncio.get_running_loop()

        def hand_over(act: Callable[[str, bytes, bool], None]) -> "zenoh.handlers.Callback[zenoh.Sample]":
            def on_sample(sample: zenoh.Sample) -> None:
                facts = str(sample.key_expr), sample.payload.to_bytes(), sample.kind == zenoh.SampleKind.PUT
                with suppress(RuntimeError):  # The loop has ended.
                    loop.call_soon_threadsafe(act, *facts)

            return zenoh.handlers.Callback(on_sample, indirect=False)

        self._declared = [
            session.declare_subscriber(_key("letters", hub.name), hand_over(self._on_letter)),
            session.declare_queryable(_key("settings", hub.name), self._tell_settings),
            session.liveliness().declare_subscriber(f"{_ROOT}/memories/*/*", hand_over(self._on_token), history=True),
            session.liveliness().declare_token(f"{_key('memories', hub.name)}/{self._start}"),
        ]

    @property
    def memories(self) -> list[str]:
        """The others that it can reach."""
        return sorted(self._starts.keys() - {self._hub.name})

    async def ask_settings(self, memory: str, world: str, unlike: int | None) -> Offer | None:
        """None if the memory has none of its own with a document, or if their digest is `unlike`."""

        def ask() -> Offer | None:
            question = _Question(world=world, unlike=unlike).model_dump_json()
            replies = self._session.get(_key("settings", memory), payload=question, timeout=_ASK_S)
            return next((Offer.model_validate_json(r.ok.payload.to_bytes()) for r in replies if r.ok), None)

        try:
            return await asyncio.to_thread(ask)
        except ValidationError as error:
            self._complain(f"the settings of {memory!r} are refused: {_first_problem(error)}")
            return None

    def _tell_settings(self, query: zenoh.Query) -> None:
        """This runs in a thread of Zenoh's, so it looks only at what `run` has laid out."""
        with query, suppress(ValidationError, zenoh.ZError):
            question = _Question.model_validate_json(query.payload.to_bytes() if query.payload else b"")
            if (offer := self._offers.get(question.world)) and offer.digest != question.unlike:
                query.reply(query.key_expr, offer.model_dump_json())

    def _lay_out_settings(self) -> None:
        self._offers = {
            name: Offer.model_construct(settings=world.settings, digest=world.digest)
            for name, world in self._hub.worlds.items()
            if world.settings.document is not None and name not in self.borrowed
        }

    async def run(self) -> None:
        hub, loop, tick_at = self._hub, asyncio.get_running_loop(), 0.0
        while True:
            self._stirred.clear()
            try:
                for _ in range(len(self._inbox)):
                    await self._deliver(self._inbox.popleft())
                if loop.time() >= tick_at:
                    tick_at = loop.time() + _TICK_S
                    await hub.tick(self._clock())
                    self._lay_out_settings()
                for letter in hub.letters():
                    body = letter.model_dump_json(exclude_defaults=True)
                    self._session.put(_key("letters", letter.to), body, express=True)
            except Exception:
                _log.exception("cannot exchange states")
            await asyncio.sleep(0)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(tick_at):
                    await self._stirred.wait()

    async def _deliver(self, body: bytes) -> None:
        self._inbox_bytes -= len(body)
        try:
            letter = Letter.model_validate_json(body)
        except ValidationError as error:
            self._complain(f"a letter is refused: {_first_problem(error)}")
        else:
            await self._hub.deliver(letter, self._clock())

    def _clock(self) -> float:
        return 0.0 if self._patient else asyncio.get_running_loop().time()

    def _on_letter(self, _key: str, body: bytes, _put: bool) -> None:
        self.bytes_in += len(body)
        if len(body) <= _LETTER_BYTES and self._inbox_bytes + len(body) <= _INBOX_BYTES:
            self._inbox.append(body)
            self._inbox_bytes += len(body)
            self._stirred.set()

    def _on_token(self, key: str, _body: bytes, alive: bool) -> None:
        *_, quoted, start = key.split("/")
        starts = self._starts.setdefault(name := unquote(quoted), set())
        (starts.add if alive else starts.discard)(start)
        if not starts:
            del self._starts[name]
            if not self._patient:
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
    """Link a hub for the length of the context. If it is `patient`, no peer ever becomes stale or lost."""
    session = await asyncio.to_thread(_open, endpoints)
    try:
        carrier = Carrier(hub, session, patient=patient)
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


def _first_problem(error: ValidationError) -> str:
    problem = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, problem['loc']))[:200]}: {problem['msg'][:200]}".removeprefix(": ")


def _key(kind: str, memory: str) -> str:
    """Quoting leaves no character that Zenoh reads as a wildcard."""
    return f"{_ROOT}/{kind}/{quote(memory, safe='')}"
