"""The cellular automaton against UXsim and SUMO on the same work: `python -m benchmarks.engines`.

Times are wall times, so use a quiet machine. SUMO's microscopic run of the grid takes minutes: leave it
out with `--peers`, or shrink the work with `--size` and `--duration`.
"""

import argparse
import os
from importlib.util import find_spec
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.contenders import Outcome, geh_share, isolated

_BOLOGNA = Path(__file__).resolve().parents[2] / "shared/data/networks/bologna-acosta/run.sumocfg"

# By name: the module in `contenders`, and its last arguments.
_CONTENDERS: dict[str, tuple[str, tuple[object, ...]]] = {
    "ca": ("automaton", ()),
    "uxsim-1": ("uxsim", (1,)),
    "uxsim-5": ("uxsim", (5,)),
    "sumo": ("sumo", ()),
    "meso": ("sumo", ("--mesosim",)),
    "meso-junctions": ("sumo", ("--mesosim", "--meso-junction-control")),
}
_NEEDS = {"uxsim": ("uxsim", "bench"), "sumo": ("libsumo", "sumo")}
_ENOUGH_S = 120.0
"""A contender that has run for this long in all is not run again."""

Results = dict[str, list[Outcome]]


def main() -> None:
    parts = {"compile": _compile, "grid": _grid, "scaling": _scaling, "bologna": _bologna}
    peers = list(_CONTENDERS)[1:]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engines", description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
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
    with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        cold_s, cached_s = isolated("automaton.warm_up"), isolated("automaton.warm_up")
    print(f"\nCompiling the automaton takes {cold_s:.1f} s, and loading it from the cache {cached_s:.2f} s.")


def _grid(options: argparse.Namespace) -> None:
    print(f"\nGrid of {options.size} x {options.size} signals, {options.duration} s, one core", flush=True)
    _print_table(_race(options.peers, options.runs, "on_grid", options.size, options.duration))


def _scaling(options: argparse.Namespace) -> None:
    small, large = (
        isolated("automaton.cost", size, options.runs) for size in (options.size, round(options.size * 3.22))
    )
    print("\nThe automaton on a full grid\n   links  ns per update  engine MB  snapshot MB  snapshot + restore")
    for links, update_ns, engine_mb, snapshot_mb, steps in (small, large):
        print(f"{links:8} {update_ns:14.1f} {engine_mb:10.1f} {snapshot_mb:12.2f}  {steps:.1f} simulated s")
    print(
        f"{large.links / small.links:.1f} times the links: {large.update_ns / small.update_ns:.2f} times the "
        f"time per update, {large.engine_mb / small.engine_mb:.1f} times the memory."
    )
    print("Two threads against one\n    replications  in one engine  in two that never wait for each other")
    for replications in (4, 8, 16):
        together, apart = isolated("automaton.two_core_gains", options.size, replications, options.runs)
        print(f"{replications:16} {together:14.2f} {apart:14.2f}", flush=True)


def _bologna(options: argparse.Namespace) -> None:
    if not _BOLOGNA.exists():
        print("\nSkipping Bologna: the public sample data is not in ../shared/data.")
        return
    print("\nBologna, 3600 s, one core", flush=True)
    peers = [name for name in options.peers if _CONTENDERS[name][0] == "sumo"]
    results = _race(peers, options.runs, "on_scenario", _BOLOGNA, 3600)
    _print_table(results)
    if references := results.pop("sumo", None):
        print("Links of 100 veh/h or more with GEH under 5, over every pairing with a run of SUMO:")
        for name, outcomes in results.items():
            shares = [geh_share(ours.entered, sumo.entered) for ours in outcomes for sumo in references]
            print(f"{name:15} median {median(shares):.1%}, from {min(shares):.1%} to {max(shares):.1%}")


def _race(peers: list[str], runs: int, function: str, *work: object) -> Results:
    """The contenders take turns, so that a busy spell of the machine slows them alike."""
    results: Results = {name: [] for name in ("ca", *peers)}
    for seed in range(runs):
        for name, outcomes in results.items():
            if sum(outcome.wall_s for outcome in outcomes) < _ENOUGH_S:
                module, settings = _CONTENDERS[name]
                outcomes.append(isolated(f"{module}.{function}", *work, seed, *settings))
    return results


def _print_table(results: Results) -> None:
    wall_s = {name: median(run.wall_s for run in runs) for name, runs in results.items()}
    moved = {name: mean(sum(run.entered.values()) for run in runs) for name, runs in results.items()}
    print(f"{'':15} runs  median s  time / ca  peak MB  link entries  entries / ca")
    for name, runs in results.items():
        print(
            f"{name:15} {len(runs):4} {wall_s[name]:9.3f} {wall_s[name] / wall_s['ca']:10.1f}"
            f" {max(run.peak_mb for run in runs):8.0f} {moved[name]:13,.0f} {moved[name] / moved['ca']:13.3f}"
        )


if __name__ == "__main__":
    main()
