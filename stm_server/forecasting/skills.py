"""What past errors say of the simulators' share and of the bands' width. All is in arrays over variables and leads."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stm_server.protocol.arrays import Floats
from stm_server.protocol.replies import COVERAGE

Mask = NDArray[np.bool_]

SHARES = (1.0, 0.75, 0.5, 0.3, 0.15, 0.0)
"""The simulators' shares that compete. The one with the least recent error is used."""
_TRIAL = 10
_REMEMBERED = 200
"""That choice weighs about this many forecasts. Beside a prior it is first made after `_TRIAL`. Beside a forecaster it
waits for them all, or a quiet night would decide who forecasts the morning's jam."""
_DECAY = 1 - 1 / _REMEMBERED
_BEYOND_CHANCE = 1 - _REMEMBERED**-0.5
"""A mean of that many errors is uncertain by about their size over the root of their number."""
_WIDTH_STEP = 0.1
ERROR_SMOOTHING = 0.2


def adapted(width: Floats, missed: Mask, misses: float = 1 - COVERAGE) -> Floats:
    """Widen after a miss and narrow after a hit, in the proportion that balances at that share of misses."""
    return width * np.exp(_WIDTH_STEP * (missed - misses))


class Issued(NamedTuple):
    """What forecasts said."""

    said: Floats
    """1, or 0 where there was none."""
    value: Floats
    low: Floats
    high: Floats
    composite: Floats
    outlook: Floats
    persistence: Floats
    usual: Floats
    guess: Floats
    """What would have been forecast without the variable's sensor. 0 once it has been learned from."""
    half_width: Floats
    """Of the band that the spreads alone would give."""


class Skill(NamedTuple):
    """The record of variables at each lead. The errors are sums."""

    samples: Floats
    error: Floats
    persistence_error: Floats
    outlook_error: Floats
    usual_error: Floats
    in_band: Floats
    square_error: Floats
    widening: Floats
    losses: Floats
    """One table for each of `SHARES`."""

    @classmethod
    def of(cls, table: Floats) -> Self:
        """From [field, variable, lead], in which the losses come last."""
        return cls._make([*table[: -len(SHARES)], table[-len(SHARES) :]])

    def share(self, beside_forecaster: Mask) -> Floats:
        """The best of six always looks a little better, so a forecaster yields only to one that is clearly so."""
        best = np.take(SHARES, self.losses.argmin(axis=0))
        clearly = (self.samples >= _REMEMBERED) & (self.losses.min(axis=0) < _BEYOND_CHANCE * self.losses[-1])
        return np.where(beside_forecaster, best * clearly, np.where(self.samples < _TRIAL, 1.0, best))

    def after(self, issued: Issued, truth: Floats) -> Floats:
        """As a table."""
        error, hit = abs(issued.value - truth), (issued.low <= truth) & (truth <= issued.high)
        off, gap = issued.outlook - truth, issued.composite - issued.outlook
        return np.array(
            [
                self.samples + 1,
                self.error + error,
                self.persistence_error + abs(issued.persistence - truth),
                self.outlook_error + abs(off),
                self.usual_error + abs(issued.usual - truth),
                self.in_band + hit,
                self.square_error + ERROR_SMOOTHING * (error**2 - self.square_error),
                adapted(self.widening, ~hit).clip(1 / 8, 8.0),
                *(_DECAY * self.losses + abs(off + np.multiply.outer(SHARES, gap))),
            ]
        )


def untried(variables: int, leads: int) -> Floats:
    table = np.zeros((len(Skill._fields) - 1 + len(SHARES), variables, leads))
    Skill.of(table).widening[:] = 1
    return table


def margin_after(margin: Floats, guess: Floats, half_width: Floats, truth: float) -> Floats:
    """How far below and above, as shares of the value, a band must reach beyond the simulators' own spread where no
    sensor checks it. It is learned by leaving out, in turn, the variables of the same family that are measured."""
    missed = np.hypot(half_width, margin * guess) < np.array([guess - truth, truth - guess])
    return adapted(margin, missed, (1 - COVERAGE) / 2).clip(0.01, 10.0)
