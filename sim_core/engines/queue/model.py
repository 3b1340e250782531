"""The tables that the kernels work on.

Times are whole microseconds, so that sums are exact in any order. The clock moves in ticks of a
second, but within a tick every car moves at its own time. A field `first_x` with `end_x` is a half-open
range of rows in another table.
"""

from typing import NamedTuple

import numpy as np

from sim_core.engines.windows import SECOND_US, Lights, Shown
from sim_core.kernels.jit import Streams
from sim_core.kernels.records import Table, columns

TICK_US = SECOND_US
NONE = -1


def _integers(names: str) -> dict[str, type]:
    return dict.fromkeys(names.split(), np.int64)


JUNCTION = columns(**_integers("first_approach end_approach first_exit end_exit first_controller end_controller"))
LINK = columns(
    **_integers("upstream downstream"),  # junctions; NONE downstream of a leaving link
    **_integers("first_slot slots first_lane end_lane first_turn end_turn"),  # the trip ends by row `end_turn`
    **_integers("closed_slots ring_slots"),  # that nobody may fill, and that only those on a roundabout may
    **_integers("travel_us wave_us"),  # for a car to reach the end, and for freed space to reach the start
    **_integers("sight_us"),  # how long before it reaches the end a car picks its lane, for detectors to see it
    **_integers("headway_us width"),  # between cars at saturation, and how many fit abreast
    **_integers("meter_us"),  # the least time between cars at the end
    **_integers("bank_us"),  # how long what a limit allows can be saved up
    **_integers("patience_us"),
    length_m=np.float64,
    path_share=np.float64,  # of the way, in the junction before it
)
LANE = columns(
    **_integers("first_place places headway_us width"),
    **_integers("setback_us"),  # from its detector to the line; negative if it has none
)
TURN = columns(
    **_integers("target"),  # NONE where the trip ends
    **_integers("headway_us spacing_us"),  # after a car that makes it: in the car's lane, and over all lanes
    **_integers("slowing_us light first_penalty first_foe end_foe"),
    share_so_far=np.float64,
    takes_turns=np.bool_,
    circulates=np.bool_,
)
FOE = columns(**_integers("turn gap_us"))

LINK_STATE = columns(
    **_integers("gate_us limit_us door_us"),  # the clocks of saturation flow, of the limit and of inflow
    **_integers("left_us"),  # when the last car did
    **_integers("travel_us"),  # by which its cars are timed
    progress_m=np.float64,  # how far along the link its cars are, in sum
    front=np.int32,  # the slot of the car that leaves next
    cars=np.int32,
    in_lanes=np.int32,  # those of `cars` that have picked a lane
    waiting=np.int32,
)
LANE_STATE = columns(
    clock_us=np.int64,
    since_us=np.int64,  # when its first car is at the line
    divert_draw=np.float64,
    front=np.int32,
    cars=np.int32,
)

CONTROL = columns(limit_headway_us=np.int64, divert_share=np.float64)
LEDGER = columns(
    **_integers("entered left"),
    **_integers("idle_until_us"),  # nothing happens at the link's end before this time
    **_integers("vehicle_us"),  # counted from time zero; `close_books` completes it
    **_integers("arrival_us next_arrival end_arrival"),  # the first car outside, and its place in the schedule
)


class Model(NamedTuple):
    """A road network with its traffic. From `link_state` on, the first axis is the replication."""

    # Fixed, but for what `Controls` set.
    junctions: Table
    served: Table
    """The junctions that this process simulates: all, except in a parallel run."""
    approaches: Table
    exits: Table
    controllers: Table
    links: Table
    lanes: Table
    turns: Table
    foes: Table
    penalties: Table
    """For each turn and each lane of its link: zero if the turn is made from there."""
    lights: Lights

    # The inputs of the current `advance`.
    controls: Table

    # Kept from one `advance` to the next.
    link_state: Table
    lane_state: Table
    passed_us: Table
    """When a car last made each turn, or at an all-way stop when one will."""
    shown: Shown
    random: Streams
    slots: Table
    """A ring per link. A car's slot holds when it reaches the end; a free slot, when it can be filled."""
    places: Table
    """A ring per lane, of the turns that its cars will make. NONE where no car stands."""
    ready_us: Table
    """Beside each of `places`: when the car could cross, if it were alone."""

    # Set afresh by each `advance`.
    ledger: Table
    due: Table
    """For each junction, a tick before which it has nothing to do."""
