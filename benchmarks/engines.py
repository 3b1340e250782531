"""The engines against UXsim and SUMO on the same work: `python -m benchmarks.engines`.

Races are in processor time, but use a quiet machine. SUMO's microscopic run of the grid takes minutes: leave it
out with `--peers`, or shrink the work with `--size` and `--duration`.
"""

import argparse
import os
from importlib.util import find_spec
from statistics import mean, median
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.contenders import Outcome, isolated
from benchmarks.judge import CITIES

# By name: the module in `contenders`, and its last arguments.
_CONTENDERS: dict[str, tuple[str, tuple[object, ...]]] = {
    "micro": ("ours", ("micro",)),
    "ca": ("ours", ("ca",)),
    "uxsim-1": ("uxsim", (1,)),
    "uxsim-5": ("uxsim", (5,)),
    "sumo": ("sumo", ()),
    "meso": ("sumo", ("--mesosim",)),
    "meso-junctions": ("sumo", ("--mesosim", "--meso-junction-control")),
}
_NEEDS = {"ours": ("numba", ""), "uxsim": ("uxsim", "bench"), "sumo": ("libsumo", "sumo")}
_ENOUGH_S = 120.0
"""A contender that has run for this long in all is not run again."""

Results = dict[str, list[Outcome]]


def main() -> None:
    parts = {"compile": _compile, "grid": _grid, "scaling": _scaling, "cities": _cities}
    peers = list(_CONTENDERS)[1:]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engines", description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--cities", nargs="+", choices=list(CITIES), default=list(CITIES))
    parser.add_argument("--runs", type=_positive, default=5, help="runs of each contender")
    parser.add_argument("--size", type=_positive, default=24, help="crossings along a side of the grid")
    parser.add_argument("--duration", type=_positive, default=3600, help="simulated seconds on the grid")
    options = parser.parse_args()
    options.peers = [name for name in options.peers if _installed(name)]
    for part in options.parts:
        parts[part](options)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def _installed(name: str) -> bool:
    package, extra = _NEEDS[_CONTENDERS[name][0]]
    if find_spec(package) is None:
        print(f"Skipping {name}: it needs the extra '{extra}'.")
        return False
    return True


def _compile(_: argparse.Namespace) -> None:
    for name in ("micro", "ca"):
        with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            cold_s, cached_s = isolated("ours.warm_up", name), isolated("ours.warm_up", name)
        print(f"\nCompiling {name} takes {cold_s:.1f} s, and loading it from the cache {cached_s:.2f} s.")


def _grid(options: argparse.Namespace) -> None:
    print(f"\nGrid of {options.size} x {options.size} signals, {options.duration} s, one core", flush=True)
    _print_table(_race(options.peers, options.runs, "on_grid", options.size, options.duration))


def _scaling(options: argparse.Namespace) -> None:
    small, large = (isolated("ours.cost", size, options.runs) for size in (options.size, round(options.size * 3.22)))
    print("\nThe automaton on a full grid\n   links  ns per update  engine MB  snapshot MB  snapshot + restore")
    for links, update_ns, engine_mb, snapshot_mb, steps in (small, large):
        print(f"{links:8} {update_ns:14.1f} {engine_mb:10.1f} {snapshot_mb:12.2f}  {steps:.1f} simulated s")
    print(
        f"{large.links / small.links:.1f} times the links: {large.update_ns / small.update_ns:.2f} times the "
        f"time per update, {large.engine_mb / small.engine_mb:.1f} times the memory."
    )
    print("Two threads against one\n    replications  in one engine  in two that never wait for each other")
    for replications in (4, 8, 16):
        together, apart = isolated("ours.two_core_gains", options.size, replications, options.runs)
        print(f"{replications:16} {together:14.2f} {apart:14.2f}", flush=True)


def _cities(options: argparse.Namespace) -> None:
    peers = [name for name in options.peers if _CONTENDERS[name][0] != "uxsim"]
    for city in options.cities:
        if not CITIES[city].exists():
            print(f"\nSkipping {city}: the public sample data is not in ../shared/data.")
            continue
        print(f"\n{city}, 3600 s, one core", flush=True)
        _print_table(_race(peers, options.runs, "on_scenario", CITIES[city], 3600))


def _race(peers: list[str], runs: int, function: str, *work: object) -> Results:
    """The contenders take turns, so that a busy spell of the machine slows them alike."""
    results: Results = {name: [] for name in ("micro", *peers)}
    for seed in range(runs):
        for name, outcomes in results.items():
            if sum(outcome.cpu_s for outcome in outcomes) < _ENOUGH_S:
                module, settings = _CONTENDERS[name]
                outcomes.append(isolated(f"{module}.{function}", *work, seed, *settings))
    return results


def _print_table(results: Results) -> None:
    cpu_s = {name: median(run.cpu_s for run in runs) for name, runs in results.items()}
    moved = {name: mean(sum(run.entered.values()) for run in runs) for name, runs in results.items()}
    print(f"{'':15} runs  median s  over micro  peak MB  link entries    over micro")
    for name, runs in results.items():
        print(
            f"{name:15} {len(runs):4} {cpu_s[name]:9.3f} {cpu_s[name] / cpu_s['micro']:10.1f}"
            f" {max(run.peak_mb for run in runs):8.0f} {moved[name]:13,.0f} {moved[name] / moved['micro']:13.3f}"
        )


if __name__ == "__main__":
    main()
