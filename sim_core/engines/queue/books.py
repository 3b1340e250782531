"""The start and the end of an `advance`: take the inputs in, and make up the tally."""

from sim_core.engines.base import Inputs, Tally
from sim_core.engines.queue.junctions import call_next_arrival
from sim_core.engines.queue.lights import lights_due, work_lights
from sim_core.engines.queue.model import NONE, TICK_US, Model
from sim_core.engines.queue.streets import progress_m, retime
from sim_core.engines.windows import LONG_AGO, NEVER
from sim_core.kernels.jit import kernel
from sim_core.kernels.records import Table

_CLOSED_VPH = 1e-6


@kernel
def open_books(m: Model, inputs: Inputs, first_arrival: Table, arrivals_s: Table, start: int) -> None:
    start_us = start * TICK_US
    for i in range(len(m.links)):
        limit_vph = inputs.limit_vph[i]
        m.controls[i].divert_share = inputs.divert_share[i]
        m.controls[i].limit_headway_us = 3600 * TICK_US / limit_vph if limit_vph > _CLOSED_VPH else NEVER
    for r in range(len(m.ledger)):
        m.shown.due_s[r] = start  # The plans may have changed.
        for junction in range(len(m.junctions)):
            m.due[r, junction] = lights_due(m, r, junction)
        for i in range(len(m.links)):
            link, state, ledger = m.links[i], m.link_state[r, i], m.ledger[r, i]
            if state.limit_us == LONG_AGO:  # A new limit starts half way to its first car.
                state.limit_us = start_us - m.controls[i].limit_headway_us // 2
            if state.travel_us != link.travel_us:
                retime(m, r, i, start_us)
            ledger.entered = ledger.left = 0
            ledger.vehicle_us = -state.cars * start_us
            ledger.next_arrival, ledger.end_arrival = first_arrival[r, i], first_arrival[r, i + 1]
            call_next_arrival(m, arrivals_s, r, i, start_us)
            # The inputs may have changed, so every junction that has cars to move must look again.
            ledger.idle_until_us = start_us if state.cars > 0 else NEVER
            if state.cars > 0:
                m.due[r, link.downstream] = start
            if ledger.arrival_us != NEVER:
                m.due[r, link.upstream] = start


@kernel
def close_books(m: Model, tally: Tally, until: int) -> None:
    until_us = until * TICK_US
    for r in range(len(m.ledger)):
        for junction in m.served:
            work_lights(m, r, junction, until - 1)
        for i in range(len(m.links)):
            link, state, ledger = m.links[i], m.link_state[r, i], m.ledger[r, i]
            state.waiting += ledger.end_arrival - ledger.next_arrival
            if not 0 < m.controls[i].limit_headway_us < NEVER:  # Nothing is saved up while open or closed.
                state.limit_us = LONG_AGO
            tally.entered[r, i] = ledger.entered
            if link.downstream == NONE:
                continue
            before_m, state.progress_m = state.progress_m, progress_m(m, r, i, until_us)
            vehicle_us = ledger.vehicle_us + state.cars * until_us
            # Distance, as the time that it takes at the free speed. The rest of the time is lost in queues.
            moving_us = (ledger.left + (state.progress_m - before_m) / link.length_m) * link.travel_us
            moving_us = min(max(moving_us, 0.0), vehicle_us)
            tally.left[r, i] = ledger.left
            tally.vehicle_seconds[r, i] = (vehicle_us - moving_us * link.path_share) / TICK_US
            tally.vehicle_metres[r, i] = moving_us / link.travel_us * link.length_m
            tally.queued_seconds[r, i] = (vehicle_us - moving_us) / TICK_US
            tally.vehicles[r, i] = state.cars
            tally.waiting[r, i] = state.waiting
