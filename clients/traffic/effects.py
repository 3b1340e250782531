"""Where a stated limit or a control changes the traffic. Only a simulator can tell that, so there it has the say."""

from typing import NamedTuple

import numpy as np

from clients.traffic.counts import DETECTOR_ERROR
from clients.traffic.demand import Loading
from clients.traffic.wiring import Given, Mask
from sim_core.engines.base import Floats


class Effects(NamedTuple):
    """By link, in one interval."""

    effect: Floats
    """1 where a detector could tell the difference, else 0."""
    spillback: Floats
    """1 where the event's queue stands. The area upstream reads this."""
    affected: Floats
    """The share of the link's traffic that the event has touched. The area downstream reads this."""

    @classmethod
    def none(cls, links: int) -> "Effects":
        return cls(*np.zeros((3, links)))


def trace_effects(before: Effects, loading: Loading, given: Given, causes: Mask, congested: Mask) -> Effects:
    """Follow the queue upstream from the links that `causes` marks, and the traffic downstream from both."""
    queue = (given.spillback > 0) | (congested & (before.spillback > 0))
    if not (causes.any() or queue.any() or (given.affected > 0).any()):
        return Effects.none(len(queue))
    flows, touched = loading.flows, causes | queue
    while True:
        tail = flows.back((causes | queue).astype(float)) > 0
        touched |= tail
        if not (tail & congested & ~queue).any():
            break
        queue |= tail & congested
    demand_vph = loading.demand_vph()
    known_vph = np.where(touched, 1.0, given.affected) * demand_vph
    touched_vph = flows.steady(np.zeros(len(queue)), known_vph, entering=1 - loading.divert_share)
    affected = np.where(touched, 1.0, touched_vph / np.maximum(demand_vph, 1.0))
    return Effects((affected > DETECTOR_ERROR).astype(float), queue.astype(float), affected)
