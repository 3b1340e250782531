"""A linked memory is one more writer, though it has no process here. The ordinary rule decides who rolls back."""

import math

from stm_server.memory.cascade import Shift, cascade, stop_awaiting
from stm_server.memory.variable import Awaited, Variable
from stm_server.memory.world import EVER, World
from stm_server.protocol import replies
from stm_server.protocol.peers import WRITER, Estimated, MarkPeer, TakeEstimates


def take_estimates(call: TakeEstimates, world: World) -> replies.Outcome:
    world.check_room(state.variable for state in call.states)
    writer, shifts = WRITER + call.memory, []
    for state in call.states:
        variable = world.variable(state.variable)
        world.origins[variable.name] = replies.Origin(memory=call.memory, rollback=state.rollback)
        variable.unheard -= {writer}
        _write(variable, writer, state)
        if not (variable.held and writer in variable.awaited):
            shifts.append(Shift(variable, state.since, math.inf, "peer"))
        shifts += stop_awaiting(variable, writer)
        if state.held_from is not None:
            _hold(variable, writer, state.held_from)
    world.announce("peer", name=call.memory, state="published")
    return replies.Outcome(rollbacks=cascade(world, shifts))


def mark_peer(call: MarkPeer, world: World) -> replies.Outcome:
    writer, shifts, gone = WRITER + call.memory, list[Shift](), call.state in ("lost", "refused")
    for variable in filter(None, map(world.variables.get, call.variables)):
        world.origins[variable.name] = replies.Origin(memory=call.memory, rollback=None)
        variable.unheard = variable.unheard | {writer} if call.state == "stale" else variable.unheard - {writer}
        if call.state != "linked":
            shifts += stop_awaiting(variable, writer)
        if gone:
            variable.write(writer, *EVER)
            shifts.append(Shift(variable, *EVER, "peer"))
    if gone:
        shifts += world.forecasting.left(world, writer)
    world.announce("peer", name=call.memory, state=call.state, reason=call.reason)
    return replies.Outcome(rollbacks=cascade(world, shifts))


def _write(variable: Variable, writer: str, state: Estimated) -> None:
    runs: list[tuple[list[float], list[tuple[float, float, float, float]]]] = []
    for start, end, value, spread, weight in state.pieces:
        if not runs or runs[-1][0][-1] != start:
            runs.append(([start], []))
        runs[-1][0].append(end)
        runs[-1][1].append((value, spread, weight, 0))
    since = state.since
    for edges, estimates in runs or [([], [])]:
        variable.write(writer, since, math.inf, edges, estimates)
        since = edges[-1] if edges else since
    if runs:
        variable.replications = state.replications


def _hold(variable: Variable, writer: str, start: float) -> None:
    """As for a writer that was rolled back here. The rollback has no number here, so it is given 0."""
    if not variable.awaited:
        variable.before_rollback, variable.held = variable.estimates.copy(), Awaited(0, start, start)
    variable.awaited[writer] = Awaited(0, start, start)
