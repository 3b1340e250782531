"""The tables that the kernels work on.

Times are whole microseconds, so that sums are exact in any order. The clock moves in ticks of a
second, but within a tick every car moves at its own time. A field `first_x` with `end_x` is a half-open
range of rows in another table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from sim_core.kernels.jit import Streams

Table = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

TICK_US = 1_000_000
NEVER = 2**61
LONG_AGO = -NEVER
NONE = -1


def rule(function: _Function) -> _Function:
    """Like `jit.inlined`, for code that allocates nothing, and so need not count references to tables."""
    return cast(_Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


def _row(**fields: type) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


def _integers(names: str) -> dict[str, type]:
    return dict.fromkeys(names.split(), np.int64)


JUNCTION = _row(**_integers("first_approach end_approach first_exit end_exit"))
LINK = _row(
    **_integers("upstream downstream"),  # junctions; NONE downstream of a leaving link
    **_integers("first_slot slots first_lane end_lane first_turn"),
    **_integers("travel_us wave_us"),  # for a car to reach the end, and for freed space to reach the start
    **_integers("headway_us width"),  # between cars at saturation, and how many fit abreast
    **_integers("bank_us"),  # how long what a limit allows can be saved up
    length_m=np.float64,
)
LANE = _row(**_integers("first_place places headway_us width"))
TURN = _row(
    **_integers("target"),  # NONE where the trip ends
    **_integers("headway_us cycle_us offset_us"),
    **_integers("first_penalty first_foe end_foe first_window end_window"),
    share_so_far=np.float64,
)
WINDOW = _row(**_integers("open_us close_us"), protected=np.bool_)

LINK_STATE = _row(
    **_integers("gate_us limit_us door_us"),  # the clocks of saturation flow, of the limit and of inflow
    progress_m=np.float64,  # how far along the link its cars are, in sum
    front=np.int32,  # the slot of the car that leaves next
    cars=np.int32,
    in_lanes=np.int32,  # those of `cars` that have reached the end
    waiting=np.int32,
)
LANE_STATE = _row(clock_us=np.int64, divert_draw=np.float64, front=np.int32, cars=np.int32)

CONTROL = _row(limit_headway_us=np.int64, divert_share=np.float64)
LEDGER = _row(
    **_integers("entered left"),
    **_integers("idle_until_us"),  # nothing happens at the link's end before this time
    **_integers("vehicle_us"),  # counted from time zero; `close_books` completes it
    **_integers("arrival_us next_arrival end_arrival"),  # the first car outside, and its place in the schedule
)


class Model(NamedTuple):
    """A road network with its traffic. From `link_state` on, the first axis is the replication."""

    # Fixed.
    junctions: Table
    served: Table
    """The junctions that this process simulates: all, except in a parallel run."""
    approaches: Table
    exits: Table
    links: Table
    lanes: Table
    turns: Table
    windows: Table
    foes: Table
    penalties: Table
    """For each turn and each lane of its link: zero if the turn is made from there."""

    # The inputs of the current `advance`.
    controls: Table

    # Kept from one `advance` to the next.
    link_state: Table
    lane_state: Table
    passed_us: Table
    """When a car last made each turn."""
    random: Streams
    slots: Table
    """A ring per link. A car's slot holds when it reaches the end; a free slot, when it can be filled."""
    places: Table
    """A ring per lane, of the turns that its cars will make. NONE where no car stands."""

    # Set afresh by each `advance`.
    ledger: Table
    due: Table
    """For each junction, a tick before which it has nothing to do."""
