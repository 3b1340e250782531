"""Where the wall clock bears on a world: its origin, its own clock, leases and deadlines."""

import asyncio
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from stm_server.hosting.host import Host
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.settings import Settings


def with_origin(call: calls.Configure, world: World, unix_s: float) -> calls.Configure:
    """A world that begins to follow the wall clock without an origin goes on from its present time."""
    origin = call.origin if "origin" in call.model_fields_set else world.settings.origin
    if (call.clock if "clock" in call.model_fields_set else world.settings.clock) != "wall":
        return call
    try:
        origin = origin or datetime.fromtimestamp(unix_s - world.now, UTC)
        origin.timestamp()
    except (ValueError, OverflowError, OSError):
        raise InvalidError("origin: time 0 is too far from today for this world to follow the wall clock") from None
    return call.model_copy(update={"origin": origin})


def check_jump(call: calls.SetClock, settings: Settings, unix_s: float) -> None:
    """The clock never goes back, and the archive expires by it. So a stray Unix time would do lasting harm."""
    if settings.clock == "wall" and settings.origin and call.now is not None and not call.force:
        wall_s = unix_s - settings.origin.timestamp()
        if call.now > wall_s + settings.horizon:
            raise InvalidError(
                f"now: this world follows the wall clock, which says {wall_s:.0f}, in seconds since its origin. "
                'To jump ahead of it all the same, add "force": true'
            )


def overdue(host: Host, unix_s: float) -> Iterator[calls.Call[Any]]:
    """The calls that the passing of wall-clock time makes necessary."""
    world, settings, moment = host.world, host.world.settings, asyncio.get_running_loop().time()
    host.heard = {name: moment if name in host.polling else host.heard.get(name, moment) for name in world.processes}
    host.awaited_since = {
        name: host.awaited_since.get(name, moment) for name in world.processes if host.is_awaited(name)
    }
    for name in list(host.heard):
        if name not in world.processes:
            continue
        if moment - host.heard[name] > settings.lease:
            yield calls.Leave(process=name)
        elif moment - host.awaited_since.get(name, moment) > settings.settle_deadline:
            yield calls.Release(process=name)
    if settings.clock == "wall" and settings.origin:
        now = (unix_s - settings.origin.timestamp()) // 1
        if now > world.now:
            yield calls.SetClock(now=now)
