"""Lays out the ends of links: their lanes, and the turns that leave them."""

from collections.abc import Sequence

import numpy as np

from sim_core.area import Area
from sim_core.engines.timings import Timings
from sim_core.errors import InputError
from sim_core.kernels.records import Table, columns
from sim_core.network.movements import Movement

_MOST_LANES = 32  # that are told apart, by a bit each

_EXIT = columns(
    target="u4",  # The next section; one past the last stands for the outside.
    enters="i4",  # The link whose start is passed, or -1.
    cars="f4",  # How many saturation headways a car takes in making it.
    light="u4",
    first_foe="u4",
    foes="u2",
    low_lane="u1",
    high_lane="u1",
    takes_turns="?",
    circulates="?",
)


def count_lanes(area: Area, table: Sequence[Movement], source: Table) -> Table:
    """How many queues stand at the end of each simulated link: one wide one, if any lane serves any turn."""
    counts = np.ones(area.simulated, int)
    for movement, i in zip(table, source.tolist(), strict=True):
        link = area.links[i]
        if link.lanes < _MOST_LANES and movement.lanes != list(range(link.lanes)):
            counts[i] = link.lanes + (link.bay_m > 0)
    return counts


def lay_out_exits(
    area: Area, table: Sequence[Movement], timings: Timings, lights: Table, first_section: Table, outside: int
) -> Table:
    """A row for each of the area's turns, and a last one by which all trips end."""
    turns = timings.turns
    if (busy := np.bincount(turns["source"], minlength=1)).max() >= 2**8 - 1:
        raise InputError(f"link {area.links[busy.argmax()].id!r} has too many turns for the SAN engine")
    exits = np.zeros(len(table) + 1, _EXIT)
    rows, end = exits[:-1], exits[-1]
    rows["target"], rows["enters"] = first_section[turns["target"]], turns["target"]
    rows["cars"] = turns["headway_s"] / timings.headway_s[turns["source"]]
    rows["low_lane"] = [min(movement.lanes[0], _MOST_LANES) for movement in table]
    rows["high_lane"] = [min(movement.lanes[-1], _MOST_LANES) for movement in table]
    rows["foes"] = np.diff(timings.first_foe)
    for name in ("takes_turns", "circulates"):
        rows[name] = turns[name]
    exits["light"], exits["first_foe"] = lights, timings.first_foe
    end["target"], end["enters"], end["cars"], end["high_lane"] = outside, -1, 1, _MOST_LANES
    return exits
