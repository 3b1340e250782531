"""Days on end with the journal on. Run `python -m benchmarks.soak [--days 7]`.

The influx comes and goes every day. Server and clients share one process, and what each holds is weighed apart.
"""

import argparse
import asyncio
import gc
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from clients.feeds.real_world import RealWorld
from clients.transport import MemoryTransport
from stm_server.hub import Hub
from stm_server.journal import Journal


class Day(NamedTuple):
    server_mb: float
    clients_mb: float
    step_ms: float
    """Processor time for one measurement and all that follows from it."""
    store_mb: float
    rollbacks: int


def _weigh_mb(root: object) -> float:
    seen, todo, total = set(), [root], 0
    while todo:
        item = todo.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item)
            todo += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return total / 1e6


async def soak(days: int, day_s: int, folder: Path, overrides: Mapping[str, Any]) -> AsyncIterator[Day]:
    """The store keeps one day."""
    rush = [
        {"time": (d + 0.3) * day_s, "until": (d + 0.5) * day_s, "link": "eb0", "flow_vph": 500} for d in range(days)
    ]
    plan = make_plan(load_scenario("influx", {"events": rush, **overrides}))
    with Journal(folder, day_s) as journal:
        hub = Hub(journal)
        transport = MemoryTransport(hub.call)
        await transport.send(plan.configure)
        real_world = RealWorld(plan.reality(), transport, threaded=False)
        async with Fleet(plan.document, lambda _: transport, threaded=False) as fleet:
            await fleet.update(0)
            for day in range(1, days + 1):
                started, steps = time.process_time(), 0
                while real_world.now < day * day_s:
                    await real_world.tick()
                    await settle(transport)
                    steps += 1
                step_ms, world = 1000 * (time.process_time() - started) / steps, hub.world("default")
                clients = _weigh_mb([process._trajectory for process, _ in fleet._present.values()])
                rollbacks = world.rollbacks[-1].id if world.rollbacks else 0
                yield Day(_weigh_mb(world), clients, step_ms, journal.size_bytes / 1e6, rollbacks)


async def _main(days: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        seen = []
        async for day in soak(days, 86400, Path(folder), {"replications": 2, "real_world.interval": 60}):
            seen.append(day)
            print(f"day {len(seen)}:", ", ".join(f"{name} {x:.1f}" for name, x in day._asdict().items()), flush=True)
    if days > 2:
        ratios = (
            f"{name} {last / second:.2f}"
            for name, last, second in zip(Day._fields[:4], seen[-1], seen[1], strict=False)
        )
        print(f"day {days} over day 2:", ", ".join(ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    asyncio.run(_main(parser.parse_args().days))
