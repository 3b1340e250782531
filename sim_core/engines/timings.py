"""What driving comes to in seconds, for engines that do not follow one car behind another.

Each time is worked out from the table of movements, and from the mean of the vehicles that use the link.
A network that names no fleet gives measured speeds and capacities rather than limits, and those are kept.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.kernels.records import Table, columns
from sim_core.network import Network, VehicleClass
from sim_core.network.movements import Movement

_TOWN_MS = 50 / 3.6
"""A queue is no faster than this at the line, whatever the limit."""

_VEHICLE = columns(
    space_m="f8",
    accel_ms2="f8",  # net of dawdling
    decel_ms2="f8",
    reaction_s="f8",
    lapse_ms="f8",  # the most speed that dawdling costs in a second
    factor="f8",  # the harmonic mean of the speeds that drivers want, over the limit
    top_ms="f8",
)
_TURN = columns(
    source="i4",
    target="i4",
    headway_s="f8",  # between the vehicles of one lane's queue
    slowing_s="f8",  # lost by one who is alone, in braking for the turn and speeding up again
    start_up_s="f8",  # from green until the first of a queue has crossed
    yellow_s="f8",  # for how long a yellow is driven through
    takes_turns="?",
    circulates="?",  # whether it comes from the ring of a roundabout
)
_FOE = columns(turn="u4", gap_s="f4")


class Timings:
    """Arrays follow `Area.links`, but those of turns follow `Area.turns`."""

    def __init__(self, area: Area, table: Sequence[Movement]) -> None:
        links = area.links
        self._vehicles = _mean_vehicles(area)
        self._limits_only = bool(area.network.fleets)
        self.space_m: Floats = self._vehicles["space_m"]
        self.path_m = _paths_m(area)
        """The mean way through the junction before the link. It is simulated as part of the link."""
        cruise_ms = self.cruise_ms(np.array([link.speed_kmh for link in links]))
        derived = np.array([self._limits_only and not link.capacity_vph for link in links])
        stated_s = np.array([3600 * link.lanes / link.saturation_vph for link in links])
        self.headway_s: Floats = np.where(derived, _headway_s(self._vehicles, cruise_ms), stated_s)
        """In one lane, at saturation."""
        self.turns = self._turns(area, table, cruise_ms)
        self.first_foe = np.cumsum([0, *(len(_foes_of(movement)) for movement in table)])
        """Where each turn's `foes` start, and where the last one's end."""
        self.foes = self._foes(table, cruise_ms)
        """The turns that go first, and for how long each vehicle that makes one holds up the other."""

    def foes_of(self, turn: int) -> Table:
        return self.foes["turn"][self.first_foe[turn] : self.first_foe[turn + 1]]

    def cruise_ms(self, limit_kmh: Floats, links: Table | slice = slice(None)) -> Floats:
        """The mean speed on an empty road."""
        if not self._limits_only:
            return limit_kmh / 3.6
        vehicles = self._vehicles[links]
        wanted_ms = np.minimum(limit_kmh / 3.6 * vehicles["factor"], vehicles["top_ms"])
        cruise_ms: Floats = np.maximum(wanted_ms - vehicles["lapse_ms"] / 2, wanted_ms / 2)
        return cruise_ms

    def _turns(self, area: Area, table: Sequence[Movement], cruise_ms: Floats) -> Table:
        turns = np.zeros(len(table), _TURN)
        turns["source"] = [area.index[movement.turn.source] for movement in table]
        turns["target"] = [area.index[movement.turn.target] for movement in table]
        turns["takes_turns"] = [movement.takes_turns for movement in table]
        turns["circulates"] = np.array([link.roundabout for link in area.links])[turns["source"]]
        halts = np.array([movement.halts for movement in table], bool)
        looks = np.array(
            [bool(_foes_of(movement)) and "g" in (movement.turn.lights or "g") for movement in table], bool
        )
        vehicles, before_ms = self._vehicles[turns["source"]], cruise_ms[turns["source"]]
        accel, decel = vehicles["accel_ms2"], vehicles["decel_ms2"]
        after_ms = cruise_ms[turns["target"]]

        speed_ms = self.cruise_ms(np.array([3.6 * movement.speed_ms for movement in table]), turns["source"])
        speed_ms = np.minimum(speed_ms, np.where(looks, np.sqrt(2 * decel * area.network.drivers.sight_m), np.inf))
        speed_ms = np.where(halts, 0.0, speed_ms)
        turns["slowing_s"] = (
            np.maximum(before_ms - speed_ms, 0) ** 2 / (2 * decel * before_ms)
            + np.maximum(after_ms - speed_ms, 0) ** 2 / (2 * accel * after_ms)
            + halts * vehicles["reaction_s"]
        )
        speed_ms = np.where(halts, before_ms, np.minimum(speed_ms, before_ms))
        slower = _headway_s(vehicles, speed_ms) / _headway_s(vehicles, before_ms)
        move_up_s = vehicles["reaction_s"] + np.sqrt(2 * vehicles["space_m"] * (1 / accel + 1 / decel))
        turns["headway_s"] = np.maximum(self.headway_s[turns["source"]] * slower, halts * move_up_s)
        turns["start_up_s"] = np.minimum(speed_ms, _TOWN_MS) / (2 * accel)
        turns["yellow_s"] = np.minimum(speed_ms, _TOWN_MS) / (2 * decel)
        return turns

    def _foes(self, table: Sequence[Movement], cruise_ms: Floats) -> Table:
        rows = np.zeros(self.first_foe[-1], _FOE)
        rows["turn"] = [foe for movement in table for foe in _foes_of(movement)]
        mine, theirs = np.repeat(np.arange(len(table)), np.diff(self.first_foe)), rows["turn"]
        own, other = self.turns[mine], self.turns[theirs]
        vehicles = self._vehicles[own["source"]]
        fields = [(row.gap_s, row.speed_ms, row.turn.length_m, not row.turn.gap_s) for row in table]
        gap_s, speed_ms, path_m, derived = np.array(fields).reshape(-1, 4).T
        # A gap that is derived from a path holds only the driver's own crossing. The other vehicle has to get
        # past the middle of the junction too, and where they merge it must not have to brake.
        passing_ms = np.minimum(speed_ms[theirs], cruise_ms[other["source"]])
        passing_s = (path_m[theirs] / 2 + self._vehicles["space_m"][other["source"]]) / passing_ms
        merging_s = (own["target"] == other["target"]) * passing_ms / (2 * vehicles["accel_ms2"])
        gaps_s = gap_s[mine] + derived[mine] * (path_m[mine] > 0) * (passing_s + merging_s)
        # Those who take turns need no gap: the next starts once the one before has left its place.
        rows["gap_s"] = np.where(own["takes_turns"], np.sqrt(2 * vehicles["space_m"] / vehicles["accel_ms2"]), gaps_s)
        return rows


def _foes_of(movement: Movement) -> tuple[int, ...]:
    """Those that it has to keep clear of in time. At a zip, drivers only take turns at the space ahead."""
    return () if movement.turn.rule == "zip" else movement.yields_to


def _headway_s(vehicles: Table, speed_ms: Floats) -> Floats:
    """Krauss's safe headway, and the time that a follower keeps in hand to brake for a leader who dawdles."""
    headway_s: Floats = vehicles["reaction_s"] + vehicles["space_m"] / speed_ms
    headway_s += vehicles["lapse_ms"] / vehicles["decel_ms2"]
    return headway_s


def _mean_vehicles(area: Area) -> Table:
    network = area.network
    of_fleet = {name: _mean_of(network.fleet(name)) for name in ("", *network.fleets)}
    users: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for route in network.routes:
        for link in filter(area.index.__contains__, route.links):
            users[link][route.fleet] += route.vehicles
    means = np.tile(_mix(of_fleet, _users_of(network)), (len(area.links), 1))
    for link, own in users.items():
        means[area.index[link]] = _mix(of_fleet, own)
    return means.view(_VEHICLE)[:, 0]


def _users_of(network: Network) -> dict[str, float]:
    """How many of each fleet there are in all."""
    users: dict[str, float] = defaultdict(float)
    for route in network.routes:
        users[route.fleet] += route.vehicles
    return users or {"": 1.0}


def _mix(of_fleet: dict[str, Floats], users: dict[str, float]) -> Floats:
    mean: Floats = np.average([of_fleet[name] for name in users], axis=0, weights=list(users.values()))
    return mean


def _mean_of(fleet: Sequence[VehicleClass]) -> Floats:
    rows = [
        (
            kind.length_m + kind.min_gap_m,
            kind.accel_ms2 * (1 - kind.dawdling / 2),
            kind.decel_ms2,
            kind.reaction_s,
            kind.accel_ms2 * kind.dawdling,
            kind.speed_factor / (1 + (kind.speed_spread / kind.speed_factor) ** 2),
            kind.top_speed_kmh / 3.6,
        )
        for kind in fleet
    ]
    mean: Floats = np.average(rows, axis=0, weights=[kind.weight for kind in fleet])
    return mean


def _paths_m(area: Area) -> Floats:
    metres, shares = np.zeros((2, len(area.links)))
    for link, i in area.index.items():
        for turn in area.network.turns_into[link]:
            if turn.length_m:
                metres[i] += turn.share * turn.length_m
                shares[i] += turn.share
    paths_m: Floats = metres / np.maximum(shares, 1e-12)
    return paths_m
