"""Backtests on two real motorways. Run `python -m benchmarks.forecasts [ROAD ...] [--hidden] [--set KEY=VALUE]`.

Errors and bands are scored by `score-forecasts`, from 06:00 to 21:00. Jams are scored here, on the same rows.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import adhocsim
from adhocsim.running.jobs import backtest_scenario
from adhocsim.scenario.loading import parse_overrides
from adhocsim.scenario.plan import make_plan

SHARED = Path(__file__).resolve().parents[2] / "shared"
_LEAD, _DAY = 3, 288
"""Fifteen minutes, and a day, in the data's intervals."""


class Road(NamedTuple):
    faulty: tuple[str, ...]
    """Left out of the scores, as the data's own notes ask. The product is never told."""
    rival: tuple[float, ...]
    """The errors of boosted trees: flow at 5, 15 and 30 minutes, then speed."""
    hidden_rival: tuple[float, float]


ROADS = {
    "i15": Road(("mp290.06", "mp291.15"), (318, 369, 407, 4.30, 6.24, 7.97), (456, 7.21)),
    "i210": Road(("ml03.23", "ml19.60"), (288, 345, 398, 2.76, 5.10, 7.51), (320, 7.68)),
}


def sites(folder: Path) -> dict[str, str]:
    with (folder / "detectors.csv").open() as table:
        return {row["detector"]: row["link"] for row in csv.DictReader(table)}


def mainline(folder: Path) -> list[str]:
    return [name for name in sites(folder) if name.startswith(("mp", "ml"))]


def score(folder: Path, results: adhocsim.Results, scored: list[str]) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as out:
        results.write(Path(out))
        command = [sys.executable, SHARED / "tools/score-forecasts", folder, f"{out}/forecasts.csv", "--json"]
        skipped = [name for name in sites(folder) if name not in scored]
        table: dict[str, dict[str, float]] = json.loads(subprocess.check_output([*command, "--skip", *skipped]))
    return table


def jam_scores(folder: Path, results: adhocsim.Results, scored: list[str]) -> dict[str, float]:
    """Brier scores at 15 minutes, and how many of the jams that begin are foreseen at a precision of 0.7."""
    plan, links = make_plan(backtest_scenario(folder)), [sites(folder)[name] for name in scored]
    levels = [plan.configure.priors[f"jam:{link}"].chance_of.level for link in links]
    speeds = []
    for name in ("measurements.csv", "history.csv"):
        file = adhocsim.read_measurements(folder / name)
        speeds.append(file.speed_kmh[:, [file.detectors.index(name) for name in scored]])
    jammed, past = (np.where(np.isnan(kmh), np.nan, kmh < levels) for kmh in speeds)
    days = np.nanmean(past.reshape(-1, _DAY, len(links)), axis=0)
    usual = np.mean([np.roll(days, shift, axis=0) for shift in range(-2, 3)], axis=0)
    rows, said = results["forecasts"], np.full((len(jammed) + _LEAD, len(links)), np.nan)
    rows = rows[rows["end"] - rows["issued_at"] == 300 * _LEAD]
    for i, link in enumerate(links):
        own = rows[rows["variable"] == f"jam:{link}"]
        said[(own["start"] // 300).astype(int), i] = own["value"]
    day = np.flatnonzero(np.isin(np.arange(len(jammed)) % _DAY, range(6 * 12, 21 * 12)))
    known = ~np.isnan(jammed[day] + jammed[day - _LEAD])
    truth, before = jammed[day][known], jammed[day - _LEAD][known]
    rivals = {"adhocsim": said[day][known], "persistence": before, "usual day": usual[day % _DAY][known]}
    order = np.argsort(-rivals["adhocsim"][before == 0], kind="stable")
    hits = np.cumsum(truth[before == 0][order])
    recall = np.max(hits * (hits / np.arange(1, len(hits) + 1) >= 0.7)) / hits[-1]
    return {name: float(np.mean((odds - truth) ** 2)) for name, odds in rivals.items()} | {"recall": float(recall)}


def backtest(name: str, overrides: dict[str, Any], *, hide: bool) -> Iterator[str]:
    road, folder = ROADS[name], SHARED / "data" / name
    hidden = mainline(folder)[1::2] if hide else []
    began = time.process_time()
    results = adhocsim.backtest(folder, overrides | {"detectors.hidden": hidden})
    yield f"{time.process_time() - began:.0f} processor seconds, {results.summary['rollbacks']['total']} rollbacks"
    yield "faults: " + ", ".join(f"{fault['sensor']} {fault['status']}" for fault in results.summary["faults"])
    reporting = [station for station in mainline(folder) if station not in (*hidden, *road.faulty)]
    table = score(folder, results, reporting)
    errors, bands = ([row[column] for row in table.values()] for column in ("adhocsim", "in_band"))
    yield f"reporting: errors {errors}, in band {bands}, persistence {[row['persistence'] for row in table.values()]}"
    if hide:
        table = score(folder, results, [station for station in hidden if station not in road.faulty])
        errors = [table[label]["adhocsim"] for label in ("flow 15", "speed 15")]
        bands = [row["in_band"] for row in table.values()]
        yield f"hidden: errors {errors} against {road.hidden_rival}, in band {bands}"
    else:
        changes = np.divide(errors, road.rival) - 1
        yield f"against the trees: {' '.join(f'{change:+.1%}' for change in changes)}, mean {changes.mean():+.1%}"
        yield f"jams: { {name: round(x, 4) for name, x in jam_scores(folder, results, reporting).items()} }"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roads", nargs="*", default=list(ROADS), metavar="ROAD", help=" or ".join(ROADS))
    parser.add_argument("--hidden", action="store_true", help="withhold every second mainline station")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    for name in arguments.roads:
        for line in backtest(name, parse_overrides(arguments.set), hide=arguments.hidden):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
