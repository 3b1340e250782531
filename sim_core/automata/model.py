"""Automata and events as users declare them, their clocks, and the exact generator."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError

_MAX_TABLE = 10**6
_MAX_EXACT_STATES = 5000


@dataclass(frozen=True)
class Automaton:
    """A component with a few states. It starts in the first."""

    name: str
    states: Sequence[Hashable]


class Function:
    """A rate or a probability that depends on some automata: `Function(lambda a, b: ..., "a", "b")`.

    It is tabulated over their states before a run, so it may be any Python code.
    """

    def __init__(self, formula: Callable[..., float], *automata: str) -> None:
        self.formula = formula
        self.automata = automata


Value = float | Function
_State = Mapping[str, Hashable]


@dataclass(frozen=True)
class Event:
    """A change of one automaton (local) or of several at once (synchronising).

    `moves` is {automaton: {state: next state}}, or {next state: probability} in place of a next state.
    The event can fire when each of its automata has a move. The first of them is the master.
    """

    name: str
    rate: Value
    moves: Mapping[str, Mapping[Any, Hashable | Mapping[Any, Value]]]

    @property
    def master(self) -> str:
        return next(iter(self.moves))

    def routes(self, automaton: str, state: Hashable) -> Mapping[Any, Value]:
        """The next states of one automaton, with their probabilities. Empty if it has no move."""
        if state not in self.moves[automaton]:
            return {}
        move = self.moves[automaton][state]
        return move if isinstance(move, Mapping) else {move: 1.0}


class Model:
    """A checked network of automata."""

    def __init__(self, automata: Iterable[Automaton], events: Iterable[Event]) -> None:
        self.automata, self.events = tuple(automata), tuple(events)
        _check_distinct("the model's automata", [automaton.name for automaton in self.automata])
        _check_distinct("the model's events", [event.name for event in self.events])
        for automaton in self.automata:
            _check_distinct(f"the states of {automaton.name!r}", automaton.states)
        self.states = {automaton.name: tuple(automaton.states) for automaton in self.automata}
        self.peak_rates = tuple(self._check_event(event) for event in self.events)
        """The highest rate of each event."""

    @property
    def h1(self) -> float:
        """The clock of SAN-1: all events at their highest rates."""
        return math.fsum(self.peak_rates)

    @property
    def h2(self) -> float:
        """The clock of SAN-2: for each automaton, the most that it can be master of in any one state."""
        return math.fsum(
            max(math.fsum(self.peak_rates[e] for e in events) for events in by_state.values())
            for by_state in self.mastered().values()
        )

    def mastered(self) -> dict[str, dict[Hashable, list[int]]]:
        """For each automaton and state, the indexes of the events that it is master of and has a move for."""
        found: dict[str, dict[Hashable, list[int]]] = {
            name: {state: [] for state in states} for name, states in self.states.items()
        }
        for e, event in enumerate(self.events):
            for state in event.moves[event.master]:
                found[event.master][state].append(e)
        return found

    def tabulate(self, value: Value) -> list[float]:
        """A value in every joint state of its automata, with the last one changing fastest."""
        return [_evaluate(value, state) for state in self._joint_states([value])]

    def generator(self) -> tuple[list[tuple[Hashable, ...]], NDArray[np.float64]]:
        """The reachable states, the initial one first, and the matrix Q over them. For small models only."""
        states = [tuple(own[0] for own in self.states.values())]
        index, rates = {states[0]: 0}, []
        for i, state in enumerate(states):  # The list grows as states are found.
            for target, rate in self._transitions(dict(zip(self.states, state, strict=True))):
                if index.setdefault(target, len(states)) == len(states):
                    states.append(target)
                rates.append((i, index[target], rate))
            if len(states) > _MAX_EXACT_STATES:
                raise InputError(f"the model has over {_MAX_EXACT_STATES} reachable states; simulate it instead")
        matrix = np.zeros((len(states), len(states)))
        for i, j, rate in rates:
            matrix[i, j] += rate
            matrix[i, i] -= rate
        return states, matrix

    def _transitions(self, state: _State) -> Iterator[tuple[tuple[Hashable, ...], float]]:
        for event in self.events:
            for routes in product(*(event.routes(name, state[name]).items() for name in event.moves)):
                targets, chances = zip(*routes, strict=True)
                if rate := math.prod(_evaluate(value, state) for value in (event.rate, *chances)):
                    yield tuple({**state, **dict(zip(event.moves, targets, strict=True))}.values()), rate

    def _joint_states(self, values: Iterable[Value]) -> Iterator[_State]:
        names = dict.fromkeys(name for value in values for name in depends_on(value))
        if unknown := [name for name in names if name not in self.states]:
            raise InputError(f"a function depends on the unknown automaton {unknown[0]!r}")
        if math.prod(len(self.states[name]) for name in names) > _MAX_TABLE:
            raise InputError(f"{', '.join(names)} have over {_MAX_TABLE} joint states; depend on fewer automata")
        for states in product(*(self.states[name] for name in names)):
            yield dict(zip(names, states, strict=True))

    def _check_event(self, event: Event) -> float:
        try:
            if not event.moves or not all(event.moves.values()):
                raise InputError("it needs at least one move, and one for each automaton that it names")
            for name in event.moves:
                self._check_moves(event, name)
            rates = self.tabulate(event.rate)
            if not all(0 <= rate < math.inf for rate in rates) or not any(rates):
                raise InputError("its rate must be finite, never negative, and positive in some state")
        except InputError as error:
            raise InputError(f"event {event.name!r}: {error}") from None
        return max(rates)

    def _check_moves(self, event: Event, name: str) -> None:
        if name not in self.states:
            raise InputError(f"it moves the unknown automaton {name!r}")
        known = set(self.states[name])
        for origin in event.moves[name]:
            routes = event.routes(name, origin)
            if unknown := [state for state in (origin, *routes) if state not in known]:
                raise InputError(f"{name!r} has no state {unknown[0]!r}")
            for state in self._joint_states(routes.values()):
                if state.get(name, origin) != origin:
                    continue
                chances = [_evaluate(chance, state) for chance in routes.values()]
                if not math.isclose(sum(chances), 1, rel_tol=1e-9) or min(chances) < 0:
                    raise InputError(
                        f"the probabilities of {name!r} from {origin!r} are {chances}"
                        f"{f' at {state}' if state else ''}; they must be positive or zero, and sum to 1"
                    )


def depends_on(value: Value) -> tuple[str, ...]:
    return tuple(dict.fromkeys(value.automata)) if isinstance(value, Function) else ()


def _evaluate(value: Value, state: _State) -> float:
    return float(value.formula(*(state[name] for name in value.automata)) if isinstance(value, Function) else value)


def _check_distinct(what: str, items: Sequence[Hashable]) -> None:
    if not len(items):
        raise InputError(f"{what} are missing; give at least one")
    item, times = Counter(items).most_common(1)[0]
    if times > 1:
        raise InputError(f"{what} include {item!r} {times} times; each needs a name of its own")
