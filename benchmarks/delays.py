"""The engines' delays beside SUMO's, over the first hour of four cities: `python -m benchmarks.delays`.

`levels` compares links, and `changes` compares what random signal plans do to the time lost on a trip.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np

from benchmarks.judge import CITIES, in_engine, in_sumo, lost_a_trip_s
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Controls, Inputs
from sim_core.estimation.fitting import geh
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.config import read_config
from sim_core.network import Network, Signal

_HOUR_S = 3600
_LOOK_S = 10
"""How often those who wait to enter are counted."""


def levels(config: Path, options: argparse.Namespace) -> None:
    """The median and the range over our runs, each against the mean of SUMO's."""
    network = read_sumo(config)
    vehicles, delay_s = (array.mean(axis=0) for array in in_sumo(config, network, _HOUR_S, options.runs))
    for engine in options.engines:
        ours, busy = in_engine(network, engine, _HOUR_S, 9), vehicles >= 100
        figures = {
            "GEH under 5": (geh(ours.vehicles[:, busy], vehicles[busy]) < 5).mean(axis=1),
            "delay over SUMO's": ours.delay_s.sum(axis=1) / delay_s.sum(),
            "link error": np.abs(ours.delay_s - delay_s).sum(axis=1) / delay_s.sum(),
        }
        cells = (f"{name} {np.median(x):.2f} ({x.min():.2f} to {x.max():.2f})" for name, x in figures.items())
        print(f"{config.parent.name:15} {engine:6}", *cells, sep="  ", flush=True)


def changes(config: Path, options: argparse.Namespace) -> None:
    network = read_sumo(config)
    plans = list(_random_plans(network, options.changes))
    theirs = [_lost_in_sumo(config, plan, options.runs) for plan in plans]
    for engine in options.engines:
        ours = [_lost_in_engine(network, engine, plan) for plan in plans]
        print(
            f"{config.parent.name:15} {engine:6} correlation {np.corrcoef(ours, theirs)[0, 1]:.3f}; seconds lost a trip"
            f" from {min(ours):.0f} to {max(ours):.0f}, and in SUMO from {min(theirs):.0f} to {max(theirs):.0f}",
            flush=True,
        )


def _random_plans(network: Network, count: int) -> Iterator[dict[str, Signal]]:
    """All greens are scaled together by 0.6 to 1.4, and each again by as much. Yellows and short phases stay."""
    random = np.random.default_rng(0)
    signals = {node.signal.controller: (node.id, node.signal) for node in network.nodes if node.signal}
    for _ in range(count):
        cycle, plan = random.uniform(0.6, 1.4), {}
        for node, signal in signals.values():
            scaled = (max(round(s * cycle * random.uniform(0.6, 1.4)), 5) if s > 5 else s for s in signal.phases_s)
            plan[node] = signal.model_copy(update={"phases_s": tuple(scaled)})
        yield plan


def _lost_in_sumo(config: Path, plan: dict[str, Signal], runs: int) -> float:
    programs, by_controller = ElementTree.Element("additional"), {signal.controller: signal for signal in plan.values()}
    for logic in ElementTree.parse(read_config(config).net).iter("tlLogic"):
        logic.set("programID", "changed")
        for phase, duration_s in zip(logic.iter("phase"), by_controller[logic.attrib["id"]].phases_s, strict=True):
            phase.set("duration", str(duration_s))
        programs.append(logic)
    with TemporaryDirectory() as folder:
        ElementTree.ElementTree(programs).write(file := Path(folder, "plan.add.xml"))
        return lost_a_trip_s(config, runs, file)


def _lost_in_engine(network: Network, engine: str, plan: dict[str, Signal]) -> float:
    area, lost_s = Area(network), 0.0
    simulator, limit_ms = find_engine(engine)(area, replications=4), [link.speed_kmh / 3.6 for link in area.links]
    while simulator.time_s < _HOUR_S:
        simulator.advance(simulator.time_s + _LOOK_S, Inputs.usual(area, simulator.time_s).under(Controls(plans=plan)))
        tally = simulator.observe()
        lost_s += (tally.vehicle_seconds - tally.vehicle_metres / limit_ms + tally.waiting * _LOOK_S).sum()
    trips = sum(time_s < _HOUR_S for time_s, _ in network.departures)
    return (lost_s + simulator.lost_in_junctions_s().sum()) / simulator.replications / trips


def main() -> None:
    parts = {"levels": (levels, list(CITIES)), "changes": (changes, ["cologne8", "ingolstadt7"])}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.delays", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--cities", nargs="+", choices=list(CITIES), default=list(CITIES))
    parser.add_argument("--engines", nargs="+", default=["micro", "queue", "san", "ca"])
    parser.add_argument("--runs", type=int, default=3, help="of SUMO, for each figure")
    parser.add_argument("--changes", type=int, default=20, help="random plans for each city")
    options = parser.parse_args()
    if not all(config.exists() for config in CITIES.values()):
        raise SystemExit("The cities are not in ../shared/data/networks.")
    for part, cities in (parts[name] for name in options.parts):
        for city in cities:
            if city in options.cities:
                part(CITIES[city], options)


if __name__ == "__main__":
    main()
