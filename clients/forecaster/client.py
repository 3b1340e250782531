"""The forecaster: a process that learns from history and from the archive, and publishes outlooks."""

import asyncio
import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from clients.forecaster.calendar import DAY_S
from clients.forecaster.cores import on_one_core
from clients.forecaster.features import CARRIED
from clients.forecaster.history import QUANTITIES, Floats, History
from clients.forecaster.outlooks import SEEN_STEPS, Issuer, Outlooks
from clients.forecaster.predictor import Predictor
from clients.forecaster.screening import screened
from clients.leases import keeping_lease
from clients.process import POLL_S
from clients.traffic.document import await_document
from clients.transport import Transport, backoff, insist
from sim_core.errors import InputError
from sim_core.network import Network
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_CELLS, MAX_EXTENSION, MAX_STEPS, SERIAL_LEAP
from stm_server.protocol.errors import NotFoundError, ReconfiguredError, RolledBackError, StmError, UnavailableError
from stm_server.protocol.replies import Past, WorldState

_log = logging.getLogger(__name__)

NAME = "forecaster"
_MOST_LEADS = 48
_NIGHT_S = 3 * 3600
"""When it learns, by the local clock."""
_FILED_S = 3600
"""How often the latest readings are added to its own record. A server without an archive keeps them for longer."""


class Forecaster:
    """`await run()` until cancelled. It learns when it starts and every night."""

    name = NAME
    _world: WorldState
    _network: Network
    _given: History
    _lived: History
    """The history that it was given, and what has been measured since."""

    def __init__(self, transport: Transport, *, threaded: bool = True) -> None:
        self._transport = transport
        self._threaded = threaded
        self._joined = False
        self._epoch = self._serial = self._digest = 0
        self._basis: object = None
        """All of the settings that learning depends on."""
        self._model: tuple[History, Predictor] | None = None
        self._issuer = Issuer()
        self._now = self._learn_at = self._filed_to = -math.inf

    async def join(self) -> None:
        transport = self._transport
        self._digest = (await insist(transport, calls.GetDigest(), also=(NotFoundError,))).digest
        self._network = (await await_document(transport)).network
        packed = (await insist(transport, calls.GetDocument(part="history"))).document
        self._world = world = await insist(transport, calls.GetWorld())
        basis = packed, self._network, world.interval, world.horizon
        if basis != self._basis or world.now < self._now:
            self._given = self._lived = _history_for(packed, self._network, world.interval)
            self._basis, self._model, self._issuer = basis, None, Issuer()
            self._learn_at = self._filed_to = -math.inf
        joined = await insist(transport, calls.Join(name=self.name))
        self._epoch, self._serial = joined.epoch, max(joined.serial + SERIAL_LEAP, self._serial)
        self._now, self._joined = world.now, True

    async def run(self) -> None:
        pauses = backoff()
        while True:
            try:
                if not self._joined:
                    await self.join()
                await self._keep_learning()
                await self._wait(await self._publish())
                pauses = backoff()
            except (NotFoundError, ReconfiguredError, RolledBackError):
                self._joined = False
            except UnavailableError:
                await asyncio.sleep(next(pauses))

    async def leave(self) -> None:
        """Withdraw the outlooks, once `run` is cancelled. The priors then serve."""
        with suppress(StmError, TimeoutError):
            async with asyncio.timeout(1):
                await self._transport.send(calls.Leave(process=self.name))

    async def _wait(self, revision: int) -> None:
        """Until the next interval, or the next change of the measurements."""
        until = (self._now // self._world.interval + 1) * self._world.interval
        timeout = min(POLL_S, self._world.lease / 2)
        wait = calls.Wait(**self._me, until=until, digest=self._digest, revision=revision, timeout=timeout)
        self._now = (await self._transport.send(wait)).now

    @property
    def _me(self) -> dict[str, Any]:
        return {"process": self.name, "epoch": self._epoch}

    async def _readings(self, end_s: float, step_s: float, steps: int) -> tuple[Floats, Past]:
        """[interval, station, quantity] up to that time."""
        names = [f"{quantity}:{link}" for link in self._given.links for quantity in QUANTITIES]
        past = await self._transport.send(
            calls.GetPast.model_construct(variables=names, start=end_s - steps * step_s, step=step_s, steps=steps)
        )
        table = np.array([past.values.get(name, [None] * steps) for name in names], float).reshape(len(names), steps)
        if end_s > past.now - _FILED_S:
            table[np.isin(names, past.distrusted)] = np.nan
        return table.T.reshape(steps, -1, len(QUANTITIES)), past

    def _most_steps(self) -> int:
        return max(min(MAX_STEPS, MAX_CELLS // max(len(QUANTITIES) * len(self._given.links), 1)), 1)

    async def _file(self, history: History, start_s: float) -> tuple[History, bool]:
        """Add what has been measured from that time on. Also says whether the server has an archive."""
        step_s, archived = history.interval_s, False
        numbers = range(math.floor(start_s / step_s), math.floor(self._now / step_s))
        for first in numbers[:: self._most_steps()]:
            steps = min(self._most_steps(), numbers.stop - first)
            readings, past = await self._readings((first + steps) * step_s, step_s, steps)
            if past.values:
                history = history.with_readings(
                    history.calendar.clocks_s(np.arange(first, first + steps, dtype=float) * step_s), readings
                )
            archived = past.archived
        return history, archived

    async def _keep_learning(self) -> None:
        if self._now < min(self._learn_at, self._filed_to + _FILED_S):
            return
        recent_s = max(2 * _FILED_S, 2 * self._given.interval_s)
        (self._lived, archived), self._filed_to = await self._file(self._lived, self._now - recent_s), self._now
        if self._now < self._learn_at:
            return
        if archived:  # It also knows what came late, what was taken back, and what happened before this process began.
            self._lived, _ = await self._file(self._given, self._now - self._given.room_days * DAY_S)
        leads = min(math.ceil(self._world.horizon / self._given.interval_s) + 1, _MOST_LEADS)
        work = _learn, self._lived, self._network, leads
        self._model = (
            await keeping_lease(self._transport, self._me, self._world.lease, *work)
            if self._threaded
            else _learn(*work[1:])
        )
        clock_s = self._given.calendar.clock_s(self._now)
        # The next night that is at least half a day away.
        self._learn_at = self._now + DAY_S / 2 + (_NIGHT_S - clock_s - DAY_S / 2) % DAY_S
        if self._model and (caveat := self._model[0].caveat([int(clock_s // DAY_S)])):
            _log.warning(caveat)

    async def _publish(self) -> int:
        """Returns the revision of the measurements that the outlooks follow from."""
        interval, step_s = self._world.interval, self._given.interval_s
        # Readings come at the world's interval where they can, so an outlook need not wait for a longer one to end.
        parts = round(step_s / interval) if step_s % interval == 0 else 1
        parts = parts if parts * (SEEN_STEPS + CARRIED) <= self._most_steps() else 1
        fine_s, steps = step_s / parts, parts * (SEEN_STEPS + CARRIED) if self._model else 1
        end_s = self._now // fine_s * fine_s
        readings, past = await self._readings(end_s, fine_s, steps)
        lag = _lag(readings, parts * CARRIED)
        start_s = end_s - lag * fine_s
        count = min(
            math.ceil((self._world.frontier(past.now) + 2 * MAX_EXTENSION * interval - start_s) / step_s), MAX_STEPS
        )
        outlooks = Outlooks({}, {}, {})
        if self._model:
            seen = readings[len(readings) - lag - parts * SEEN_STEPS : len(readings) - lag]
            with on_one_core():
                outlooks = self._issuer.issue(*self._model, _means(seen, parts), start_s, count)
        self._serial += 1
        span: Any = {
            "serial": self._serial,
            "start": start_s,
            "step": step_s,
            "steps": count,
            "revision": past.revision,
        }
        await self._transport.send(calls.PublishOutlooks.model_construct(**self._me, **span, **outlooks._asdict()))
        if past.now // fine_s > self._now // fine_s:
            self._now = past.now
            return await self._publish()
        return past.revision


def _history_for(packed: Any, network: Network, interval_s: float) -> History:
    try:
        history = History.unpack(packed)
    except ValueError:
        raise InputError("the world has no history for a forecaster. Set it up with `adhocsim real-world`") from None
    known = [i for i, link in enumerate(history.links) if link in network.link]
    history = replace(history, links=tuple(history.links[i] for i in known), values=history.values[:, :, known])
    return history.no_finer_than(interval_s)


def _learn(history: History, network: Network, leads: int) -> tuple[History, Predictor] | None:
    history, _ = screened(history, network)
    if not history.is_enough():
        return None
    with on_one_core():
        return history, Predictor(history, network, leads)


def _lag(readings: Floats, most: int) -> int:
    """How many of the last intervals are yet to be reported by most of the stations that do report."""
    reports = (~np.isnan(readings[::-1][: most + 1])).sum(axis=(1, 2))
    return int(np.argmax(2 * reports > reports.max()))


def _means(readings: Floats, parts: int) -> Floats:
    grouped = readings.reshape(-1, parts, *readings.shape[1:])
    number = (~np.isnan(grouped)).sum(axis=1)
    return np.where(2 * number >= parts, np.nansum(grouped, axis=1) / np.maximum(number, 1), np.nan)
