"""Turns the colours of lights into the windows of time in which queues move. Times are whole microseconds.

A queue starts some time after green, and drives on into the yellow. Lights change on whole seconds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.engines.signals import PERMITTED, PROTECTED, RED, YELLOW, Signals
from sim_core.engines.switching import RING, switch
from sim_core.engines.timings import Timings
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row, Table, columns

SECOND_US = 1_000_000
NEVER = 2**61
LONG_AGO = -NEVER

_MEMORY_S = 10
"""No change of colour matters for longer than this, so a fixed program can be picked up at any time."""

_LIGHT = columns(
    start_up_us="i4",
    late_start_us="i4",  # under a permitted green, which lets the queues that go first get away
    yellow_us="i4",
    clear_us="i4",  # when, into its yellow, those that go first have stopped; -1 if there are none
)
_WINDOW = columns(open_us="i8", close_us="i8", protected_us="i8", colour="i8")


class Lights(NamedTuple):
    """A light is a turn that has one. `signals` names turns by their light, and lanes as the engine does."""

    signals: Signals
    timings: Table


class Shown(NamedTuple):
    """The state of the signals. An engine's arrays have the replication as one more axis in front."""

    rings: Table
    due_s: NDArray[np.int64]
    """When each controller has to be looked at next."""
    detected_s: NDArray[np.float64]
    colours: NDArray[np.uint8]
    windows: Table
    """Per light: traffic goes from `open_us` to `close_us`, and gives way until `protected_us`.

    One more row, which is always open, stands for every turn without a light.
    """


def light_numbers(signals: Signals, turns: int) -> NDArray[np.int64]:
    """The light of each turn."""
    numbers = np.full(turns, len(signals.turns))
    numbers[signals.turns] = np.arange(len(signals.turns))
    return numbers


def light_timings(signals: Signals, timings: Timings, early_s: Any = 0.0) -> Table:
    """`early_s` is how much sooner each turn's window opens, for an engine that is slow to notice."""
    turns, rows = timings.turns, []
    start_up_s = np.clip(turns["start_up_s"] - early_s, 0, _MEMORY_S - 1)
    for turn in signals.turns:
        first = timings.foes_of(turn)
        late_s = max(start_up_s[turn], start_up_s[first].max(initial=-1) + 0.1)
        clear_us = min(turns["yellow_s"][first].max(), _MEMORY_S) * SECOND_US if len(first) else -1
        yellow_s = min(turns["yellow_s"][turn], _MEMORY_S)
        rows.append((*(int(s * SECOND_US) for s in (start_up_s[turn], late_s, yellow_s)), int(clear_us)))
    return np.array(rows, _LIGHT)


def renumber(signals: Signals, lane_of: Sequence[int], lanes: int) -> Signals:
    """The same signals by light, and by the lanes of an engine in which several may count as one."""
    own, detectors = np.array(lane_of, np.int32), np.full(lanes, -1.0, signals.detectors.dtype)
    for end in ("near_m", "far_m"):
        np.maximum.at(detectors[end], own, signals.detectors[end])
    lights = np.arange(len(signals.turns), dtype=np.int32)
    return signals._replace(turns=lights, loops=own[signals.loops], detectors=detectors)


def dark(signals: Signals, lanes: int, replications: int) -> Shown:
    """Signals that have not yet been switched on."""
    controllers, lights = len(signals.controllers), len(signals.turns)
    windows = np.zeros((replications, lights + 1), _WINDOW)
    windows[:] = LONG_AGO, LONG_AGO, NEVER, RED
    windows["close_us"][:, -1] = NEVER
    return Shown(
        np.zeros((replications, controllers, 2), RING),
        np.zeros((replications, controllers), np.int64),
        np.full((replications, lanes if lights else 0), -math.inf),
        np.zeros((replications, lights), np.uint8),
        windows,
    )


@helper
def shown_in(shown: Shown, r: int) -> Shown:
    return Shown(shown.rings[r], shown.due_s[r], shown.detected_s[r], shown.colours[r], shown.windows[r])


@helper
def is_fixed(controller: Row) -> bool:
    """Whether it follows the clock alone."""
    return not (controller.actuated or controller.rings)


@helper
def loops_of(signals: Signals, number: int) -> tuple[int, int]:
    """The half-open range of `signals.loops` that a controller reads."""
    controller = signals.controllers[number]
    first, last = signals.phases[controller.first_phase], signals.phases[controller.end_phase - 1]
    return first.first_loop, last.end_loop


@helper
def catch_up(lights: Lights, shown: Shown, number: int, now_s: int) -> None:
    """Make a controller's changes up to now. One that is not fixed reads its detectors every second."""
    signals, controller = lights.signals, lights.signals.controllers[number]
    while shown.due_s[number] <= now_s:
        time_s = max(shown.due_s[number], now_s - _MEMORY_S)
        due_s = switch(signals, number, shown.rings[number], shown.detected_s, shown.colours, float(time_s))
        shown.due_s[number] = max(math.ceil(due_s), time_s + 1) if is_fixed(controller) else time_s + 1
        # However short a green is, it lets a vehicle go.
        latest_us = int(signals.phases[shown.rings[number, 0].phase].max_s * SECOND_US / 2)
        for light in range(controller.first_turn, controller.end_turn):
            if shown.colours[light] != shown.windows[light].colour:
                window, timing = shown.windows[light], lights.timings[light]
                _change(window, timing, shown.colours[light], time_s * SECOND_US, latest_us)


@helper
def _change(window: Row, timing: Row, colour: int, now_us: int, latest_us: int) -> None:
    before, window.colour = window.colour, colour
    if colour <= PERMITTED:
        if before > PERMITTED:
            start_up_us = timing.start_up_us if colour == PROTECTED else timing.late_start_us
            window.open_us = now_us + min(start_up_us, latest_us)
        window.close_us, window.protected_us = NEVER, LONG_AGO if colour == PROTECTED else NEVER
    elif colour != YELLOW or before > PERMITTED:
        window.close_us = LONG_AGO
    elif before == PERMITTED and timing.clear_us >= 0:  # One who waits for a gap gets away at the end.
        window.close_us, window.protected_us = now_us + _MEMORY_S * SECOND_US, now_us + timing.clear_us
    else:
        window.close_us = now_us + timing.yellow_us
