"""One variable's forecast: the composite and the outlook, each with the say that it has earned, and a band."""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

from stm_server.forecasting.outlook import NORMAL_WIDTH, Band, Outlook
from stm_server.forecasting.skill import ERROR_SMOOTHING, UNTRIED, Margin, Skill
from stm_server.memory.changes import dispersion_over
from stm_server.memory.measurements import HOUR
from stm_server.memory.reading import Reading
from stm_server.memory.variable import Variable
from stm_server.protocol.base import Source

_ERRORS_SAY = 0.75
"""How much of a band's variance comes from recent errors, once there are enough. The rest is the predicted spread."""


class Blend(NamedTuple):
    """The forecast for one interval."""

    band: Band
    source: Source
    share: float = 0.0
    """The simulators'."""
    effect: float = 0.0
    """The part of that share which they owe to an event."""
    composite: float = 0.0
    outlook: float = 0.0
    half_width: float = 0.0
    """Of the band that the spreads alone would give."""


class Sources(NamedTuple):
    """All that goes into one variable's forecast."""

    variable: Variable
    outlook: Outlook
    skills: Mapping[int, Skill]
    margins: Mapping[int, Margin]
    """Its family's. Both are by lead."""
    stand_in: Variable | None
    """Its estimates count where the variable has none."""
    effects: Variable | None
    """Where the simulators say when an event changes it."""
    event_from: float
    """If they do not, when the first known event began."""


def blends(sources: Sources, edges: list[float], now: float) -> Iterator[Blend | None]:
    variable, readings = sources.variable, sources.variable.series(edges)
    if edges[0] < now and variable.measured and not variable.over(edges[0], edges[1], "measured"):
        # The interval under way is forecast whole, so that its first counts do not pass for all of it.
        readings[0] = variable.estimated(edges[1])(edges[0], edges[1])
    if sources.stand_in and sources.stand_in.shown.by_writer:
        for lead, other in enumerate(sources.stand_in.series(edges)):
            if other and other.kind == "composite" and ((own := readings[lead]) is None or own.source == "outlook"):
                readings[lead] = other
    effects = sources.effects.series(edges, default=0.0) if sources.effects else [None] * len(readings)
    for lead, (reading, effect) in enumerate(zip(readings, effects, strict=True)):
        yield _blend(sources, lead, edges[lead : lead + 2], reading, effect) if reading else None


def _blend(sources: Sources, lead: int, span: list[float], reading: Reading, claimed: Reading | None) -> Blend:
    (start, end), skill, simulated = span, sources.skills.get(lead, UNTRIED), reading.kind == "composite"
    expected = sources.outlook.over(start, end) if simulated else None
    published = sources.outlook.band(start, end) if (expected or reading).kind == "published" else None
    share = effect = 0.0
    if simulated:
        share = skill.share(untried=0.0 if published else 1.0) if expected else 1.0
    if expected and claimed:
        effect = min(max(claimed.value, 0.0), 1.0)
    elif expected and end > sources.event_from:
        # With no word from the simulators, an event shows where they depart from the outlook by more than chance.
        chance = _band(sources, lead, skill, expected.value, _spread(sources, expected, 0.0, end - start), published, 0)
        effect = float(not -chance.below <= reading.value - expected.value <= chance.above)
    share, fallback = max(share, effect), (expected or reading).value
    value = max(fallback + share * (reading.value - fallback), _least(sources.variable))
    spread = _spread(sources, (expected or reading)._replace(value=reading.value), share * reading.spread, end - start)
    if reading.source == "measurement":
        half_width = _checked(skill, spread)
        return Blend(Band(value, half_width, half_width), "measurement")
    band = _band(sources, lead, skill, value, spread, published, share)
    return Blend(band, reading.source, share, effect, reading.value, fallback, NORMAL_WIDTH * spread)


def _least(variable: Variable) -> float:
    return -math.inf if variable.rule.minimum is None else variable.rule.minimum


def _spread(sources: Sources, expected: Reading, simulated: float, interval: float) -> float:
    """The standard deviation of what a sensor will report, before any error has been seen."""
    noise, level = simulated, sources.outlook.level
    if level.counted and (newest := level.newest):
        dispersion = dispersion_over(interval, newest.end - newest.start, newest.dispersion)
        noise = max(noise, math.sqrt(max(expected.value, HOUR / interval) * HOUR / interval * dispersion))
    return math.hypot(noise, expected.spread if expected.kind == "outlook" else 0.0)


def _checked(skill: Skill, spread: float) -> float:
    """Half a band, in which recent errors take over from the predicted spread as they accumulate."""
    learned = _ERRORS_SAY * (1 - (1 - ERROR_SMOOTHING) ** skill.samples)
    return NORMAL_WIDTH * skill.widening * math.sqrt((1 - learned) * spread**2 + _ERRORS_SAY * skill.square_error)


def _band(
    sources: Sources, lead: int, skill: Skill, value: float, spread: float, published: Band | None, share: float
) -> Band:
    checked = skill.samples and sources.outlook.trusted and sources.outlook.level.fresh
    # A variable's rule says what errors are let pass, so a band that nothing has checked is no narrower than that.
    rule, said_nothing = sources.variable.rule, not (spread or share)
    least = sources.variable.tolerance(value) if said_nothing else max(rule.threshold or 0, rule.relative * abs(value))
    least *= (1 - ERROR_SMOOTHING) ** skill.samples if checked else 1
    if checked:
        below = above = max(_checked(skill, spread), least)
    elif margin := sources.margins.get(lead):
        below, above = (math.hypot(NORMAL_WIDTH * spread, side * value) for side in margin)
    else:
        below = above = max(NORMAL_WIDTH * spread, least)
    if published and (published.below or published.above):
        widening = skill.widening if checked else 1.0
        below += (1 - share) * (widening * published.below - below)
        above += (1 - share) * (widening * published.above - above)
    return Band(value, below, above)


def chance_below(level: float, other: Blend, published: Band | None) -> Blend:
    """The probability that a variable is under a level: a forecaster's, or else what its band implies."""
    value, below, above = other.band
    deviation = (below if level < value else above) / NORMAL_WIDTH
    implied = NormalDist(value, deviation).cdf(level) if deviation else float(value < level)
    if not published or other.source == "measurement":
        return Blend(Band(implied), other.source, other.share)
    return Blend(Band(published.value + other.effect * (implied - published.value)), other.source, other.effect)
