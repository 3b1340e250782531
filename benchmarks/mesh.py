"""Linked memories beside one server: `python -m benchmarks.mesh [PART ...]`. `benchmarks.outages` has their faults."""

import argparse
import asyncio
import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from statistics import fmean, linear_regression, median, quantiles
from tempfile import TemporaryDirectory
from typing import Any

from pydantic_core import to_json

from adhocsim.running.mesh import Mesh, free_endpoint, on_mesh
from adhocsim.running.records import Record
from adhocsim.running.runner import run_on, run_plan
from adhocsim.scenario.loading import build_scenario, load_scenario
from adhocsim.scenario.plan import make_plan
from adhocsim.scenario.regions import CENTRE, Regions
from benchmarks.serving.light import Line
from benchmarks.serving.servers import Server
from stm_server.protocol.errors import RolledBackError

LAYOUTS: dict[str, tuple[Any, dict[str, Any]]] = {
    "one server": ("memory", {}),
    "two regions and a centre": ("mesh", {"regions": {"west": ["x5"], "east": ["x6"]}}),
    "no server": ("mesh", {}),
}
_STORIES = {
    "influx": (1500, "flow:eb5", ["flow:eb5", "flow:eb10"]),
    "incident": (1020, "intake:eb5", ["queue:eb4", "flow:eb5", "flow:eb9"]),
}
"""For how long each is run, the variable that carries its cascade over the border, and the forecasts to compare."""
_STEPS = 30


def first_crossing(record: Record, variable: str) -> tuple[str, float, int]:
    """The sensor at the root of the first cascade over the border, when that was, and how many it rolled back there."""
    by_id = {rollback.id: rollback for rollback in record.rollbacks}
    crossed = [rollback for rollback in record.rollbacks if rollback.variable == variable and rollback.parent]
    if not crossed:
        return "nothing", 0.0, 0
    root = first = crossed[0]
    while root.parent:
        root = by_id[root.parent]
    return root.variable, first.at, len({rollback.process for rollback in crossed if rollback.at == first.at})


async def cascades(options: argparse.Namespace) -> None:
    """The same scenario and seeds on each layout: the first cascade over the border, and the last forecast"""
    for scenario, (duration, border, compared) in _STORIES.items():
        levels: dict[str, list[list[float]]] = {}
        for layout, (transport, keys) in LAYOUTS.items():
            crossings, causes, began = [], Counter[str](), time.process_time()
            for seed in range(1, options.seeds + 1):
                plan = make_plan(load_scenario(scenario, keys | {"seed": seed, "duration": duration}))
                record = await run_plan(plan, transport)
                crossings.append("{} at {:g} s to {} clients".format(*first_crossing(record, border)))
                causes.update(rollback.cause for rollback in record.rollbacks)
                levels.setdefault(layout, []).append([record.levels(name)[duration] for name in compared])
            print(f"  {scenario}, {layout}: {dict(causes)} rollbacks in {time.process_time() - began:.0f} processor s")
            print(f"    {'; '.join(crossings)}")
            for name, own, usual in zip(
                compared, *(zip(*levels[key], strict=True) for key in (layout, "one server")), strict=True
            ):
                worst = max(abs(a / b - 1) for a, b in zip(own, usual, strict=True) if b)
                print(
                    f"    {name} {fmean(own):.1f}: {fmean(own) / fmean(usual) - 1:+.1%}, in the worst seed {worst:.1%}",
                    flush=True,
                )


@contextmanager
def _servers(count: int) -> Iterator[list[Server]]:
    """With stores. If there are two, they are linked."""
    endpoint = free_endpoint()
    with ExitStack() as stack:
        links = [("--listen", endpoint), ("--peer", endpoint)] if count == 2 else [()]
        yield [stack.enter_context(Server("--data", stack.enter_context(TemporaryDirectory()), *own)) for own in links]


async def _lines(servers: Sequence[Server]) -> list[Line]:
    """Two, so that one server has the same callers as two."""
    lines = [await Line.to(server.url) for server in (servers[0], servers[-1])]
    for line in lines:
        await line.call("PUT ", lease=3600)
        while len(servers) > 1 and [peer["state"] for peer in (await line.call("GET /peers"))["items"]] != ["linked"]:
            await asyncio.sleep(0.05)
    return lines


def _series(process: str, serial: int, epoch: int = 0, **fields: object) -> bytes:
    span = {"start": 0, "step": 60, "steps": _STEPS}
    return to_json({"process": process, "epoch": epoch, "serial": serial, **span, **fields})


def _reading(names: Sequence[str]) -> dict[str, Any]:
    return {name: {"variable": name, "default": 300} for name in names}


async def border(options: argparse.Namespace) -> None:
    """From a write of ten border variables to the notice of its reader, over HTTP with stores"""
    names, medians = [f"flow:{i}" for i in range(10)], []
    for count in (1, 2):
        with _servers(count) as servers:
            writer, reader = await _lines(servers)
            await writer.call("POST /processes", name="writer")
            await reader.call("POST /processes", name="reader")
            seconds = []
            for turn in range(200):
                await reader.send("POST /series/reads", _series("reader", turn + 1, turn, inputs=_reading(names)))
                body = _series("writer", turn + 1, values={name: [1000 + 500 * (turn % 2)] * _STEPS for name in names})
                notice = asyncio.create_task(reader.call("GET /notices", process="reader", epoch=turn, timeout=30))
                await asyncio.sleep(0.01)
                began, written = time.perf_counter(), asyncio.create_task(writer.send("POST /series/writes", body))
                with suppress(RolledBackError):
                    await notice
                    raise RuntimeError("the reader was not rolled back")
                seconds.append(time.perf_counter() - began)
                await written
        medians.append((1e3 * median(seconds), 1e3 * quantiles(seconds, n=20)[-1]))
        print(f"  {count} server{'s' * (count - 1)}: median {medians[-1][0]:.1f} ms, p95 {medians[-1][1]:.1f} ms")
    print("  the border adds {:.1f} ms, and {:.1f} ms at p95".format(*(b - a for a, b in zip(*medians, strict=True))))


async def throughput(options: argparse.Namespace) -> None:
    """Estimates a second from two halves of 20 writers of 200 variables. A tenth is read, and 1% by the other half"""
    halves = [{f"{side}-{w}": [f"flow:{side}-{w}-{i}" for i in range(200)] for w in range(20)} for side in "ab"]
    rounds = range(1, 41)
    bodies = [
        [
            _series(writer, serial, values={name: [round(random.uniform(280, 320), 2)] * _STEPS for name in names})
            for serial in rounds
            for writer, names in half.items()
        ]
        for half in halves
    ]
    estimates, rates = sum(map(len, bodies)) * 200 * _STEPS, []

    async def publish(line: Line, own: list[bytes]) -> None:
        for body in own:
            await line.send("POST /series/writes", body)

    for count in (1, 2):
        with _servers(count) as servers:
            lines = await _lines(servers)
            for side, (line, half, other) in enumerate(zip(lines, halves, halves[::-1], strict=True)):
                for name in (*half, f"reader-{side}"):
                    await line.call("POST /processes", name=name)
                read = [name for names in half.values() for name in names[:20]]
                read += [name for names in list(other.values())[:4] for name in names[-10:]]
                await line.send("POST /series/reads", _series(f"reader-{side}", 1, inputs=_reading(read)))
            cpu_s = [-server.metric("process_cpu_seconds_total") for server in servers]
            began = time.perf_counter()
            await asyncio.gather(*map(publish, lines, bodies))
            seconds = time.perf_counter() - began
            busiest_s = max(
                before + server.metric("process_cpu_seconds_total")
                for before, server in zip(cpu_s, servers, strict=True)
            )
            crossed = await lines[0].call("GET /values", variable=halves[1]["b-0"][-1], time=0)
            assert crossed["source"] == "composite"
        rates.append((estimates / seconds, estimates / busiest_s))
        print("  on {}: {:,.0f}; {:,.0f} per processor second of the busiest".format(count, *rates[-1]))
    print("  ratio {:.2f}; by processor time {:.2f}".format(*(b / a for a, b in zip(*rates, strict=True))))


async def traffic(options: argparse.Namespace) -> None:
    """Bytes of letters into each region of a grid in an interval, once it is running, before Zenoh compresses them"""
    points = []
    for side, across in ((8, 2), (16, 4), (24, 4)):
        width = side // across
        blocks = {
            f"{i}-{j}": [f"{i * width + x + 1}_{j * width + y + 1}" for x in range(width) for y in range(width)]
            for i in range(across)
            for j in range(across)
        }
        keys = {"network": {"generator": "mesh", "size": side}, "regions": blocks, "engine": "queue", "replications": 2}
        keys |= {"fleet": [{"nodes": nodes} for nodes in blocks.values()], "horizon": 600, "duration": 360}
        plan = make_plan(build_scenario(keys | {"real_world": {"interval": 60}}, {}, "grid", None))  # type: ignore[arg-type]
        regions, counted = Regions(plan), list[dict[str, int]]()
        async with on_mesh(plan) as connect:
            mesh = connect("runner")
            assert isinstance(mesh, Mesh)

            def count(_: float, mesh: Mesh = mesh, counted: list[dict[str, int]] = counted) -> None:
                counted.append({name: carrier.bytes_in for name, carrier in mesh.carriers.items()})

            await run_on(plan, connect, count, threaded=False)
        borders = Counter[str]()
        for link in plan.network.links:
            ends = {regions.of_node[link.source], regions.of_node[link.target]}
            borders.update(ends if len(ends) == 2 else ())
        rate = {name: (counted[-1][name] - counted[0][name]) / (len(counted) - 1) for name in counted[0]}
        print(f"  {across**2} regions, {len(plan.network.links)} links: the centre takes {rate[CENTRE] / 1e3:,.0f} kB")
        for links in sorted(set(borders.values())):
            own = [name for name in blocks if borders[name] == links]
            each, start = fmean(rate[name] for name in own), fmean(counted[0][name] for name in own)
            print(
                f"    {links} border links: {each / 1e3:.1f} kB, after {start / 1e3:.0f} kB to start",
                flush=True,
            )
        points += [(borders[name], rate[name]) for name in blocks]
    fit = linear_regression(*zip(*points, strict=True))
    print(f"  over all regions: {fit.intercept:.0f} B + {fit.slope:.0f} B for each border link")


def main() -> None:
    parts = {part.__name__: part for part in (border, throughput, traffic, cascades)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", type=int, default=5, help="for the cascades")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in options.parts or parts:
        print(parts[name].__doc__, flush=True)
        asyncio.run(parts[name](options))


if __name__ == "__main__":
    main()
