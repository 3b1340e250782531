"""The two ways to advance time. Each serves, in every tick, exactly the junctions that are due."""

import numpy as np

from sim_core.engines.queue.junctions import serve
from sim_core.engines.queue.model import NONE, Model
from sim_core.engines.windows import LONG_AGO
from sim_core.events import Events, next_time, no_events, schedule, take_next
from sim_core.kernels.jit import kernel
from sim_core.kernels.machine import helper
from sim_core.kernels.records import Table


@kernel
def by_ticks(m: Model, arrivals_s: Table, start: int, until: int) -> None:
    """Time-driven: look at every junction in every tick."""
    for r in range(len(m.due)):
        due = m.due[r]
        for tick in range(start, until):
            for junction in m.served:
                if due[junction] <= tick:
                    serve(m, arrivals_s, r, junction, tick)


@kernel
def by_events(m: Model, arrivals_s: Table, start: int, until: int) -> None:
    """Event-driven: jump from one due junction to the next."""
    for r in range(len(m.due)):
        due, events = m.due[r], no_events()
        booked = np.full(len(due), LONG_AGO)  # Stays so for junctions not served, which keeps them out.
        for junction in m.served:
            booked[junction] = until
            _book(events, booked, junction, max(due[junction], start))
        while next_time(events) < until:
            time, junction = take_next(events)
            if time != booked[junction]:  # An earlier event has taken this one's place.
                continue
            booked[junction] = until
            serve(m, arrivals_s, r, junction, int(time))
            _book(events, booked, junction, due[junction])
            # Its cars may have woken the junctions downstream, and its freed space those upstream.
            here = m.junctions[junction]
            for exit_ in range(here.first_exit, here.end_exit):
                other = m.links[m.exits[exit_]].downstream
                if other != NONE and due[other] < booked[other]:
                    _book(events, booked, other, due[other])
            for approach in range(here.first_approach, here.end_approach):
                other = m.links[m.approaches[approach]].upstream
                if due[other] < booked[other]:
                    _book(events, booked, other, due[other])


@helper
def _book(events: Events, booked: Table, junction: int, tick: int) -> None:
    if tick < booked[junction]:
        booked[junction] = tick
        schedule(events, tick, junction)
