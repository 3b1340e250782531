"""Posts what a source delivers to a world, whatever becomes of the source, the server or this process meanwhile."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from pydantic import ValidationError

from clients.feeds.cadence import Cadence
from clients.feeds.decoding import Decoder
from clients.feeds.faults import Faults
from clients.feeds.lanes import Lanes, Station
from clients.feeds.screening import Screen, Stations
from clients.feeds.spool import Delivery, Spool, Stage
from clients.transport import Transport, backoff
from sim_core.errors import InputError
from sim_core.formats.detectors.datex import SiteTable
from sim_core.formats.detectors.pieces import Reading
from sim_core.formats.read_options import ReadOptions
from sim_core.network import Network
from stm_server.protocol import calls, feeds
from stm_server.protocol.errors import DeniedError, InvalidError, LimitError, NotFoundError, UnavailableError
from stm_server.protocol.feed_calls import GetClock, GetFeed, ReportFaults
from stm_server.protocol.times import WorldClock

_log = logging.getLogger(__name__)

_GLANCE_S = 5.0
"""How often an idle feed looks whether the world still has what it was sent."""
_REPORTS_A_CALL = 5000
"""Under the megabyte that a proxy commonly lets through."""
_REPEAT_S = 60.0
_PRUNE_S = 3600.0

Complain = Callable[[str], None]
"""Is told why a source has nothing to deliver."""


class Source(Protocol):
    async def run(self, spool: Spool, complain: Complain) -> None:
        """Add deliveries to the spool until cancelled, and outlast every outage."""


class _Batch(NamedTuple):
    reports: list[calls.Report]
    stages: dict[int, Stage | None]
    notes: list[str]


class Feed:
    """`await run()` until cancelled."""

    _screen: Screen
    _decoder: Decoder

    def __init__(
        self,
        source: Source,
        spool: Spool,
        transport: Transport,
        options: ReadOptions,
        *,
        site_table: Callable[[Complain], Awaitable[SiteTable]] | None = None,
        ignores_unknown: bool = False,
    ) -> None:
        self._source, self._spool, self._transport = source, spool, transport
        self._options, self._site_table, self._ignores_unknown = options, site_table, ignores_unknown
        self._digest: int | None = None
        self._faults = Faults()
        """Those that the server is yet to hear of."""
        self._said: dict[str, float] = {}
        self._stale = False
        self._pruned_at = -math.inf

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._source.run(self._spool, self.complain))
                await self._post_forever()
        except ExceptionGroup as group:
            raise first_of(group) from None

    def complain(self, cause: str) -> None:
        self._say(cause)
        self._faults.add("source", cause)
        self._spool.stirred.set()

    async def step(self) -> bool:
        """Post one batch. Returns whether there is more. Raises `UnavailableError` if that has to wait."""
        status = await self._transport.send(GetFeed())
        if not status.configured:
            raise UnavailableError("the world has no scenario yet, so readings are kept until it has one")
        if status.digest != self._digest or status.revision < self._spool.notes.get("revision", 0):
            await self._get_acquainted(status)
        self._tell_freshness(status)
        await self._report_faults()
        if deliveries := self._spool.batch():
            await self._deliver(deliveries, status)
        if not self._spool.has_new:  # Or a lane that seems overdue may be among those.
            self._screen.lanes.review(status.now, overdue := Faults())
            self._name(overdue)
        await self._report_faults()
        return self._spool.has_new

    async def _post_forever(self) -> None:
        pauses = backoff()
        while True:
            self._spool.stirred.clear()
            try:
                more, pauses = await self.step(), backoff()
            except (NotFoundError, UnavailableError) as error:
                # A report is never simply sent again: the world that answers next may be another.
                self._say(f"Waiting: {error}")
                await asyncio.sleep(next(pauses))
                continue
            if time.monotonic() > self._pruned_at + _PRUNE_S:
                self._spool.prune()
                self._pruned_at = time.monotonic()
            with suppress(TimeoutError):
                async with asyncio.timeout(_GLANCE_S):
                    await (asyncio.sleep(0) if more else self._spool.await_burst())

    async def _get_acquainted(self, status: feeds.Feed) -> None:
        """If the world has lost its readings, or they would now be read differently, they are all posted again."""
        send, notes = self._transport.send, self._spool.notes
        await send(ReportFaults(faults=[]))  # A token that may not post ends the feed here, with nothing lost.
        world, dates = await send(calls.GetWorld()), await send(GetClock())
        stations = await asyncio.to_thread(_stations, (await send(calls.GetDocument())).document)
        clock = WorldClock.of(dates)
        options = self._options.model_copy(
            update={"timezone": self._options.timezone or dates.timezone, "repeats": self._options.repeats or "last"}
        )
        links = {name: station.link for name, station in stations.placed.items()}
        basis = [clock and clock.iso(0), links, options.model_dump(mode="json", exclude_defaults=True)]
        if notes.get("basis", basis) != basis or status.revision < notes.get("revision", 0):
            _log.info("The world or the options are not what they were, so the source is read again.")
            self._spool.start_over()
            self._spool.finish({}, {"lanes": None, "totals": {}, "times": {}})
        self._spool.finish({}, {"basis": basis, "revision": status.revision})
        lanes, live = Lanes(notes.get("lanes")), world.clock == "wall"
        self._screen = Screen(stations, clock, live, frozenset(world.watch), lanes, self._ignores_unknown)
        self._decoder, self._digest = Decoder(options, clock, world.interval), status.digest

    async def _deliver(self, deliveries: dict[int, Delivery], status: feeds.Feed) -> None:
        decoder, notes, faults, asked_s = self._decoder, self._spool.notes, Faults(), time.time()
        decoder.sites = await self._site_table(self.complain) if self._site_table else None
        decoder.cadence, before = Cadence(notes.get("times")), Cadence(notes.get("times"))
        decoder.totals = {name: (time_s, value) for name, (time_s, value) in notes.get("totals", {}).items()}
        batch = await asyncio.to_thread(self._read, deliveries, status.now, asked_s, faults)
        if (interval_s := decoder.cadence.interval_s) and interval_s != before.interval_s and not before.is_sure:
            return await self._retime(interval_s)
        provisional = Stage.PROVISIONAL in batch.stages.values()
        reports = self._spool.unposted(batch.reports)
        for first in range(0, len(reports), _REPORTS_A_CALL):
            await self._post(reports[first : first + _REPORTS_A_CALL], faults, provisional=provisional)
        revision = (await self._transport.send(GetFeed())).revision if reports else status.revision
        learned = {"times": decoder.cadence.times, "totals": decoder.totals, "lanes": self._screen.lanes.saved()}
        self._spool.finish(batch.stages, learned | {"revision": max(revision, status.revision)})
        if decoder.cadence.is_sure:
            self._spool.confirm()
        for note in batch.notes:
            self._say(f"note: {note}", logging.INFO, math.inf)
        if reports:
            self._say(f"Posting. Measurements in the first batch: {len(reports)}.", logging.INFO, math.inf)
        return self._name(faults)

    def _read(self, deliveries: dict[int, Delivery], now_s: float, asked_s: float, faults: Faults) -> _Batch:
        """`now_s` was the world's time at the Unix time `asked_s`."""
        screen, batch = self._screen, _Batch([], {}, [])
        placed: list[tuple[Station, Reading]] = []
        for number, delivery in deliveries.items():
            moments_s = (delivery.arrived_s, delivery.written_s)
            arrived_s, written_s = (now_s - screen.is_live * max(asked_s - at_s, 0.0) for at_s in moments_s)
            try:
                decoded = self._decoder.decode(delivery, written_s, faults)
            except Exception as error:  # Whatever a source sends, it must not stop those after it.
                faults.add("unreadable", str(error) if isinstance(error, InputError) else f"{delivery.name}: {error!r}")
                batch.stages[number] = Stage.UNREADABLE
                continue
            reports, of_detectors = screen.reports(decoded.reports, arrived_s, faults)
            placed += screen.placed([*decoded.readings, *of_detectors], arrived_s, faults)
            batch.reports.extend(reports)
            batch.notes.extend(decoded.notes)
            is_provisional = decoded.is_inferred and not self._decoder.cadence.is_sure
            batch.stages[number] = Stage.PROVISIONAL if is_provisional else None
        batch.reports.extend(screen.lanes.add(placed, now_s)[0])
        return batch

    async def _retime(self, interval_s: float) -> None:
        """The first few readings have shown another interval, so they are taken back and read again."""
        for number in self._spool.mistimed(interval_s):
            with suppress(DeniedError, NotFoundError):
                await self._transport.send(calls.Retract(id=number))
            self._spool.note_retracted(number)
        self._spool.requeue(Stage.PROVISIONAL)
        self._spool.finish({}, {"times": self._decoder.cadence.times, "totals": {}, "lanes": None})
        self._screen.lanes = Lanes()
        _log.info("note: The feed's times show an interval of %g s.", interval_s)

    async def _post(self, reports: Sequence[calls.Report], faults: Faults, *, provisional: bool) -> None:
        """A call that is refused is halved, until only the reports at fault are left out."""
        try:
            reply = await self._transport.send(calls.Measure(items=list(reports)))
        except (DeniedError, InvalidError, LimitError) as error:
            if isinstance(error, DeniedError):
                await self._transport.send(ReportFaults(faults=[]))
            if len(reports) == 1:
                return faults.add("refused", f"The server refused a report: {error}")
            for half in (reports[: len(reports) // 2], reports[len(reports) // 2 :]):
                await self._post(half, faults, provisional=provisional)
            return None
        if len(reply.ids) == len(reports):
            self._spool.note_posted(reports, reply.ids, provisional=provisional)
        return None

    def _name(self, faults: Faults) -> None:
        for fault in faults.drain():
            self._say(fault.detail + f" ({fault.count} like it)" * (fault.count > 1), topic=fault.kind)
            self._faults.add(fault.kind, fault.detail, fault.count)

    async def _report_faults(self) -> None:
        if faults := self._faults.drain():
            try:
                await self._transport.send(ReportFaults(faults=faults))
            except UnavailableError:
                for fault in faults:
                    self._faults.add(fault.kind, fault.detail, fault.count)
                raise

    def _tell_freshness(self, status: feeds.Feed) -> None:
        if self._stale != (status.state == "stale"):
            self._stale = not self._stale
            _log.warning(status.summary if self._stale else f"The data are fresh again. {status.summary}")

    def _say(self, text: str, level: int = logging.WARNING, every_s: float = _REPEAT_S, topic: str = "") -> None:
        """A year of one fault, or of one note with other numbers in it, must not fill the disk."""
        topic = topic or re.sub(r"'.*'|\d+", "", text)[:100]
        if topic not in self._said or time.monotonic() - self._said[topic] > every_s:
            self._said[topic] = time.monotonic()
            _log.log(level, "%s", re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", text))


def first_of(error: BaseException) -> BaseException:
    """What ended a group of tasks."""
    return first_of(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _stations(document: object) -> Stations:
    try:
        return Stations(Network.model_validate(document.get("network") if isinstance(document, dict) else None))
    except ValidationError:
        return Stations(None)
