"""Watches each world for troubles, and announces its alerts as events and to its webhooks.

The open ones are kept in their world's notes, so a restart repeats none and forgets none.
"""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi import APIRouter, FastAPI

from adhocsim.web.jams import JamBoard
from adhocsim.web.networks import Networks
from adhocsim.web.troubles import Alert, Troubles
from adhocsim.web.webhooks import Notes, Webhooks, notes_under
from stm_server.http.freshness import freshness
from stm_server.http.routes import World
from stm_server.http.times import shown_clock, with_iso
from stm_server.hub import Hub
from stm_server.memory.world import World as Memory
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message
from stm_server.protocol.errors import NotFoundError, UnavailableError

_log = logging.getLogger(__name__)

_ALERT = "alert:"
_SETTLE_S = 3.0
_REST_S = 1.0
_LONGEST_REST_S = 60.0
_REST_PER_WORK = 20
"""A large world is looked at less often."""


class Alerts(Message):
    items: list[Alert]


class Watch:
    """Looks at each world after it has changed, once its cascade is over."""

    def __init__(self, hub: Hub, networks: Networks, board: JamBoard, webhooks: Webhooks) -> None:
        self._hub, self._networks, self._board, self._webhooks = hub, networks, board, webhooks
        self._changed: set[str] = set()
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._troubles: dict[str, Troubles] = {}

    def open(self, world: str) -> list[Alert]:
        return [Alert.model_validate(note) for note in notes_under(_ALERT, self._hub.notes(world)).values()]

    def messages(self, world: str, alerts: Sequence[Alert] | None = None) -> list[dict[str, Any]]:
        """As events and webhooks carry them. By default, the open ones."""
        bodies = (alert.model_dump_json().encode() for alert in (self.open(world) if alerts is None else alerts))
        clock = shown_clock(self._hub.world(world))
        return [json.loads(with_iso(body, clock) if clock else body) for body in bodies]

    @asynccontextmanager
    async def running(self, _: FastAPI) -> AsyncIterator[None]:
        self._hub.listeners.append(self._hear)
        for world in self._hub.worlds:
            self._webhooks.dispatch(world)
            self._look_soon(world)
        try:
            yield
        finally:
            self._hub.listeners.remove(self._hear)
            for watcher in (watchers := list(self._watchers.values())):
                watcher.cancel()
            await asyncio.gather(*watchers, self._webhooks.close(), return_exceptions=True)

    async def review(self, world: str) -> None:
        """Announce what has changed since the last review."""
        jams = (await self._board.jams(world)).items if await self._networks.of(world) else []
        troubles, known = self._troubles.setdefault(world, Troubles(world)), self.open(world)
        now, (data, _, summary) = self._hub.world(world).now, freshness(self._hub.world(world))
        news = troubles.of_feed(now, known, data, summary)
        news += await troubles.of_jams(now, known, jams, partial(self._board.hindsight, world))
        if news:
            notes: Notes = {
                _ALERT + alert.id: alert.model_dump(mode="json") if alert.state in ("raised", "updated") else None
                for alert in news
            }
            messages = self.messages(world, news)
            await self._hub.call(
                world, calls.Keep(notes=notes | self._webhooks.letters(world, messages), alerts=messages)
            )
            self._webhooks.dispatch(world)

    def _hear(self, world: Memory, event: replies.Event) -> None:
        if event.kind != "alert":
            self._look_soon(world.name)

    def _look_soon(self, world: str) -> None:
        self._changed.add(world)
        if world not in self._watchers:
            self._watchers[world] = asyncio.create_task(self._keep_up(world))

    async def _keep_up(self, world: str) -> None:
        try:
            await asyncio.sleep(_REST_S)
            while world in self._changed:
                await self._hub.call(world, calls.GetWorld(settle=_SETTLE_S))
                self._changed.discard(world)
                began = time.process_time()
                try:
                    await self.review(world)
                except UnavailableError:
                    self._changed.add(world)
                await asyncio.sleep(min(_REST_S + _REST_PER_WORK * (time.process_time() - began), _LONGEST_REST_S))
        except NotFoundError:
            self._troubles.pop(world, None)
        except Exception:
            _log.exception("cannot review the alerts", extra={"world": world})
        finally:
            del self._watchers[world]


def routes(watch: Watch) -> APIRouter:
    router = APIRouter(lifespan=watch.running)

    @router.get("/alerts")
    async def get_alerts(world: World) -> Alerts:
        """List the open alerts, each as it was last announced."""
        return Alerts(items=watch.open(world))

    return router
