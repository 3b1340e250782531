"""Flattens a model into arrays, so that one compiled kernel runs every model."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_core.automata.model import Event, Model, Value, depends_on

_Table = NDArray[Any]


class Tables(NamedTuple):
    """Integer tables are named by their columns. States are numbered within their automaton."""

    peak_rates: NDArray[np.float64]
    events: _Table
    """rate function, first part, end part. A part is one automaton's share of an event."""
    parts: _Table
    """automaton, first move. The move from state x is at first move + x."""
    moves: _Table
    """first route, end route"""
    routes: _Table
    """next state, probability function"""
    functions: _Table
    """first value, first term, end term"""
    terms: _Table
    """automaton, stride. A function's value is at first value + the sum of state × stride."""
    values: NDArray[np.float64]


def flatten(model: Model) -> Tables:
    return _Flattener(model).tables


class _Flattener:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._automaton = {name: i for i, name in enumerate(model.states)}
        self._known: dict[Value, int] = {}
        self._parts: list[tuple[int, ...]] = []
        self._moves: list[tuple[int, ...]] = []
        self._routes: list[tuple[int, ...]] = []
        self._functions: list[tuple[int, ...]] = []
        self._terms: list[tuple[int, ...]] = []
        self._values: list[float] = []
        events = [self._add_event(event) for event in model.events]
        self.tables = Tables(
            peak_rates=np.array(model.peak_rates),
            events=np.array(events, np.int32),
            parts=np.array(self._parts, np.int32),
            moves=np.array(self._moves, np.int32),
            routes=np.array(self._routes, np.int32),
            functions=np.array(self._functions, np.int32),
            terms=np.array(self._terms, np.int32).reshape(-1, 2),
            values=np.array(self._values),
        )

    def _add_event(self, event: Event) -> tuple[int, int, int]:
        first_part = len(self._parts)
        for name in event.moves:
            self._parts.append((self._automaton[name], len(self._moves)))
            number = {state: x for x, state in enumerate(self._model.states[name])}
            for state in number:
                routes = event.routes(name, state)
                self._moves.append((len(self._routes), len(self._routes) + len(routes)))
                self._routes += [(number[target], self._function(chance)) for target, chance in routes.items()]
        return self._function(event.rate), first_part, len(self._parts)

    def _function(self, value: Value) -> int:
        """A constant is a function of no automata."""
        if value not in self._known:
            names = depends_on(value)
            sizes = [len(self._model.states[name]) for name in names]
            self._known[value] = len(self._functions)
            self._functions.append((len(self._values), len(self._terms), len(self._terms) + len(names)))
            self._terms += [(self._automaton[name], math.prod(sizes[i + 1 :])) for i, name in enumerate(names)]
            self._values += self._model.tabulate(value)
        return self._known[value]
