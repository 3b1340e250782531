"""Moves flexible trips off overloaded signals, so that turn shares hold what drivers would do about the queue."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise

from sim_core.network import LANE_CAPACITY_VPH, Network
from sim_core.network.movements import Movement, manoeuvre_s, movements
from sim_core.routing import shares_of

_ROUNDS = 30
_FOLLOW_UP_S = 2.5
"""Between those who turn through one gap, as the Highway Capacity Manual has it."""
_SNEAKERS = 2
"""How many of them leave each lane as a green ends."""

_Pair = tuple[str, str]


def relieve(network: Network) -> Network:
    """The network with each trip's vehicles shared anew among its flexible routes, by successive averages.

    Drivers leave a route only if its signals' overflow queues cost more than another way does. Flows are the means
    over all the time that has demand.
    """
    trips: dict[tuple[str, str, str], list[int]] = defaultdict(list)
    for number, route in enumerate(network.routes):
        if route.flexible:
            trips[route.trip].append(number)
    hours = max((entry.flow_vph[-1][0] for entry in network.entries), default=0) / 3600
    if not (trips and hours):
        return network
    table = movements(network, network.turns)
    turn_s = {_pair(row): manoeuvre_s(row) + _driving_s(network, row.turn.target) for row in table}
    free_s = [sum(turn_s[pair] for pair in pairwise(route.links)) for route in network.routes]
    vehicles = [route.vehicles for route in network.routes]
    for done in range(1, _ROUNDS):
        flow_vph: Counter[_Pair] = Counter()
        for route, count in zip(network.routes, vehicles, strict=True):
            flow_vph.update(dict.fromkeys(pairwise(route.links), count / hours))
        overflow_s = {_pair(row): _overflow_s(network, table, row, flow_vph) for row in table if row.turn.lights}
        for numbers in trips.values():
            queued_s = {n: sum(overflow_s.get(pair, 0) for pair in pairwise(network.routes[n].links)) for n in numbers}
            best, wanted = min(numbers, key=lambda n: free_s[n] + queued_s[n]), dict.fromkeys(numbers, 0.0)
            for n in numbers:
                leaves = queued_s[n] - queued_s[best] > abs(free_s[best] - free_s[n])
                wanted[best if leaves else n] += network.routes[n].vehicles
            for n in numbers:
                vehicles[n] += (wanted[n] - vehicles[n]) / (done + 1)
    routes = [
        route.model_copy(update={"vehicles": count}) for route, count in zip(network.routes, vehicles, strict=True)
    ]
    return network.replace(routes=routes, turns=shares_of(routes, network.turns))


def _pair(movement: Movement) -> _Pair:
    return movement.turn.source, movement.turn.target


def _driving_s(network: Network, link: str) -> float:
    return 3.6 * network.link[link].length_m / network.link[link].speed_kmh


def _overflow_s(network: Network, table: list[Movement], movement: Movement, flow_vph: Mapping[_Pair, float]) -> float:
    """The Highway Capacity Manual's incremental delay over an hour. An actuated signal is taken to cope."""
    signal = network.node[network.link[movement.turn.source].target].signal
    if signal is None or signal.actuation or signal.rings or not flow_vph[_pair(movement)]:
        return 0.0
    served = _SNEAKERS * float("g" in movement.turn.lights and "G" not in movement.turn.lights)
    for phase, (light, phase_s) in enumerate(zip(movement.turn.lights, signal.phases_s, strict=True)):
        if light in "Gg":
            foes = (table[row] for row in movement.yields_to if light == "g")
            green = (foe for foe in foes if foe.turn.lights[phase : phase + 1] not in ("r", "y"))
            opposing_vps = sum(flow_vph[_pair(foe)] / _green_share(foe, signal.phases_s) for foe in green) / 3600
            served += phase_s * _through_gaps_vps(opposing_vps, movement.gap_s)
    capacity_vph = max(3600 * len(movement.lanes) * served / signal.cycle_s, 1.0)
    degree = flow_vph[_pair(movement)] / capacity_vph
    return 900 * (degree - 1 + math.sqrt((degree - 1) ** 2 + 4 * degree / capacity_vph))


def _green_share(movement: Movement, phases_s: tuple[float, ...]) -> float:
    lit = zip(movement.turn.lights or "G" * len(phases_s), phases_s, strict=True)
    return sum(phase_s for light, phase_s in lit if light in "Gg") / sum(phases_s)


def _through_gaps_vps(opposing_vps: float, gap_s: float) -> float:
    """Harders's capacity of a stream that gives way to random traffic."""
    if opposing_vps < 1e-6:
        return LANE_CAPACITY_VPH / 3600
    return opposing_vps * math.exp(-opposing_vps * gap_s) / -math.expm1(-opposing_vps * _FOLLOW_UP_S)
