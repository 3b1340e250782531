"""Real feeds: `python -m benchmarks.feeds [mqtt] [fortnight] [datex] [--days N] [--seed N] [--set KEY=VALUE]`.

mqtt       I-15 through mosquitto, late, repeated and out of order, with the broker killed in both peaks of the first
           day, beside its backtest. Needs the extra `mqtt`.
fortnight  Each change of daylight saving, with a reading every 15 minutes.
datex      A minute of the Dutch national feed, in a process of its own. The peer is expat, which only parses it.
"""

import argparse
import asyncio
import gzip
import logging
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from sim_core.formats.detectors import read_measurements

_DATA = Path(__file__).resolve().parents[2] / "shared/data"
_KILLS_S = (7.5 * 3600, 17 * 3600)


def _i15(overrides: dict[str, Any], seed: int | None) -> tuple[list[float], dict[str, int]]:
    """Without a seed, the backtest."""
    from adhocsim.running.jobs import backtest_scenario
    from adhocsim.running.runner import run_plan
    from adhocsim.scenario.plan import make_plan
    from benchmarks.feeding.unruly import errors, through_mqtt
    from benchmarks.forecasts import ROADS, sites

    logging.disable(logging.WARNING)
    folder = _DATA / "i15"
    plan = make_plan(backtest_scenario(folder, overrides))
    links = [link for name, link in sites(folder).items() if name not in ROADS["i15"].faulty]
    if seed is None:
        return errors(asyncio.run(run_plan(plan)), links), {}
    record, tally = asyncio.run(through_mqtt(plan, folder / "measurements.csv", _KILLS_S, seed))
    return errors(record, links), dict(tally)


def mqtt(arguments: argparse.Namespace) -> Iterator[str]:
    from adhocsim.scenario.loading import parse_overrides

    overrides = {"duration": arguments.days * 86400} | parse_overrides(arguments.set)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        (backtest, _), (fed, tally) = pool.map(_i15, [overrides] * 2, [None, arguments.seed])
    changes = np.divide(fed, backtest) - 1
    yield f"{tally}. Flow at 5, 15 and 30 minutes, then speed:"
    yield "backtest " + " ".join(f"{error:7.2f}" for error in backtest)
    yield "by MQTT  " + " ".join(f"{error:7.2f}" for error in fed)
    yield "change   " + " ".join(f"{change:+7.1%}" for change in changes) + f", mean {changes.mean():+.1%}"


def fortnight(_: argparse.Namespace) -> Iterator[str]:
    from benchmarks.feeding.fortnight import CHANGES, fortnight

    logging.disable(logging.WARNING)
    for season, change in CHANGES.items():
        with tempfile.TemporaryDirectory() as folder:
            yield f"{season}: {dict(asyncio.run(fortnight(change, Path(folder), 900)))}"


def _read_datex() -> str:
    file, began_s = _DATA / "datex/trafficspeed.xml.gz", time.process_time()
    found = read_measurements(file, site_table=_DATA / "datex/MeasurementSiteTable.xml")
    read_s, peak_mb = time.process_time() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    with gzip.open(file) as unpacked:
        expat.ParserCreate().ParseFile(unpacked)
    parsed_s, site = time.process_time() - began_s - read_s, found.detectors.index("PZH01_MST_0629_00")
    counted = np.isfinite(found.count).any(axis=0)
    return (
        f"{read_s:.1f} s, {read_s / parsed_s:.1f} times expat's, in {peak_mb:.0f} MB. {len(counted)} detectors, "
        f"{(~counted).sum()} of them missing; {(found.speed_kmh <= 0).sum()} speeds of 0 or less; the described site "
        f"counts {np.nansum(found.count[:, site]):g} at {found.speed_kmh[np.isfinite(found.count[:, site]), site]} km/h"
    )


def datex(_: argparse.Namespace) -> Iterator[str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield pool.submit(_read_datex).result()


def main() -> None:
    parts = {part.__name__: part for part in (datex, fortnight, mqtt)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    parser.add_argument("--days", type=int, choices=(1, 2), default=2)
    parser.add_argument("--seed", type=int, default=0, help="chooses the rows that are late or repeated")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    for name in arguments.parts:
        for line in parts[name](arguments):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
