"""The one table of movements, conflicts and gaps that every engine reads."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from sim_core.network.drivers import VehicleClass
from sim_core.network.geometry import crosses, is_across
from sim_core.network.model import Direction, Network, Turn

_SIDEWAYS_MS2 = 5.5
"""The most sideways acceleration that drivers accept in a turn, as SUMO's network builder has it."""
_RADIUS_M = {"kerbside": 8.0, "across": 12.0, "back": 3.0}
"""Of a turn between two streets, where the network gives no speed for it."""
_CROSSING_M = 14.0
"""Of the path over a street, where the network's nodes have no extent."""
_GIVING_WAY_S = 1.5
_TURNING_BACK_S = 5.0
"""What drivers reckon with for these manoeuvres when they choose a route, as SUMO's router has it."""


class Movement(NamedTuple):
    """A turn, with all that it leaves to defaults worked out. Movements refer to each other by their row."""

    turn: Turn
    connections: tuple[tuple[int, int], ...]
    """Each lane that it starts from, with a lane that this leads into."""
    speed_ms: float
    """Through the junction."""
    gap_s: float
    """How far off the next vehicle that goes first must be, for a driver who stands at the line to go."""
    yields_to: tuple[int, ...]
    """Those that go first, unless this one shows G. At an all-way stop or a zip, whoever came sooner does."""
    conflicts: tuple[int, ...]
    """All whose path crosses or joins this one, whoever goes first."""

    @property
    def lanes(self) -> list[int]:
        """The lanes that it starts from."""
        return sorted({lane for lane, _ in self.connections})

    @property
    def halts(self) -> bool:
        """Whether every driver stops at the line first."""
        return self.turn.rule in ("stop", "all_way_stop")

    @property
    def takes_turns(self) -> bool:
        """Whether the order of arrival settles who goes, rather than rank."""
        return self.turn.rule in ("all_way_stop", "zip")


def movements(network: Network, turns: Sequence[Turn]) -> list[Movement]:
    """A row for each of `turns`, which hold all the turns of their nodes, as those of an `Area` do."""
    row = {(turn.source, turn.target): i for i, turn in enumerate(turns)}
    at_node: dict[str, list[int]] = defaultdict(list)
    sources, targets = [turn.source for turn in turns], [turn.target for turn in turns]
    for i, source in enumerate(sources):
        at_node[network.link[source].target].append(i)
    first = [{row[other] for other in turn.yields_to if other in row} for turn in turns]
    table = []
    for i, turn in enumerate(turns):
        others = [j for j in at_node[network.link[turn.source].target] if sources[j] != sources[i]]
        conflicts = {j for j in others if i in first[j] or targets[j] == targets[i]} | first[i]
        yields_to = first[i]
        if turn.rule == "all_way_stop":
            yields_to = conflicts = conflicts | {j for j in others if crosses(network, turn, turns[j])}
        elif turn.rule == "zip":
            yields_to = {j for j in others if targets[j] == targets[i]}
        table.append(
            Movement(
                turn,
                turn.connections or _even_connections(network, turn),
                _speed_ms(network, turn),
                turn.gap_s or crossing_s(network.fleet()[0], turn) + network.drivers.gap_margin_s,
                tuple(sorted(yields_to)),
                tuple(sorted(conflicts)),
            )
        )
    return table


def crossing_m(turn: Turn) -> float:
    """How far a driver who waits for a gap has to go to be through the junction."""
    return turn.length_m - turn.wait_m if turn.length_m else _CROSSING_M


def crossing_s(vehicle: VehicleClass, turn: Turn) -> float:
    """How long a vehicle takes from rest until its back is through the junction."""
    return math.sqrt(2 * (crossing_m(turn) + vehicle.length_m) / vehicle.accel_ms2)


def joining_s(network: Network, turn: Turn) -> float:
    """The time lost in getting up to speed, which a gap must also hold before one bound for the same lane."""
    return 0.0 if turn.gap_s else network.link[turn.target].speed_kmh / 3.6 / (2 * network.fleet()[0].accel_ms2)


def manoeuvre_s(movement: Movement) -> float:
    """What a turn adds to the time of a route."""
    turn = movement.turn
    gives_way = bool(movement.yields_to) and not turn.lights
    return turn.length_m / movement.speed_ms + reluctance_s(turn.direction, gives_way=gives_way)


def reluctance_s(direction: Direction, *, gives_way: bool) -> float:
    """What a turn adds to a route beyond the time to drive it."""
    return _GIVING_WAY_S * gives_way + _TURNING_BACK_S * (direction == "back")


def _even_connections(network: Network, turn: Turn) -> tuple[tuple[int, int], ...]:
    return _shared_out(turn.lanes or range(network.link[turn.source].lanes), network.link[turn.target].lanes)


@lru_cache(1024)
def _shared_out(own: tuple[int, ...] | range, ahead: int) -> tuple[tuple[int, int], ...]:
    lanes, width = sorted(own), len(own)
    return tuple(
        (lane, onto)
        for rank, lane in enumerate(lanes)
        for onto in range(rank * ahead // width, math.ceil((rank + 1) * ahead / width))
    )


def _speed_ms(network: Network, turn: Turn) -> float:
    if turn.speed_kmh:
        return turn.speed_kmh / 3.6
    limit_ms = max(network.link[turn.source].speed_kmh, network.link[turn.target].speed_kmh) / 3.6
    if turn.direction == "straight":
        return limit_ms
    kind = "back" if turn.direction == "back" else "across" if is_across(network, turn) else "kerbside"
    return min(math.sqrt(_SIDEWAYS_MS2 * _RADIUS_M[kind]), limit_ms)
