"""Alerts: told once when a trouble arises, and once when it has ended or proves never to have been.

The open ones are kept in their world's notes, so a restart repeats none and forgets none.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, Literal

from fastapi import APIRouter, FastAPI
from pydantic import ConfigDict

from adhocsim.web.jams import Jam, JamBoard
from adhocsim.web.networks import Networks
from adhocsim.web.webhooks import Notes, Webhooks, notes_under
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.memory.world import World as Memory
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message
from stm_server.protocol.errors import NotFoundError, UnavailableError

_log = logging.getLogger(__name__)

_ALERT = "alert:"
_LEAST_PROBABILITY = 0.6
_LEAST_DELAY_S = 60.0
"""Both are above what keeps a jam on the list, so that one on the verge is not raised and withdrawn by turns."""
_SETTLE_S = 3.0
_REST_S = 1.0
_LONGEST_REST_S = 60.0
_REST_PER_WORK = 20
"""A large world is looked at less often."""

State = Literal["raised", "updated", "cleared", "withdrawn"]


class Alert(Message):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    """The same in each message about one trouble."""
    world: str
    about: Literal["jam", "feed"]
    state: State
    """`updated` when a forecast jam begins. `cleared` is over, and `withdrawn` never was."""
    at: float
    text: str
    jam: Jam | None = None


class Alerts(Message):
    items: list[Alert]


class Watch:
    """Looks at each world after it has changed, once its cascade is over."""

    def __init__(self, hub: Hub, networks: Networks, board: JamBoard, webhooks: Webhooks) -> None:
        self._hub, self._networks, self._board, self._webhooks = hub, networks, board, webhooks
        self._changed: set[str] = set()
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._moved: dict[str, dict[str, Jam]] = {}
        """By world and alert, its jam as it was last seen. That changes too often to be stored."""

    def open(self, world: str) -> list[Alert]:
        return [Alert.model_validate(note) for note in notes_under(_ALERT, self._hub.notes(world)).values()]

    def messages(self, world: str, alerts: Sequence[Alert] | None = None) -> list[dict[str, Any]]:
        """As events and webhooks carry them. By default, the open ones."""
        return [alert.model_dump(mode="json") for alert in (self.open(world) if alerts is None else alerts)]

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
        state, known = await self._hub.call(world, calls.GetWorld()), self.open(world)
        news = await self._of_jams(state, [alert for alert in known if alert.jam])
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
        rest_s = _REST_S
        try:
            while world in self._changed:
                await asyncio.sleep(rest_s)
                await self._hub.call(world, calls.GetWorld(settle=_SETTLE_S))
                self._changed.discard(world)
                began = time.process_time()
                try:
                    await self.review(world)
                except UnavailableError:
                    self._changed.add(world)
                rest_s = min(max(_REST_S, _REST_PER_WORK * (time.process_time() - began)), _LONGEST_REST_S)
        except NotFoundError:
            self._moved.pop(world, None)
        except Exception:
            _log.exception("cannot review the alerts", extra={"world": world})
        finally:
            del self._watchers[world]

    async def _of_jams(self, state: replies.WorldState, alerts: list[Alert]) -> list[Alert]:
        world, news = state.name, []
        jams = (await self._board.jams(world)).items if await self._networks.of(world) else []
        before, seen = self._moved.get(world, {}), dict[str, Jam]()
        for alert in alerts:
            assert alert.jam
            last = before.get(alert.id, alert.jam)
            jam = max(jams, key=last.overlap, default=None)
            if jam and jam.overlap(last):
                seen[alert.id] = jam
                if alert.jam.state == "forecast" and jam.state == "present":
                    news.append(_of_jam(state, "updated", jam, alert.id))
            elif (past := await self._board.hindsight(world, last, since=min(alert.jam.start, last.start))) == "lull":
                seen[alert.id] = last
            else:
                news.append(_of_jam(state, "cleared" if past == "over" else "withdrawn", last, alert.id))
        for jam in jams:
            matters = jam.probability >= _LEAST_PROBABILITY and jam.worst.delay_s >= _LEAST_DELAY_S
            if matters and not any(map(jam.overlap, seen.values())):
                news.append(_of_jam(state, "raised", jam, secrets.token_hex(8)))
                seen[news[-1].id] = jam
        self._moved[world] = seen
        return news


def _of_jam(world: replies.WorldState, state: State, jam: Jam, id: str) -> Alert:
    place = f"{jam.street} ({jam.whereabouts})" if jam.whereabouts else jam.street
    size = f"{jam.length_m / 1000:.1f} km, {max(round(jam.delay_s / 60), 1)} min of delay"
    if state == "cleared":
        text = f"The jam on {place} has cleared."
    elif state == "withdrawn":
        text = f"The alert of a jam on {place} is withdrawn."
    elif jam.state == "present":
        text = f"Jam on {place}: {size}."
    else:
        minutes = max(round((jam.start - world.now) / 60), 1)
        text = f"Jam expected on {place} in {minutes} min, {jam.probability:.0%} likely: {size}."
    return Alert(id=id, world=world.name, about="jam", state=state, at=world.now, text=text, jam=jam)


def routes(watch: Watch) -> APIRouter:
    router = APIRouter(lifespan=watch.running)

    @router.get("/alerts")
    async def get_alerts(world: World) -> Alerts:
        """List the open alerts, each as it was last announced."""
        return Alerts(items=watch.open(world))

    return router
