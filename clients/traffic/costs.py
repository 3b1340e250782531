"""What traffic costs its drivers, which is what what-ifs and steering compare."""

from collections.abc import Sequence

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats, Tally
from sim_core.network import Link
from stm_server.protocol.branches import Total

DELAY = "delay_veh_h"
"""The time lost against each link's usual free speed."""
TIME = "time_veh_h"
"""All the time spent, which a longer way round adds to even if it is free of delay."""

_AT_THE_EDGE = 1e-3


def free_ms(links: Sequence[Link]) -> Floats:
    return np.array([link.speed_kmh / 3.6 for link in links])


def costs(tally: Tally, seconds: float, free_ms: Floats) -> dict[str, Floats]:
    """By replication and link. Both include the wait to enter, or holding vehicles outside would look like a cure."""
    spent_s = tally.vehicle_seconds + tally.waiting * seconds
    return {DELAY: (spent_s - tally.vehicle_metres / free_ms) / 3600, TIME: spent_s / 3600}


def places(area: Area) -> dict[str, float]:
    """The weight of an area's word on each of its links.

    Where traffic comes in from another area, a queue that reaches back past the edge is counted as waiting. An area
    that overlaps this one has the same vehicles on the roads before the edge, so its word goes first.
    """
    inside = {turn.target for turn in area.turns}
    edge = {turn.target for link in area.index for turn in area.network.turns_into[link] if turn.share} - inside
    simulated = area.links[: area.simulated]
    return dict.fromkeys(area.index, 0.0) | {link.id: _AT_THE_EDGE if link.id in edge else 1.0 for link in simulated}


def verdict(delay: Total) -> str:
    """Such as "adds 29 vehicle-hours (24 to 35)"."""

    def amount(hours: float) -> str:
        return f"{hours:z,.{0 if abs(delay.change) >= 10 else 1 if abs(delay.change) >= 0.1 else 2}f}"

    if not (delay.change or delay.low):
        return "makes no difference to delay"
    sign, verb = (1, "adds") if delay.change > 0 else (-1, "saves")
    if delay.low is None or delay.high is None:
        return f"{verb} {amount(sign * delay.change)} vehicle-hours"
    if delay.low <= 0 <= delay.high:
        return f"makes no clear difference ({amount(delay.low)} to {amount(delay.high)} vehicle-hours)"
    least, most = sorted((sign * delay.low, sign * delay.high))
    return f"{verb} {amount(sign * delay.change)} vehicle-hours ({amount(least)} to {amount(most)})"
