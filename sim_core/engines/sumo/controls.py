"""Carries out signal plans, speed limits and lane closures in a running SUMO."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from itertools import accumulate

import libsumo

from sim_core.engines.sumo.plan import Road, Timing


class Lanes:
    """Speed limits and closed lanes. A saved state holds neither, so they are set before every advance."""

    def __init__(self, roads: list[Road]) -> None:
        self._roads = roads
        self._usual_ms: dict[str, float] = {}
        self._usually_allowed: dict[str, tuple[str, ...]] = {}

    def limit(self, speeds_ms: Mapping[int, float]) -> None:
        limits_ms = {lane: speed_ms for i, speed_ms in speeds_ms.items() for lane in _lanes(self._roads[i].edges)}
        for lane in self._usual_ms.keys() - limits_ms.keys():
            libsumo.lane.setMaxSpeed(lane, self._usual_ms.pop(lane))
        for lane, speed_ms in limits_ms.items():
            self._usual_ms.setdefault(lane, libsumo.lane.getMaxSpeed(lane))
            libsumo.lane.setMaxSpeed(lane, speed_ms)

    def close(self, counts: Mapping[int, int], lanes_into: Mapping[str, set[str]]) -> dict[int, float]:
        """Close lanes from the kerb outwards, but none that is the only way into a road or out of it.

        SUMO would strand whoever needs such a lane. Returns, for the roads that could not have all their lanes
        closed for that reason, the share of their capacity that should remain.
        """
        wanted, remaining = [], {}
        for i, count in counts.items():
            edges = self._roads[i].edges
            usable = [lane for lane in _lanes(edges[:1]) if lane in self._usually_allowed or _takes_cars(lane)]
            ways = [{lane for lane in usable if target in _onward(lane)} for target in _onward(*usable)]
            for source in {libsumo.lane.getEdgeID(lane) for lane in lanes_into[edges[0]]}:
                ways.append({link[0] for lane in _lanes([source]) for link in libsumo.lane.getLinks(lane)} & {*usable})
            closed: set[str] = set()
            for lane in usable:
                if len(closed) < count and all(way - closed != {lane} for way in (*ways, set(usable))):
                    closed.add(lane)
            if len(closed) < count:
                remaining[i] = max(1 - count / max(len(usable), 1), 0.0)
            else:
                wanted += sorted(closed)
        for lane in sorted(self._usually_allowed.keys() - set(wanted)):
            libsumo.lane.setAllowed(lane, list(self._usually_allowed.pop(lane)) or ["all"])
        for lane in wanted:
            if lane not in self._usually_allowed:
                self._usually_allowed[lane] = libsumo.lane.getAllowed(lane)
                libsumo.lane.setAllowed(lane, ["authority"])
        return remaining


def _lanes(edges: Iterable[str]) -> list[str]:
    return [f"{edge}_{number}" for edge in edges for number in range(libsumo.edge.getLaneNumber(edge))]


def _takes_cars(lane: str) -> bool:
    return "passenger" not in libsumo.lane.getDisallowed(lane)


def _onward(*lanes: str) -> set[str]:
    return {libsumo.lane.getEdgeID(link[0]) for lane in lanes for link in libsumo.lane.getLinks(lane)}


class Lights:
    """Shows other timings for one advance. The usual programs run on unseen, and so return in step."""

    def __init__(self, timings: Iterable[Timing], usual_programs: dict[str, str]) -> None:
        """`usual_programs` remembers, by traffic light, what each one that is under a plan ran before."""
        lights = libsumo.trafficlight
        by_edge = {edge: timing for timing in timings for edge, _ in timing.lights}
        self._plans: dict[str, tuple[Timing, list[float], list[str]]] = {}
        for light in lights.getIDList() if by_edge else ():
            links = [
                [libsumo.lane.getEdgeID(lane) for lane in shared[0][:2]] if shared else []
                for shared in lights.getControlledLinks(light)
            ]
            if timing := next((by_edge[link[0]] for link in links if link and link[0] in by_edge), None):
                program = usual_programs.setdefault(light, lights.getProgram(light))
                self._plans[light] = timing, list(accumulate(timing.stages_s)), _states(light, program, links, timing)
        for light in sorted(usual_programs.keys() - self._plans.keys()):
            lights.setProgram(light, usual_programs.pop(light))

    def show(self, time_s: float) -> None:
        for light, (timing, ends_s, states) in self._plans.items():
            stage = bisect_right(ends_s, (time_s - timing.offset_s) % ends_s[-1])
            libsumo.trafficlight.setRedYellowGreenState(light, states[min(stage, len(states) - 1)])


def _states(light: str, program: str, links: list[list[str]], timing: Timing) -> list[str]:
    """SUMO's own states know each lane and each footway, so they serve wherever the stages are its phases."""
    for logic in libsumo.trafficlight.getAllProgramLogics(light):
        if logic.programID == program and timing.by_phase and len(logic.phases) == len(timing.stages_s):
            return [phase.state for phase in logic.phases]
    shown = [timing.lights.get((link[0], link[1])) if link else None for link in links]
    return ["".join(lights[stage] if lights else "r" for lights in shown) for stage in range(len(timing.stages_s))]
