"""Turns a signal program into the windows of time in which a turn can be made."""

from collections.abc import Iterator
from typing import NamedTuple

from sim_core.engines.queue.model import TICK_US
from sim_core.network import Signal

_START_UP_S = 2.0
"""Lost at the start of a green, and won back in the yellow."""

_COURTESY_S = 1.0
"""A car that must yield starts this much later, so that a queue with priority gets away first."""


class Window(NamedTuple):
    open_us: int
    close_us: int
    protected: bool


def windows(signal: Signal, lights: str) -> list[Window]:
    """The windows of one cycle, in order, timed from the start of its first phase."""
    found, start_s = [], 0.0
    for phase, length_s in enumerate(signal.phases_s):
        for open_s, close_s, protected in _parts(lights[phase - 1], lights[phase], length_s):
            window = Window(microseconds(start_s + open_s), microseconds(start_s + close_s), protected)
            if window.open_us < window.close_us:
                found.append(window)
        start_s += length_s
    return found


def _parts(before: str, light: str, length_s: float) -> Iterator[tuple[float, float, bool]]:
    if light in "Gg":
        lost_s = 0.0 if before in "Gg" else _START_UP_S + _COURTESY_S * (light == "g")
        yield min(lost_s, length_s / 2), length_s, light == "G"
    elif light == "y" and before in "Gg":
        used_s = min(_START_UP_S, length_s * 2 / 3)
        yield 0.0, used_s, before == "G"
        if before == "g":  # A car that waits for a gap gets away once the oncoming traffic has stopped.
            yield used_s, length_s, True


def microseconds(seconds: float) -> int:
    return round(seconds * TICK_US)
