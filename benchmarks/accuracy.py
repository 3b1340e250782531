"""How good the forecasts are, over seeds. Run `python -m benchmarks.accuracy [PART ...]`."""

import argparse
import asyncio
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np

from adhocsim.running.records import Record
from adhocsim.running.runner import TransportName, run_plan
from adhocsim.scenario.loading import build_scenario
from adhocsim.scenario.networks import read_network
from adhocsim.scenario.plan import make_plan
from adhocsim.scenario.schema import Scenario
from benchmarks import measures
from benchmarks.cities import EVENTS, city_errors
from benchmarks.closure import close_link
from benchmarks.measures import five_minute_errors, flow_error, level, mean_between, record_of

SHARED = Path(__file__).resolve().parents[2] / "shared"
I15, BOLOGNA = SHARED / "data/i15", SHARED / "data/networks/bologna-acosta/run.sumocfg"


def _per_client(records: list[Record]) -> float:
    return fmean(len(record.rollbacks) / len(record.plan.document.clients) for record in records)


def influx(seeds: range, transport: TransportName = "memory") -> Iterator[str]:
    for engine in ("ca", "san", "queue", "mixed"):
        runs = [record_of("influx", {"seed": seed, "engine": engine}, transport) for seed in seeds]
        firsts = [next(r for r in run.rollbacks if r.cause == "sensor" and r.at > 1000) for run in runs]
        yield (
            f"{engine}: median delay {median(first.at - 1000 for first in firsts):.0f} s, back to "
            f"{[round(first.time) for first in firsts]}, {_per_client(runs):.1f} rollbacks a client, settled eb10 "
            f"{fmean(level(run, 'flow:eb10') for run in runs):.1f} (theory 339.5, replicated "
            f"{measures.replicated_level(runs[0], 'flow:eb10', 3600, 5400):.1f})"
        )
        if engine == "ca":
            alone = [record_of("influx", {"seed": seed, "coupled": False}, transport) for seed in seeds]
            shown = [[measures.first_shown(run, "flow:eb10", 220) for run in group] for group in (runs, alone)]
            yield f"ca: the forecast for eb10 is half way up at {shown[0]}, and uncoupled at {shown[1]}"


def steady(seeds: range, transport: TransportName = "memory") -> Iterator[str]:
    runs = [record_of("steady", {"seed": seed}, transport) for seed in seeds]
    yield (
        f"{_per_client(runs):.2f} rollbacks a client an hour; client mean on eb10 "
        f"{fmean(measures.client_mean(run, 'flow:eb10') for run in runs):.1f}, replicated "
        f"{measures.replicated_level(runs[0], 'flow:eb10', 0, 3600):.1f}"
    )


def incident(seeds: range) -> Iterator[str]:
    hidden = ["eb1", "eb3", "eb5", "eb7", "eb9"]
    for seed in seeds:
        run, alone = (record_of("incident", {"seed": seed, "simulators": on}) for on in (True, False))
        warned = min(r.at for r in run.rollbacks if r.variable == "intake:eb5")
        said, replicated = measures.forecast_and_replicated_queue(run, "eb4", 900)
        yield (
            f"seed {seed}: west warned at {warned:.0f}; arrival {said.arrival:.0f} against {replicated.arrival:.0f}, "
            f"greatest {said.greatest:.0f} against {replicated.greatest:.0f}; "
            + _gain(*five_minute_errors((run, alone), hidden))
        )


def mobile(seeds: range) -> Iterator[str]:
    moving, fixed = ([record_of(name, {"seed": seed}) for seed in seeds] for name in ("mobile", "influx"))
    for label, span in (("by interval", None), ("of the 10-minute mean", 600)):
        a, b = (fmean(flow_error(run, ["eb5", "eb10"], span=span) for run in runs) for runs in (moving, fixed))
        yield f"error {label} {a:.1f} against the fixed fleet's {b:.1f} veh/h ({a / b - 1:+.0%})"
    yield f"{_per_client(moving):.1f} rollbacks a client"


def evacuation(seeds: range) -> Iterator[str]:
    for engine, replications in (("sumo", 1), ("ca", 8)):
        runs = [record_of("evacuation", {"seed": s, "engine": engine, "replications": replications}) for s in seeds]
        said = fmean(mean_between(measures.forecast(run, "flow:overpass", 2400), 2400, 3600) for run in runs)
        real = fmean(mean_between(run.truth("flow:overpass"), 2400, 3600) for run in runs)
        yield f"{engine} clients: forecast at 2400 s {said:.0f}, real {real:.0f} veh/h ({said / real - 1:+.1%})"


def bologna_surge(seed: int, **overrides: Any) -> Scenario:
    """Twenty clients, and SUMO with 30% more demand from 900 s on. The links without loops are watched."""
    network = read_network(BOLOGNA)
    detected = {detector.link for detector in network.detectors}
    keys = {
        "seed": seed,
        "network": {"file": BOLOGNA},
        "real_world": {"engine": "sumo", "interval": 60},
        "fleet": [{"clients": 20, "areas": 5}],
        "events": [{"time": 900, "factor": 1.3}],
        "watch": [link.id for link in network.links if link.id not in detected],
        "duration": 2400,
        "interval": 300,
        "horizon": 900,
    }
    return build_scenario(keys, overrides, "Bologna", Path())


def bologna(seeds: range) -> Iterator[str]:
    for seed in seeds:
        run, alone = (asyncio.run(run_plan(make_plan(bologna_surge(seed, simulators=on)))) for on in (True, False))
        whole, surge = (_gain(*five_minute_errors((run, alone), run.plan.scenario.watch, since)) for since in (0, 900))
        yield f"seed {seed}: {_per_client([run]):.1f} rollbacks a client; {whole}; from the surge on, {surge}"


def cities(seeds: range) -> Iterator[str]:
    for city, event in product(("cologne8", "ingolstadt7"), EVENTS):
        found = [city_errors(SHARED / f"data/networks/{city}/{city}.sumocfg", event, seed) for seed in seeds]
        for label, (ours, alone) in zip(("flow", "travel time"), np.transpose(found, (1, 2, 0)), strict=True):
            changes = ", ".join(f"{change:+.0%}" for change in ours / alone - 1)
            yield (
                f"{city}, {event}: {label} {ours.mean():.1f} against {alone.mean():.1f} "
                f"({ours.mean() / alone.mean() - 1:+.0%}; by seed {changes})"
            )


def closure(_: range) -> Iterator[str]:
    closed = asyncio.run(close_link(I15, "l10", 7 * 3600))
    before, after = closed.before["flow:l15"], closed.after["flow:l15"]
    yield f"l15 by interval: {after.round()} veh/h, or {(after / before).round(2)} of what it was to carry"
    upstream = [closed.network.link[f"l{number}"] for number in range(9, -1, -1)]
    for label, lengths_km in (("forecast", closed.queue_km(upstream)), ("theory", closed.theory_km(upstream))):
        speed_kmh = np.polyfit(np.arange(len(lengths_km)) * closed.interval_s / 3600, lengths_km, 1)[0]
        yield f"the queue by {label}: {lengths_km.round(2)} km, growing at {speed_kmh:.1f} km/h"


def _gain(simulators: float, outlooks: float) -> str:
    return (
        f"5-minute error {simulators:.1f} against {outlooks:.1f} by outlooks alone ({simulators / outlooks - 1:+.1%})"
    )


PARTS: dict[str, Callable[..., Iterator[str]]] = {
    part.__name__: part for part in (influx, steady, incident, mobile, evacuation, bologna, cities, closure)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--transport", choices=("memory", "http"), default="memory", help="of influx and steady")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        if name not in PARTS:
            parser.error(f"unknown part {name!r}")
        if name in ("bologna", "cities", "closure") and not I15.is_dir():
            print(f"{name}: skipped, because the public data is not in {SHARED}")
            continue
        options = {"transport": arguments.transport} if name in ("influx", "steady") else {}
        for line in PARTS[name](range(arguments.seeds), **options):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
