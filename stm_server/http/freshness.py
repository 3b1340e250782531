"""How old a world's data are, and what has been wrong with its feed. The faults are kept until the server stops."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from stm_server.forecasting import Forecasts
from stm_server.forecasting.pulse import SILENT_S
from stm_server.hub import Hub
from stm_server.memory.world import World
from stm_server.protocol.feeds import Feed, FeedFault, RecentFault
from stm_server.protocol.replies import Event
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

_RECENT_S = 3600.0
_RETRIED_S = 90.0
_LOGGED_EVERY_S = 60.0
"""Wall-clock seconds between two lines about one kind of fault."""
_BLANK = Settings()


def present(world: World) -> float:
    """A world that follows the wall clock is a moment behind it, and far behind until its first tick."""
    origin = world.settings.origin if world.settings.clock == "wall" else None
    return max(world.now, time.time() - origin.timestamp()) if origin else world.now


def is_configured(world: World) -> bool:
    """Only the default world exists before anyone has made it."""
    return world.name != "default" or bool(world.now or world.processes) or world.settings != _BLANK


def freshness(world: World) -> tuple[Literal["waiting", "fresh", "stale"], float | None, str]:
    """The state of the data, the end of the newest reading, and a sentence."""
    forecasts, settings = world.forecasting, world.settings
    assert isinstance(forecasts, Forecasts)
    pulse = forecasts.pulse
    if pulse.newest is None:
        if forecasts.sensors and pulse.is_overdue(world.now, max(SILENT_S, 3 * settings.interval), forecasts.started):
            return "stale", None, f"No reading has arrived in {_duration(world.now - (forecasts.started or 0))}."
        return "waiting", None, "No reading has arrived yet."
    age = f"The newest reading is {_duration(world.now - pulse.newest)} old"
    if pulse.is_overdue(world.now, settings.interval, forecasts.started):
        return "stale", pulse.newest, f"No new data for {_duration(world.now - pulse.heard[-1])}. {age}."
    if world.now - pulse.newest > settings.max_lateness + pulse.period:
        return "stale", pulse.newest, f"{age}, which is too late for the simulators."
    return "fresh", pulse.newest, f"{age}."


def _duration(seconds: float) -> str:
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"))
    return next((f"{seconds / size:.0f} {name}" for size, name in units if seconds >= 2 * size), f"{seconds:.0f} s")


@dataclass
class _Record:
    world: World
    stale: bool = False
    recent: dict[str, RecentFault] = field(default_factory=dict)
    totals: Counter[str] = field(default_factory=Counter)
    logged_at: dict[str, float] = field(default_factory=dict)


class FeedWatch:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._records: dict[str, _Record] = {}
        hub.listeners.append(self._hear)

    def status(self, world: World) -> Feed:
        state, newest, summary = freshness(world)
        return Feed(
            state=state,
            newest=newest,
            age=None if newest is None else world.now - newest,
            summary=summary,
            faults=[fault for fault in reversed(self._record(world).recent.values()) if _is_recent(fault, world)],
            now=present(world),
            configured=is_configured(world),
            digest=world.digest,
            revision=world.revision,
        )

    def totals(self, world: World) -> Counter[str]:
        """Of faults, by kind."""
        return self._record(world).totals

    def note(self, world: World, faults: Iterable[FeedFault]) -> None:
        record = self._record(world)
        for fault in faults:
            before = record.recent.pop(fault.kind, None)
            count = min(fault.count + (before.count if before and _is_recent(before, world) else 0), 2**53)
            record.recent[fault.kind] = RecentFault(
                kind=fault.kind, detail=fault.detail, count=count, at=present(world)
            )
            record.totals[fault.kind] += fault.count
            if time.monotonic() - record.logged_at.get(fault.kind, -math.inf) > _LOGGED_EVERY_S:
                record.logged_at[fault.kind] = time.monotonic()
                _log.warning("a feed has a fault", extra={"world": world.name, "data": dict(fault) | {"count": count}})

    def _record(self, world: World) -> _Record:
        if world.name not in self._records or self._records[world.name].world is not world:
            alive = self._hub.worlds
            self._records = {name: kept for name, kept in self._records.items() if kept.world is alive.get(name)}
            self._records[world.name] = _Record(world)
        return self._records[world.name]

    def _hear(self, world: World, event: Event) -> None:
        if event.kind in ("clock", "measurement"):
            record, (state, newest, summary) = self._record(world), freshness(world)
            if record.stale != (state == "stale"):
                record.stale = not record.stale
                data = {"age": None if newest is None else world.now - newest, "summary": summary}
                message = "the data are stale" if record.stale else "the data are fresh again"
                _log.warning(message, extra={"world": world.name, "data": data})


def _is_recent(fault: RecentFault, world: World) -> bool:
    """A source that is down is named at every try. So it is back once that has stopped, and readings have come."""
    assert isinstance(world.forecasting, Forecasts)
    is_back = fault.kind == "source" and any(at >= fault.at for at in world.forecasting.pulse.heard)
    return fault.at > world.now - (_RETRIED_S if is_back else _RECENT_S)
