"""What a whole city costs its fleet, beside one engine for all of it. Run `python -m benchmarks.city`.

Times are processor seconds. Lima and i210 need the public data in ../shared/data.
"""

import argparse
import asyncio
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from adhocsim.running.connections import in_memory
from adhocsim.running.jobs import backtest
from adhocsim.running.runner import run_on
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import Plan, make_plan, whole_network
from clients.feeds.realities import Script
from clients.traffic.area_model import WARM_UP_S
from sim_core.engines.base import Floats
from sim_core.estimation.fitting import geh
from sim_core.formats.export import write_csv
from stm_server.protocol import calls

DATA = Path(__file__).parents[1] / "../shared/data"
LIMA = DATA / "networks/lima.toml"
_LATER_MINUTES = 6
"""Clients extend their forecasts every third minute, so this holds two such rounds."""
_LINKS_PER_CLIENT = 61
"""As in Lima."""
_BLOCK_M = 200.0
_ZONE_VPH = 40

_ONE_ENGINE = """
import sys, time
from adhocsim import Area, Inputs
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.networks import build_network
from sim_core.engines import find_engine

scenario = load_scenario(sys.argv[1])
area = Area(build_network(scenario))
engine = find_engine(scenario.engine)(area, replications=scenario.replications, start_s=-600)
engine.advance(0, Inputs.usual(area, 0))
started = time.process_time()
for end in range(60, 1801, 60):
    engine.advance(end, Inputs.usual(area, end - 60))
print(time.process_time() - started)
"""

_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""
"""A child starts with its parent's peak memory, so a small process stands in between."""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    printed: str


def _whole_process(*arguments: object) -> Cost:
    command = [sys.executable, "-c", _METER, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    printed, _, usage = done.stdout.rstrip().rpartition("\n")
    seconds, kilobytes = map(float, usage.split())
    return Cost(seconds, kilobytes / 1000, printed)


def _run(scenario: Path) -> tuple[Cost, int]:
    """With the number of rollbacks."""
    with tempfile.TemporaryDirectory() as out:
        cost = _whole_process("-m", "adhocsim", "run", scenario, "--out", out)
        return cost, json.loads(Path(out, "summary.json").read_text())["rollbacks"]["total"]


def first_forecast() -> None:
    fleet, rollbacks = _run(LIMA)
    engine = _whole_process("-c", _ONE_ENGINE, LIMA)
    half_hour_s = float(engine.printed.split()[-1])
    print(f"Lima's first forecast: {fleet.seconds:.1f} s, {fleet.megabytes:.0f} MB, {rollbacks} rollbacks")
    print(
        f"  one engine as a whole process: {engine.seconds:.1f} s, {engine.megabytes:.0f} MB. "
        f"The fleet takes {fleet.seconds / engine.seconds:.1f} times that"
    )
    print(f"  its half hour alone: {half_hour_s:.2f} s. The fleet takes {fleet.seconds / half_hour_s:.1f} times that")


async def _fleet_minutes(plan: Plan) -> tuple[list[float], int, Floats]:
    """What each minute after the first forecast cost, the rollbacks, and the mean flows of the last forecast."""
    moments: list[float] = []
    async with in_memory() as connect:
        record = await run_on(plan, connect, lambda _: moments.append(time.process_time()), threaded=False)
        moments.append(time.process_time())
        variables, horizon = [f"flow:{link}" for link in plan.network.link], plan.scenario.horizon
        table = await connect("benchmark").send(calls.GetTable(variables=variables, start=plan.end, step=horizon))
    flows_vph = np.array([table.values[name][0] or 0.0 for name in variables])
    return np.diff(moments).reshape(_LATER_MINUTES, -1).sum(axis=1).tolist(), len(record.rollbacks), flows_vph


def later_minutes() -> None:
    demand = {link: 10 * entry.flow_vph for link, entry in load_scenario(LIMA).demand.items()}
    plan = make_plan(scenario := load_scenario(LIMA, {"demand": demand, "duration": 60 * _LATER_MINUTES}))
    minutes_s, rollbacks, forecast_vph = asyncio.run(_fleet_minutes(plan))
    script = Script(whole_network(scenario, plan.network, scenario.engine, 1, scenario.replications, -WARM_UP_S))
    script.advance(plan.end)
    started = time.process_time()
    ends_s = np.arange(plan.end, plan.end + scenario.horizon, 60) + 60
    entered = sum(script.advance(end_s).entered.mean(axis=0) for end_s in ends_s.tolist())
    engine_s, replicated_vph = time.process_time() - started, np.array(entered) * 3600 / scenario.horizon
    print(f"Ten times the demand: later minutes of {', '.join(f'{s:.1f}' for s in minutes_s)} s, {rollbacks} rollbacks")
    print(
        f"  one engine's half hour: {engine_s:.1f} s. "
        f"A minute takes {np.mean(minutes_s) / engine_s:.2f} times that, and at most {max(minutes_s) / engine_s:.2f}"
    )
    for least_vph in (0, 100):
        carrying = replicated_vph > least_vph
        share = np.mean(geh(forecast_vph, replicated_vph)[carrying] < 5)
        print(f"  GEH is under 5 on {share:.1%} of the {carrying.sum()} links with over {least_vph} veh/h in that run")


def replay() -> None:
    """The forecaster has learned by the first tick, which is where the clocks start."""
    moments: list[tuple[float, float]] = []
    results = backtest(DATA / "i210", progress=lambda _: moments.append((time.perf_counter(), time.process_time())))
    wall_s, processor_s = np.subtract((time.perf_counter(), time.process_time()), moments[0])
    rollbacks = results.summary["rollbacks"]["total"]
    print(f"A day of i210, learning aside: {processor_s:.0f} s, or {wall_s:.0f} by the clock, {rollbacks} rollbacks")


def first_run() -> None:
    """With an empty cache of kernels, and then with a full one."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/kernels"):
        first, second = (_whole_process("-m", "adhocsim", "run", "influx", "--out", folder).seconds for _ in range(2))
    print(f"The first `adhocsim run influx`: {first:.1f} s, and the second {second:.1f} s")


def _write_city(folder: Path, side: int) -> int:
    """A grid of two-way streets as GMNS, with its scenario in city.toml. Returns the number of links.

    Trips start and end in a zone at every fourth crossing, so traffic is as dense at any size. So are the signals,
    the detectors and the clients.
    """
    nodes, pairs, entries = [], [], []
    for x, y in product(range(side), repeat=2):
        here, control = f"{x}_{y}", "signal" if x % 4 == y % 4 == 1 else ""
        nodes.append((here, _BLOCK_M * x, _BLOCK_M * y, "", control))
        pairs += [(here, f"{a}_{b}") for a, b in ((x + 1, y), (x, y + 1)) if max(a, b) < side]
        if x % 2 == y % 2 == 0:
            nodes.append((f"z{here}", _BLOCK_M * (x + 0.3), _BLOCK_M * (y + 0.3), "centroid", ""))
            pairs.append((here, f"z{here}"))
            entries.append(f"z{here}-{here}")
    links = [(f"{a}-{b}", a, b, 1, 1, 50) for pair in pairs for a, b in (pair, pair[::-1])]
    write_csv(folder / "node.csv", ("node_id", "x_coord", "y_coord", "node_type", "ctrl_type"), nodes)
    write_csv(folder / "link.csv", ("link_id", "from_node_id", "to_node_id", "directed", "lanes", "free_speed"), links)
    write_csv(folder / "config.csv", ("long_length", "speed"), [("m", "kph")])
    demand, clients = "".join(f'"{link}" = {_ZONE_VPH}\n' for link in entries), len(links) // _LINKS_PER_CLIENT
    (folder / "city.toml").write_text(
        f'duration = 60\nengine = "ca"\n[network]\nfile = "."\n[demand]\n{demand}'
        f"[detectors]\nlinks = {json.dumps(entries[::10])}\n[[fleet]]\nclients = {clients}\nareas = {clients}\n"
    )
    return len(links)


def scaling(sides: list[int]) -> None:
    rows = []
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            links = _write_city(Path(folder), side)
            cost, rollbacks = _run(Path(folder, "city.toml"))
        rows.append((links, cost.seconds, cost.megabytes))
        print(f"A city of {links} links: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB, {rollbacks} rollbacks")
    size, seconds, memory = np.divide(rows[1], rows[0])
    print(f"  {size:.1f} times the links take {seconds:.1f} times the time and {memory:.1f} times the memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts: dict[str, Callable[[], None]] = {
        "first": first_forecast,
        "minutes": later_minutes,
        "scaling": lambda: scaling(options.sides),
        "replay": replay,
        "compiling": first_run,
    }
    parser.add_argument("--parts", nargs="+", choices=parts, default=["first", "minutes"])
    parser.add_argument("--sides", nargs=2, type=int, default=[34, 106], help="crossings to a side of the two cities")
    options = parser.parse_args()
    gc.set_threshold(20_000, 20, 100)  # As the command line does.
    with tempfile.TemporaryDirectory() as out:  # Compiles the kernels, unless they are on the disk.
        briefly = "--set=duration=60", "--set=compare=false", "--set=real_world.engine=micro"
        _whole_process("-m", "adhocsim", "run", "steady", *briefly, "--out", out)
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
