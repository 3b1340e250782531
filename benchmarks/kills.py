"""`kill -9` the server again and again during `influx`: `python -m benchmarks.kills`.

After each kill, a copy of the store is checked against every reply that any client has had. The live server
would not do for that, since the clients might already have repaired a loss.
"""

import argparse
import asyncio
import logging
import math
import random
import shutil
import sys
import time
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from adhocsim.running.connections import over_http
from adhocsim.running.records import Record
from adhocsim.running.runner import run_on, run_plan, settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import Plan, make_plan
from benchmarks.serving.servers import Server
from clients.transport import Transport
from stm_server.journal import Journal
from stm_server.journal.archive import Selection
from stm_server.protocol import calls, replies
from stm_server.protocol.calls import Call, Reply
from stm_server.protocol.errors import RolledBackError, UnavailableError

TOLERANCE = 0.07
THEORY_VPH = 100 + 400 * 0.95**10
_LEEWAY_S = 60
"""How far the clock may run past the time of a kill, so that the run cannot end before the kills do."""


class Result(NamedTuple):
    acknowledged: int
    lost: list[str]
    back_s: list[float]
    """From each kill until every client had called the new server and the world had settled."""
    forecast_vph: float


@dataclass
class _Witness:
    """All that the server has told anyone."""

    acknowledged: int = 0
    now: float = 0.0
    serials: dict[str, int] = field(default_factory=dict)
    epochs: dict[str, int] = field(default_factory=dict)
    rollbacks: dict[int, replies.Rollback] = field(default_factory=dict)
    reports: list[calls.Report] = field(default_factory=list)
    last_called: dict[str, float] = field(default_factory=dict)
    may_reach: float = 0.0

    def note(self, call: Call[Any], reply: Any) -> None:
        self.acknowledged += call.mutates
        if isinstance(call, calls.SeriesCall):
            self.serials[call.process] = call.serial
        if isinstance(call, calls.Measure):
            self.reports += call.items
        if isinstance(reply, replies.Clock):
            self.now = max(self.now, reply.now)
        told = reply.items if isinstance(reply, replies.Rollbacks) else getattr(reply, "rollbacks", ())
        self.rollbacks |= {rollback.id: rollback for rollback in told}

    def missing_from(self, journal: Journal) -> list[str]:
        world = journal.worlds["default"].world
        serials = {name: process.serial for name, process in world.processes.items()}
        epochs = {name: process.epoch for name, process in world.processes.items()}
        kept = {rollback.id: rollback for rollback in world.rollbacks}
        archived = {row[:5] for page in journal.measurements(Selection("default", None, 0, math.inf)) for row in page}
        stored = archived & {(m.variable, m.start, m.end, m.value, m.count) for m in world.measurements.values()}
        return [
            *([f"the clock at {self.now}"] if world.now < self.now else []),
            *(f"call {n} of {name}" for name, n in self.serials.items() if serials.get(name, -1) < n),
            *(f"epoch {n} of {name}" for name, n in self.epochs.items() if epochs.get(name, -1) < n),
            *(f"rollback {n}" for n, rollback in self.rollbacks.items() if kept.get(n) != rollback),
            *(str(r) for r in self.reports if (r.variable, r.start, r.end, r.value, r.count) not in stored),
        ]


@dataclass
class _Witnessed:
    transport: Transport
    name: str
    witness: _Witness

    async def send(self, call: Call[Reply], key: str | None = None) -> Reply:
        while isinstance(call, calls.SetClock) and (call.now or 0) > self.witness.may_reach:
            await asyncio.sleep(0.005)
        self.witness.last_called[self.name] = time.monotonic()
        try:
            reply = await self.transport.send(call, key)
        except UnavailableError:
            self.witness.last_called[self.name] = -math.inf
            raise
        except RolledBackError as notice:
            self.witness.epochs[self.name] = notice.epoch
            raise
        self.witness.note(call, reply)
        return reply


async def _kill(
    server: Server, folder: Path, witness: _Witness, plan: Plan, observer: Transport
) -> tuple[float, list[str]]:
    began = time.monotonic()
    server.kill()
    await asyncio.sleep(0.05)  # Replies that were on their way count as acknowledged.
    told, dead = deepcopy(witness), time.monotonic()
    with TemporaryDirectory() as copy:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        await asyncio.to_thread(server.start)
        while any(witness.last_called[name] < dead for name in plan.document.clients):
            await asyncio.sleep(0.01)
        await settle(observer)
        seconds = time.monotonic() - began
        with Journal(Path(copy)) as journal:
            return seconds, told.missing_from(journal)


async def survive(plan: Plan, kills: int) -> Result:
    draw, witness = random.Random(plan.scenario.seed), _Witness()
    # A fifth of the kills fall among the cascades that follow the influx.
    spans = [(1040, 1200) if number % 5 == 0 else (_LEEWAY_S, plan.end - 2 * _LEEWAY_S) for number in range(kills)]
    back_s, lost = [], []
    with TemporaryDirectory() as folder, Server("--data", folder) as server:
        async with over_http(server.url) as connect, asyncio.TaskGroup() as group:
            run = group.create_task(run_on(plan, lambda name: _Witnessed(connect(name), name, witness)))
            observer = connect("killer")
            for moment in sorted(draw.uniform(*span) for span in spans):
                witness.may_reach = moment + _LEEWAY_S
                while witness.now < moment:
                    await asyncio.sleep(0.002)
                await asyncio.sleep(draw.uniform(0, 0.03))
                seconds, missing = await _kill(server, Path(folder), witness, plan, observer)
                back_s.append(seconds)
                lost += missing
            witness.may_reach = math.inf
    return Result(witness.acknowledged, lost, back_s, final_vph(run.result()))


def final_vph(record: Record) -> float:
    return fmean(
        row.value for row in record.forecasts if (row.issued_at, row.variable) == (record.plan.end, "flow:eb10")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50, help="in each run")
    parser.add_argument("--seeds", type=int, default=5, help="the scenario's tolerance is for the mean of five")
    arguments = parser.parse_args()
    logging.getLogger("clients").setLevel(logging.ERROR)
    failures, finals_vph = [], []
    for seed in range(arguments.seeds):
        plan = make_plan(load_scenario("influx", {"seed": seed}))
        result, unharmed_vph = asyncio.run(survive(plan, arguments.kills)), final_vph(asyncio.run(run_plan(plan)))
        print(
            f"seed {seed}: {len(result.back_s)} kills, {result.acknowledged:,} calls acknowledged, "
            f"{len(result.lost)} lost; back in {median(result.back_s):.1f} s, at worst {max(result.back_s):.1f} s; "
            f"eb10 ends at {result.forecast_vph:.1f} veh/h, and at {unharmed_vph:.1f} if never killed",
            flush=True,
        )
        finals_vph.append(result.forecast_vph)
        failures += result.lost[:20]
        if max(result.back_s) > 5:
            failures.append(f"seed {seed} was slow to come back")
        if abs(result.forecast_vph / unharmed_vph - 1) > TOLERANCE:
            failures.append(f"the kills changed the forecast of seed {seed}")
    error = fmean(finals_vph) / THEORY_VPH - 1
    print(f"mean final forecast: {fmean(finals_vph):.1f} veh/h, {error:+.1%} from theory's {THEORY_VPH:.1f}")
    if failures or abs(error) > TOLERANCE:
        sys.exit("\n".join(["FAILED", *failures]))


if __name__ == "__main__":
    main()
