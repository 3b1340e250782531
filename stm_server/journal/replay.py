"""Carries out the journal's calls again, to the same end whatever has become of the memory's rules since.

A call's outcome says whether it was refused, and whom it rolled back. Given that, nothing is judged a second time.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stm_server.hosted import HostedWorld, Order
from stm_server.journal.store import StoreError
from stm_server.memory.cascade import roll_back
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.base import Message
from stm_server.protocol.errors import RolledBackError, StmError
from stm_server.protocol.replies import Rollback

_log = logging.getLogger(__name__)


class Outcome(Message):
    refused: bool = False
    decisions: list[Rollback | str] = []
    """In order, the rollbacks, and the names of the processes that were damped."""


class Entry(NamedTuple):
    number: int
    order: Order[Any]
    outcome: Outcome | None
    """Format 1 kept none. Later ones lack it only for calls that were under way when the server died."""


def replay(
    hosted: HostedWorld, entries: Sequence[Entry], apply: Callable[[HostedWorld, Order[Any], int], object]
) -> None:
    world, held_until = hosted.world, _epochs_held(entries)
    for entry in entries:
        if entry.outcome is None:
            world.spared = frozenset(
                name for name, own in world.processes.items() if held_until.get((name, own.epoch), 0) >= entry.number
            )
            _catch_up(world, entry.order.call)
        elif entry.outcome.refused:
            continue
        world.dictated = entry.outcome.decisions if entry.outcome else None
        facts = {"world": world.name, "route": entry.order.call.route}
        try:
            apply(hosted, entry.order, entry.number)
        except Exception as error:
            if entry.outcome:
                raise StoreError(
                    f"this release cannot repeat a call that world {world.name!r} had accepted ({facts['route']}: "
                    f"{error}). Start the release that wrote the store and stop it with Ctrl-C, then start this one"
                ) from None
            if isinstance(error, RolledBackError) and isinstance(entry.order.call, calls.Write | calls.WriteSeries):
                _log.warning(
                    "a stale write is left out, though the store does not say that it was refused", extra=facts
                )
            elif not isinstance(error, StmError):
                # The server may have outlived this failure the first time, so it must not keep the store from opening.
                _log.exception("a replayed call failed", extra=facts)
        finally:
            world.dictated, world.spared = None, frozenset()


def _epochs_held(entries: Sequence[Entry]) -> dict[tuple[str, int], int]:
    """For a process and an epoch, the last call known to have been accepted under it.

    A client that is refused takes up its new epoch. So a call was accepted if the next one has the same epoch.
    """
    held, last = {}, dict[str, tuple[int, calls.SeriesCall[Any]]]()
    for number, (call, *_), _ in entries:
        if isinstance(call, calls.SeriesCall):
            earlier, before = last.get(call.process, (0, call))
            if call.epoch == before.epoch and call.serial > before.serial:
                held[call.process, call.epoch] = earlier
            if call.epoch >= before.epoch:
                last[call.process] = number, call
    return held


def _catch_up(world: World, call: calls.Call[Any]) -> None:
    """A series under the next epoch proves a rollback that today's rules would not have made."""
    if not isinstance(call, calls.SeriesCall) or not (process := world.processes.get(call.process)):
        return
    if call.epoch > process.epoch and call.serial > process.serial:
        _log.warning("a rollback is inferred from a later epoch", extra={"world": world.name, "client": call.process})
        number = world.rollbacks[-1].id + 1 if world.rollbacks else 1
        unknown: Any = {"variable": "", "parent": None, "was": None, "became": None, "tolerance": 0}
        process.epoch = call.epoch - 1
        roll_back(
            world,
            Rollback(
                id=number,
                at=world.now,
                process=call.process,
                time=call.start,
                cause="peer",
                rule="threshold",
                **unknown,
            ),
        )
