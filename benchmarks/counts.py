"""A model from counts against SUMO's routeSampler.py: `python -m benchmarks.counts [NETWORK ...]`.

SUMO runs a scenario for an hour. Both sides get its counts on a random 30% of the links, and nothing of its routes.
Each side's flows are then compared with SUMO's, on the counted links and on the others: as planned, and as driven.
`--lima` times a fit to 500 counts instead, and `--advice` tries the suggested detector against a random one.
"""

import argparse
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np

import adhocsim
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.networks import build_network
from sim_core.estimation.counts import QUARTERS, Counts
from sim_core.estimation.coverage import best_additions
from sim_core.estimation.demand import Estimate, estimate
from sim_core.estimation.fitting import geh
from sim_core.estimation.roads import Floats, Roads
from sim_core.estimation.trips import plausible_trips
from sim_core.flows import Flows
from sim_core.formats.export import write_csv
from sim_core.formats.gmns import read_gmns
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.config import read_config
from sim_core.formats.sumo.netconvert import sumo_home
from sim_core.network import Network

NETWORKS = Path(__file__).resolve().parents[2] / "shared/data/networks"
COUNTED_SHARE = 0.3


def run(folder: Path, program: str, *options: object) -> None:
    home = sumo_home("This benchmark")
    command = [sys.executable, home / "tools" / program] if program.endswith(".py") else [home / "bin" / program]
    environment = os.environ | {"SUMO_HOME": str(home)}
    subprocess.run([*command, *map(str, options)], cwd=folder, env=environment, check=True, capture_output=True)


def driven_in_sumo(folder: Path, network: Network, *options: object) -> Floats:
    run(folder, "sumo", *options, "--edgedata-output", "edges.xml", "--no-step-log", "--no-warnings")
    edges = {edge.get("id"): edge.attrib for edge in ElementTree.parse(folder / "edges.xml").iter("edge")}
    return np.array([sum(float(edges.get(k, {}).get(n, 0)) for n in ("entered", "departed")) for k in network.link])


def ours(folder: Path, net: Path, counts: dict[str, float], engine: str) -> tuple[Floats, Floats]:
    """Through the command line, as a user would."""
    write_csv(folder / "counts.csv", ("time", "detector", "count"), [(0, *row) for row in counts.items()])
    scenario = folder / "fitted.toml"
    scenario.unlink(missing_ok=True)
    init = ["init", net, "--counts", "counts.csv", "--interval-s", "3600", "--out", scenario]
    subprocess.run([sys.executable, "-m", "adhocsim", *init], cwd=folder, check=True, capture_output=True)
    network = build_network(load_scenario(scenario))
    entering = {entry.link: np.mean([entry.rate_vph(t) for t in range(0, 3600, 900)]) for entry in network.entries}
    planned = Flows(network.links, network.turns).steady(np.array([entering.get(link, 0.0) for link in network.link]))
    rows = adhocsim.simulate(scenario, {"engine": engine, "duration": 3600, "interval": 3600})["links"]
    driven = dict(zip(rows["link"], rows["flow"], strict=True))
    return planned, np.array([driven[link] for link in network.link])


def route_sampler(
    folder: Path, net: Path, network: Network, counts: dict[str, float], *options: object
) -> list[Floats]:
    edges = "".join(f'<edge id="{link}" entered="{count:.0f}"/>' for link, count in counts.items())
    (folder / "counts.xml").write_text(f'<data><interval id="hour" begin="0" end="3600">{edges}</interval></data>')
    inputs = "-r", "candidates.rou.xml", "--edgedata-files", "counts.xml"
    run(folder, "routeSampler.py", *inputs, *options, "-o", "sampled.rou.xml")
    routes = ElementTree.parse(folder / "sampled.rou.xml").iter("route")
    planned = Counter(edge for route in routes for edge in route.attrib["edges"].split())
    driven = driven_in_sumo(folder, network, "-n", net, "-r", "sampled.rou.xml", "--end", 3600)
    return [np.array([planned[link] for link in network.link], float), driven]


def truth(folder: Path, name: str) -> tuple[Path, Network, Floats]:
    path = next((NETWORKS / name).glob("*.sumocfg"))
    config = read_config(path)
    network = read_sumo(config.net)
    return config.net, network, driven_in_sumo(folder, network, "-c", path, "--end", config.begin_s + 3600)


def drawn(network: Network, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(len(network.links)) < COUNTED_SHARE * len(network.links)


def compare(folder: Path, name: str, seeds: int, engine: str) -> None:
    net, network, true_vph = truth(folder, name)
    trips = "-n", net, "-r", "candidates.rou.xml", "-e", 5000, "--fringe-factor", 5, "--validate", "--seed", 1
    run(folder, "randomTrips.py", *trips)
    masks, flows = [], []
    for seed in range(seeds):
        masks.append(drawn(network, seed))
        counts = {link: vph for link, vph, kept in zip(network.link, true_vph, masks[-1], strict=True) if kept}
        flows.append([*ours(folder, net, counts, engine)])
        for options in ((), ("--optimize", "full")):
            flows[-1] += route_sampler(folder, net, network, counts, "--seed", seed, *options)
    counted = np.array(masks)
    print(f"{name}: {len(network.links)} links, {seeds} draws\n{'':24}counted: GEH<5   others: GEH<5, mean GEH, MAE")
    labels = "ours, planned", f"ours, in {engine}", "routeSampler, planned", "routeSampler, in SUMO"
    labels += "--optimize full, planned", "--optimize full, in SUMO"
    for label, flow_vph in zip(labels, np.swapaxes(flows, 0, 1), strict=True):
        miss, error_vph = geh(flow_vph, true_vph), np.abs(flow_vph - true_vph)
        others = f"{np.mean(miss[~counted] < 5):15.1%} {miss[~counted].mean():9.2f} {error_vph[~counted].mean():5.0f}"
        print(f"{label:24}{np.mean(miss[counted] < 5):14.1%} {others}", flush=True)


def advice(folder: Path, name: str, seeds: int) -> None:
    _, network, true_vph = truth(folder, name)
    links = list(network.link)

    def fitted(counted: list[int]) -> Estimate:
        return estimate(network, Counts(tuple(links[i] for i in counted), np.tile(true_vph[counted], (QUARTERS, 1)), 0))

    misses = []
    for seed in range(seeds):
        mask = drawn(network, seed)
        counted = np.flatnonzero(mask).tolist()
        best = links.index(next(iter(best_additions(fitted(counted)))))
        added = [], [best], *np.random.default_rng(seed).choice(np.flatnonzero(~mask), (5, 1)).tolist()
        misses.append([np.mean(geh(fitted(counted + more).flow_vph[0, : len(links)], true_vph) ** 2) for more in added])
    before, suggested, *others = np.mean(misses, axis=0)
    print(f"{name}: mean square GEH {before:.1f}", end="; ")
    print(f"with the suggested detector {suggested:.1f}, with a random one {np.mean(others):.1f}", flush=True)


def lima(folder: Path) -> None:
    """The counts are Poisson draws over 24 hours, from trips that the fit does not know, with flows far from usual."""
    network = read_gmns(NETWORKS / "lima", length_unit="ft")
    random, trips = np.random.default_rng(0), plausible_trips(Roads(network), seed=1)
    counted = random.choice(len(network.links), 500, replace=False)
    rows = []
    for hour in range(24):
        busy = random.lognormal(0, 0.7, len(network.links))[trips.origins] * (1.1 - np.cos(hour / 24 * 2 * np.pi)) / 4
        counts = random.poisson(trips.passes[counted] @ (trips.usual_vph * busy))
        rows += [(hour * 3600, network.links[i].id, count) for i, count in zip(counted, counts, strict=True)]
    write_csv(folder / "counts.csv", ("time", "detector", "count"), rows)
    init = ["init", NETWORKS / "lima", "--length-unit", "ft", "--counts", "counts.csv"]
    before, started_s = os.times(), time.perf_counter()
    said = subprocess.run(
        [sys.executable, "-m", "adhocsim", *init], cwd=folder, check=True, capture_output=True, text=True
    )
    used_s = sum(os.times()[2:4]) - sum(before[2:4])
    print(*(line for line in said.stderr.splitlines() if "GEH" in line), sep="\n")
    print(f"init took {used_s:.1f} s of processor time, and {time.perf_counter() - started_s:.1f} s by the clock")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["cologne8", "ingolstadt7"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--engine", default="micro")
    parser.add_argument("--lima", action="store_true")
    parser.add_argument("--advice", action="store_true")
    arguments = parser.parse_args()
    with TemporaryDirectory() as folder:
        if arguments.lima:
            return lima(Path(folder))
        for name in arguments.networks:
            if arguments.advice:
                advice(Path(folder), name, arguments.seeds)
            else:
                compare(Path(folder), name, arguments.seeds, arguments.engine)
    return None


if __name__ == "__main__":
    main()
