"""The simulators that `benchmarks.engines` compares. Each run has a process to itself."""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pkgutil import resolve_name
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """One run. Its time covers simulating and measuring, but not loading the network or compiling."""

    cpu_s: float
    entered: dict[str, float]
    """How many vehicles entered each link."""
    peak_mb: float


def isolated(name: str, *arguments: object) -> Any:
    """Call `module.function` of this package in a new process, which alone imports that simulator."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_call, name, arguments).result()


def _call(name: str, arguments: tuple[object, ...]) -> object:
    function: Callable[..., object] = resolve_name(f"{__name__}.{name}")
    return function(*arguments)


def peak_mb() -> float:
    """The most memory that this process has held, Python included."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def geh_share(model: dict[str, float], reference: dict[str, float]) -> float:
    """Of the links whose hourly reference count is 100 or more, the share with a GEH statistic under 5."""
    pairs = [(model.get(link, 0.0), count) for link, count in reference.items() if count >= 100]
    return sum(2 * (a - b) ** 2 / (a + b) < 5**2 for a, b in pairs) / len(pairs)
