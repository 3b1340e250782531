"""Who goes when at an all-way stop: each driver books a time on coming to the line."""

from typing import Any

from sim_core.kernels.machine import helper


@helper
def first_free(foes: Any, gaps: Any, booked: Any, time: Any) -> Any:
    """The first time, from `time` on, that is a gap away from the booking of each of `foes`. Any unit will do.

    It may lie before a later booking, so drivers whose paths do not cross come to go together.
    """
    settled = False
    while not settled:
        settled = True
        for i in range(len(foes)):
            if booked[foes[i]] - 0.99 * gaps[i] < time < booked[foes[i]] + gaps[i]:
                time, settled = booked[foes[i]] + gaps[i], False
    return time
