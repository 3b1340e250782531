"""Travel time: a vehicle walks a route through the forecast speeds, meeting each link when it gets there."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, Self

from sim_core.network import Link
from stm_server.protocol.base import Message

_CRAWL_KMH = 5.0
"""A band that reaches down to standstill would park the slow vehicle until the horizon, so it stops here."""

Edge = Literal["value", "low", "high"]


class Speed(NamedTuple):
    """A link's speed in km/h over [start, end), with its band."""

    start: float
    end: float
    value: float
    low: float
    high: float

    def at(self, edge: Edge) -> float:
        edges = {"value": self.value, "low": max(self.low, min(self.value, _CRAWL_KMH)), "high": self.high}
        return max(edges[edge], 0.0)


class Leg(Message):
    link: str
    enter: float
    leave: float
    free_speed: bool
    """For some of this time nobody forecasts the link's speed, so its free speed was assumed."""


class TravelTime(Message):
    depart: float
    seconds: float | None
    low: float | None
    high: float | None
    """`low` and `high` are the times with every link at the fast, and at the slow, edge of its 90% band."""
    free_flow_seconds: float
    length_m: float
    legs: list[Leg]
    closed: str | None = None
    """The first link that is closed when the vehicle gets to it. Then there are no times, and the legs end there."""

    def barred_by(self, is_closed: Callable[[Leg], bool]) -> Self:
        for place, leg in enumerate(self.legs):
            if is_closed(leg):
                no_times = dict.fromkeys(("seconds", "low", "high"))
                return self.model_copy(update=no_times | {"legs": self.legs[:place], "closed": leg.link})
        return self


def travel_time(route: Sequence[tuple[Link, Sequence[Speed]]], depart: float) -> TravelTime:
    """Each link comes with its known speeds, in order of time."""
    legs, fast, slow = (list(_walk(route, depart, edge)) for edge in ("value", "high", "low"))
    return TravelTime(
        depart=depart,
        seconds=legs[-1].leave - depart,
        low=fast[-1].leave - depart,
        high=slow[-1].leave - depart,
        free_flow_seconds=sum(3.6 * link.length_m / link.speed_kmh for link, _ in route),
        length_m=sum(link.length_m for link, _ in route),
        legs=legs,
    )


def _walk(route: Sequence[tuple[Link, Sequence[Speed]]], time: float, edge: Edge) -> Iterator[Leg]:
    for link, speeds in route:
        enter, left_m, assumed = time, link.length_m, False
        for end, kmh in _stretches(speeds, enter, edge):
            assumed |= kmh is None
            rate = (link.speed_kmh if kmh is None else kmh) / 3.6
            if rate * (end - time) >= left_m:
                time += left_m / rate
                break
            left_m, time = left_m - rate * (end - time), end
        yield Leg(link=link.id, enter=enter, leave=time, free_speed=assumed)


def _stretches(speeds: Sequence[Speed], time: float, edge: Edge) -> Iterator[tuple[float, float | None]]:
    """Tile all time from `time` on: the end of each stretch, and its speed, or None in a gap."""
    for speed in speeds:
        if speed.end > time:
            if speed.start > time:
                yield speed.start, None
            yield speed.end, speed.at(edge)
            time = speed.end
    yield math.inf, None
