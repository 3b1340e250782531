"""Wall time of `adhocsim run influx`, beside one run of its real world alone. Run `python -m benchmarks.scenario`."""

import argparse
import subprocess
import sys
import tempfile
import time
from statistics import median

COMMANDS = {
    "the real world alone": ["simulate", "influx"],
    "20 clients in memory": ["run", "influx"],
    "20 clients over HTTP": ["run", "influx", "--transport", "http"],
}


def _seconds(arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "adhocsim", *arguments, "--out", out], check=True, capture_output=True)
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs = parser.parse_args().runs
    print(f"first run, which compiles the kernels unless they are cached: {_seconds(['simulate', 'influx']):.1f} s")
    medians = {name: median(_seconds(command) for _ in range(runs)) for name, command in COMMANDS.items()}
    for name, seconds in medians.items():
        print(f"{name}: {seconds:.1f} s, {seconds / medians['the real world alone']:.1f} times the real world alone")


if __name__ == "__main__":
    main()
