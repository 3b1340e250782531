"""What an area learns from the detectors inside it: ramp flows, bottlenecks and jams."""

from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.flows import Flows

_RAMP_SPREAD = 0.1
"""How far, as a share of the flow, a ramp is expected to drift in one interval."""
_RAMP_MEMORY_S = 3600.0
"""How long a ramp takes to return to usual, where usual is known."""
_JAMMED = 0.6
"""A road without signals is jammed under this share of its free speed."""
_COLLAPSE = 0.3
"""A loss of this share of the flow between stations is a blockage, not a ramp."""
_UNCONFIRMED_S = 600.0
"""How long a blockage is believed in before a jam shows upstream."""
_FEW_VPH = 200.0
"""Flows this small say little about whether today is busier than usual."""


class Beliefs(NamedTuple):
    """What has been learned so far, by link. The arrays are replaced and never changed, so this is a snapshot."""

    arriving_vph: Floats
    """What the links just upstream have lately sent."""
    usually_arriving_vph: Floats
    """What they usually send at those times."""
    ramp_vph: Floats
    """Net flow joining at the start of the link, beyond the usual."""
    bottleneck_vph: Floats
    """An inferred capacity, or inf."""
    bottleneck_until_s: Floats
    """A measurement after this must confirm the bottleneck."""


class Evidence(NamedTuple):
    """One interval's flows and speeds by link. Where not measured, NaN."""

    flow_vph: Floats
    speed_kmh: Floats


class Assimilation:
    def __init__(self, area: Area, flows: Flows) -> None:
        self._flows = flows
        self._free_kmh = np.array([link.speed_kmh for link in area.links])
        self._length_km = np.array([link.length_m / 1000 for link in area.links])
        self._uninterrupted = np.array(
            [
                area.network.node[link.target].signal is None
                and not any(turn.yields_to for turn in area.network.turns_from[link.id])
                for link in area.links
            ]
        )

    def first_beliefs(self, usual_vph: Floats) -> Beliefs:
        """That all is as usual."""
        usually, size = self._flows.onward(np.nan_to_num(usual_vph)), len(usual_vph)
        return Beliefs(usually, usually, np.zeros(size), np.full(size, np.inf), np.zeros(size))

    def ramps(self, beliefs: Beliefs, usual_vph: Floats) -> tuple[Floats, Floats]:
        """The flow that joins at the start of each link, and the share that leaves there."""
        usually = self._flows.onward(np.nan_to_num(usual_vph))
        busy = (beliefs.arriving_vph + _FEW_VPH) / (beliefs.usually_arriving_vph + _FEW_VPH)
        known = ~np.isnan(usual_vph)
        arriving = np.where(known, usually * busy, beliefs.arriving_vph)
        net = np.where(known, usual_vph - usually, 0.0)
        # Usual flows that differ by a rounding error have no ramp between them.
        net = np.where(np.abs(net) < 1, 0.0, net * np.sqrt(busy)) + beliefs.ramp_vph
        return np.maximum(net, 0.0), np.clip(-net / np.maximum(arriving, 1.0), 0.0, 1.0)

    def drift(self, beliefs: Beliefs, flow_vph: Floats, usual_vph: Floats, seconds: float) -> Beliefs:
        """The beliefs one simulated interval later."""
        recent = min(seconds / 300, 1.0)
        arriving, usually = self._flows.onward(flow_vph), self._flows.onward(np.nan_to_num(usual_vph))
        return beliefs._replace(
            arriving_vph=beliefs.arriving_vph + recent * (arriving - beliefs.arriving_vph),
            usually_arriving_vph=beliefs.usually_arriving_vph + recent * (usually - beliefs.usually_arriving_vph),
            ramp_vph=beliefs.ramp_vph * np.where(np.isnan(usual_vph), 1.0, np.exp(-seconds / _RAMP_MEMORY_S)),
        )

    def correct(
        self, beliefs: Beliefs, simulated: Evidence, measured: Evidence, span: tuple[float, float], *, announced: bool
    ) -> Beliefs:
        """Explain the difference between stations as a ramp or, unless one is `announced`, a bottleneck."""
        start, end = span
        counted, flow = ~np.isnan(measured.flow_vph), np.nan_to_num(measured.flow_vph)
        residual = measured.flow_vph - simulated.flow_vph
        unexplained = np.nan_to_num(residual - self._from_upstream(residual))
        noise = 2 * np.maximum(np.maximum(flow, simulated.flow_vph), 3600 / (end - start)) * 3600 / (end - start)

        jammed = self._jammed(measured.speed_kmh)
        jam_upstream = self._from_upstream(np.where(np.isnan(measured.speed_kmh), np.nan, jammed)) > 0.5
        was_bottleneck = np.isfinite(beliefs.bottleneck_vph)
        discharging = jam_upstream & ~jammed
        collapsed = (unexplained < -_COLLAPSE * simulated.flow_vph) & (unexplained**2 > 4.5 * noise)
        collapsed &= (self._from_upstream(np.where(counted, self._uninterrupted, np.nan)) > 0.5) & ~jammed
        unconfirmed = was_bottleneck & (end <= beliefs.bottleneck_until_s) & (flow < 1.25 * beliefs.bottleneck_vph)
        bottleneck = counted & (discharging | collapsed | unconfirmed) & (not announced)
        capacity = np.where(was_bottleneck, (flow + beliefs.bottleneck_vph) / 2, flow)
        until = np.where(discharging, end, np.where(was_bottleneck, beliefs.bottleneck_until_s, end + _UNCONFIRMED_S))

        # A Kalman gain. A surprise of over three standard deviations is mostly believed at once.
        drift = (_RAMP_SPREAD * flow) ** 2 + np.maximum(unexplained**2 - 9 * noise, 0.0)
        flowing = self._flows.fed & ~(bottleneck | was_bottleneck | jammed | self._jammed(simulated.speed_kmh))
        return beliefs._replace(
            ramp_vph=beliefs.ramp_vph + flowing * unexplained * drift / (drift + noise),
            bottleneck_vph=np.where(bottleneck, capacity, np.where(counted, np.inf, beliefs.bottleneck_vph)),
            bottleneck_until_s=np.where(bottleneck, until, beliefs.bottleneck_until_s),
        )

    def vehicles(self, simulated: Evidence, measured: Evidence, density_vpkm: Floats) -> Floats:
        """How many vehicles the measurements put on each link, or NaN where the simulation can keep its own.

        A speed at one point says little of a queue at a signal, and only a jam is worth rearranging a road for.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = measured.flow_vph / measured.speed_kmh
        wrong = np.abs(measured.speed_kmh - simulated.speed_kmh) > 0.25 * self._free_kmh
        implied = np.where(wrong & self._uninterrupted & np.isfinite(implied), implied, np.nan)
        vehicles: Floats = np.where(np.isnan(density_vpkm), implied, density_vpkm) * self._length_km
        return np.maximum(vehicles, 0.0)

    def _jammed(self, speed_kmh: Floats) -> np.ndarray:
        jammed: np.ndarray = self._uninterrupted & (speed_kmh < _JAMMED * self._free_kmh)
        return jammed

    def _from_upstream(self, known: Floats) -> Floats:
        """What reaches each link from the nearest links upstream where `known` is not NaN."""
        return self._flows.onward(self._flows.steady(np.zeros(len(known)), known))
