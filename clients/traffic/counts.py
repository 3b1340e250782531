"""How far a detector's count can be trusted."""

import numpy as np

from sim_core.engines.base import Floats

DETECTOR_ERROR = 0.05
"""What a working loop misses or counts twice, as a share."""
BEYOND_CHANCE = 4.0
"""Standard deviations. It is a log likelihood ratio of 8, at which the memory too takes a change as proved."""
PERIOD_S = 300.0
"""The five minutes over which detectors are commonly read. A shorter count is mostly signal cycle."""
RECENT_S = 900.0
"""The quarter of an hour over which traffic engineers take demand as steady."""


def counting_variance(flow_vph: Floats, seconds: Floats | float) -> Floats:
    """Of a Poisson count over that time, read as a flow. Never less than that of one vehicle."""
    variance: Floats = np.maximum(flow_vph, 3600 / seconds) * 3600 / seconds
    return variance


def detector_variance(flow_vph: Floats, seconds: Floats | float) -> Floats:
    """The same for a real detector."""
    return counting_variance(flow_vph, seconds) + (DETECTOR_ERROR * flow_vph) ** 2
