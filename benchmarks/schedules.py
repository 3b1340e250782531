"""Seeded schedules of an unreliable network. Run `python -m benchmarks.schedules [--count 1000]`.

Real clients and real hubs run in virtual time: on one server, on a ring of three regions and a centre, and on a ring of
clients with no server. Calls, replies and letters are lost, repeated and overtaken. Clients and memories are cut off
and crash. Then the network heals, and at rest the world must be consistent.
"""

import argparse
import asyncio
import gc
import logging
import os
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from unittest import mock

from adhocsim.scenario.loading import build_scenario
from adhocsim.scenario.plan import Plan, make_plan
from adhocsim.scenario.regions import CENTRE, Regions
from benchmarks.faults import checks
from benchmarks.faults.network import Faults, Ring, Site, Unreliable, VirtualLoop, now_s
from clients.process import LogicalProcess
from clients.transport import MemoryTransport, insist
from stm_server import hub as hub_module
from stm_server.protocol import calls

NETWORKS = {"corridor": 3, "mesh": 2}
"""Both are two-way, and the mesh is a grid with turns, so influence goes round in cycles."""
LAYOUTS = ("server", "regions", "serverless")
_TICKS = 8
_LEASE_S = 8.0
_CALM_S = 10.0
"""Longer than a lease, a stray call, or the time to find that a letter was lost."""
_PATIENCE_S = 120


@cache
def _plan(network: str, horizon: int, cancellation: str) -> Plan:
    keys = {
        "network": {"generator": network, "size": NETWORKS[network]},
        "fleet": [{"clients": 5, "areas": 3, "overlap": 0}],
        "regions": 3,
        "engine": "queue",
        "replications": 2,
        "horizon": horizon,
        "threshold": 120,
        "relative_threshold": 0,
        "window": 0,
        "cancellation": cancellation,
    }
    return make_plan(build_scenario(keys, {}, network, None))  # type: ignore[arg-type]


class _Schedule:
    def __init__(self, network: str, layout: str, seed: int, tally: Counter[str]) -> None:
        # The longer horizon is extended three intervals at a time.
        plan = _plan(network, 1800 if seed % 10 == 1 else 300, "eager" if seed % 4 == 3 else "settled")
        self._plan, self._layout = plan.with_document(seed=seed), layout
        self._configure = plan.configure.model_copy(update={"lease": _LEASE_S, "document": None, "watch": []})
        self._faults = faults = Faults(seed, tally)
        self._dice, self._tally = faults.dice, tally
        clients = plan.document.clients
        if layout == "regions":
            regions = Regions(plan)
            self._homes, self._fed, others = regions.of_client, regions.names, [CENTRE]
        else:
            self._homes = {name: name if layout == "serverless" else "first" for name in clients}
            self._fed, others = ["first"], []
        self._ring = ring = None if layout == "server" else Ring(faults)
        names = dict.fromkeys([*self._fed, *self._homes.values(), *others])
        self._sites = {name: Site(name, ring, centre=name == CENTRE) for name in names}
        if ring:
            ring.sites = list(self._sites.values())
        self._links = {name: Unreliable(self._sites[self._homes[name]], faults) for name in clients}
        self._sensors = {name: Unreliable(self._sites[name], faults) for name in (*self._fed, *others)}
        self._alive: dict[str, tuple[LogicalProcess, asyncio.Task[None]]] = {}
        self._posted: Counter[str] = Counter()
        self._healed_at = 0.0
        self._restarts: list[asyncio.Task[None]] = []

    async def play(self) -> list[str]:
        for site in self._sites.values():
            await site.start(self._configure)
        for name in self._homes:
            await self._start(name)
        for tick in range(1, _TICKS + 1):
            await asyncio.sleep(self._dice.uniform(0, 3))
            await asyncio.gather(*(insist(self._sensors[name], calls.SetClock(now=40 * tick)) for name in self._fed))
            if self._dice.random() < 0.6:
                await self._measure(40 * tick)
            await self._strike_client()
            if self._ring:
                self._strike_ring(self._ring)
        self._faults.rate = 0.0
        await asyncio.gather(*self._restarts)
        for name in self._homes:  # A memory with no server is gone for good if its client is.
            if not self._sites[self._homes[name]].hub:
                await self._start(name)
        await asyncio.sleep(self._healed_at - now_s())
        return ["the cascade never ended"] * (not await self._rest()) + self._problems()

    async def _start(self, name: str) -> None:
        link, document = self._links[name], self._plan.document
        if self._layout == "serverless" and not link.site.hub:
            await link.site.start(self._configure)
        transport = MemoryTransport(link.site.hub.call) if self._layout == "serverless" else link
        process = LogicalProcess(name, document.model(name, document.clients[name]), transport, threaded=False)
        self._alive[name] = process, asyncio.create_task(process.run())

    async def _measure(self, now: float) -> None:
        dice, place = self._dice, self._dice.choice(list(self._sensors))
        variable = f"flow:{dice.choice(self._plan.network.entries).link}"
        report = calls.Report(variable=variable, value=dice.uniform(0, 1500), start=now + dice.uniform(-100, 100))
        [number] = (await insist(self._sensors[place], calls.Measure(items=[report]))).ids
        if dice.random() < 0.2:
            await insist(self._sensors[place], calls.Retract(id=number))
        else:
            self._posted[place] += 1

    async def _strike_client(self) -> None:
        victim, fate = self._dice.choice(list(self._homes)), self._dice.random()
        if fate < 0.25 and self._layout != "serverless":
            self._links[victim].cut_off_until = self._outage(12)
            self._tally["partitions"] += 1
        elif 0.25 <= fate < 0.5 and victim in self._alive:
            self._alive.pop(victim)[1].cancel()
            if self._layout == "serverless":
                self._sites[victim].crash(stored=False)
            self._tally["crashes"] += 1
        if victim not in self._alive and self._dice.random() < 0.6:
            await self._start(victim)

    def _strike_ring(self, ring: Ring) -> None:
        """One cut leaves the other way round. Two divide the ring, at times for longer than the lease."""
        if self._dice.random() < 0.3:
            until = self._outage(25)
            for place in self._dice.sample(range(len(ring.sites)), self._dice.choice((1, 2))):
                ring.cut_until[place] = until
            self._tally["cuts of the ring"] += 1
        site = self._sites[self._dice.choice(list(self._sensors))]
        if self._dice.random() < 0.2 and site.hub:
            site.crash(stored=True)
            self._restarts.append(asyncio.create_task(self._restart(site, self._outage(6))))
            self._tally["crashes of memories"] += 1

    async def _restart(self, site: Site, moment: float) -> None:
        await asyncio.sleep(moment - now_s())
        await site.start(self._configure)

    def _outage(self, longest_s: float) -> float:
        until = now_s() + self._dice.uniform(1, longest_s)
        self._healed_at = max(self._healed_at, until)
        return until

    async def _rest(self) -> bool:
        worlds = [site.hub.world("default") for site in self._sites.values()]
        for _ in range(int(_PATIENCE_S / _CALM_S)):
            seen = [world.last_event for world in worlds]
            await asyncio.sleep(_CALM_S)
            if seen == [world.last_event for world in worlds] and all(world.at_rest for world in worlds):
                return True
        return False

    def _problems(self) -> list[str]:
        worlds = {name: site.hub.world("default") for name, site in self._sites.items()}
        problems = [f"{name} failed: {task.exception()!r}" for name, (_, task) in self._alive.items() if task.done()]
        for name, world in worlds.items():
            own = {client: process for client, (process, _) in self._alive.items() if self._homes[client] == name}
            problems += [*self._sites[name].failures, *checks.within(world, own)]
            if (stored := sum(not m.memory for m in world.measurements.values())) != self._posted[name]:
                problems.append(f"{self._posted[name]} measurements were stored as {stored}")
            self._tally["rollbacks"] += len(world.rollbacks)
            self._tally["rollbacks across memories"] += sum(bool(rollback.origin) for rollback in world.rollbacks)
            self._tally["damped at rest"] += sum(map(world.is_stuck, world.damped))
        return problems + list(checks.between(worlds, CENTRE) if self._ring else ())


def run_schedule(network: str, layout: str, seed: int, tally: Counter[str]) -> list[str]:
    """What is wrong at the end of one schedule. `tally` counts what happened in it."""

    async def play() -> list[str]:
        return await _Schedule(network, layout, seed, tally).play()

    random.seed(seed)  # For the jitter of the clients' backoff.
    with asyncio.Runner(loop_factory=VirtualLoop) as runner, mock.patch.object(hub_module, "_TICK_S", 1.0):
        return runner.run(play())


def _run_numbered(number: int) -> tuple[str, Counter[str]]:
    logging.disable(logging.WARNING)
    gc.set_threshold(50_000, 20, 100)
    kinds, tally = list(product(NETWORKS, LAYOUTS)), Counter[str]()
    (network, layout), seed = kinds[number % len(kinds)], number // len(kinds)
    problems = run_schedule(network, layout, seed, tally)
    tally.update(failed=bool(problems), **{layout: 1})
    return f"{network}, {layout}, seed {seed}: {problems[0]}, and {len(problems) - 1} more" if problems else "", tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="schedules, taking the networks and layouts in turn")
    parser.add_argument("--first", type=int, default=0, help="the number of the first")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    options, tally = parser.parse_args(), Counter[str]()
    with ProcessPoolExecutor(options.jobs) as pool:
        for failure, own in pool.map(_run_numbered, range(options.first, options.first + options.count)):
            tally.update(own)
            if failure:
                print(failure, flush=True)
    print(f"{options.count} schedules: {dict(tally)}")
    raise SystemExit(bool(tally["failed"]))


if __name__ == "__main__":
    main()
