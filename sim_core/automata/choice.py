"""Four ways to draw from a discrete distribution, over one table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, groupby
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sim_core.errors import InputError
from sim_core.kernels.jit import Streams, kernel, streams, uniform
from sim_core.kernels.machine import helper

ChoiceMethod = Literal["linear", "binary", "rejection", "two-level"]
_LINEAR, _BINARY, _REJECTION, _TWO_LEVEL = range(4)

_OPTION = np.dtype([("outcome", "i8"), ("weight", "f8"), ("cumulative", "f8")])
_GROUP = np.dtype([("first", "i8"), ("end", "i8"), ("cumulative", "f8")])
_DISTRIBUTION = np.dtype([("first", "i8"), ("end", "i8"), ("first_group", "i8"), ("total", "f8")])


class Choices(NamedTuple):
    """Many distributions. Each one's options are consecutive, the likeliest first."""

    method: int
    distributions: NDArray[Any]
    options: NDArray[Any]
    groups: NDArray[Any]
    """Runs of options whose weights are within a factor of two."""


def tabulate_choices(distributions: Iterable[Mapping[int, float]], method: ChoiceMethod) -> Choices:
    """Each distribution is {outcome: weight}."""
    if method not in get_args(ChoiceMethod):
        raise InputError(f"unknown choice method {method!r}; use one of {', '.join(get_args(ChoiceMethod))}")
    rows = []
    options: list[tuple[int, float, float]] = []
    groups: list[tuple[int, int, float]] = []
    for weights in distributions:
        ranked = sorted((pair for pair in weights.items() if pair[1] > 0), key=lambda pair: -pair[1])
        sums = list(accumulate(weight for _, weight in ranked))
        rows.append((len(options), len(options) + len(ranked), len(groups), sums[-1] if sums else 0.0))
        entries = [(*pair, running / sums[-1]) for pair, running in zip(ranked, sums, strict=True)]
        for _, group in groupby(entries, key=lambda entry: math.frexp(entry[1])[1]):
            first = len(options)
            options += group
            groups.append((first, len(options), options[-1][2]))
    tables = np.array(rows, _DISTRIBUTION), np.array(options, _OPTION), np.array(groups, _GROUP)
    return Choices(get_args(ChoiceMethod).index(method), *tables)


def sample(
    weights: Sequence[float], size: int, *, method: ChoiceMethod = "two-level", seed: int = 0
) -> NDArray[np.int64]:
    """Indexes into `weights`, each drawn in proportion to its weight."""
    if not all(0 <= weight < math.inf for weight in weights) or not any(weights):
        raise InputError("weights must be finite and not negative, and one must be positive")
    return _sample(tabulate_choices([dict(enumerate(weights))], method), streams(1, seed), size)


@kernel
def _sample(choices: Choices, random: Streams, size: int) -> NDArray[np.int64]:
    return np.array([choose(choices, 0, random) for _ in range(size)])


@helper
def choose(choices: Choices, distribution: int, random: Streams) -> int:
    row, options = choices.distributions[distribution], choices.options
    if row.end - row.first == 1:
        at = row.first
    elif choices.method == _LINEAR:
        at = _linear(options, row.first, uniform(random, 0))
    elif choices.method == _BINARY:
        at = _binary(options, row.first, row.end, uniform(random, 0))
    elif choices.method == _REJECTION:
        at = _rejection(options, row.first, row.end, random)
    else:
        group = choices.groups[_linear(choices.groups, row.first_group, uniform(random, 0))]
        at = _rejection(options, group.first, group.end, random)
    return int(options[at].outcome)


@helper
def _linear(rows: NDArray[Any], at: int, draw: float) -> int:
    while draw >= rows[at].cumulative:
        at += 1
    return at


@helper
def _binary(options: NDArray[Any], first: int, end: int, draw: float) -> int:
    while end - first > 1:
        middle = (first + end) >> 1
        first, end = (middle, end) if draw >= options[middle - 1].cumulative else (first, middle)
    return first


@helper
def _rejection(options: NDArray[Any], first: int, end: int, random: Streams) -> int:
    """The whole part of one draw proposes an option, and its fraction accepts or rejects it."""
    while True:
        draw = uniform(random, 0) * (end - first)
        at = first + int(draw)
        if (draw - int(draw)) * options[first].weight < options[at].weight:
            return at
