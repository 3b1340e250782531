"""A driver's plan for the next few links: which turns, by which ways, and so in which lanes."""

import math

import numpy as np

from sim_core.engines.micro.roads import NONE, Roads
from sim_core.engines.micro.routes import Routes
from sim_core.engines.micro.traffic import ENDS, PLANNED, Traffic, chance
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row
from sim_core.network import VEHICLE_SPACE_M

TRIP, KEEPS, TURN, VANISHES, KIND, SPEED = range(6)
"""What a vehicle draws for."""

_FORESIGHT_S = 20.0
"""For each lane to cross, drivers start to look for a gap this long before they need it."""
_ANY_LANE = 2**32 - 1


@helper
def draw_trip(routes: Routes, first: int, draw: float) -> int:
    trip = first
    while routes.trips[trip].so_far <= draw:
        trip += 1
    return trip


@helper
def plan(roads: Roads, routes: Routes, traffic: Traffic, i: int, known: int) -> None:
    """Keep the first `known` legs and add the rest. With none known, the first is the route's, to be checked."""
    vehicle, plans = traffic.vehicles[i], traffic.plans[i]
    for k in range(known, PLANNED):
        link, leg = roads.lanes[vehicle.lane].link, plans[0].leg
        if k and plans[k - 1].leg == NONE:
            link = NONE
        elif k:
            before = routes.legs[plans[k - 1].leg]
            link, leg = roads.turns[before.turn].target, before.next
        inside = link != NONE and roads.links[link].lanes > 0
        plans[k].leg = _leg(roads, routes, vehicle, k, link, leg) if inside else NONE
    good = _ANY_LANE
    for k in range(PLANNED - 1, -1, -1):
        if plans[k].leg != NONE:
            good = _good_lanes(roads, roads.turns[routes.legs[plans[k].leg].turn], good)
        if k < known - 1 and plans[k].good == good:
            break
        plans[k].good = good
    steer(roads, routes, traffic, i)


@helper
def _leg(roads: Roads, routes: Routes, vehicle: Row, k: int, link: int, leg: int) -> int:
    """The route's leg on a link, unless the turn shares take this driver off it."""
    links = vehicle.links + k
    if leg == NONE:
        leg = routes.trips[draw_trip(routes, routes.origins[link].passing, chance(vehicle, links, TRIP))].leg
    if leg != NONE:
        kept = routes.shares[routes.legs[leg].turn].kept
        if kept == 1 or chance(vehicle, links, KEEPS) < kept:
            return leg
    turn, draw = roads.links[link].ending, chance(vehicle, links, TURN)
    while routes.shares[turn].gained_so_far <= draw:
        turn = routes.shares[turn].next
    return int(turn)


@helper
def _good_lanes(roads: Roads, turn: Row, good_ahead: int) -> int:
    """The lanes from which a turn leads into good ones, or nearest to them."""
    if turn.end_way - turn.first_way == 1:
        return int(1 << (roads.lanes[roads.lanes[turn.first_way].source].number & 31))
    good, least = _ANY_LANE, 99
    for w in range(turn.first_way, turn.end_way):
        way = roads.lanes[w]
        miss = abs(_offset(good_ahead, way.number))
        if miss < least:
            good, least = 0, miss
        if miss == least:
            good |= 1 << (roads.lanes[way.source].number & 31)
    return good


@helper
def _offset(good: int, number: int) -> int:
    """How many lanes away the nearest good one is: negative towards the kerb."""
    if good >> (number & 31) & 1:
        return 0
    for away in range(1, 32):
        if number >= away and good >> ((number - away) & 31) & 1:
            return -away
        if good >> ((number + away) & 31) & 1:
            return away
    return 0


@helper
def steer(roads: Roads, routes: Routes, traffic: Traffic, i: int) -> None:
    """Pick the ways that follow from the vehicle's lane, and where to start changing it."""
    vehicle, plans = traffic.vehicles[i], traffic.plans[i]
    lane = vehicle.lane if roads.lanes[vehicle.lane].abreast else roads.lanes[vehicle.lane].onto
    vehicle.changes_at, vehicle.side = math.inf, 0
    for k in range(PLANNED):
        plans[k].way = NONE
    if lane == NONE:
        return
    road, spare_m, taken_m = roads.lanes[lane], 0.0, 0.0
    offset = _offset(plans[0].good, road.number)
    for k in range(PLANNED):
        taken_m += _taken_m(roads, traffic, i, k, lane) if offset else 0.0
        plans[k].way = way = way_from(roads, routes, traffic, i, k, lane)
        if way >= ENDS or roads.lanes[way].onto == NONE:
            break
        lane = roads.lanes[way].onto
        spare_m += roads.lanes[way].length + roads.lanes[lane].length
    if offset and not vehicle.cuts_in:
        vehicle.side, vehicle.spare_m = 1 if offset > 0 else -1, spare_m
    if vehicle.side and roads.lanes[vehicle.lane].abreast:
        vehicle.changes_at = road.length + spare_m - taken_m - abs(offset) * _FORESIGHT_S * road.limit


@helper
def suits(roads: Roads, routes: Routes, traffic: Traffic, i: int, lane: int) -> bool:
    """Whether a lane of the vehicle's link would do for long enough to be worth taking."""
    offset = _offset(traffic.plans[i, 0].good, roads.lanes[lane].number)
    needed_m = traffic.vehicles[i].position + (abs(offset) + 0.5) * _FORESIGHT_S * roads.lanes[lane].limit
    for k in range(PLANNED if offset else 0):
        needed_m -= roads.lanes[lane].length - _taken_m(roads, traffic, i, k, lane)
        way = way_from(roads, routes, traffic, i, k, lane)
        if way >= ENDS or roads.lanes[way].onto == NONE:
            return way != NONE or needed_m <= 0
        lane, needed_m = roads.lanes[way].onto, needed_m - roads.lanes[way].length
    return True


@helper
def _taken_m(roads: Roads, traffic: Traffic, i: int, k: int, lane: int) -> float:
    """How much of the nearest good lane of the k-th link ahead is taken up, and so no room to change lanes in."""
    wanted = lane + _offset(traffic.plans[i, k].good, roads.lanes[lane].number)
    return float(VEHICLE_SPACE_M * traffic.lanes[wanted].vehicles)


@helper
def way_from(roads: Roads, routes: Routes, traffic: Traffic, i: int, k: int, lane: int) -> int:
    """Of the ways out of a lane of the k-th link ahead, the one nearest to a good lane, and then with most room."""
    turn = roads.turns[routes.legs[traffic.plans[i, k].leg].turn]
    good_ahead = traffic.plans[i, k + 1].good if k + 1 < PLANNED else _ANY_LANE
    from_any = k == 0 and traffic.vehicles[i].cuts_in
    best, least = ENDS if turn.target == NONE else NONE, math.inf
    for w in range(turn.first_way, turn.end_way):
        way = roads.lanes[w]
        if way.source == lane or from_any:
            if turn.end_way - turn.first_way == 1:
                return w
            cost = 100.0 * abs(np.int64(way.source) - lane) + abs(_offset(good_ahead, way.number))
            tail = NONE if way.onto == NONE else traffic.lanes[way.onto].tail
            if tail != NONE:
                cost += 1 / (2 + traffic.vehicles[tail].position)
            if cost < least:
                best, least = w, cost
    return best


@helper
def quickest(roads: Roads, routes: Routes, traffic: Traffic, trip: Row) -> int:
    """The first leg of a trip. One that is flexible takes the route that has been quickest of late."""
    best, least_s = trip.leg, math.inf
    for option in range(trip.first_option, trip.end_option):
        leg, time_s = routes.options[option], 0.0
        while leg != NONE:
            link = roads.turns[routes.legs[leg].turn].source
            time_s += routes.legs[leg].manoeuvre_s + roads.links[link].length / traffic.links[link].usual_speed
            leg = routes.legs[leg].next
        if time_s < least_s:
            best, least_s = routes.options[option], time_s
    return int(best)
