"""The inputs that a model is tried under: usual ones, and those that a bad day would bring."""

import math
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from clients.model import Model, as_inputs

STEPS = 6
_LIKELY = (0.0, 0.1, 10.0)
"""Multiples of a default that any world may bring."""
_EXTREME = (1e-3, 1e2, 1e3, 1e6, -1.0, -1e3)
_MOST_TRIALS = 400


class Trial(NamedTuple):
    label: str
    """What is unusual about it, such as "rain = 0"."""
    steps: list[dict[str, float]]
    likely: bool = True
    """If not, the inputs may lie outside what the model is for. It may refuse them, but must still be restorable."""


def defaults(declared: Mapping[str, Any]) -> dict[str, float]:
    return {name: item.default or 1.0 for name, item in as_inputs(declared).items() if not item.family}


def usual(model: Model, variation: int = 0) -> Trial:
    """Values around the defaults, which vary from step to step."""
    factors = [1 + 0.25 * ((step + variation) % 3) for step in range(STEPS)]
    return Trial("", [{name: factor * value for name, value in defaults(model.inputs).items()} for factor in factors])


def held(model: Model, changes: Mapping[str, float], label: str, *, likely: bool = True) -> Trial:
    """The changes hold for all but the first step and the last."""
    first, *middle, last = usual(model).steps
    return Trial(label, [first, *(step | dict(changes) for step in middle), last], likely)


def unusual(model: Model) -> list[Trial]:
    """All inputs together and each alone, over many magnitudes, and around every number that the model names."""
    base = defaults(model.inputs)
    trials = []
    for factor in (*_LIKELY, *_EXTREME):
        scaled, likely = {name: factor * value for name, value in base.items()}, factor in _LIKELY
        if len(base) > 1:
            trials.append(held(model, scaled, f"every input at {factor:g} times its default", likely=likely))
        trials += [held(model, {n: value}, f"{n} = {value:g}", likely=likely) for n, value in scaled.items()]
    edges = {number + side * (abs(number) or 1) / 1000 for number in _numbers(model) for side in (-1, 0, 1)}
    trials += [held(model, {n: edge}, f"{n} = {edge:g}", likely=False) for edge in sorted(edges) for n in base]
    return trials[:: math.ceil(len(trials) / _MOST_TRIALS) or 1]


def _numbers(model: Model) -> Iterator[float]:
    """Those in the model's attributes, code and module. A rare branch usually compares an input with one of them."""
    kinds = [kind for kind in type(model).__mro__ if issubclass(kind, Model) and kind is not Model]
    pending = [*getattr(model, "__dict__", {}).values(), *(item for kind in kinds for item in vars(kind).values())]
    while pending:
        match item := pending.pop():
            case int() | float() if abs(item) < 1e12:
                yield float(item)
            case types.FunctionType():
                named = [item.__globals__.get(name) for name in item.__code__.co_names]
                pending += [item.__code__, *(value for value in named if isinstance(value, int | float))]
            case types.CodeType():
                pending += item.co_consts
