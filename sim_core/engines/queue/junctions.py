"""What happens at a junction in one tick. Both kinds of time advance call `serve`, and nothing else.

Every move happens at the earliest time that the state allows. So serving a junction that has nothing to
do changes nothing, and results do not depend on how the clock finds its way to the busy ones.
Here `r` is a replication, `i` a link, `k` a lane and `t` a turn.
"""

from sim_core.engines.all_way import first_free
from sim_core.engines.queue.lights import lights_due, work_lights
from sim_core.engines.queue.model import NONE, TICK_US, Model
from sim_core.engines.queue.streets import enter, leave, next_pass_us, room_from_us, slot, space_from_us, wrap
from sim_core.engines.windows import LONG_AGO, NEVER
from sim_core.kernels.jit import uniform
from sim_core.kernels.machine import bare_helper
from sim_core.kernels.records import Table


@bare_helper
def serve(m: Model, arrivals_s: Table, r: int, junction: int, tick: int) -> None:
    """Make the junction's moves of this tick in order of time, and note when it is next due."""
    work_lights(m, r, junction, tick)
    now_us, end_us = tick * TICK_US, (tick + 1) * TICK_US
    while True:
        now_us, i, k, t = _next_move(m, r, junction, now_us, end_us)
        if now_us >= end_us:
            break
        if k == NONE:
            _admit(m, arrivals_s, r, i, now_us)
        else:
            _cross(m, r, i, k, t, now_us)
    m.due[r, junction] = min(now_us // TICK_US, lights_due(m, r, junction))


@bare_helper
def _next_move(m: Model, r: int, junction: int, now_us: int, end_us: int) -> tuple[int, int, int, int]:
    """The time, link, lane and turn of the first car that can move. No lane means a car from outside.

    Of cars that want the same space, the one that has waited the most headways goes. So the lanes of
    a congested merge take turns. A time from `end_us` on only says when to look again.
    """
    here = m.junctions[junction]
    best_us, best_link, best_lane, best_turn, longest_wait = NEVER, NONE, NONE, NONE, 0.0
    for approach in range(here.first_approach, here.end_approach):
        i = m.approaches[approach]
        ledger = m.ledger[r, i]
        if ledger.idle_until_us < end_us:
            ledger.idle_until_us = _sort_into_lanes(m, r, i, end_us)
            for k in range(m.links[i].first_lane, m.links[i].end_lane):
                lane, queue = m.lanes[k], m.lane_state[r, k]
                if queue.cars == 0:
                    continue
                time_us, t = _way_out(m, r, i, k, now_us)
                ledger.idle_until_us = min(ledger.idle_until_us, time_us)
                wait = (time_us - queue.clock_us) / lane.headway_us - (lane.width - 1)
                if time_us < best_us or (time_us == best_us and wait > longest_wait):
                    best_us, best_link, best_lane, best_turn, longest_wait = time_us, i, k, t, wait
        best_us = min(best_us, ledger.idle_until_us)
    for exit_ in range(here.first_exit, here.end_exit):
        i = m.exits[exit_]
        arrival_us = m.ledger[r, i].arrival_us
        if arrival_us == NEVER or arrival_us > best_us:
            continue
        link = m.links[i]
        time_us = max(now_us, arrival_us, room_from_us(m, r, i, False))
        wait = (time_us - m.link_state[r, i].door_us) / (link.headway_us * link.width) - 1
        if time_us < best_us or (time_us == best_us and wait > longest_wait):
            best_us, best_link, best_lane, longest_wait = time_us, i, NONE, wait
    return best_us, best_link, best_lane, best_turn


@bare_helper
def _sort_into_lanes(m: Model, r: int, i: int, end_us: int) -> int:
    """Give a turn and a lane to the cars that come in sight of the link's end before `end_us`. When does the next?"""
    link, state = m.links[i], m.link_state[r, i]
    while state.in_lanes < state.cars:
        # Times already past are forgotten, so that a snapshot need not hold them.
        reached_us: int = max(m.slots[r, slot(m, r, i, state.in_lanes)], end_us - TICK_US)
        if reached_us - link.sight_us >= end_us:
            return int(reached_us - link.sight_us)
        t, draw = link.first_turn, uniform(m.random[r], i)
        while draw >= m.turns[t].share_so_far:
            t += 1
        k = _choose_lane(m, r, i, t)
        lane, queue = m.lanes[k], m.lane_state[r, k]
        place = lane.first_place + wrap(queue.front + queue.cars, lane.places)
        m.places[r, place], m.ready_us[r, place] = t, reached_us + m.turns[t].slowing_us
        queue.cars += 1
        state.in_lanes += 1
        _detect(m, r, k, reached_us)
        if queue.cars == 1:
            _come_to_line(m, r, i, k, LONG_AGO)
    return NEVER


@bare_helper
def _detect(m: Model, r: int, k: int, at_line_us: int) -> None:
    if m.lanes[k].setback_us >= 0:
        detected_s = (at_line_us - m.lanes[k].setback_us) / TICK_US
        m.shown.detected_s[r, k] = max(m.shown.detected_s[r, k], detected_s)


@bare_helper
def _come_to_line(m: Model, r: int, i: int, k: int, now_us: int) -> None:
    """A car has become the first of its lane. At an all-way stop it books the next free time."""
    lane, queue = m.lanes[k], m.lane_state[r, k]
    t, ready_us = m.places[r, lane.first_place + queue.front], m.ready_us[r, lane.first_place + queue.front]
    queue.since_us, queue.divert_draw = max(ready_us, now_us), uniform(m.random[r], i)
    if ready_us > now_us:
        queue.clock_us = max(queue.clock_us, ready_us - (lane.width - 1) * lane.headway_us)
    if m.turns[t].takes_turns:
        foes = m.foes[m.turns[t].first_foe : m.turns[t].end_foe]
        queue.since_us = first_free(foes["turn"], foes["gap_us"], m.passed_us[r], max(queue.since_us, queue.clock_us))
        m.passed_us[r, t] = max(m.passed_us[r, t], queue.since_us)


@bare_helper
def _choose_lane(m: Model, r: int, i: int, t: int) -> int:
    """The shortest queue that the turn is made from. If those are full, the nearest lane with room."""
    link = m.links[i]
    best, least = link.first_lane, NEVER
    for k in range(link.first_lane, link.end_lane):
        queue = m.lane_state[r, k]
        cost = m.penalties[m.turns[t].first_penalty + k - link.first_lane] + queue.cars
        if queue.cars < m.lanes[k].places and (
            cost < least or (cost == least and queue.clock_us < m.lane_state[r, best].clock_us)
        ):
            best, least = k, cost
    return int(best)


@bare_helper
def _target(m: Model, r: int, k: int, t: int) -> int:
    """The link that the lane's first car enters by a turn: NONE if it vanishes."""
    target: int = m.turns[t].target
    return NONE if target != NONE and m.lane_state[r, k].divert_draw < m.controls[target].divert_share else target


@bare_helper
def _way_out(m: Model, r: int, i: int, k: int, now_us: int) -> tuple[int, int]:
    """When the lane's first car goes, and by which turn: another, if its own stays full for too long."""
    link, queue = m.links[i], m.lane_state[r, k]
    own = m.places[r, m.lanes[k].first_place + queue.front]
    best_us, best = _departure_us(m, r, i, k, own, now_us), own
    impatient_us, target = max(queue.since_us + link.patience_us, now_us), _target(m, r, k, own)
    if best_us <= impatient_us or target == NONE or m.controls[target].limit_headway_us == NEVER:
        return best_us, best
    full_until_us = space_from_us(m, r, target, m.turns[own].circulates)
    if full_until_us > impatient_us:
        for t in range(link.first_turn, link.end_turn):
            time_us = _departure_us(m, r, i, k, t, impatient_us)
            if time_us < full_until_us and time_us < best_us:
                best_us, best = time_us, t
    return best_us, best


@bare_helper
def _departure_us(m: Model, r: int, i: int, k: int, t: int, now_us: int) -> int:
    """When the lane's first car can make a turn, if no other car moves first and no light changes."""
    link, queue, turn = m.links[i], m.lane_state[r, k], m.turns[t]
    window = m.shown.windows[r, turn.light]
    if window.close_us <= now_us or link.meter_us == NEVER:
        return NEVER
    time_us: int = max(now_us, queue.since_us, queue.clock_us, window.open_us)
    time_us = max(time_us, m.link_state[r, i].left_us + link.meter_us)
    target = _target(m, r, k, t)
    if target != NONE:
        time_us = max(time_us, room_from_us(m, r, target, turn.circulates))
    if not turn.takes_turns:
        gap_us = min(_clear_us(m, r, t), window.protected_us, queue.since_us + link.patience_us)
        time_us = max(time_us, gap_us, m.passed_us[r, t] + turn.spacing_us)
    return time_us if time_us < window.close_us else NEVER


@bare_helper
def _clear_us(m: Model, r: int, t: int) -> int:
    """When a turn has its gap. It is counted after each car that goes first, which in the mean is as before it."""
    turn, clear_us = m.turns[t], LONG_AGO
    for foe in range(turn.first_foe, turn.end_foe):
        clear_us = max(clear_us, m.passed_us[r, m.foes[foe].turn] + m.foes[foe].gap_us)
    return clear_us


@bare_helper
def _cross(m: Model, r: int, i: int, k: int, t: int, time_us: int) -> None:
    lane, queue, target = m.lanes[k], m.lane_state[r, k], _target(m, r, k, t)
    m.places[r, lane.first_place + queue.front] = NONE
    queue.front = wrap(queue.front + 1, lane.places)
    queue.cars -= 1
    queue.clock_us = next_pass_us(queue.clock_us, time_us, m.turns[t].headway_us, lane.width)
    m.passed_us[r, t] = max(m.passed_us[r, t], time_us)
    m.link_state[r, i].in_lanes -= 1
    m.link_state[r, i].left_us = time_us
    _detect(m, r, k, time_us)
    if queue.cars:
        _come_to_line(m, r, i, k, time_us)
    leave(m, r, i, time_us)
    if target != NONE:
        enter(m, r, target, time_us)


@bare_helper
def _admit(m: Model, arrivals_s: Table, r: int, i: int, time_us: int) -> None:
    """Let in a car from outside: one left over from an earlier `advance`, or else the schedule's next."""
    state = m.link_state[r, i]
    state.door_us = time_us
    if state.waiting > 0:
        state.waiting -= 1
    else:
        m.ledger[r, i].next_arrival += 1
    call_next_arrival(m, arrivals_s, r, i, time_us)
    enter(m, r, i, time_us)


@bare_helper
def call_next_arrival(m: Model, arrivals_s: Table, r: int, i: int, now_us: int) -> None:
    ledger = m.ledger[r, i]
    if m.link_state[r, i].waiting > 0:
        ledger.arrival_us = now_us
    elif ledger.next_arrival < ledger.end_arrival:
        ledger.arrival_us = int(arrivals_s[ledger.next_arrival] * TICK_US)
    else:
        ledger.arrival_us = NEVER
