"""What happens at a junction in one tick. Both kinds of time advance call `serve`, and nothing else.

Every move happens at the earliest time that the state allows. So serving a junction that has nothing to
do changes nothing, and results do not depend on how the clock finds its way to the busy ones.
Here `r` is a replication, `i` a link, `k` a lane and `t` a turn.
"""

from sim_core.engines.queue.model import NEVER, NONE, TICK_US, Model, Table, rule
from sim_core.engines.queue.streets import enter, leave, next_pass_us, room_from_us, slot, wrap
from sim_core.kernels.jit import uniform

_CROSSING_US = 4_500_000
"""How long a car that crosses the junction holds up those that yield to it: their critical gap."""


@rule
def serve(m: Model, arrivals_s: Table, r: int, junction: int, tick: int) -> None:
    """Make the junction's moves of this tick in order of time, and note when it is next due."""
    now_us, end_us = tick * TICK_US, (tick + 1) * TICK_US
    while True:
        now_us, i, k = _next_move(m, r, junction, now_us, end_us)
        if now_us >= end_us:
            break
        if k == NONE:
            _admit(m, arrivals_s, r, i, now_us)
        else:
            _cross(m, r, i, k, now_us)
    m.due[r, junction] = now_us // TICK_US


@rule
def _next_move(m: Model, r: int, junction: int, now_us: int, end_us: int) -> tuple[int, int, int]:
    """The time, link and lane of the first car that can move. No lane means a car from outside.

    Of cars that want the same space, the one that has waited the most headways goes. So the lanes of
    a congested merge take turns. A time from `end_us` on only says when to look again.
    """
    here = m.junctions[junction]
    best_us, best_link, best_lane, longest_wait = NEVER, NONE, NONE, 0.0
    for approach in range(here.first_approach, here.end_approach):
        i = m.approaches[approach]
        ledger = m.ledger[r, i]
        if ledger.idle_until_us < end_us:
            ledger.idle_until_us = _sort_into_lanes(m, r, i, end_us)
            for k in range(m.links[i].first_lane, m.links[i].end_lane):
                lane, queue = m.lanes[k], m.lane_state[r, k]
                if queue.cars == 0:
                    continue
                time_us = _departure_us(m, r, i, k, now_us)
                ledger.idle_until_us = min(ledger.idle_until_us, time_us)
                wait = (time_us - queue.clock_us) / lane.headway_us - (lane.width - 1)
                if time_us < best_us or (time_us == best_us and wait > longest_wait):
                    best_us, best_link, best_lane, longest_wait = time_us, i, k, wait
        best_us = min(best_us, ledger.idle_until_us)
    for exit_ in range(here.first_exit, here.end_exit):
        i = m.exits[exit_]
        arrival_us = m.ledger[r, i].arrival_us
        if arrival_us == NEVER or arrival_us > best_us:
            continue
        link = m.links[i]
        time_us = max(now_us, arrival_us, room_from_us(m, r, i))
        wait = (time_us - m.link_state[r, i].door_us) / (link.headway_us * link.width) - 1
        if time_us < best_us or (time_us == best_us and wait > longest_wait):
            best_us, best_link, best_lane, longest_wait = time_us, i, NONE, wait
    return best_us, best_link, best_lane


@rule
def _sort_into_lanes(m: Model, r: int, i: int, end_us: int) -> int:
    """Give a turn and a lane to the cars that reach the link's end before `end_us`. When does the next?"""
    link, state = m.links[i], m.link_state[r, i]
    while state.in_lanes < state.cars:
        reached_us: int = m.slots[r, slot(m, r, i, state.in_lanes)]
        if reached_us >= end_us:
            return reached_us
        t, draw = link.first_turn, uniform(m.random[r], i)
        while draw >= m.turns[t].share_so_far:
            t += 1
        k = _choose_lane(m, r, i, t)
        lane, queue = m.lanes[k], m.lane_state[r, k]
        if queue.cars == 0:
            # Times already past are forgotten, so that a snapshot need not hold them.
            reached_us = max(reached_us, end_us - TICK_US)
            queue.clock_us = max(queue.clock_us, reached_us - (lane.width - 1) * lane.headway_us)
            queue.divert_draw = uniform(m.random[r], i)
        m.places[r, lane.first_place + wrap(queue.front + queue.cars, lane.places)] = t
        queue.cars += 1
        state.in_lanes += 1
    return NEVER


@rule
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


@rule
def _front_car(m: Model, r: int, k: int) -> tuple[int, int]:
    """The turn of the lane's first car, and the link that it enters: NONE if it vanishes."""
    queue = m.lane_state[r, k]
    t = m.places[r, m.lanes[k].first_place + queue.front]
    target = m.turns[t].target
    if target != NONE and queue.divert_draw < m.controls[target].divert_share:
        target = NONE
    return t, target


@rule
def _departure_us(m: Model, r: int, i: int, k: int, now_us: int) -> int:
    """When the lane's first car can go, if no other car moves first."""
    t, target = _front_car(m, r, k)
    turn = m.turns[t]
    reached_us = m.slots[r, slot(m, r, i, 0)]
    time_us: int = max(now_us, reached_us, m.lane_state[r, k].clock_us, m.passed_us[r, t] + turn.headway_us)
    if target != NONE:
        time_us = max(time_us, room_from_us(m, r, target))
    clear_us = time_us
    for foe in range(turn.first_foe, turn.end_foe):
        clear_us = max(clear_us, m.passed_us[r, m.foes[foe]] + _CROSSING_US)
    if turn.cycle_us == 0 or time_us >= NEVER:
        return clear_us
    return _green_us(m, t, time_us, clear_us)


@rule
def _green_us(m: Model, t: int, time_us: int, clear_us: int) -> int:
    """The first moment from `time_us` on that is protected, or is permitted and not before `clear_us`."""
    turn = m.turns[t]
    cycle_start_us = time_us - (time_us - turn.offset_us) % turn.cycle_us
    while turn.first_window < turn.end_window:
        for w in range(turn.first_window, turn.end_window):
            window = m.windows[w]
            go_us: int = max(cycle_start_us + window.open_us, time_us if window.protected else clear_us)
            if go_us < cycle_start_us + window.close_us:
                return go_us
        cycle_start_us += turn.cycle_us
    return NEVER


@rule
def _cross(m: Model, r: int, i: int, k: int, time_us: int) -> None:
    t, target = _front_car(m, r, k)
    lane, queue = m.lanes[k], m.lane_state[r, k]
    m.places[r, lane.first_place + queue.front] = NONE
    queue.front = wrap(queue.front + 1, lane.places)
    queue.cars -= 1
    queue.clock_us = next_pass_us(queue.clock_us, time_us, lane.headway_us, lane.width)
    queue.divert_draw = uniform(m.random[r], i)
    m.passed_us[r, t] = time_us
    m.link_state[r, i].in_lanes -= 1
    leave(m, r, i, time_us)
    if target != NONE:
        enter(m, r, target, time_us)


@rule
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


@rule
def call_next_arrival(m: Model, arrivals_s: Table, r: int, i: int, now_us: int) -> None:
    ledger = m.ledger[r, i]
    if m.link_state[r, i].waiting > 0:
        ledger.arrival_us = now_us
    elif ledger.next_arrival < ledger.end_arrival:
        ledger.arrival_us = int(arrivals_s[ledger.next_arrival] * TICK_US)
    else:
        ledger.arrival_us = NEVER
