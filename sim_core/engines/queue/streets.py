"""What happens along a link. Cars travel forward, and the space that they free travels back.

Both take time. That gives kinematic waves, and it is the lookahead of a parallel run: the two ends of a
link hear of each other only through `enter` and `leave`. Here `r` is a replication and `i` a link.
"""

from sim_core.engines.queue.model import NONE, TICK_US, Model
from sim_core.engines.windows import LONG_AGO, NEVER
from sim_core.kernels.jit import kernel, uniform
from sim_core.kernels.machine import bare_helper
from sim_core.kernels.records import Table


@bare_helper
def wrap(position: int, size: int) -> int:
    """`position % size`, up to twice the size, without dividing."""
    return position - size if position >= size else position


@bare_helper
def slot(m: Model, r: int, i: int, behind_front: int) -> int:
    link = m.links[i]
    index: int = link.first_slot + wrap(m.link_state[r, i].front + behind_front, link.slots)
    return index


@bare_helper
def room_from_us(m: Model, r: int, i: int, circulates: bool) -> int:
    """When the link can let the next car in, as far as is known."""
    state, headway_us = m.link_state[r, i], m.controls[i].limit_headway_us
    if headway_us == NEVER:
        return NEVER
    return int(max(state.gate_us, state.limit_us + headway_us, space_from_us(m, r, i, circulates)))


@bare_helper
def space_from_us(m: Model, r: int, i: int, circulates: bool) -> int:
    """When the link is no longer full. Those who join a roundabout leave a slot free, so its ring cannot lock."""
    link = m.links[i]
    if link.downstream == NONE:
        return LONG_AGO
    taken = m.link_state[r, i].cars + link.closed_slots + (0 if circulates else link.ring_slots)
    return NEVER if taken >= link.slots else int(m.slots[r, slot(m, r, i, taken)])


@bare_helper
def next_pass_us(clock_us: int, time_us: int, headway_us: int, width: int) -> int:
    """The clock of a line after a car passes: one car per headway, but `width` of them may go abreast."""
    return max(clock_us, time_us - (width - 1) * headway_us) + headway_us


@bare_helper
def enter(m: Model, r: int, i: int, time_us: int) -> None:
    link, state, ledger = m.links[i], m.link_state[r, i], m.ledger[r, i]
    ledger.entered += 1
    state.gate_us = next_pass_us(state.gate_us, time_us, link.headway_us, link.width)
    allowed_us = min(state.limit_us + m.controls[i].limit_headway_us, time_us)
    state.limit_us = max(allowed_us, time_us - link.bank_us)
    if link.downstream != NONE:
        m.slots[r, slot(m, r, i, state.cars)] = time_us + link.travel_us
        state.cars += 1
        ledger.vehicle_us -= time_us
        _wake(m, r, i, time_us + link.travel_us - link.sight_us)


@bare_helper
def leave(m: Model, r: int, i: int, time_us: int) -> None:
    link, state, ledger = m.links[i], m.link_state[r, i], m.ledger[r, i]
    if state.cars + link.closed_slots + link.ring_slots >= link.slots:
        _announce_room(m, r, link.upstream, time_us + link.wave_us)
    m.slots[r, slot(m, r, i, 0)] = time_us + link.wave_us
    state.front = wrap(state.front + 1, link.slots)
    state.cars -= 1
    ledger.left += 1
    ledger.vehicle_us += time_us


@bare_helper
def _wake(m: Model, r: int, i: int, time_us: int) -> None:
    """Have the end of a link looked at again by this time."""
    ledger, junction = m.ledger[r, i], m.links[i].downstream
    ledger.idle_until_us = min(ledger.idle_until_us, time_us)
    m.due[r, junction] = min(m.due[r, junction], time_us // TICK_US)


@bare_helper
def _announce_room(m: Model, r: int, junction: int, time_us: int) -> None:
    """A link was full, so all who wait for it, outside or on an approach, had no time to wake at."""
    for approach in range(m.junctions[junction].first_approach, m.junctions[junction].end_approach):
        _wake(m, r, m.approaches[approach], time_us)
    m.due[r, junction] = min(m.due[r, junction], time_us // TICK_US)


@bare_helper
def progress_m(m: Model, r: int, i: int, now_us: int) -> float:
    """How far along the link its cars are, in sum.

    A car is where free flow would have taken it, unless the cars ahead keep it further back, together
    with the spaces that are on their way back between them.
    """
    link, cars = m.links[i], m.link_state[r, i].cars
    per_slot, per_travel_us = 1 / link.slots, 1 / link.travel_us
    wave_per_slot_us = link.wave_us * per_slot
    spaces, behind = 0, 0.0
    for car in range(cars):
        while cars + spaces < link.slots:
            to_go_us = m.slots[r, slot(m, r, i, link.slots - 1 - spaces)] - now_us
            if to_go_us <= 0 or link.wave_us - to_go_us > (car + spaces) * wave_per_slot_us:
                break
            spaces += 1
        behind += max((m.slots[r, slot(m, r, i, car)] - now_us) * per_travel_us, (car + spaces) * per_slot)
    total_m: float = (cars - behind) * link.length_m
    return total_m


@bare_helper
def retime(m: Model, r: int, i: int, now_us: int) -> None:
    """Have a link's cars drive the rest of their way under its present speed limit."""
    link, state = m.links[i], m.link_state[r, i]
    for car in range(state.in_lanes, state.cars):
        to_go_us = m.slots[r, slot(m, r, i, car)] - now_us
        if to_go_us > 0:
            m.slots[r, slot(m, r, i, car)] = now_us + int(to_go_us / state.travel_us * link.travel_us)
    state.travel_us = link.travel_us


@kernel
def populate(m: Model, links: Table, vehicles: Table, speed_kmh: Table, now_us: int) -> None:
    for r in range(len(m.link_state)):
        for i in links:
            cars = int(min(max(vehicles[i], 0.0) + uniform(m.random[r], i), m.links[i].slots - m.links[i].ring_slots))
            _empty(m, r, i)
            _fill(m, r, i, cars, speed_kmh[i], now_us)
            m.link_state[r, i].progress_m = progress_m(m, r, i, now_us)


@bare_helper
def _empty(m: Model, r: int, i: int) -> None:
    link, state = m.links[i], m.link_state[r, i]
    state.front = state.cars = state.in_lanes = 0
    state.travel_us = link.travel_us
    m.slots[r, link.first_slot : link.first_slot + link.slots] = LONG_AGO
    for k in range(link.first_lane, link.end_lane):
        lane = m.lanes[k]
        m.lane_state[r, k].cars = 0
        m.places[r, lane.first_place : lane.first_place + lane.places] = NONE


@bare_helper
def _fill(m: Model, r: int, i: int, cars: int, speed_kmh: float, now_us: int) -> None:
    """Make an empty link look as if it had long carried the flow that this density and speed imply."""
    link = m.links[i]
    m.link_state[r, i].cars = cars
    if cars == 0 or speed_kmh <= 0:
        return
    crossing_us = link.length_m * 3.6 / speed_kmh * TICK_US
    # The comparison is false for NaN, which so means free flow.
    headway_us = (min(crossing_us, 1e12) if crossing_us > link.travel_us else link.travel_us) / cars
    for car in range(cars):
        m.slots[r, slot(m, r, i, cars - 1 - car)] = now_us + link.travel_us - int((car + 0.5) * headway_us)
    spaces = link.slots - cars
    for space in range(spaces):
        since_us = int((space + 0.5) * max(headway_us, link.wave_us / spaces))
        m.slots[r, slot(m, r, i, link.slots - 1 - space)] = now_us + link.wave_us - since_us
