"""Webhooks: the routes that set them, and the delivery of alerts to them.

A message waits in its world's notes until its receiver has taken it. So it outlasts a restart, and arrives in order and
at least once. The headers are those of Standard Webhooks.
"""

import asyncio
import base64
import binascii
import hashlib
import hmac
import json
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any

import httpx
from fastapi import APIRouter, Path
from pydantic import ConfigDict, Field, JsonValue, field_validator

from clients.transport import is_loopback, retry_after_s
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.base import Message
from stm_server.protocol.errors import LimitError, NotFoundError, UnavailableError

_log = logging.getLogger(__name__)

_WEBHOOK = "webhook:"
_MOST_WEBHOOKS = 20
_MOST_WAITING = 1_000
_TIMEOUT_S = 10.0
_FIRST_PAUSE_S = 0.5
_LONGEST_PAUSE_S = 300.0
_PATIENCE_S = 86_400.0
"""A message that nobody has taken for this long is dropped."""

Notes = dict[str, JsonValue]


class Webhook(Message):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"url": "https://pager.invalid/alerts"}]}, use_attribute_docstrings=True
    )

    url: Annotated[str, Field(max_length=2000, pattern=r"^https?://[!-~]+$")]
    secret: Annotated[str | None, Field(min_length=16, max_length=512, pattern=r"^[!-~]+$", repr=False)] = None
    """Signs each message. One that begins with `whsec_` is Base64 from there on."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        with suppress(httpx.InvalidURL, UnicodeError):
            if (address := httpx.URL(url)).host and 0 < (address.port or 1) < 2**16:
                return url
        raise ValueError("it is not an address such as https://example.org/alerts")

    @field_validator("secret")
    @classmethod
    def _check_secret(cls, secret: str | None) -> str | None:
        try:
            _key(secret or "")
        except binascii.Error:
            raise ValueError("what follows whsec_ is not Base64") from None
        return secret

    @property
    def id(self) -> str:
        return hashlib.sha256(self.url.encode()).hexdigest()[:12]


class WebhookState(Message):
    id: str
    url: str
    waiting: int
    """Messages that it has yet to take."""
    failure: str | None
    """Why the last attempt failed, if it did."""


class WebhookStates(Message):
    items: list[WebhookState]


class _Letter(Message):
    id: str
    queued_at: float
    body: str


class Webhooks:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._couriers: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._failures: dict[tuple[str, str], str] = {}

    def of(self, world: str) -> dict[str, Webhook]:
        hooks = (Webhook.model_validate(note) for note in notes_under(_WEBHOOK, self._hub.notes(world)).values())
        return {hook.id: hook for hook in hooks}

    def state(self, world: str, hook: Webhook) -> WebhookState:
        waiting, failure = len(self._waiting(world, hook.id)), self._failures.get((world, hook.id))
        return WebhookState(id=hook.id, url=hook.url, waiting=waiting, failure=failure if waiting else None)

    def letters(self, world: str, alerts: Sequence[Mapping[str, Any]], hooks: Iterable[str] | None = None) -> Notes:
        """The notes that queue these alerts, by default for every webhook. Keep them, and then `dispatch`."""
        notes: Notes = {}
        for hook in self.of(world) if hooks is None else hooks:
            for alert in alerts:
                letter = _Letter(id=f"msg_{secrets.token_hex(12)}", queued_at=time.time(), body=json.dumps(alert))
                notes[_outbox(hook) + letter.id] = letter.model_dump()
            waiting = [*self._waiting(world, hook), *notes_under(_outbox(hook), notes)]
            if surplus := waiting[:-_MOST_WAITING]:
                _log.warning("alerts dropped", extra={"world": world, "webhook": hook, "count": len(surplus)})
                notes |= dict.fromkeys(surplus)
        return notes

    def dispatch(self, world: str) -> None:
        """See that each webhook for which something waits is being called."""
        for hook in self.of(world):
            if self._waiting(world, hook) and (
                (courier := self._couriers.get((world, hook))) is None or courier.done()
            ):
                self._couriers[world, hook] = asyncio.create_task(self._deliver_all(world, hook))

    async def add(self, world: str, hook: Webhook, open_alerts: Sequence[Mapping[str, Any]]) -> None:
        """A new one is first told of the alerts that are open. A known one is tried again at once."""
        notes: Notes = {_WEBHOOK + hook.id: hook.model_dump()}
        if hook.id not in (hooks := self.of(world)):
            if len(hooks) >= _MOST_WEBHOOKS:
                raise LimitError(f"a world has at most {_MOST_WEBHOOKS} webhooks")
            notes |= self.letters(world, open_alerts, [hook.id])
        await self._hub.call(world, calls.Keep(notes=notes))
        self._recall(world, hook.id)
        self.dispatch(world)

    async def remove(self, world: str, hook: str) -> None:
        if hook not in self.of(world):
            raise NotFoundError(f"unknown webhook {hook!r}; GET /webhooks lists them")
        await self._hub.call(world, calls.Keep(notes=dict.fromkeys([_WEBHOOK + hook, *self._waiting(world, hook)])))
        self._recall(world, hook)

    async def close(self) -> None:
        for courier in self._couriers.values():
            courier.cancel()
        await asyncio.gather(*self._couriers.values(), return_exceptions=True)

    def _recall(self, world: str, hook: str) -> None:
        self._failures.pop((world, hook), None)
        if courier := self._couriers.pop((world, hook), None):
            courier.cancel()

    def _waiting(self, world: str, hook: str) -> Notes:
        return notes_under(_outbox(hook), self._hub.notes(world))

    async def _deliver_all(self, world: str, hook_id: str) -> None:
        facts, pause_s = {"world": world, "webhook": hook_id}, _FIRST_PAUSE_S
        with suppress(NotFoundError):  # The world has been deleted.
            while (hook := self.of(world).get(hook_id)) and (waiting := self._waiting(world, hook_id)):
                name, note = next(iter(waiting.items()))
                try:
                    if time.time() - (letter := _Letter.model_validate(note)).queued_at < _PATIENCE_S:
                        await _send(hook, letter)
                    else:
                        _log.warning("alerts dropped", extra=facts | {"count": 1})
                    await self._hub.call(world, calls.Keep(notes={name: None}))
                except (_UndeliveredError, UnavailableError) as error:
                    if pause_s == _FIRST_PAUSE_S:
                        _log.warning("webhook failing", extra=facts | {"cause": str(error)})
                    self._failures[world, hook_id] = str(error)
                    await asyncio.sleep(min(max(pause_s, getattr(error, "retry_after_s", 0)), _LONGEST_PAUSE_S))
                    pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                else:
                    self._failures.pop((world, hook_id), None)
                    pause_s = _FIRST_PAUSE_S


class _UndeliveredError(Exception):
    def __init__(self, cause: str, retry_after_s: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after_s = retry_after_s


async def _send(hook: Webhook, letter: _Letter) -> None:
    """It follows no redirect and reads no reply's body. No error repeats the address, which may hold a secret."""
    headers = {"content-type": "application/json", "webhook-id": letter.id, "webhook-timestamp": f"{time.time():.0f}"}
    if hook.secret:
        signed = f"{letter.id}.{headers['webhook-timestamp']}.{letter.body}".encode()
        headers["webhook-signature"] = (
            f"v1,{base64.b64encode(hmac.digest(_key(hook.secret), signed, 'sha256')).decode()}"
        )
    url = httpx.URL(hook.url)
    options: Any = {"verify": url.scheme == "https", "trust_env": not is_loopback(url)}
    try:
        async with (
            asyncio.timeout(_TIMEOUT_S),
            await asyncio.to_thread(httpx.AsyncClient, timeout=None, **options) as client,
            client.stream("POST", url, content=letter.body, headers=headers) as reply,
        ):
            if not reply.is_success:
                raise _UndeliveredError(f"it answered {reply.status_code}", retry_after_s(reply))
    except (httpx.HTTPError, OSError, ValueError) as error:
        raise _UndeliveredError(f"it cannot be reached ({type(error).__name__})") from None


def _key(secret: str) -> bytes:
    return base64.b64decode(secret[6:], validate=True) if secret.startswith("whsec_") else secret.encode()


def _outbox(hook: str) -> str:
    return f"outbox:{hook}:"


def notes_under(prefix: str, notes: Mapping[str, JsonValue]) -> Notes:
    return {name: note for name, note in notes.items() if name.startswith(prefix)}


def routes(webhooks: Webhooks, open_alerts: Callable[[str], Sequence[Mapping[str, Any]]]) -> APIRouter:
    router = APIRouter()

    @router.post("/webhooks")
    async def add_webhook(world: World, hook: Webhook) -> WebhookState:
        """Have every alert posted to an address. The same address again only replaces its secret."""
        await webhooks.add(world, hook, open_alerts(world))
        return webhooks.state(world, hook)

    @router.get("/webhooks")
    async def list_webhooks(world: World) -> WebhookStates:
        """List the webhooks, and how their deliveries stand."""
        return WebhookStates(items=[webhooks.state(world, hook) for hook in webhooks.of(world).values()])

    @router.delete("/webhooks/{id}", status_code=204)
    async def remove_webhook(world: World, id: Annotated[str, Path(max_length=64, examples=["0123456789ab"])]) -> None:
        """Delete a webhook, with the messages that wait for it."""
        await webhooks.remove(world, id)

    return router
