"""Drives libsumo, inside a worker. Arrays have one element for each road of the plan."""

import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import isnan
from operator import countOf
from pathlib import Path
from random import Random

import libsumo
import numpy as np

from sim_core.engines.base import Floats
from sim_core.engines.positions import Positions
from sim_core.engines.sumo.controls import Lanes, Lights
from sim_core.engines.sumo.gates import Approaches, Gate, RampMeter, safe_speed_ms
from sim_core.engines.sumo.meter import Meter
from sim_core.engines.sumo.plan import OURS, Avoidance, Orders, Plan, Turns
from sim_core.engines.sumo.positions import positions
from sim_core.engines.sumo.rerouting import reroute
from sim_core.network import LANE_CAPACITY_VPH, VEHICLE_SPACE_M

SUMO_ERRORS = (libsumo.TraCIException, libsumo.FatalTraCIError)

_OPTIONS = (
    "--no-step-log",
    "--no-warnings",
    "--xml-validation=never",
    "--xml-validation.routes=never",
    "--save-state.rng",
    "--save-state.precision=17",
)
_STATE = Path("state.xml")
_LONGEST_ROUTE = 1000
"""Edges. Only a closed ring, from which nothing turns off, makes routes this long."""
_UNREACHABLE_LANE_VPH = 2600
"""SUMO's drivers cannot fill a lane this fast, so a higher limit needs no gate."""


@dataclass
class _Books:
    """What a snapshot needs beside SUMO's own state. Roads are named by their place in the plan."""

    time_s: float
    serial: int = 0
    waiting: Counter[int] = field(default_factory=Counter)
    """Arrivals that SUMO has not been told of, which keeps its state small however long the backlog."""
    pending: dict[str, int] = field(default_factory=dict)
    """The road of each vehicle that SUMO is trying to insert. Its own list is empty just after a load."""
    tokens: dict[int, float] = field(default_factory=dict)
    meter_tokens: dict[int, float] = field(default_factory=dict)
    divert: dict[int, float] = field(default_factory=dict)
    turns: dict[int, Turns] = field(default_factory=dict)
    """Where they differ from the plan's."""
    avoided: dict[str, Avoidance] = field(default_factory=dict)
    usual_routes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    stopped: dict[str, int] = field(default_factory=dict)
    """The road of each of a scenario's own vehicles that set out on it before its gate had a token."""
    usual_programs: dict[str, str] = field(default_factory=dict)


class Simulation:
    def start(self, plan: Plan) -> None:
        self._plan, self._roads = plan, plan.roads
        self._options = [*plan.options, *_OPTIONS, f"--seed={plan.seed % 2**31}"]
        self._books, self._loaded_s = _Books(plan.begin_s), plan.begin_s
        libsumo.start(["sumo", *self._options, f"--begin={plan.begin_s}"])
        self._meter, self._approaches = Meter(plan.roads), Approaches()
        self._lane_controls = Lanes(plan.roads)
        self._places = {edge: (i, part) for i, road in enumerate(plan.roads) for part, edge in enumerate(road.edges)}
        self._lanes = [libsumo.edge.getLaneNumber(road.edges[0]) for road in plan.roads]
        # Any nearer to the start, and a vehicle that waits at the junction behind would block the insertion.
        self._depart_m = [min(VEHICLE_SPACE_M, libsumo.lane.getLength(f"{road.edges[0]}_0")) for road in plan.roads]

    def save(self) -> tuple[bytes, object]:
        libsumo.simulation.saveState(str(_STATE))
        return zlib.compress(_STATE.read_bytes(), 1), self._books

    def load(self, state: bytes, books: _Books) -> None:
        """SUMO starts afresh. After the quicker `loadState`, no two replays agree and the edge data stops."""
        _STATE.write_bytes(zlib.decompress(state))
        libsumo.load([*self._options, f"--begin={books.time_s}", f"--load-state={_STATE}"])
        self._books, self._loaded_s = books, books.time_s
        self._lane_controls = Lanes(self._roads)

    def advance(self, arrivals: list[list[int]], divert_share: Floats, limit_vph: Floats, orders: Orders) -> Floats:
        """Run a second for each list in `arrivals`, which names a road for each vehicle that arrives then."""
        books = self._books
        self._divert({int(i): float(divert_share[i]) for i in np.flatnonzero(divert_share)}, orders.turns)
        self._avoid(orders.avoided)
        self._lane_controls.limit(orders.speeds_ms)
        lanes_into = self._approaches.lanes_into if orders.lanes_closed else {}
        for i, share in self._lane_controls.close(orders.lanes_closed, lanes_into).items():
            limit_vph[i] = min(limit_vph[i], share * self._lanes[i] * LANE_CAPACITY_VPH)
        lights = Lights(orders.timings, books.usual_programs)
        meters = {
            i: RampMeter(self._roads[i].edges[-1], rate_vph, books.meter_tokens.get(i, 1), self._approaches)
            for i, rate_vph in orders.meters_vph.items()
        }
        gates = {
            i: Gate(self._roads[i].edges[0], float(limit_vph[i]), books.tokens.get(i, 0), self._approaches)
            for i in np.flatnonzero(limit_vph < _UNREACHABLE_LANE_VPH * np.array(self._lanes)).tolist()
        }
        change = -self._meter.totals(books.time_s - self._loaded_s)
        held: dict[str, float] = {}
        for arriving in arrivals:
            books.waiting.update(arriving)
            for gate in (*gates.values(), *meters.values()):
                gate.refill()
            for i in sorted(books.waiting):
                change[0, i] += self._admit(i, gates.get(i))
            promised = [(gate, self._pending(i)) for i, gate in gates.items()]
            held = self._hold([*promised, *((meter, 0) for meter in meters.values())], held, self._stopped(gates))
            lights.show(books.time_s)
            books.time_s += 1
            libsumo.simulationStep(books.time_s)
            if books.pending:
                for vehicle in libsumo.simulation.getDepartedIDList():
                    books.pending.pop(vehicle, None)
            if books.avoided and (departed := _theirs(libsumo.simulation.getDepartedIDList())):
                reroute(departed, books.avoided, books.usual_routes)
            for gate in (*gates.values(), *meters.values()):
                gate.charge()
        self._hold([], held, [])  # A saved state would not hold them.
        books.tokens = {i: gate.tokens for i, gate in gates.items()}
        books.meter_tokens = {i: meter.tokens for i, meter in meters.items()}
        change += self._meter.totals(books.time_s - self._loaded_s)
        pending = Counter(libsumo.vehicle.getRoute(v)[0] for v in libsumo.simulation.getPendingVehicles())
        waiting = [books.waiting[i] + pending[road.edges[0]] for i, road in enumerate(self._roads)]
        return self._meter.tally(change, np.array(waiting, float))

    def positions(self, roads: int) -> Positions:
        return positions(self._roads[:roads])

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        for i, road in enumerate(self._roads):
            if isnan(vehicles[i]):
                continue
            del self._books.waiting[i]
            pending = [vehicle for vehicle, at in self._books.pending.items() if at == i]
            driving = [v for edge in road.edges for v in libsumo.edge.getLastStepVehicleIDs(edge)]
            for vehicle in pending + driving:
                libsumo.vehicle.remove(vehicle)
                self._books.pending.pop(vehicle, None)
            if not road.leaving:
                self._books.serial += 1
                count = vehicles[i] + Random(f"{self._plan.seed} {self._books.serial}").random()
                self._spread(i, count, speed_kmh[i] / 3.6)

    def _spread(self, i: int, count: float, speed_ms: float) -> None:
        """Space vehicles evenly over a road, no faster than is safe at that spacing."""
        edges, lanes = self._roads[i].edges, self._lanes[i]
        lengths_m = [libsumo.lane.getLength(f"{edge}_0") for edge in edges]
        count = int(min(count, lanes * max(sum(lengths_m) // VEHICLE_SPACE_M, 1)))
        for k in range(count):
            lane, row = k % lanes, k // lanes
            spacing_m = sum(lengths_m) / len(range(lane, count, lanes))
            to_end_m = row * spacing_m + max(spacing_m - VEHICLE_SPACE_M, 0) / 2
            part = int(to_end_m < lengths_m[-1] and len(edges) > 1)
            vehicle, lane_id = self._add(i, part), f"{edges[part]}_{lane}"
            libsumo.vehicle.moveTo(vehicle, lane_id, sum(lengths_m[part:]) - to_end_m)
            safe_ms = min(libsumo.lane.getMaxSpeed(lane_id), spacing_m - VEHICLE_SPACE_M, safe_speed_ms(to_end_m))
            libsumo.vehicle.setPreviousSpeed(vehicle, max(0.0, min(safe_ms, speed_ms)), 0)

    def _admit(self, i: int, gate: Gate | None) -> int:
        """Hand SUMO the waiting vehicles that it could insert now. Returns those that it need never see."""
        road, waiting = self._roads[i], self._books.waiting
        pending = 0 if road.leaving else self._pending(i)
        room = waiting[i] if road.leaving else self._lanes[i] - pending
        count = max(0, min(waiting[i], room, int(gate.tokens) - pending if gate else room))
        waiting[i] -= count
        if not waiting[i]:
            del waiting[i]
        if not road.leaving:
            for _ in range(count):
                self._books.pending[self._add(i)] = i
            return 0
        if gate:
            gate.tokens -= count
        return count

    def _pending(self, i: int) -> int:
        return countOf(self._books.pending.values(), i)

    def _stopped(self, gates: dict[int, Gate]) -> list[str]:
        """SUMO inserts a scenario's own vehicles past any gate. One that stands where it set out keeps the next out."""
        books = self._books
        for vehicle in _theirs(libsumo.simulation.getDepartedIDList()) if gates else ():
            i, _ = self._places.get(libsumo.vehicle.getRoadID(vehicle), (-1, 0))
            if i in gates:
                books.stopped[vehicle] = i
        books.stopped = {
            vehicle: i
            for vehicle, i in books.stopped.items()
            if i in gates
            and gates[i].tokens < 0
            and vehicle in libsumo.edge.getLastStepVehicleIDs(self._roads[i].edges[0])
        }
        return list(books.stopped)

    def _hold(self, gates: list[tuple[Gate, int]], before: dict[str, float], stopped: list[str]) -> dict[str, float]:
        """Slow the vehicles that the gates hold, and free the others. A gate comes with its promised tokens."""
        held = dict.fromkeys(stopped, 0.0)
        for gate, promised in gates:
            for vehicle, speed_ms in gate.held(promised):
                held[vehicle] = min(speed_ms, held.get(vehicle, speed_ms))
        if freed := before.keys() - held.keys():
            for vehicle in freed.intersection(libsumo.vehicle.getIDList()):
                libsumo.vehicle.setSpeed(vehicle, -1)
        for vehicle, speed_ms in held.items():
            libsumo.vehicle.setSpeed(vehicle, speed_ms)
        return held

    def _add(self, i: int, part: int = 0) -> str:
        """Create a vehicle on one of the edges of a road. Its id seeds its choice of turns."""
        self._books.serial += 1
        vehicle = f"{OURS}.{i}.{part}.{self._books.serial}"
        # A route that is added by name is never freed, and would swell every saved state.
        libsumo.vehicle.add(vehicle, "", OURS, departLane="best", departPos=str(self._depart_m[i]), departSpeed="max")
        libsumo.vehicle.setRoute(vehicle, self._route(vehicle, [self._roads[i].edges[part]]))
        return vehicle

    def _route(self, vehicle: str, so_far: Sequence[str]) -> list[str]:
        """A vehicle's route from the last of the edges that it has come along. It draws alike whatever the shares."""
        random = Random(f"{self._plan.seed} {vehicle}").random
        for _ in range(2 * sum(self._places[edge][1] == 0 for edge in so_far[1:])):
            random()
        i, part = self._places[so_far[-1]]
        edges = list(self._roads[i].edges[part:])
        while len(edges) < _LONGEST_ROUTE:
            turn, diverted = random(), random()
            turns = self._books.turns.get(i, self._roads[i].turns)
            i = next((to for to, share in turns if (turn := turn - share) < 0), -1)
            if i < 0 or diverted < self._books.divert.get(i, 0):
                break
            edges += self._roads[i].edges
        return edges

    def _divert(self, shares: dict[int, float], turns: dict[int, Turns]) -> None:
        books = self._books
        if (shares, turns) == (books.divert, books.turns):
            return
        books.divert, books.turns = shares, turns
        for vehicle in (*libsumo.vehicle.getIDList(), *books.pending):
            if vehicle.startswith(f"{OURS}."):
                old, here = list(libsumo.vehicle.getRoute(vehicle)), max(libsumo.vehicle.getRouteIndex(vehicle), 0)
                settled = here + libsumo.vehicle.getRoadID(vehicle).startswith(":")
                if (new := old[here:settled] + self._route(vehicle, old[: settled + 1])) != old[here:]:
                    libsumo.vehicle.setRoute(vehicle, new)

    def _avoid(self, avoided: dict[str, Avoidance]) -> None:
        books = self._books
        if avoided != books.avoided:
            driving = _theirs(libsumo.vehicle.getIDList())
            books.avoided, books.usual_routes = (
                avoided,
                {v: books.usual_routes[v] for v in driving if v in books.usual_routes},
            )
            reroute(driving, avoided, books.usual_routes)


def _theirs(vehicles: Iterable[str]) -> list[str]:
    """Those that come from a scenario's own files."""
    return [vehicle for vehicle in vehicles if not vehicle.startswith(f"{OURS}.")]
