"""How long other calls wait while the server does its longest work: `python -m benchmarks.stalls [PART]...`.

A bystander in another world has a write due every 10 ms, with the journal on. Each wait counts from when the write was
due, so a stall shows in all the writes that it holds up. The peer is the same bystander on the idle server.
"""

import argparse
import asyncio
import random
import sqlite3
import subprocess
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path
from statistics import quantiles
from tempfile import TemporaryDirectory

from pydantic_core import to_json

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks.serving.light import Line
from benchmarks.serving.servers import ADHOCSIM, Server
from stm_server.protocol.errors import LimitError

LIMA = Path(__file__).resolve().parents[2] / "shared/data/networks/lima.toml"
_CPU, _MEMORY = "process_cpu_seconds_total", "process_resident_memory_bytes"
_EVERY_S = 0.01

Waits = list[tuple[float, float]]
"""When each write was due, and how long it then took."""


@asynccontextmanager
async def _bystander(server: Server) -> AsyncIterator[Waits]:
    line, waits = await Line.to(server.url, "bystander"), Waits()
    await line.call("PUT ", lease=3600)
    await line.call("POST /processes", name="p")
    due, until = time.perf_counter(), float("inf")

    async def write() -> None:
        nonlocal due
        while (due := due + _EVERY_S) < until:
            await asyncio.sleep(due - time.perf_counter())
            await line.call("POST /writes", process="p", epoch=0, variable="x", value=1, start=0, end=60)
            waits.append((due, time.perf_counter() - due))

    writing = asyncio.create_task(write())
    yield waits
    until = time.perf_counter()
    await writing
    line.close()


def _report(label: str, waits: Waits, note: str = "") -> None:
    seconds = [wait for _, wait in waits]
    p99 = quantiles(seconds, n=100, method="inclusive")[-1]
    print(f"  {label:36} p99 {1e3 * p99:5.0f} ms, at worst {1e3 * max(seconds):5.0f} ms{note}", flush=True)


def _counts(variables: int, minutes: range) -> bytes:
    return to_json(
        [
            {"variable": f"count:{i}", "count": random.randrange(3, 12), "start": 60 * minute, "end": 60 * minute + 60}
            for minute in minutes
            for i in range(variables)
        ]
    )


async def backfill(server: Server, _: Path) -> None:
    """100,000 readings in one post"""
    async with _bystander(server) as waits:
        await asyncio.sleep(2)
    _report("idle", waits)
    for variables, minutes in ((50, 2000), (5000, 20)):
        line, body = await Line.to(server.url, f"of-{variables}"), _counts(variables, range(minutes))
        await line.call("PUT ")
        await line.call("PUT /clock", now=60 * minutes)
        async with _bystander(server) as waits:
            began = time.perf_counter()
            await line.send("POST /measurements", body)
        _report(f"{variables:,} sensors, {minutes:,} minutes", waits, f"; it takes {time.perf_counter() - began:.1f} s")


async def sensors(server: Server, _: Path) -> None:
    """5,000 sensors that report every minute, each forecast and scored for half an hour"""
    line = await Line.to(server.url)
    await _pass_minutes(line, 5000, range(3))
    cpu_s = server.metric(_CPU)
    async with _bystander(server) as waits:
        await _pass_minutes(line, 5000, range(3, 6))
    cost = f"; {(server.metric(_CPU) - cpu_s) / 3:.2f} processor s a minute, {server.metric(_MEMORY) / 1e6:.0f} MB"
    _report("minutes 4 to 6", waits, cost)


async def horizon(server: Server, _: Path) -> None:
    """A horizon of 86,400 s, with 1,000 variables"""
    line = await Line.to(server.url)
    await line.call("PUT ", horizon=86_400, watch=[f"count:{i}" for i in range(1000)])
    async with _bystander(server) as waits:
        await _pass_minutes(line, 1000, range(4))
        rows = len((await line.call("GET /forecast", variable="count:0"))["items"])
        try:
            whole = f"{len((await line.call('GET /forecast'))['items']):,}"
        except LimitError:
            whole = "refused"
    _report("four minutes", waits, f"; one variable's forecast has {rows:,} rows, that of all: {whole}")
    print(f"  after kill -9 it answers in {await _restart(server):.1f} s")


async def _pass_minutes(line: Line, variables: int, minutes: range) -> None:
    for minute in minutes:
        await line.call("PUT /clock", now=60 * minute + 60)
        await line.send("POST /measurements", _counts(variables, range(minute, minute + 1)))


async def lima(server: Server, folder: Path) -> None:
    """Lima, with the first forecast of its 100 clients"""
    if not LIMA.exists():
        return print("  Skipped: the public sample data is not in ../shared/data.")
    print(f"  an empty server answers {await _restart(server):.1f} s after kill -9")
    plan, line = make_plan(load_scenario(str(LIMA), {})), await Line.to(server.url)
    configure = plan.configure.model_copy(update={"lease": 3600.0})
    await line.send("PUT ", configure.model_dump_json(exclude_unset=True).encode())
    with subprocess.Popen([*ADHOCSIM, "fleet", server.url]) as fleet:
        try:
            while len((await line.call("GET /processes"))["items"]) < len(plan.document.clients):
                await asyncio.sleep(0.5)
            await line.settle()
        finally:
            fleet.kill()
    size = f"{server.metric('adhocsim_variables'):,.0f} variables, {server.metric(_MEMORY) / 1e6:.0f} MB"
    print(f"  killed as it settles, it answers in {await _restart(server):.1f} s ({size})")
    async with _bystander(server) as waits:
        began, ended = await _provoke_snapshot(await Line.to(server.url), folder)
    _report("a snapshot", [wait for wait in waits if wait[0] >= began], f"; it takes {ended - began:.1f} s")
    return print(f"  killed after that, it answers in {await _restart(server):.1f} s")


async def _provoke_snapshot(line: Line, folder: Path) -> tuple[float, float]:
    """Publish until the journal is long enough. Returns when the snapshot began, at the earliest, and ended."""
    query = "SELECT count(*) FROM snapshots JOIN worlds USING (world) WHERE part NOT BETWEEN first_part AND last_part"
    series = {"process": "filler", "epoch": 0, "start": 0, "step": 60, "steps": 30}
    values = {f"filler:{i}": [random.random() for _ in range(30)] for i in range(200)}
    serial = (await line.call("POST /processes", name="filler"))["serial"]
    with closing(sqlite3.connect(f"{(folder / 'store.sqlite').as_uri()}?mode=ro", uri=True)) as store:
        while not store.execute(query).fetchall()[0][0]:
            await line.call("POST /series/writes", **series, serial=(serial := serial + 1), values=values)
            await asyncio.sleep(0.02)
        began = time.perf_counter() - 0.5
        while store.execute(query).fetchall()[0][0]:
            await asyncio.sleep(0.05)
    return began, time.perf_counter()


async def _restart(server: Server) -> float:
    began = time.perf_counter()
    server.kill()
    server.start()
    await (await Line.to(server.url)).call("GET ")
    return time.perf_counter() - began


def main() -> None:
    parts = {part.__name__: part for part in (backfill, sensors, horizon, lima)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    names = parser.parse_args().parts
    if unknown := set(names) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in names or parts:
        print(parts[name].__doc__, flush=True)
        with TemporaryDirectory() as folder, Server("--data", folder) as server:
            asyncio.run(parts[name](server, Path(folder)))


if __name__ == "__main__":
    main()
