"""Takes the sampling error out of simulated flows, which is worth several times the replications.

An engine draws more or fewer arrivals and exits than it was asked for. That excess has a mean of zero. On a road
that flows freely it simply travels downstream, so it can be subtracted wherever it has got to: a control variate.
"""

from typing import NamedTuple

import numpy as np

from clients.traffic.wiring import Mask
from sim_core.area import Area
from sim_core.engines.base import Floats, Inputs, Tally
from sim_core.flows import Flows
from sim_core.network.controls import Split


class SamplingError(NamedTuple):
    """By link. The arrays are replaced and never changed, so this is a snapshot."""

    excess_vph: Floats
    """The part of the last interval's flow that was sampling error."""
    waiting: Floats
    """The vehicles that were left outside at its end."""


def rerouted(area: Area) -> Mask:
    """The links at whose end the shares change unasked, so that nobody knows how many should have turned."""
    network = area.network
    if network.drivers.jam_diverting_share:
        return np.array([len(network.turns_from[link.id]) > 1 for link in area.links])
    split = {control.link for control in network.controls if isinstance(control, Split)}
    return np.array([link.id in split for link in area.links])


def follow_sampling_error(
    before: SamplingError, flows: Flows, inputs: Inputs, tally: Tally, seconds: float, passage_s: Floats, free: Mask
) -> SamplingError:
    """`free` marks the links that pass the error on. A signal or a queue smooths it in ways not followed here."""
    entered, left, waiting = np.array([tally.entered, tally.left, tally.waiting]).mean(axis=1)
    staying = 1 - inputs.divert_share
    arrived = entered + waiting - before.waiting - staying * flows.onward(left)
    tracked = free & (flows.onward((~free).astype(float)) == 0) & np.isinf(inputs.limit_vph)
    lagging = np.minimum(passage_s / seconds, 1.0)
    drawn_vph = arrived * 3600 / seconds - inputs.inflow_vph + staying * flows.onward(lagging * before.excess_vph)
    excess_vph = flows.steady(tracked * drawn_vph, passing=1 - lagging, entering=tracked * staying)
    return SamplingError(excess_vph, waiting)
