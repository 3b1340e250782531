"""The way of a vehicle that carries a simulator."""

from bisect import bisect_right
from itertools import accumulate
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from sim_core.network import Link, Network
from sim_core.radio.options import Place
from sim_core.record import Record


class Journey(Record):
    """A vehicle drives `route` again and again. At time 0 it is `start_m` along it."""

    route: Annotated[tuple[str, ...], Field(min_length=1)]
    start_m: float = 0.0
    speed_kmh: NonNegativeFloat = 30.0
    reach_m: PositiveFloat = 800.0
    """It models the route's junctions up to this far ahead and behind."""

    def nodes_at(self, network: Network, time_s: float) -> frozenset[str]:
        links, ends_m, position_m = self._along(network, time_s)
        away_m = [(end_m - position_m) % ends_m[-1] for end_m in ends_m]
        near = {link.target for link, m in zip(links, away_m, strict=True) if min(m, ends_m[-1] - m) <= self.reach_m}
        return frozenset(near | {links[bisect_right(ends_m, position_m)].target})

    def place_at(self, network: Network, time_s: float) -> Place:
        links, ends_m, position_m = self._along(network, time_s)
        leg = bisect_right(ends_m, position_m)
        return Place(link=links[leg].id, at_m=position_m - ends_m[leg - 1] if leg else position_m)

    def _along(self, network: Network, time_s: float) -> tuple[list[Link], list[float], float]:
        """The route's links, where each ends, and where the vehicle is."""
        links = [network.link[name] for name in self.route]
        ends_m = list(accumulate(link.length_m for link in links))
        return links, ends_m, (self.start_m + self.speed_kmh / 3.6 * time_s) % ends_m[-1]
