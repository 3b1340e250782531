"""What an area expects of its links, given the stations whose outlooks were learned from history.

Such an outlook knows of ramps and of jams that recur, of which an engine knows nothing. The area spreads the
outlooks' departures from usual over the links in between, and steers its ramps towards the result.
"""

import numpy as np

from clients.traffic.ramps import FEW_VPH
from clients.traffic.wiring import Given, Mask, Wiring
from sim_core.engines.base import Floats
from sim_core.flows import Flows

_AT_ENTRY = 100.0
"""How much more a departure from usual varies where traffic enters the area than from one link to the next."""
_AT_STATION = 0.3
"""On the same scale, how much of it concerns a typical station alone."""


class Expectations:
    def __init__(self, flows: Flows, wiring: Wiring, quirks: Floats) -> None:
        """`quirks` says how many times as much as a typical station each link's station strays by itself."""
        self._flows = flows
        self._wiring = wiring
        self._flow_stations = wiring.guided | wiring.read
        self.guided = bool((wiring.guided & flows.fed).any())
        if self.guided:
            self._spread_flows = _interpolation(flows, self._flow_stations, quirks)
            self._spread_speeds = _interpolation(flows, wiring.guided, np.ones(len(quirks)))

    def flow_vph(self, given: Given, blocked: Mask) -> Floats:
        """The demand on each link. `blocked` marks those that let in less than is usual."""
        if not self.guided:
            return given.usual_vph
        departure = np.where(self._wiring.read, given.inflow_vph, given.outlook_vph) - given.usual_vph
        spread, alike = (
            self._spread_flows @ np.nan_to_num(vph[self._flow_stations]) for vph in (departure, given.usual_vph)
        )
        # A link that usually carries more than the stations around it also departs from usual by more.
        between = given.usual_vph + spread * (given.usual_vph + FEW_VPH) / (np.maximum(alike, 0.0) + FEW_VPH)
        expected = np.where(self._wiring.read, given.inflow_vph, np.maximum(between, 0.0))
        if not blocked.any():
            return expected
        # Outlooks see a blockage as a drop in demand, and steering by that would dissolve the queue behind it.
        behind = self._flows.reach(np.flatnonzero(blocked)).max(axis=0) > 0.5
        restored = np.where(behind & self._flows.fed, np.nan_to_num(given.usual_vph - expected), np.nan)
        return expected + self._flows.steady(np.zeros(len(expected)), restored)

    def speed_kmh(self, given: Given) -> Floats:
        """NaN where history has nothing to say."""
        if not self.guided:
            return given.outlook_kmh
        departure = np.nan_to_num(given.outlook_kmh - given.usual_kmh)[self._wiring.guided]
        between = np.maximum(given.usual_kmh + self._spread_speeds @ departure, 0.25 * given.usual_kmh)
        return np.where(np.isnan(given.outlook_kmh), between, given.outlook_kmh)


def _interpolation(flows: Flows, stations: Mask, quirks: Floats) -> Floats:
    """[link, station] weights: the best linear guess if departures build up at random along the traffic's way."""
    reach = flows.reach(np.flatnonzero(stations))
    sources = np.where(flows.fed, 1.0, _AT_ENTRY)[:, None] * reach.T
    weights: Floats = flows.steady(sources @ np.linalg.inv(reach @ sources + np.diag(_AT_STATION * quirks[stations])))
    return weights
