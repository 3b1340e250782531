"""Forecasts: the composite and the outlook, blended by their recent skill, with a band and running scores."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stm_server.memory.changes import dispersion_over
from stm_server.memory.measurements import HOUR
from stm_server.memory.outlook import mean_of
from stm_server.memory.reading import Reading
from stm_server.memory.variable import Variable
from stm_server.protocol.replies import ForecastRow, Score

_WEIGHTS = (1.0, 0.75, 0.5, 0.3, 0.15, 0.0)
"""The simulators' shares that compete. The one with the least recent error is used."""
_TRIAL = 10
"""Until this many forecasts are scored, the simulators have it all."""
_SKILL_DECAY = 0.995
_COVERAGE = 0.9
_NORMAL_WIDTH = 1.645
_WIDTH_STEP = 0.1
_ERROR_SMOOTHING = 0.2


class Occasion(NamedTuple):
    """When and why a forecast is made."""

    now: float
    interval: float
    horizon: float
    issue: bool
    """Whether it is to be scored."""
    event_from: float
    """When the first known event begins. Only simulators can tell its effects, whatever their record is."""


class Issued(NamedTuple):
    """What a forecast for one interval said, kept until the interval is measured."""

    lead: int
    value: float
    half_width: float
    composite: float
    outlook: float
    persistence: float
    usual: float


@dataclass(slots=True)
class Skill:
    """The record of one variable at one horizon."""

    samples: int = 0
    error: float = 0.0
    persistence_error: float = 0.0
    outlook_error: float = 0.0
    usual_error: float = 0.0
    in_band: int = 0
    losses: list[float] = field(default_factory=lambda: [0.0] * len(_WEIGHTS))
    square_error: float = 0.0
    width: float = _NORMAL_WIDTH

    @property
    def weight(self) -> float:
        return _WEIGHTS[self.losses.index(min(self.losses)) if self.samples >= _TRIAL else 0]

    def half_width(self, spread: float) -> float:
        """Recent errors take over from the spread that was predicted, as they accumulate."""
        learned = 0.75 * (1 - (1 - _ERROR_SMOOTHING) ** self.samples)
        return self.width * math.sqrt((1 - learned) * spread**2 + 0.75 * self.square_error)

    def learn(self, issued: Issued, truth: float) -> None:
        error = abs(issued.value - truth)
        hit = error <= issued.half_width
        self.samples += 1
        self.error += error
        self.persistence_error += abs(issued.persistence - truth)
        self.outlook_error += abs(issued.outlook - truth)
        self.usual_error += abs(issued.usual - truth)
        self.in_band += hit
        self.losses = [
            _SKILL_DECAY * loss + abs(issued.outlook + weight * (issued.composite - issued.outlook) - truth)
            for weight, loss in zip(_WEIGHTS, self.losses, strict=True)
        ]
        self.square_error += _ERROR_SMOOTHING * (error**2 - self.square_error)
        # A miss widens the band nine times as much as a hit narrows it, which balances at 90%.
        self.width = min(max(self.width * math.exp(_WIDTH_STEP * (_COVERAGE - hit)), 0.2), 10.0)


_UNTRIED = Skill()


@dataclass(slots=True)
class Forecaster:
    """Forecasts one variable, and learns from how its forecasts turn out."""

    skills: dict[int, Skill] = field(default_factory=dict)
    pending: dict[int, list[Issued]] = field(default_factory=dict)
    """By the number of the interval that they are for."""

    def forecast(self, variable: Variable, occasion: Occasion) -> list[ForecastRow]:
        """Every whole interval from now to the horizon."""
        interval, first = occasion.interval, math.ceil(occasion.now / occasion.interval)
        edges = [(first + lead) * interval for lead in range(math.ceil(occasion.horizon / interval) + 1)]
        latest = _latest(variable, interval) if occasion.issue else None
        rows = []
        for lead, (reading, start, end) in enumerate(zip(variable.series(edges), edges, edges[1:], strict=False)):
            place: Any = {"variable": variable.name, "start": start, "end": end, "stale": variable.is_stale(start)}
            if reading is None:
                rows.append(ForecastRow(**place, value=None, low=None, high=None, source="none", weight=0))
                continue
            skill = self.skills.get(lead, _UNTRIED)
            outlook = variable.expected(start, end) if reading.kind == "composite" else None
            weight = skill.weight if outlook and end <= occasion.event_from else float(reading.kind == "composite")
            fallback = (outlook or reading).value
            least = -math.inf if variable.rule.minimum is None else variable.rule.minimum
            value = max(fallback + weight * (reading.value - fallback), least)
            half_width = skill.half_width(_spread(variable, reading, outlook, weight, interval))
            low, high = max(value - half_width, least), value + half_width
            rows.append(ForecastRow(**place, value=value, low=low, high=high, source=reading.source, weight=weight))
            if latest is not None and reading.source != "measurement":
                usual = mean_of(variable.prior.usual, start, end)
                issued = Issued(lead, value, half_width, reading.value, fallback, latest, usual)
                self.pending.setdefault(first + lead, []).append(issued)
        return rows

    def score(self, variable: Variable, now: float, interval: float, committed: float) -> None:
        """Learn from the intervals that have been measured, and give up on those that never will be."""
        for number in [number for number in self.pending if (number + 1) * interval <= now]:
            if truth := variable.over(number * interval, (number + 1) * interval, "measured"):
                for issued in self.pending.pop(number):
                    self.skills.setdefault(issued.lead, Skill()).learn(issued, truth.value)
            elif (number + 1) * interval < committed:
                del self.pending[number]

    def scores(self, variable: Variable, interval: float) -> list[Score]:
        return [
            Score(
                variable=variable.name,
                horizon=(lead + 1) * interval,
                samples=skill.samples,
                error=skill.error / skill.samples,
                persistence=skill.persistence_error / skill.samples,
                outlook=skill.outlook_error / skill.samples,
                usual=skill.usual_error / skill.samples if variable.prior.usual else None,
                in_band=skill.in_band / skill.samples,
                weight=skill.weight,
            )
            for lead, skill in sorted(self.skills.items())
        ]


def _latest(variable: Variable, interval: float) -> float | None:
    """The last measured interval's value, which is all that a persistence forecast knows."""
    if not variable.outlook or not variable.outlook.samples:
        return None
    newest = variable.outlook.samples[-1]
    reading = variable.over(newest.end - interval, newest.end, "measured")
    return reading.value if reading else newest.value


def _spread(variable: Variable, reading: Reading, outlook: Reading | None, weight: float, interval: float) -> float:
    """The standard deviation of what a sensor will report, before any error has been seen."""
    noise = weight * reading.spread
    if variable.outlook and variable.outlook.counted and (samples := variable.outlook.samples):
        dispersion = dispersion_over(interval, samples[-1].end - samples[-1].start, variable.outlook.dispersion)
        noise = max(noise, math.sqrt(max(reading.value, HOUR / interval) * HOUR / interval * dispersion))
    level = outlook.spread if outlook else reading.spread if reading.kind == "outlook" else 0.0
    if not noise and reading.kind == "outlook":
        noise = variable.tolerance(reading.value) / _NORMAL_WIDTH
    return math.hypot(noise, level)
