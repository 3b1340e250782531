"""One way to fire an event, and three ways to decide which event is tried when.

Every method picks a leader and then one of the events that the leader offers in its present state.
In SAN-2 and the event list the leaders are the automata. SAN-1 has one leader, which offers every event.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sim_core.automata.choice import ChoiceMethod, Choices, choose, tabulate_choices
from sim_core.automata.model import Model
from sim_core.automata.tables import Tables, flatten
from sim_core.errors import InputError
from sim_core.kernels.jit import Streams, exponential, streams, uniform
from sim_core.kernels.machine import bare_kernel, helper
from sim_core.kernels.sampling import poisson

Method = Literal["san-1", "san-2", "event-list"]

_Ints = NDArray[np.int64]
_DUMMY = -1


@dataclass(frozen=True)
class Trace:
    """What a simulation saw."""

    model: Model
    states: _Ints
    """[replication, time, automaton]: an index into the automaton's states."""
    fired: dict[str, int]
    """How often each event fired, in all replications."""
    iterations: int
    """How many events were tried, dummy transitions included."""

    def distribution(self, *automata: str) -> dict[tuple[Hashable, ...], float]:
        """The share of all observations in each joint state of some automata, or of all if none is named."""
        order = list(self.model.states)
        if unknown := set(automata) - set(order):
            raise InputError(f"the model has no automaton {min(unknown)!r}")
        names = automata or order
        seen = self.states.reshape(-1, len(order))[:, [order.index(name) for name in names]]
        return {
            tuple(self.model.states[name][x] for name, x in zip(names, row, strict=True)): count / len(seen)
            for row, count in sorted(Counter(map(tuple, seen.tolist())).items())
        }


class _Offers(NamedTuple):
    choices: Choices
    """Distribution 0 picks the leader; the others pick an event."""
    first: _Ints
    """Leader i in state x picks by distribution first[i] + x × stride."""
    stride: int


class _Work(NamedTuple):
    state: _Ints
    targets: _Ints
    fired: _Ints
    due: NDArray[np.float64]
    """The event list, as a tournament: leaf n + i has automaton i's date, and each parent its children's first."""
    owner: _Ints
    """The automaton that each of those dates belongs to."""


def simulate(
    model: Model,
    times: Sequence[float] | NDArray[np.float64],
    *,
    method: Method = "san-2",
    choice: ChoiceMethod = "two-level",
    replications: int = 1,
    seed: int = 0,
) -> Trace:
    """Run from the initial state at time 0, and note the state at each of `times`. All methods are exact."""
    at = np.array(times, np.float64, ndmin=1)
    if at.ndim > 1 or not at.size or not np.isfinite(at).all() or (np.diff(at, prepend=0) < 0).any():
        raise InputError("times must be a list of at least one finite time, in order, and none before 0")
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; use one of {', '.join(get_args(Method))}")
    if replications < 1:
        raise InputError(f"replications must be at least 1, not {replications}")
    tables, offers, automata = flatten(model), _offers(model, method, choice), len(model.automata)
    states = np.zeros((replications, len(at), automata), np.int64)
    fired, iterations = np.zeros(len(model.events), np.int64), 0
    state, targets = np.zeros((2, automata), np.int64)
    work = _Work(state, targets, fired, np.zeros(2 * automata), np.zeros(2 * automata, np.int64))
    run = _by_event_list if method == "event-list" else _by_uniformization
    for seen, random in zip(states, streams(replications, seed)[:, None], strict=True):
        state.fill(0)
        iterations += run(tables, offers, work, at, random, seen)
    counts = {event.name: int(count) for event, count in zip(model.events, fired, strict=True)}
    return Trace(model, states, counts, iterations)


def _offers(model: Model, method: Method, choice: ChoiceMethod) -> _Offers:
    rates = dict(enumerate(model.peak_rates))
    if method == "san-1":
        return _Offers(tabulate_choices([{0: model.h1}, rates], choice), np.ones(1, np.int64), 0)
    clocks: dict[int, float] = {}
    offers, first = [clocks], []
    for i, by_state in enumerate(model.mastered().values()):
        own = [{e: rates[e] for e in events} for events in by_state.values()]
        clocks[i] = max(math.fsum(offer.values()) for offer in own)
        if method == "san-2":
            own = [offer | {_DUMMY: clocks[i] - math.fsum(offer.values())} for offer in own]
        first.append(len(offers))
        offers += own
    return _Offers(tabulate_choices(offers, choice), np.array(first, np.int64), 1)


@bare_kernel
def _by_uniformization(
    tables: Tables, offers: _Offers, work: _Work, times: NDArray[np.float64], random: Streams, seen: _Ints
) -> int:
    clock, iterations, now = offers.choices.distributions[0].total, 0, 0.0
    for k in range(len(times)):
        count = poisson(random, 0, clock * (times[k] - now))
        for _ in range(count):
            leader = choose(offers.choices, 0, random)
            event = choose(offers.choices, offers.first[leader] + work.state[leader] * offers.stride, random)
            if event != _DUMMY:
                work.fired[event] += _fire(tables, event, work.state, work.targets, random)
        iterations += count
        now = times[k]
        _copy(work.state, seen[k])
    return iterations


@bare_kernel
def _by_event_list(
    tables: Tables, offers: _Offers, work: _Work, times: NDArray[np.float64], random: Streams, seen: _Ints
) -> int:
    for automaton in range(len(work.state)):
        _schedule(offers, work, automaton, 0.0, random)
    iterations = 0
    for k in range(len(times)):
        while work.due[1] <= times[k]:
            now, leader = work.due[1], work.owner[1]
            event = choose(offers.choices, offers.first[leader] + work.state[leader], random)
            moved = _fire(tables, event, work.state, work.targets, random)
            work.fired[event] += moved
            iterations += 1
            # The leader needs a new date in any case, and its partners if they have moved.
            first_part, end_part = tables.events[event, 1], tables.events[event, 2]
            for part in range(first_part, end_part if moved else first_part + 1):
                _schedule(offers, work, tables.parts[part, 0], now, random)
        _copy(work.state, seen[k])
    return iterations


@helper
def _copy(source: _Ints, target: _Ints) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _schedule(offers: _Offers, work: _Work, automaton: int, now: float, random: Streams) -> None:
    rate = offers.choices.distributions[offers.first[automaton] + work.state[automaton]].total
    node = len(work.state) + automaton
    work.due[node], work.owner[node] = now + exponential(random, 0) / rate if rate else math.inf, automaton
    while node > 1:
        node >>= 1
        first = 2 * node + (work.due[2 * node + 1] < work.due[2 * node])
        work.due[node], work.owner[node] = work.due[first], work.owner[first]


@helper
def _fire(tables: Tables, event: int, state: _Ints, targets: _Ints, random: Streams) -> bool:
    """Fire an event that was picked at its highest rate, if it is fireable and survives thinning."""
    first_part, end_part = tables.events[event, 1], tables.events[event, 2]
    rate, peak = _value(tables, tables.events[event, 0], state), tables.peak_rates[event]
    if rate < peak and uniform(random, 0) * peak >= rate:
        return False
    # Routing functions see the state before the event, so no automaton moves until all have chosen.
    for part in range(first_part, end_part):
        automaton = tables.parts[part, 0]
        move = tables.parts[part, 1] + state[automaton]
        if tables.moves[move, 0] == tables.moves[move, 1]:
            return False
        targets[automaton] = _route(tables, tables.moves[move, 0], tables.moves[move, 1], state, random)
    for part in range(first_part, end_part):
        state[tables.parts[part, 0]] = targets[tables.parts[part, 0]]
    return True


@helper
def _route(tables: Tables, first: int, end: int, state: _Ints, random: Streams) -> int:
    draw = uniform(random, 0) if end - first > 1 else 0.0
    for route in range(first, end - 1):
        draw -= _value(tables, tables.routes[route, 1], state)
        if draw < 0:
            return int(tables.routes[route, 0])
    return int(tables.routes[end - 1, 0])


@helper
def _value(tables: Tables, function: int, state: _Ints) -> float:
    at = tables.functions[function, 0]
    for term in range(tables.functions[function, 1], tables.functions[function, 2]):
        at += state[tables.terms[term, 0]] * tables.terms[term, 1]
    return float(tables.values[at])
