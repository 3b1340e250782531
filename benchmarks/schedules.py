"""Seeded schedules of an unreliable network. Run `python -m benchmarks.schedules [--count 1000]`.

Real clients and a real hub run in virtual time. Calls and replies are lost, repeated and overtaken, clients are
cut off and crash, and then the network heals. At rest the world must be consistent.
"""

import argparse
import asyncio
import logging
import random
import selectors
from collections import Counter
from contextlib import suppress
from typing import Any
from unittest import mock

from adhocsim.scenario.loading import build_scenario
from adhocsim.scenario.plan import Plan, make_plan
from clients.process import LogicalProcess
from clients.trajectory import columns
from clients.transport import insist
from stm_server import hub as hub_module
from stm_server.hub import Hub
from stm_server.memory.world import World
from stm_server.protocol import calls
from stm_server.protocol.errors import StmError, UnavailableError

FAULT_RATE = 0.2
NETWORKS = {"corridor": 4, "mesh": 3}
"""Both are two-way, and the mesh is a grid with turns, so influence goes round in cycles."""
_TICKS = 8
_PATIENCE_S = 120


class _VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to its next timer in place of sleeping."""

    def __init__(self) -> None:
        self._virtual_s = 0.0
        selector = selectors.DefaultSelector()
        super().__init__(selector)
        selector.select = self._skip  # type: ignore[method-assign, assignment]

    def _skip(self, timeout: float | None) -> list[Any]:
        self._virtual_s += timeout or 0.0
        return []

    def time(self) -> float:
        return self._virtual_s


class _Unreliable:
    def __init__(self, hub: Hub, dice: random.Random, tally: Counter[str]) -> None:
        self.fault_rate, self.cut_off_until = FAULT_RATE, 0.0
        self._hub, self._dice, self._tally = hub, dice, tally
        self._strays: set[asyncio.Task[None]] = set()

    def _happens(self, fault: str, share: float = 1.0) -> bool:
        happens = self._dice.random() < share * self.fault_rate
        self._tally[fault] += happens
        return happens

    async def _arrive_late(self, call: calls.Call[Any], key: str | None) -> None:
        await asyncio.sleep(self._dice.expovariate(1.0))
        with suppress(StmError):
            await self._hub.call("default", call, key)

    def _stray(self, call: calls.Call[Any], key: str | None) -> None:
        self._strays.add(task := asyncio.create_task(self._arrive_late(call, key)))
        task.add_done_callback(self._strays.discard)

    async def send(self, call: calls.Call[Any], key: str | None = None) -> Any:
        await asyncio.sleep(self._dice.expovariate(50))
        if asyncio.get_running_loop().time() < self.cut_off_until or self._happens("lost calls", 0.5):
            raise UnavailableError("the call was lost")
        if self._happens("duplicates"):
            self._stray(call, key)
        if self._happens("overtaken calls"):
            self._stray(call, key)
            raise UnavailableError("the call timed out")
        try:
            return await self._hub.call("default", call, key)
        finally:
            if self._happens("lost replies", 0.5) and not asyncio.current_task().cancelling():  # type: ignore[union-attr]
                raise UnavailableError("the reply was lost")


def _plan(network: str, seed: int) -> Plan:
    keys = {
        "network": {"generator": network, "size": NETWORKS[network]},
        "fleet": [{"clients": 5, "areas": 3, "overlap": 0}],
        "seed": seed,
        "engine": "queue",
        "replications": 2,
        "horizon": 1800 if seed % 10 == 1 else 300,  # The longer one is extended three intervals at a time.
        "threshold": 120,
        "relative_threshold": 0,
        "window": 0,
        "cancellation": "eager" if seed % 4 == 3 else "settled",
    }
    plan = make_plan(build_scenario(keys, {}, network, None))  # type: ignore[arg-type]
    return Plan(**vars(plan) | {"configure": plan.configure.model_copy(update={"lease": 8.0})})


async def _play(plan: Plan, dice: random.Random, tally: Counter[str]) -> list[str]:
    hub, loop = Hub(), asyncio.get_running_loop()
    await hub.call("default", plan.configure)
    timekeeper = asyncio.create_task(hub.keep_time())
    links = {name: _Unreliable(hub, dice, tally) for name in (*plan.document.clients, "sensors")}
    alive: dict[str, tuple[LogicalProcess, asyncio.Task[None]]] = {}

    def start(name: str) -> None:
        model = plan.document.model(name, plan.document.clients[name])
        process = LogicalProcess(name, model, links[name], threaded=False)
        alive[name] = process, asyncio.create_task(process.run())

    for name in plan.document.clients:
        start(name)
    posted = 0
    for tick in range(1, _TICKS + 1):
        await asyncio.sleep(dice.uniform(0, 3))
        await insist(links["sensors"], calls.SetClock(now=40 * tick))
        if dice.random() < 0.6:
            variable, start_s = f"flow:{dice.choice(plan.network.entries).link}", 40 * tick + dice.uniform(-100, 100)
            report = calls.Report(variable=variable, value=dice.uniform(0, 1500), start=start_s)
            await insist(links["sensors"], calls.Measure(items=[report]))
            posted += 1
        victim, fate = dice.choice(list(plan.document.clients)), dice.random()
        if fate < 0.25:
            links[victim].cut_off_until = loop.time() + dice.uniform(1, 12)
            tally["partitions"] += 1
        elif fate < 0.5 and victim in alive:
            alive.pop(victim)[1].cancel()
            tally["crashes"] += 1
        if victim not in alive and dice.random() < 0.6:
            start(victim)

    for link in links.values():
        link.fault_rate = 0.0
    world = hub.world("default")
    rested = await _rest(world)
    problems = [f"{name} failed: {task.exception()!r}" for name, (_, task) in alive.items() if task.done()]
    problems += _inconsistencies(world, {name: process for name, (process, _) in alive.items()})
    problems += ["the cascade never ended"] * (not rested)
    problems += [f"{posted} measurements were stored as {len(world.measurements)}"] * (
        posted != len(world.measurements)
    )
    tally["rollbacks"] += len(world.rollbacks)
    tally["damped at rest"] += sum(map(world.is_stuck, world.damped))
    timekeeper.cancel()
    return problems


async def _rest(world: World) -> bool:
    """Wait until nothing has happened for longer than any partition, lease or stray call lasts."""
    for _ in range(_PATIENCE_S // 15):
        seen = world.last_event
        await asyncio.sleep(15)
        if world.last_event == seen and world.at_rest:
            return True
    return False


def _inconsistencies(world: World, alive: dict[str, LogicalProcess]) -> list[str]:
    problems = [f"the memory has {sorted(world.processes)}, not {sorted(alive)}"] * (set(world.processes) != set(alive))
    first = world.now // 60 * 60
    for name, variable in world.variables.items():
        problems += [f"{name} still awaits {sorted(variable.awaited)}"] * bool(variable.held or variable.awaited)
        problems += [
            f"{name} has an estimate by {who}, who is gone" for who in variable.estimates.by_writer.keys() - alive
        ]
        for reader in variable.reads:
            for start, end, (was, view, default) in variable.reads[reader].overlapping(world.committed):
                now = variable.reader(view, reader, default, end)(start, end)
                if (now is None) != (was is None) or (now and abs(now.value - was) > variable.tolerance(was)):
                    problems.append(f"{reader} read {name} at {start:g} as {was}, which is now {now}")
    for name, process in alive.items():
        problems += _cancelled_estimates(world, name, process, first)
    return problems


def _cancelled_estimates(world: World, name: str, process: LogicalProcess, first: float) -> list[str]:
    """What the memory holds of a process must be what that process computes from the reads in the log."""
    trajectory, problems = process._trajectory, []
    numbers = range(int(first // 60), int(world.processes[name].ahead_to // 60))
    steps = [trajectory.steps[number] for number in numbers]
    for variable, values in columns(steps, process.model.resting)[0].items():
        line = world.peek(variable).estimates.by_writer.get(name)
        held = {start // 60: estimate[0] for start, _, estimate in line.overlapping()} if line else {}
        resting = next((value for prefix, value in process.model.resting.items() if variable.startswith(prefix)), None)
        if [held.get(number, resting) for number in numbers] != values:
            problems.append(f"{name}'s estimates of {variable} are not those of its present run")
    for key, item in trajectory.inputs.items():
        if item.is_logged:
            log = world.variables[item.variable].reads[name]
            if [read[0] for _, _, read in log.within(first, numbers.stop * 60)] != [s.inputs.get(key) for s in steps]:
                problems.append(f"{name} ran on values of {item.variable} other than those logged")
    return problems


def run_schedule(network: str, seed: int, tally: Counter[str]) -> list[str]:
    """What is wrong at the end of one schedule. `tally` counts what happened in it."""
    random.seed(seed)  # For the jitter of the clients' backoff.
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        clock = mock.Mock(monotonic=runner.get_loop().time)
        with mock.patch.object(hub_module, "time", clock):
            return runner.run(_play(_plan(network, seed), random.Random(seed), tally))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="schedules, alternating between the networks")
    logging.disable(logging.WARNING)
    tally: Counter[str] = Counter(failed=0)
    for number in range(count := parser.parse_args().count):
        network, seed = list(NETWORKS)[number % 2], number // 2
        if problems := run_schedule(network, seed, tally):
            tally["failed"] += 1
            print(f"{network}, seed {seed}: {problems[0]}, and {len(problems) - 1} more", flush=True)
    print(f"{count} schedules: {dict(tally)}")
    raise SystemExit(bool(tally["failed"]))


if __name__ == "__main__":
    main()
