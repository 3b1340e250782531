"""A branch of the memory, told in the words of traffic."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean

from adhocsim.web.travel import Speed, travel_time
from clients.traffic.costs import DELAY, TIME, verdict
from clients.traffic.posted_controls import FAMILY
from sim_core.network import Link, Network
from stm_server.protocol.base import Message
from stm_server.protocol.branches import Branch, Pair, Total


class Difference(Message):
    base: float
    changed: float
    change: float

    @classmethod
    def of(cls, base: float, changed: float) -> "Difference":
        return cls(base=round(base, 3), changed=round(changed, 3), change=round(changed - base, 3))


class LinkDifference(Message):
    """A quantity that does not differ is null."""

    link: str
    delay_veh_h: Difference | None
    queue: Difference | None
    """The longest, in vehicles."""
    flow: Difference | None
    speed: Difference | None
    """Both are means up to the horizon."""


class RouteDifference(Message):
    links: list[str]
    seconds: Difference
    """The mean over a departure in each interval."""
    worst_depart: float
    worst_seconds: Difference
    """For the departure that changes most."""


class WhatIf(Message):
    id: int
    title: str
    state: str
    """`running`, `done` or `failed`."""
    start: float
    end: float
    summary: str
    """Such as "adds 29 vehicle-hours (24 to 35)"."""
    delay_veh_h: Total | None
    """The time lost against free speed, on the roads and waiting to enter them."""
    time_veh_h: Total | None
    """All the time spent. Unlike delay, it grows with the length of a detour."""
    links: list[LinkDifference]
    """Those that differ, from the one that loses most to the one that gains most."""
    routes: list[RouteDifference]
    variables: dict[str, Pair]
    """Those that differ and belong to no link, by interval."""
    computed: list[str]
    """The clients that a change reached. The others computed nothing."""
    notes: list[str]


def describe(branch: Branch, network: Network | None, title: str, notes: list[str], *, in_full: bool) -> WhatIf:
    links, delay = network.link if network else {}, branch.totals.get(DELAY)
    variables = branch.variables if in_full else {}
    others = {name: pair for name, pair in variables.items() if name.partition(":")[2] not in links}
    if branch.state == "done":
        summary = verdict(delay) if delay else "has no delay to compare, since no simulator of traffic serves it"
    else:
        summary = "is being worked out" if branch.state == "running" else f"failed: {branch.notes[0]}"
    return WhatIf(
        id=branch.id,
        title=title,
        state=branch.state,
        start=branch.start,
        end=branch.start + branch.steps * branch.step,
        summary=summary,
        delay_veh_h=delay,
        time_veh_h=branch.totals.get(TIME),
        links=_links(branch, links) if in_full else [],
        routes=[],
        variables={name: pair for name, pair in others.items() if not name.startswith(FAMILY)},
        computed=branch.computed,
        notes=notes,
    )


def _links(branch: Branch, links: Mapping[str, Link]) -> list[LinkDifference]:
    def over_time(variable: str, summarise: Callable[[list[float]], float]) -> Difference | None:
        if not (pair := branch.variables.get(variable)):
            return None
        return Difference.of(*(summarise([max(x or 0.0, 0.0) for x in series]) for series in (pair.base, pair.changed)))

    delays = branch.places.get(DELAY, {})
    differing = {*delays, *(name.partition(":")[2] for name in branch.variables)} & links.keys()
    return [
        LinkDifference(
            link=link,
            delay_veh_h=Difference.of(*delays[link]) if link in delays else None,
            queue=over_time(f"queue:{link}", max),
            flow=over_time(f"flow:{link}", fmean),
            speed=over_time(f"speed:{link}", fmean),
        )
        for link in sorted(
            differing, key=lambda link: (delays[link][0] - delays[link][1] if link in delays else 0, link)
        )
    ]


def route_difference(route: Sequence[Link], branch: Branch, usual: Mapping[str, list[float | None]]) -> RouteDifference:
    """`usual` holds the speeds of the live world, which serve for the links that do not differ."""
    departures = [branch.start + i * branch.step for i in range(branch.steps)]

    def seconds(side: str) -> list[float]:
        legs = []
        for link in route:
            name = f"speed:{link.id}"
            series = getattr(branch.variables[name], side) if name in branch.variables else usual[name]
            known = ((start, kmh) for start, kmh in zip(departures, series, strict=True) if kmh is not None)
            legs.append((link, [Speed(start, start + branch.step, kmh, kmh, kmh) for start, kmh in known]))
        return [travel_time(legs, depart).legs[-1].leave - depart for depart in departures]

    base, changed = seconds("base"), seconds("changed")
    worst = max(range(branch.steps), key=lambda i: abs(changed[i] - base[i]))
    return RouteDifference(
        links=[link.id for link in route],
        seconds=Difference.of(fmean(base), fmean(changed)),
        worst_depart=departures[worst],
        worst_seconds=Difference.of(base[worst], changed[worst]),
    )
