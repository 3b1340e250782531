"""Keeps a row for each vehicle with a radio, for as long as it is on the roads, and sorts the rows by cell."""

import numpy as np

from sim_core.engines.positions import Positions
from sim_core.kernels.jit import scrambled
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row
from sim_core.radio.grid import Grid
from sim_core.radio.state import NONE, Fleet, Messages


@helper
def track(grid: Grid, fleet: Fleet, messages: Messages, stations: Positions, vehicles: Positions, now_us: int) -> None:
    count = 0
    for i in range(len(stations.link)):
        station = fleet.radios[i]
        station.cell = NONE
        if stations.link[i] != NONE:
            station.cell = _place(grid, station, stations.link[i], stations.along_m[i]).station_cell
            fleet.on_air[count] = i
            count += 1
    for i in range(len(vehicles.link)):
        row = row_of(fleet, messages, vehicles.vehicle[i], False)
        if row != NONE:
            radio = fleet.radios[row]
            radio.cell, radio.seen_us = _place(grid, radio, vehicles.link[i], vehicles.along_m[i]).cell, now_us
            fleet.on_air[count] = row
            count += 1
    fleet.counts[0].on_air = count
    for row in range(len(stations.link), fleet.counts[0].used):
        if fleet.radios[row].cell != NONE and fleet.radios[row].seen_us != now_us:
            _forget(fleet, row)
    _sort(fleet, count)


@helper
def row_of(fleet: Fleet, messages: Messages, vehicle: np.uint64, sends: bool) -> int:
    """One that is new gets a row if it is equipped, or if it sends a message of its own.

    Its number decides whether it is equipped, so a higher penetration only adds radios to the same ones.
    """
    draw = scrambled(vehicle ^ fleet.settings[0].key)
    bucket = _bucket(fleet, draw)
    row = fleet.buckets[bucket]
    while row != NONE and fleet.radios[row].id != vehicle:
        row = fleet.radios[row].next
    equipped = as_share(draw) < fleet.settings[0].penetration
    if row != NONE or not (equipped or sends):
        return int(row)
    counts = fleet.counts[0]
    if counts.unused == NONE:
        row, counts.used = counts.used, counts.used + 1
    else:
        row, counts.unused = counts.unused, fleet.radios[counts.unused].next
    radio = fleet.radios[row]
    radio.id, radio.listens, radio.cell, radio.told_us = vehicle, equipped, 0, NONE
    radio.next, fleet.buckets[bucket] = fleet.buckets[bucket], row
    for word in range(len(messages.live)):
        messages.told[row, word] = messages.held[row, word] = 0
    return int(row)


@helper
def as_share(draw: np.uint64) -> float:
    return float(np.int64(draw >> np.uint64(11))) * 2.0**-53


@helper
def _bucket(fleet: Fleet, draw: np.uint64) -> np.uint64:
    return draw & np.uint64(len(fleet.buckets) - 1)


@helper
def _forget(fleet: Fleet, row: int) -> None:
    radio, counts = fleet.radios[row], fleet.counts[0]
    bucket = _bucket(fleet, scrambled(radio.id ^ fleet.settings[0].key))
    before = fleet.buckets[bucket]
    if before == row:
        fleet.buckets[bucket] = radio.next
    else:
        while fleet.radios[before].next != row:
            before = fleet.radios[before].next
        fleet.radios[before].next = radio.next
    radio.cell, radio.next, counts.unused = NONE, counts.unused, row


@helper
def _place(grid: Grid, radio: Row, link: int, along_m: float) -> Row:
    """Give a radio its coordinates, and return the piece of road that it is on."""
    road = grid.links[link]
    along = min(along_m * road.pieces_per_m, road.pieces) if along_m > 0 else 0.0
    number = min(int(along), road.pieces - 1)
    piece = grid.pieces[road.first_piece + number]
    radio.x, radio.y = piece.x + (along - number) * piece.dx, piece.y + (along - number) * piece.dy
    return piece


@helper
def _sort(fleet: Fleet, count: int) -> None:
    """A counting sort. Filling from the back leaves each cell's bound at its first member."""
    bounds = fleet.first_member
    bounds[:] = 0
    for i in range(count):
        bounds[fleet.radios[fleet.on_air[i]].cell] += 1
    for cell in range(1, len(bounds)):
        bounds[cell] += bounds[cell - 1]
    for i in range(count - 1, -1, -1):
        radio = fleet.radios[fleet.on_air[i]]
        bounds[radio.cell] -= 1
        member = fleet.members[bounds[radio.cell]]
        member.x, member.y, member.radio, member.listens = radio.x, radio.y, fleet.on_air[i], radio.listens
