"""A small neural network, fitted by Adam to a loss whose gradient the caller gives.

scikit-learn's perceptron knows only squared error, and its trees take a model for each lead and quantile.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Rows = NDArray[np.intp]

# Chosen on held-out days of history. The error is flat around each of them.
_WIDTH = 96
_BATCH = 256
_STEPS = 2000
_RATE = 0.004
_DECAY = 0.5
"""AdamW's pull of each weight towards zero."""
_DROPOUT = 0.3
_MOMENTUM, _MEMORY = 0.9, 0.999
"""Adam's published defaults."""


class Perceptron:
    """Two hidden layers beside a linear path. Each row belongs to a group, which shifts the first layer its own way."""

    def __init__(self, inputs: int, groups: int, outputs: int, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        shapes = [
            (inputs, _WIDTH),
            (groups, _WIDTH),
            (_WIDTH, _WIDTH),
            (_WIDTH,),
            (_WIDTH + inputs, outputs),
            (outputs,),
        ]
        self._edges = np.cumsum([0, *(np.prod(shape) for shape in shapes)])
        self._shapes = shapes
        self._centre, self._spread = np.zeros(inputs, np.float32), np.ones(inputs, np.float32)
        self._weights = np.zeros(self._edges[-1], np.float32)
        first, _, second, *_ = self._parts(self._weights)
        for layer in (first, second):
            layer[:] = self._random.normal(0, len(layer) ** -0.5, layer.shape)

    def __call__(self, x: Singles, groups: Rows) -> Singles:
        return self._forward((x - self._centre) / self._spread, groups)[-1]

    def fit(self, x: Singles, groups: Rows, gradient: Callable[[Singles, Rows], Singles]) -> None:
        """`gradient` gives the slope of the loss at the outputs for some rows."""
        # An input that has hardly varied must not look huge when it does.
        self._centre, self._spread = x.mean(axis=0), x.std(axis=0) + np.float32(0.02)
        weights = self._weights
        slope, mean, square = np.zeros((3, len(weights)), np.float32)
        _, _, second, _, last, _ = self._parts(weights)
        d_first, d_groups, d_second, d_bias, d_last, d_offset = self._parts(slope)
        for step in range(1, _STEPS + 1):
            rows = self._random.integers(len(x), size=_BATCH)
            batch, members = (x[rows] - self._centre) / self._spread, groups[rows]
            kept: Any = (self._random.random((_BATCH, _WIDTH), np.float32) > _DROPOUT) / np.float32(1 - _DROPOUT)
            hidden, both, outputs = self._forward(batch, members, kept)
            error = gradient(outputs, rows)
            d_last[:], d_offset[:] = both.T @ error, error.sum(axis=0)
            error = (error @ last[:_WIDTH].T) * (both[:, :_WIDTH] > 0)
            d_second[:], d_bias[:] = hidden.T @ error, error.sum(axis=0)
            error = (error @ second.T) * (hidden > 0) * kept
            d_first[:] = batch.T @ error
            d_groups[:] = np.equal.outer(np.arange(len(d_groups)), members).astype(np.float32) @ error

            mean += (1 - _MOMENTUM) * (slope - mean)
            square += (1 - _MEMORY) * (slope * slope - square)
            rate = _RATE * (1 - (step - 1) / _STEPS)
            unbiased = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
            weights -= rate * (unbiased * mean / (np.sqrt(square) + 1e-8) + _DECAY * weights)

    def _parts(self, flat: Singles) -> list[Singles]:
        return [flat[a:b].reshape(shape) for (a, b), shape in zip(pairwise(self._edges), self._shapes, strict=True)]

    def _forward(self, x: Singles, groups: Rows, kept: Any = 1) -> tuple[Singles, Singles, Singles]:
        first, shifts, second, bias, last, offset = self._parts(self._weights)
        hidden = np.maximum(x @ first + shifts[groups], 0) * kept
        both = np.concatenate([np.maximum(hidden @ second + bias, 0), x], axis=1)
        return hidden, both, both @ last + offset
