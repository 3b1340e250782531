"""Forecasts in bulk: the composite and the outlook, each with the say that it has earned, and a band.

Every array is [variable, lead], or a column that stands for all leads.
"""

import math
from collections.abc import Sequence
from itertools import chain
from operator import itemgetter
from typing import NamedTuple, get_args

import numpy as np

from stm_server.forecasting.outlook import NORMAL_WIDTH, Band, Outlook
from stm_server.forecasting.skills import ERROR_SMOOTHING, Mask, Skill
from stm_server.memory.changes import dispersion_over
from stm_server.memory.measurements import HOUR
from stm_server.memory.reading import Kind, Reading
from stm_server.memory.variable import Variable
from stm_server.protocol.arrays import Floats
from stm_server.protocol.replies import COVERAGE

KINDS: tuple[Kind, ...] = get_args(Kind)
_CODES = {kind: float(code) for code, kind in enumerate(KINDS)}
_NOTHING = Reading(math.nan, "none")
_NO_BAND = Band(math.nan)
_ERRORS_SAY = 0.75
"""How much of a band's variance comes from recent errors, once there are enough. The rest is the predicted spread."""


class Blends(NamedTuple):
    value: Floats
    """NaN where nothing is known."""
    below: Floats
    above: Floats
    """How far the band reaches."""
    kind: Floats
    """The place in `KINDS` of what the variable reads as."""
    share: Floats
    """The simulators'."""
    effect: Floats
    """The part of that share which they owe to an event."""
    composite: Floats
    outlook: Floats
    half_width: Floats
    """Of the band that the spreads alone would give."""

    @property
    def measured(self) -> Mask:
        return _is(self.kind, "value") | _is(self.kind, "count")

    @property
    def simulated(self) -> Mask:
        return _is(self.kind, "composite")


class Sources(NamedTuple):
    """What goes into one variable's forecast."""

    variable: Variable
    outlook: Outlook
    stand_in: Variable | None
    """Its estimates count where the variable has none."""
    effects: Variable | None
    """Where the simulators say when an event changes it."""


class _Readings(NamedTuple):
    value: Floats
    kind: Floats
    spread: Floats


class _Traits(NamedTuple):
    """What holds for a variable at all leads."""

    minimum: Floats
    threshold: Floats
    stated_threshold: Floats
    relative: Floats
    sensed: Floats
    """1 if a trusted sensor has reported lately."""
    dispersion: Floats
    """That of its counts, or 0 if it is not counted."""
    claims: Floats
    """1 if simulators are the ones to say where an event changes it."""


def blend(
    sources: Sequence[Sources], skill: Skill, margins: Floats, edges: list[float], now: float, event_from: float
) -> Blends:
    """`event_from` is when the first known event began."""
    step, outlooks = edges[1] - edges[0], [_expected(own.outlook, edges) for own in sources]
    reading = _tabulate([_read(own, expected, edges, now) for own, expected in zip(sources, outlooks, strict=True)])
    expected, traits = _tabulate(outlooks), _Traits(*np.array([_traits(own, step) for own in sources]).T[..., None])
    simulated, measured = _is(reading.kind, "composite"), _is(reading.kind, "value") | _is(reading.kind, "count")
    contested = simulated & ~np.isnan(expected.value)
    fallback = _Readings(*np.where(contested, expected, reading))
    published = _is(fallback.kind, "published")
    stated_sides = published_bands([own.outlook for own in sources], edges)[1:] * published
    checked = (skill.samples > 0) & (traits.sensed > 0)

    def spread_at(value: Floats, simulated_spread: Floats | float) -> Floats:
        """The standard deviation of what a sensor will report, before any error has been seen."""
        counting = np.sqrt(np.maximum(value, HOUR / step) * HOUR / step * traits.dispersion)
        return np.hypot(np.maximum(simulated_spread, counting), fallback.spread * _is(fallback.kind, "outlook"))

    def band(value: Floats, spread: Floats, share: Floats | float) -> Floats:
        # A variable's rule says what errors are let pass, so a band that nothing has checked is no narrower than that.
        threshold = np.where((spread == 0) & (share == 0), traits.threshold, traits.stated_threshold)
        least = np.maximum(threshold, traits.relative * abs(value))
        unchecked = np.where(
            np.isnan(margins),
            np.maximum(NORMAL_WIDTH * spread, least),
            np.hypot(NORMAL_WIDTH * spread, margins * value),
        )
        least *= (1 - ERROR_SMOOTHING) ** skill.samples
        sides = np.where(checked, np.maximum(_checked(skill, spread), least), unchecked)
        stated = np.where(checked, skill.widening, 1.0) * stated_sides
        return np.where(stated_sides.any(axis=0), sides + (1 - share) * (stated - sides), sides)

    effect = _claimed(sources, edges)
    if (unclaimed := contested & (traits.claims == 0) & (np.array(edges[1:]) > event_from)).any():
        # With no word from the simulators, an event shows where they depart from the outlook by more than chance.
        (below, above), gap = band(fallback.value, spread_at(fallback.value, 0.0), 0.0), reading.value - fallback.value
        effect = np.where(unclaimed, (gap < -below) | (gap > above), effect)
    effect = effect * contested
    share = np.maximum(np.where(contested, skill.share(published), simulated), effect)
    value = np.maximum(fallback.value + share * (reading.value - fallback.value), traits.minimum)
    spread = spread_at(reading.value, share * reading.spread)
    below, above = np.where(measured, _checked(skill, spread), band(value, spread, share))
    return Blends(
        value, below, above, reading.kind, share, effect, reading.value, fallback.value, NORMAL_WIDTH * spread
    )


def chances_below(levels: Floats, other: Blends, published: Floats) -> Blends:
    """The probability that each variable is under its level: a forecaster's, or else what its band implies."""
    deviation = np.where(levels < other.value, other.below, other.above) / NORMAL_WIDTH
    with np.errstate(all="ignore"):
        normal = np.vectorize(math.erfc)((other.value - levels) / (deviation * math.sqrt(2))) / 2
    implied = np.where(deviation == 0, other.value < levels, normal)
    unpublished = np.isnan(published) | other.measured
    value = np.where(unpublished, implied, published + other.effect * (implied - published))
    # Its band reaches to each outcome that is too likely to be left out of it.
    rare = (1 - COVERAGE) / 2
    return other._replace(
        value=value,
        below=value * (1 - value > rare),
        above=(1 - value) * (value > rare),
        share=np.where(unpublished, other.share, other.effect),
    )


def published_bands(outlooks: Sequence[Outlook], edges: list[float]) -> Floats:
    """[field of `Band`, variable, lead]. The value is NaN where none is published."""
    starts, ends = edges[:-1], edges[1:]
    table = np.full((len(outlooks), len(starts), 3), _NO_BAND)
    for row, outlook in zip(table, outlooks, strict=True):
        if outlook.published:
            found = zip(outlook.published.matching(starts, ends), starts, ends, strict=True)
            bands = (band or outlook.band(start, end) or _NO_BAND for band, start, end in found)
            row.flat[:] = list(chain.from_iterable(bands))
    return table.transpose(2, 0, 1)


def _is(kinds: Floats, kind: Kind) -> Mask:
    return kinds == _CODES[kind]  # type: ignore[no-any-return]


def _checked(skill: Skill, spread: Floats) -> Floats:
    """Half a band, in which recent errors take over from the predicted spread as they accumulate."""
    learned = _ERRORS_SAY * (1 - (1 - ERROR_SMOOTHING) ** skill.samples)
    half: Floats = NORMAL_WIDTH * skill.widening * np.sqrt((1 - learned) * spread**2 + _ERRORS_SAY * skill.square_error)
    return half[None].repeat(2, axis=0)


def _expected(outlook: Outlook, edges: list[float]) -> list[Reading | None]:
    if outlook.is_flat(usual=False) and not outlook.offsets:
        return [outlook.over(edges[0], edges[1])] * (len(edges) - 1)
    return list(map(outlook.over, edges, edges[1:]))


def _read(sources: Sources, expected: list[Reading | None], edges: list[float], now: float) -> list[Reading | None]:
    variable, measured = sources.variable, sources.variable.measured
    lines = (measured.values, measured.counts) if measured else ()
    known = variable.shown.by_writer or any(line and line.ends[-1] > edges[0] for line in lines)
    readings = variable.series(edges) if known else expected[:]
    if edges[0] < now and measured and not variable.over(edges[0], edges[1], "measured"):
        # The interval under way is forecast whole, so that its first counts do not pass for all of it.
        readings[0] = variable.estimated(edges[1])(edges[0], edges[1])
    if sources.stand_in and sources.stand_in.shown.by_writer:
        for lead, other in enumerate(sources.stand_in.series(edges)):
            if other and other.kind == "composite" and ((own := readings[lead]) is None or own.source == "outlook"):
                readings[lead] = other
    return readings


def _tabulate(rows: list[list[Reading | None]]) -> _Readings:
    cells = [reading or _NOTHING for row in rows for reading in row]
    values, kinds, spreads = (map(itemgetter(field), cells) for field in range(3))
    columns = values, map(_CODES.__getitem__, kinds), spreads
    return _Readings(*(np.fromiter(column, float).reshape(len(rows), -1) for column in columns))


def _traits(sources: Sources, step: float) -> tuple[float, ...]:
    variable, rule, level = sources.variable, sources.variable.rule, sources.outlook.level
    counted = level.counted and level.newest
    return (
        -math.inf if rule.minimum is None else rule.minimum,
        variable.threshold,
        rule.threshold or 0.0,
        rule.relative,
        sources.outlook.trusted and level.fresh,
        dispersion_over(step, counted.end - counted.start, counted.dispersion) if counted else 0.0,
        rule.effect is not None,
    )


def _claimed(sources: Sequence[Sources], edges: list[float]) -> Floats:
    table = np.zeros((len(sources), len(edges) - 1))
    for row, own in zip(table, sources, strict=True):
        if own.effects:
            row[:] = [reading.value if reading else 0.0 for reading in own.effects.series(edges, default=0.0)]
    return table.clip(0.0, 1.0)
