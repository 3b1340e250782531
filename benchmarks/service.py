"""The server over HTTP with the journal on, beside its peers: `python -m benchmarks.service [PART]...`.

Processor time is the server's own, from its /metrics, and so needs Linux.
"""

import argparse
import asyncio
import random
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from pydantic_core import to_json

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks.serving.light import INTERVAL_S, Line, Probe
from benchmarks.serving.servers import ADHOCSIM, ECHO, Server

_CPU = "process_cpu_seconds_total"
_STEPS = 30
_PROBE = "bystander"
"""Notices go out in the order of the names, and this one comes before the clients'."""


@contextmanager
def _server(journal: bool = True) -> Iterator[Server]:
    with TemporaryDirectory() as folder, Server(*(("--data", folder) if journal else ())) as server:
        yield server


def _spread(seconds: Sequence[float]) -> str:
    return (
        f"median {1e3 * median(seconds):7.1f} ms, p95 {1e3 * quantiles(seconds, n=20, method='inclusive')[-1]:7.1f} ms"
    )


async def _timed(line: Line, route: str, bodies: Sequence[bytes]) -> list[float]:
    seconds = []
    for body in bodies:
        began = time.perf_counter()
        await line.send(route, body)
        seconds.append(time.perf_counter() - began)
    return seconds


async def cascade(scale: float) -> None:
    """From a reading to the first notice and to a settled forecast, with 20 `adhocsim client` processes"""
    rounds = max(round(60 * scale), 4)
    for journal in (True, False):
        with _server(journal) as server:
            notices, settled, rollbacks = await _cascades(server, rounds)
        print(f"  journal {'on ' if journal else 'off'}  first notice  {_spread(notices)}")
        print(f"               settled       {_spread(settled)}, {rollbacks / rounds:.0f} rollbacks each")
    with Server(command=ECHO) as echo:
        print(f"  bare FastAPI round trip    {_spread(await _timed(await Line.to(echo.url), 'POST ', [b'{}'] * 200))}")


async def _cascades(server: Server, rounds: int) -> tuple[list[float], list[float], int]:
    plan, line = make_plan(load_scenario("influx", {})), await Line.to(server.url)
    await line.send("PUT ", plan.configure.model_dump_json(exclude_unset=True).encode())
    with ExitStack() as stack:
        for name in plan.document.clients:
            stack.callback(
                stack.enter_context(subprocess.Popen([*ADHOCSIM, "client", server.url, "--name", name])).kill
            )
        while len((await line.call("GET /processes"))["items"]) < len(plan.document.clients):
            await asyncio.sleep(0.5)
        probe = Probe(await Line.to(server.url), _PROBE, "flow:eb0")
        await probe.join()
        stack.callback(asyncio.create_task(probe.run()).cancel)
        notices, settled = [], []
        for number in range(rounds):
            await line.call("PUT /clock", now=number * INTERVAL_S)
            await line.settle()
            await asyncio.sleep(random.uniform(0.2, 2))  # Readings do not wait for a snapshot to finish.
            began = time.perf_counter()
            await line.call("POST /measurements", variable="flow:eb0", value=100 if number % 2 else 500)
            await line.settle()
            await line.call("GET /forecast")
            settled.append(time.perf_counter() - began)
            notices.append(probe.noticed_at - began)
        if min(notices) <= 0:
            raise RuntimeError("a reading caused no notice")
        rollbacks = (await line.call("GET /rollbacks"))["items"]
        return notices, settled, sum(rollback["process"] != _PROBE for rollback in rollbacks)


def _series(process: str, serial: int, **fields: object) -> bytes:
    return to_json({"process": process, "epoch": 0, "serial": serial, "start": 0, "step": 60, "steps": _STEPS} | fields)


def _estimates(names: Sequence[str]) -> dict[str, list[float]]:
    return {name: [round(random.uniform(280, 320), 2) for _ in range(_STEPS)] for name in names}


async def _add_reader(line: Line, process: str, names: Sequence[str]) -> None:
    await line.call("POST /processes", name=process)
    inputs = {name: {"variable": name, "default": 300} for name in names}
    await line.send("POST /series/reads", _series(process, 1, inputs=inputs))


async def throughput(scale: float) -> None:
    """Interval estimates a second, in batches of 200 variables by 30 intervals"""
    names, batches = [f"flow:{i}" for i in range(200)], max(round(1000 * scale), 20)
    bodies = [_series("writer", serial + 1, values=_estimates(names)) for serial in range(batches)]
    estimates = batches * len(names) * _STEPS
    with Server(command=ECHO) as echo:
        peer = estimates / sum(await _timed(await Line.to(echo.url), "POST ", bodies))
    print(f"  bare FastAPI, parsing only       {peer:10,.0f}")
    for journal, read in ((False, 0.0), (True, 0.0), (True, 0.1), (True, 1.0)):
        with _server(journal) as server:
            line = await Line.to(server.url)
            await line.call("PUT ", lease=3600)
            await line.call("POST /processes", name="writer")
            await _add_reader(line, "reader", names[: round(read * len(names))])
            cpu_s = server.metric(_CPU)
            rate = estimates / sum(await _timed(line, "POST /series/writes", bodies))
            cpu_rate = estimates / (server.metric(_CPU) - cpu_s)
        label = f"journal {'on, ' if journal else 'off,'} {read:4.0%} with a reader"
        print(f"  {label}  {rate:10,.0f}  ({rate / peer:.2f} of the peer; {cpu_rate:,.0f} per processor second)")


async def write_cost(scale: float) -> None:
    """One write, by the size of the world and by the readers of its variable"""
    write = {"process": "p0", "epoch": 0, "variable": "hot", "start": 0, "end": 60}
    bodies = [to_json(write | {"value": 300 + i % 7}) for i in range(100)]
    seconds: dict[tuple[int, int], list[float]] = {(1, 1): [], (1000, 1): [], (1000, 100): []}
    with ExitStack() as stack:
        lines = {world: await _populated(stack.enter_context(_server()), *world) for world in seconds}
        # The worlds take turns, so that a change in the machine's speed hits all alike.
        for _ in range(max(round(30 * scale), 2)):
            for world, line in lines.items():
                seconds[world] += await _timed(line, "POST /writes", bodies)
    for (processes, readers), times in seconds.items():
        cost = f"{1e3 * median(times):.2f} ms ({median(times) / median(seconds[1, 1]):.2f} of the first)"
        print(f"  {40 * processes:6,} variables, {readers:3} readers  {cost}")


async def _populated(server: Server, processes: int, readers: int) -> Line:
    """Each process publishes forty variables, and some read the variable `hot`."""
    line = await Line.to(server.url)
    await line.call("PUT ", lease=3600)
    for i in range(processes):
        names = [f"flow:{i}.{k}" for k in range(40)]
        await _add_reader(line, f"p{i}", [*names[:4], *["hot"] * (i < readers)])
        await line.send("POST /series/writes", _series(f"p{i}", 2, values=_estimates(names)))
    return line


async def start(scale: float) -> None:
    """Warm starts, as medians"""
    runs = max(round(9 * scale), 2)
    for label, command, sign in (
        ("python, importing typer", (sys.executable, "-c", "import typer; print('done')"), "done"),
        ("adhocsim --help", (*ADHOCSIM, "--help"), "Usage"),
        ("adhocsim serve, listening", (*ADHOCSIM, "serve", "--port", "0", "--log-level", "error"), "Listening"),
        ("adhocsim demo, first forecast", (*ADHOCSIM, "demo", "--port", "0"), "forecast for"),
    ):
        seconds = [_seconds_until(command, sign) for _ in range(runs + 1)][1:]
        print(f"  {label:30} {median(seconds):.2f} s")


def _seconds_until(command: Sequence[str], sign: str) -> float:
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        if not any(sign in line for line in process.stdout):
            raise RuntimeError(f"{command} never said {sign!r}")
        seconds = time.perf_counter() - began
        process.terminate()
        process.stdout.read()
    return seconds


def main() -> None:
    parts = {part.__name__: part for part in (cascade, throughput, write_cost, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of repeats, such as 0.1")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in arguments.parts or parts:
        print(parts[name].__doc__, flush=True)
        asyncio.run(parts[name](arguments.scale))


if __name__ == "__main__":
    main()
