"""A recorded road, sent row by row through an MQTT broker and a feed, as badly as a real one might send it."""

import asyncio
import csv
import json
import random
from collections import Counter, defaultdict
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from adhocsim.running.records import Record
from adhocsim.running.runner import run_on
from adhocsim.scenario.plan import Plan
from adhocsim.web.app import create_app
from benchmarks.feeding.broker import Broker
from benchmarks.feeding.inside import transport_to
from clients.feeds.feed import Feed
from clients.feeds.sources import open_source
from clients.feeds.spool import Spool
from clients.transport import MemoryTransport
from sim_core.formats.read_options import ReadOptions
from stm_server.hub import Hub
from stm_server.protocol import calls

LATE, REPEATED = 0.05, 0.10
"""The shares of rows that come one to three intervals late, and that come again up to three intervals later."""
LEADS_S = (300, 900, 1800)
_SCORED_S = range(6 * 3600, 21 * 3600)


class Agency:
    """Stands in for the real world's transport. The clock passes through it, and the readings take the long way."""

    def __init__(self, plan: Plan, file: Path, hub: Hub, broker: Broker, kills_s: Collection[float], seed: int) -> None:
        self.tally = Counter[str]()
        self._hub, self._broker, self._kills_s, self._step_s = hub, broker, kills_s, plan.interval
        self._link = {detector.id: detector.link for detector in plan.network.detectors}
        self._origin, self._random = plan.configure.origin, random.Random(seed)
        self._due: defaultdict[float, list[dict[str, str]]] = defaultdict(list)
        self._on_their_way: list[dict[str, str]] = []
        with file.open() as table:
            for row in filter(lambda row: self._start_s(row) < plan.end, csv.DictReader(table)):
                late = self._random.randint(1, 3) * (self._random.random() < LATE)
                again = [late + self._random.randint(0, 3)] * (self._random.random() < REPEATED)
                for delay in (late, *again):
                    self._due[min(self._start_s(row) + (1 + delay) * self._step_s, plan.end)].append(row)
                self.tally.update(rows=1, late=bool(late), repeated=len(again))

    async def send(self, call: calls.Call[Any], key: str | None = None) -> Any:
        if not isinstance(call, calls.Measure):
            return await self._hub.call("default", call, key)
        now = self._hub.world("default").now
        rows = self._due.pop(now, [])
        self._random.shuffle(rows)
        if now in self._kills_s:
            # Half the rows are acknowledged, and the forecast is issued without whatever the kill has held up.
            rows, self._due[now + self._step_s][:0] = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        await self._broker.publish((f"i15/{row['detector']}", _as_json(row)) for row in rows)
        self._on_their_way += rows
        if now in self._kills_s:
            self.tally.update(kills=1)
            return await self._broker.kill_and_restart()
        async with asyncio.timeout(60):
            while not all(map(self._has_arrived, self._on_their_way)):
                await asyncio.sleep(0.005)
        return self._on_their_way.clear()

    def _start_s(self, row: dict[str, str]) -> float:
        return (datetime.fromisoformat(row["time"]) - self._origin).total_seconds()

    def _has_arrived(self, row: dict[str, str]) -> bool:
        """With the count that it was sent with, so that none is lost or counted twice."""
        variable, start_s = self._hub.world("default").peek(f"flow:{self._link[row['detector']]}"), self._start_s(row)
        posted = variable.measured.posted.values() if variable.measured else ()
        stored = [(each.end - each.start, each.count) for each in posted if each.start == start_s]
        return stored == ([(self._step_s, float(row["count"]))] if row["count"] else [])


def _as_json(row: dict[str, str]) -> str:
    return json.dumps(
        {name: text if name in ("time", "detector") else json.loads(text or "null") for name, text in row.items()}
    )


async def through_mqtt(
    plan: Plan, file: Path, kills_s: Collection[float], seed: int = 0
) -> tuple[Record, Counter[str]]:
    """The feed is given no option. Everything but the readings' way is as in a backtest."""
    hub = Hub()
    async with Broker() as broker:
        source = open_source(f"mqtt://127.0.0.1:{broker.port}/i15/#", ReadOptions())
        with Spool(None) as spool:
            await hub.call("default", plan.configure)
            async with asyncio.TaskGroup() as tasks:
                feed = tasks.create_task(Feed(source, spool, transport_to(create_app(hub)), ReadOptions()).run())
                await broker.await_subscription()
                agency = Agency(plan, file, hub, broker, kills_s, seed)
                record = await run_on(
                    plan, lambda name: agency if name == "runner" else MemoryTransport(hub.call), threaded=False
                )
                feed.cancel()
    return record, agency.tally


def errors(record: Record, links: Collection[str]) -> list[float]:
    """Mean absolute errors by day: of flow at 5, 15 and 30 minutes, then of speed. NaN if a forecast is missing."""
    said = {(row.variable, row.start, row.end - row.issued_at): row.value for row in record.forecasts}
    truths = {
        quantity: [
            (variable, start_s, value)
            for variable in (f"{quantity}:{link}" for link in links)
            for start_s, value in record.truth(variable).items()
            if int(start_s) % 86400 in _SCORED_S and record.plan.start + max(LEADS_S) <= start_s < record.plan.end
            if not np.isnan(value)
        ]
        for quantity in ("flow", "speed")
    }
    return [
        float(
            np.mean([abs(said.get((variable, start_s, lead_s), np.nan) - value) for variable, start_s, value in rows])
        )
        for rows in truths.values()
        for lead_s in LEADS_S
    ]
