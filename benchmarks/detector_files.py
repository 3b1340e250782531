"""Reading large detector files: `python -m benchmarks.detector_files [MILLIONS_OF_ROWS ...]`.

Each file has 500 detectors that report every minute. It is read in a process of its own, whose processor time and
peak memory are given. The peer is Python's csv module, which only splits the same file into cells.
"""

import argparse
import csv
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sim_core.formats.detectors import read_measurements

DETECTORS = 500


def write(path: Path, rows: int) -> int:
    random, vehicles = np.random.default_rng(0), 0
    with path.open("w") as file:
        file.write("time,detector,count,speed_kmh\n")
        for minute in range(rows // DETECTORS):
            moment = (datetime(2024, 1, 1) + timedelta(minutes=minute)).isoformat()
            counts, speeds = random.poisson(20, DETECTORS).tolist(), random.normal(80, 10, DETECTORS).tolist()
            file.writelines(f"{moment},D{i},{counts[i]},{speeds[i]:.1f}\n" for i in range(DETECTORS))
            vehicles += sum(counts)
    return vehicles


def measure(path: Path) -> tuple[float, float, float, float]:
    started_s = time.process_time()
    with path.open() as file:
        for _ in csv.reader(file):
            pass
    split_s = time.process_time()
    found = read_measurements(path)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return found.count.sum(), time.process_time() - split_s, split_s - started_s, peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=float, default=[1, 3, 10])
    print("million rows  seconds  µs a row  × csv  peak MB  bytes a row")
    for millions in parser.parse_args().millions:
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            vehicles = write(path := Path(folder, "counts.csv"), round(millions * 1e6))
            read, read_s, split_s, peak_mb = pool.submit(measure, path).result()
        if read != vehicles:
            raise SystemExit(f"{read:.0f} vehicles were read, of {vehicles}")
        print(
            f"{millions:12g} {read_s:8.1f} {read_s / millions:9.1f} {read_s / split_s:6.1f} {peak_mb:8.0f} "
            f"{peak_mb * 1.048576 / millions:12.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
