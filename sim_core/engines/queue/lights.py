"""The signals of a junction. A fixed program is left alone while no car waits, so an empty junction costs nothing."""

from sim_core.engines.queue.model import TICK_US, Model
from sim_core.engines.windows import NEVER, catch_up, is_fixed, loops_of, shown_in
from sim_core.kernels.machine import bare_helper


@bare_helper
def work_lights(m: Model, r: int, junction: int, tick: int) -> None:
    """Make the changes that are due, and have every approach looked at again if there are any."""
    here = m.junctions[junction]
    for row in range(here.first_controller, here.end_controller):
        number = m.controllers[row]
        if m.shown.due_s[r, number] > tick:
            continue
        first, end = loops_of(m.lights.signals, number)
        for k in m.lights.signals.loops[first:end]:
            # A queue covers a detector until its last car is about to drive over it.
            if (m.lane_state[r, k].cars - 0.5) * m.lanes[k].headway_us > m.lanes[k].setback_us:
                m.shown.detected_s[r, k] = max(m.shown.detected_s[r, k], tick)
        catch_up(m.lights, shown_in(m.shown, r), number, tick)
        for approach in range(here.first_approach, here.end_approach):
            m.ledger[r, m.approaches[approach]].idle_until_us = tick * TICK_US


@bare_helper
def lights_due(m: Model, r: int, junction: int) -> int:
    """The next tick in which the junction has to be served for the sake of its lights."""
    here, due, waiting = m.junctions[junction], NEVER, 0
    for approach in range(here.first_approach, here.end_approach):
        waiting += m.link_state[r, m.approaches[approach]].in_lanes
    for row in range(here.first_controller, here.end_controller):
        if waiting or not is_fixed(m.lights.signals.controllers[m.controllers[row]]):
            due = min(due, m.shown.due_s[r, m.controllers[row]])
    return due
