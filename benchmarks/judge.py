"""Runs a SUMO scenario in SUMO and in an engine, and measures both alike, link by link."""

import shutil
import subprocess
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from sim_core.area import Area
from sim_core.controller import total
from sim_core.engines import find_engine
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.formats.sumo.config import read_config
from sim_core.formats.sumo.netconvert import sumo_home
from sim_core.network import Network

_NETWORKS = Path(__file__).resolve().parents[2] / "shared/data/networks"
CITIES = {
    "cologne8": _NETWORKS / "cologne8/cologne8.sumocfg",
    "ingolstadt7": _NETWORKS / "ingolstadt7/ingolstadt7.sumocfg",
    "bologna": _NETWORKS / "bologna-acosta/run.sumocfg",
    "hamburg": _NETWORKS / "hamburg/run_simulation.sumocfg",
}

_CRAWL_MS = 0.1
"""A link that stands still counts as this slow."""


class Links(NamedTuple):
    """Arrays are [run, link]."""

    vehicles: Floats
    delay_s: Floats
    """Of all those vehicles together, against driving at the limit."""

    @classmethod
    def of(cls, network: Network, vehicles: Floats, speed_ms: Floats) -> "Links":
        length_m, limit_ms = np.array([(link.length_m, link.speed_kmh / 3.6) for link in network.links]).T
        return cls(vehicles, vehicles * length_m * np.maximum(1 / np.maximum(speed_ms, _CRAWL_MS) - 1 / limit_ms, 0))


def run_sumo(config: Path, duration_s: int, seed: int, output: str, *options: str) -> ElementTree.Element:
    """One of SUMO's outputs. A scenario writes beside its inputs, so this runs a copy."""
    with TemporaryDirectory() as name:
        for file in config.parent.iterdir():
            shutil.copyfile(file, Path(name, file.name))
        times = ["--end", str(read_config(config).begin_s + duration_s), "--seed", str(seed)]
        command = [sumo_home("The benchmark") / "bin" / "sumo", "-c", config.name, "-W", f"--{output}", "judged.xml"]
        subprocess.run([*command, *times, *options], cwd=name, check=True, capture_output=True)
        return ElementTree.parse(Path(name, "judged.xml")).getroot()


def lost_a_trip_s(config: Path, runs: int, *plans: Path) -> float:
    """In SUMO's first hour, with waiting to depart and trips that have not ended."""
    files = ",".join([*(file.name for file in read_config(config).additional), *map(str, plans)])
    more = "--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted", *(("-a", files) if plans else ())
    outputs = [run_sumo(config, 3600, seed + 1, "tripinfo-output", *more) for seed in range(runs)]
    trips = (trip.attrib for output in outputs for trip in output.iter("tripinfo"))
    return fmean(float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in trips)


def in_sumo(config: Path, network: Network, duration_s: int, runs: int) -> Links:
    found = np.zeros((2, runs, len(network.links)))
    index = {link.id: i for i, link in enumerate(network.links)}
    for run in range(runs):
        for edge in run_sumo(config, duration_s, run + 1, "edgedata-output").iter("edge"):
            if edge.get("speed") and edge.get("id") in index:
                entered, departed, speed_ms = (float(edge.attrib[key]) for key in ("entered", "departed", "speed"))
                found[:, run, index[edge.attrib["id"]]] = entered + departed, speed_ms
    return Links.of(network, *found)


def drive(network: Network, engine: str, duration_s: int, runs: int) -> list[Tally]:
    """A tally for each minute."""
    area = Area(network)
    simulator, tallies = find_engine(engine)(area, replications=runs), []
    while simulator.time_s < duration_s:
        simulator.advance(simulator.time_s + 60, Inputs.usual(area, simulator.time_s))
        tallies.append(simulator.observe())
    return tallies


def in_engine(network: Network, engine: str, duration_s: int, runs: int) -> Links:
    tally = total(drive(network, engine, duration_s, runs))
    return Links.of(network, tally.entered, tally.vehicle_metres / np.maximum(tally.vehicle_seconds, 1e-9))
