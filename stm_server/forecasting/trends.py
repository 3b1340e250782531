"""Evaluates the linear trends that priors may state."""

from collections.abc import Callable, Sequence

from stm_server.forecasting.level import Sample
from stm_server.forecasting.profiles import mean_of
from stm_server.protocol.settings import Profile, Trend


def drawn_on(trend: Trend) -> set[str]:
    return {term.variable for term in trend.terms} | ({trend.gate.variable} if trend.gate else set())


def offsets(
    trend: Trend, usual: Profile | None, own: Sequence[Sample], samples_of: Callable[[str], Sequence[Sample]]
) -> list[float]:
    """How far from usual a variable will be in each of the trend's steps after its newest sample."""
    newest = own[-1]

    def current(variable: str) -> Sequence[Sample]:
        samples = samples_of(variable)
        return samples if samples and samples[-1].end >= newest.start else ()

    # A variable that has not reported is taken to be as far from usual as this one.
    terms = [_departure(current(term.variable) or own, term.smoothing) for term in trend.terms]
    share = 0.0
    if trend.gate and (gate := current(trend.gate.variable)):
        share = min(max((trend.gate.high - gate[-1].value) / (trend.gate.high - trend.gate.low), 0), 1)
    found = []
    for ahead, rows in enumerate(zip(*trend.weights, strict=True)):
        start = newest.end + ahead * trend.step
        features = (*terms, mean_of(usual, start, start + trend.step) - newest.usual)
        first, second = (sum(w * x for w, x in zip(row, features, strict=True)) for row in rows)
        found.append(first + share * (second - first))
    return found


def _departure(samples: Sequence[Sample], smoothing: float) -> float:
    smoothed = 0.0
    for sample in samples:
        smoothed += smoothing * (sample.value - sample.usual - smoothed)
    return smoothed
