"""Limits the flow into an edge or out of it, by making vehicles wait short of the line."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from math import sqrt

import libsumo

from sim_core.engines.sumo.plan import OURS

_BRAKING_MS2 = 3.0
_STOP_SHORT_M = 1.0
_NOTICE_S = 2.0
_NOTICE_M = 4.0
_FORESIGHT_S = 4.0
_SPEEDING = 1.4


def safe_speed_ms(room_m: float) -> float:
    """The speed at which a vehicle can drive one more second and still stop within `room_m`."""
    return sqrt(_BRAKING_MS2**2 + 2 * _BRAKING_MS2 * max(room_m, 0)) - _BRAKING_MS2


def _notice_m(speed_ms: float) -> float:
    """How far ahead of a gate a vehicle must know whether it may pass."""
    return _NOTICE_M + _NOTICE_S * speed_ms + speed_ms**2 / (2 * _BRAKING_MS2)


class Approaches:
    """Which lanes lead to each edge."""

    def __init__(self) -> None:
        self._near: dict[str, dict[str, float]] = {}

    @cached_property
    def lanes_into(self) -> dict[str, set[str]]:
        lanes = defaultdict(set)
        for lane in libsumo.lane.getIDList():
            if not lane.startswith(":"):
                for link in libsumo.lane.getLinks(lane):
                    lanes[libsumo.lane.getEdgeID(link[0])].add(lane)
        return lanes

    def near(self, edge: str) -> dict[str, float]:
        """The lanes within notice of an edge's start, and where along each that notice begins."""
        if edge not in self._near:
            found: dict[str, float] = {}
            gap_m, queue = {edge: 0.0}, [edge]
            for target in queue:
                for source in sorted({libsumo.lane.getEdgeID(lane) for lane in self.lanes_into[target]}):
                    length_m = libsumo.lane.getLength(f"{source}_0")
                    reach_m = _notice_m(_SPEEDING * libsumo.lane.getMaxSpeed(f"{source}_0")) - gap_m[target]
                    for number in range(libsumo.edge.getLaneNumber(source)):
                        found.setdefault(f"{source}_{number}", length_m - reach_m)
                    if length_m < reach_m and source not in gap_m:
                        gap_m[source] = gap_m[target] + length_m
                        queue.append(source)
                        # The junction before a short edge is within notice too, and one who is held there must stay so.
                        found |= dict.fromkeys(self._junction_lanes(source), 0.0)
            self._near[edge] = found
        return self._near[edge]

    def _junction_lanes(self, edge: str) -> Iterator[str]:
        """The lanes inside the junction that lead into an edge."""
        lanes = sorted(self.lanes_into[edge])
        for lane in lanes:
            for onto, _, _, _, via, *_ in libsumo.lane.getLinks(lane):
                if via and libsumo.lane.getEdgeID(onto) == edge:
                    lanes.append(via)
                    yield via


class Gate:
    """A token bucket. A vehicle that enters the edge spends a token; one that overruns leaves a debt."""

    def __init__(self, edge: str, limit_vph: float, tokens: float, approaches: Approaches) -> None:
        self._edge, self._rate = edge, limit_vph / 3600
        self._lanes, depth = self._watched(approaches)
        self._depth = depth + self._rate if limit_vph else 0
        self.tokens = min(tokens, self._depth)
        self._entered = self._count()

    def _watched(self, approaches: Approaches) -> tuple[dict[str, float], int]:
        """The lanes within notice, and the size of the bucket."""
        # Vehicles at a red light keep their claim, so the bucket holds one for each lane, and one more.
        return approaches.near(self._edge), len(approaches.lanes_into[self._edge]) + 1

    def _last_edge(self, ahead: tuple[str, ...]) -> str | None:
        """The edge at whose end a vehicle with this route before it meets the gate."""
        return ahead[ahead.index(self._edge, 1) - 1] if self._edge in ahead[1:] else None

    def _is_idle(self, tokens: float) -> bool:
        """Most limits never bind, and a full bucket pays for all that can enter in a step."""
        return tokens >= self._depth > 0

    def refill(self) -> None:
        self.tokens = min(self.tokens + self._rate, self._depth)

    def charge(self) -> None:
        """Pay for the vehicles that entered in the last step."""
        entered = self._count()
        self.tokens -= entered - self._entered
        self._entered = entered

    def held(self, promised: int) -> Iterator[tuple[str, float]]:
        """The vehicles for which there will be no token, each with the speed that stops it in time."""
        tokens = self.tokens - promised
        if self._is_idle(tokens):
            return
        for _, distance_m, speed_ms, vehicle in sorted(self._approaching()):
            arrives_in_s = min(distance_m / speed_ms, _FORESIGHT_S) if speed_ms else 0
            tokens -= 1
            if tokens + self._rate * arrives_in_s < 0:
                yield vehicle, safe_speed_ms(distance_m - _STOP_SHORT_M)

    def _approaching(self) -> Iterator[tuple[float, float, float, str]]:
        """The vehicles within notice. They sort by longest wait, then by distance."""
        vehicles = libsumo.vehicle
        for lane, notice_from_m in self._lanes.items():
            for vehicle in reversed(libsumo.lane.getLastStepVehicleIDs(lane)):
                if vehicles.getLanePosition(vehicle) < notice_from_m:
                    break
                ahead = vehicles.getRoute(vehicle)[vehicles.getRouteIndex(vehicle) :]
                if last := self._last_edge(ahead):
                    distance_m = vehicles.getDrivingDistance(vehicle, last, libsumo.lane.getLength(f"{last}_0"))
                    speed_ms = vehicles.getSpeed(vehicle)
                    if distance_m < _notice_m(speed_ms):
                        yield -vehicles.getWaitingTime(vehicle), distance_m, speed_ms, vehicle

    def _count(self) -> float:
        """libsumo wants to be asked about a lane, and answers for the whole edge."""
        read, lane = libsumo.meandata.getAttributeValue, f"{self._edge}_0"
        return float(read(OURS, lane, "entered") + read(OURS, lane, "departed"))


class RampMeter(Gate):
    """The same bucket at the end of the edge. It lets no platoon build up its claim."""

    def _watched(self, approaches: Approaches) -> tuple[dict[str, float], int]:
        length_m = libsumo.lane.getLength(f"{self._edge}_0")
        from_m = length_m - _notice_m(_SPEEDING * libsumo.lane.getMaxSpeed(f"{self._edge}_0"))
        own = {f"{self._edge}_{number}": from_m for number in range(libsumo.edge.getLaneNumber(self._edge))}
        # A driver takes a moment to pull away, and the next one's token must not be lost meanwhile.
        return own | (approaches.near(self._edge) if from_m < 0 else {}), 2

    def _last_edge(self, ahead: tuple[str, ...]) -> str | None:
        return self._edge if self._edge in ahead else None

    def _is_idle(self, tokens: float) -> bool:
        return False

    def _count(self) -> float:
        read, lane = libsumo.meandata.getAttributeValue, f"{self._edge}_0"
        return float(read(OURS, lane, "left") + read(OURS, lane, "arrived"))
