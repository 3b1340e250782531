"""Answers to the calls for forecasts, scores and sensors."""

import math
from collections.abc import Iterator
from functools import singledispatch
from statistics import fmean
from typing import Any

from stm_server.forecasting.blend import Blend, Sources, blends, chance_below
from stm_server.forecasting.past import Tabulation
from stm_server.forecasting.profiles import mean_of
from stm_server.forecasting.pulse import SILENT_S
from stm_server.forecasting.skill import Issued
from stm_server.forecasting.state import Guess, State
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import cover
from stm_server.memory.world import World, family_of
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message

Blends = list[Blend | None]


def forecast(state: State, world: World, variable: str | None = None, *, issue: bool = False) -> replies.Forecast:
    """From the interval under way to the horizon. One that is issued will be scored."""
    settings, first = world.settings, int(world.now // world.settings.interval)
    edges = [(first + lead) * settings.interval for lead in range(math.ceil(settings.horizon / settings.interval) + 1)]
    names = [variable] if variable else [*settings.watch, *state.scorecards]
    if not variable:
        names = sorted({*names, *(chance for name in names for chance in state.chances.get(name, ()))})
    event_from, found = _first_event(world), dict[str, Blends]()

    def blended(name: str) -> Blends:
        if name not in found:
            found[name] = list(blends(_sources(state, world, name, event_from), edges, world.now))
        return found[name]

    rows: list[replies.ForecastRow] = []
    for name in names:
        if below := (prior := settings.priors.get(name)) and prior.chance_of:
            bands = map(state.outlook_of(name).band, edges, edges[1:])
            chances = [
                other and chance_below(below.level, other, band)
                for other, band in zip(blended(below.variable), bands, strict=True)
            ]
            rows += _rows(world, name, edges, [chance and _yes_or_no(chance) for chance in chances], below.variable)
        else:
            rows += _rows(world, name, edges, blended(name), name)
    for name in state.scorecards if issue else ():
        _keep_for_scoring(state, world, name, edges, found)
    return replies.Forecast(issued_at=world.now, items=rows)


def _first_event(world: World) -> float:
    """When the first event began that is known, and ended less than a horizon ago."""
    events = (world.variables[name] for family in world.families.values() for name in family)
    lines = (event.measured.values for event in events if event.measured and not event.rule.persists)
    since = world.now - world.settings.horizon
    return min((start for line in lines for start, _, _ in line.overlapping(since)), default=math.inf)


def _sources(state: State, world: World, name: str, event_from: float) -> Sources:
    variable, card, family = world.peek(name), state.scorecards.get(name), family_of(name)
    stand_in, effects = (
        world.peek(prefix + name.removeprefix(family)) if prefix else None
        for prefix in (variable.rule.simulated_as, variable.rule.effect)
    )
    skills, margins = card.skills if card else {}, state.margins.get(family, {})
    return Sources(variable, state.outlook_of(name), skills, margins, stand_in, effects, event_from)


def _yes_or_no(chance: Blend) -> Blend:
    """The band of a probability reaches to each outcome that is too likely to be left out of it."""
    value, rare = chance.band.value, (1 - replies.COVERAGE) / 2
    return chance._replace(
        band=chance.band._replace(below=value * (1 - value > rare), above=(1 - value) * (value > rare))
    )


def _rows(world: World, name: str, edges: list[float], found: Blends, stale_with: str) -> Iterator[replies.ForecastRow]:
    minimum, held = world.peek(name).rule.minimum, world.peek(stale_with)
    for blend, start, end in zip(found, edges, edges[1:], strict=False):
        place: Any = {"variable": name, "start": start, "end": end, "stale": held.is_stale(start)}
        if blend is None:
            yield replies.ForecastRow(**place, value=None, low=None, high=None, source="none", weight=0)
        else:
            value, below, above = blend.band
            low = value - below if minimum is None else max(value - below, minimum)
            yield replies.ForecastRow(
                **place, value=value, low=low, high=value + above, source=blend.source, weight=blend.share
            )


def _keep_for_scoring(state: State, world: World, name: str, edges: list[float], found: dict[str, Blends]) -> None:
    outlook, first = state.outlook_of(name), round(edges[0] / state.interval)
    if not (newest := outlook.level.newest):
        return
    # The last measured interval is all that a persistence forecast knows.
    latest = (world.variables[name].over(newest.end - state.interval, newest.end, "measured") or newest).value
    neighbours = [found[other] for other in outlook.prior.neighbours if other in state.scorecards]
    for lead, blend in enumerate(found[name]):
        if blend and blend.source != "measurement":
            (value, below, above), usual = blend.band, mean_of(outlook.prior.usual, *edges[lead : lead + 2])
            issued = Issued(lead, value, value - below, value + above, blend.composite, blend.outlook, latest, usual)
            state.scorecards[name].issued.setdefault(first + lead, []).append(issued)
            # Without its sensor, it would be known by its profile, or by simulators that go by the sensors around it.
            around = [other for own in neighbours if (other := own[lead]) and other.source == "composite"]
            alone = blend.composite if blend.source == "composite" else usual
            guess = Guess(lead, fmean(other.composite for other in around) if around[1:] else alone, blend.half_width)
            state.left_out.setdefault(first + lead, {}).setdefault(name, []).append(guess)


@singledispatch
def answer(call: calls.Call[Any], state: State, world: World) -> Message:
    raise NotImplementedError(type(call))


@answer.register
def _forecast(call: calls.GetForecast, state: State, world: World) -> replies.Forecast:
    return forecast(state, world, call.variable)


@answer.register
def _scores(call: calls.GetScores, state: State, world: World) -> replies.Scores:
    return replies.Scores(
        items=[
            replies.Score(
                variable=name,
                horizon=(lead + 1) * state.interval,
                samples=skill.samples,
                error=skill.error / skill.samples,
                persistence=skill.persistence_error / skill.samples,
                outlook=skill.outlook_error / skill.samples,
                usual=skill.usual_error / skill.samples if state.outlook_of(name).prior.usual else None,
                in_band=skill.in_band / skill.samples,
                weight=skill.share(untried=0.0 if state.outlook_of(name).published else 1.0),
            )
            for name, card in sorted(state.scorecards.items())
            if call.variable in (None, name)
            for lead, skill in sorted(card.skills.items())
        ]
    )


@answer.register
def _sensors(call: calls.GetSensors, state: State, world: World) -> replies.Sensors:
    items = []
    for name, sensor in state.sensors.items():
        status: Any = "ok"
        reason = None
        if sensor.fault:
            status, reason = sensor.fault.status, sensor.fault.reason
        elif state.pulses[name].is_overdue(world.now, max(SILENT_S, 3 * world.settings.interval), state.started):
            status, reason = "silent", "it has sent no recent report"
        items.append(replies.SensorState(name=name, variables=sensor.variables, status=status, reason=reason))
    return replies.Sensors(items=items)


@answer.register
def _past(call: calls.GetPast, state: State, world: World) -> replies.Past:
    table = Tabulation(call)
    for name in dict.fromkeys(call.variables):
        if measured := world.peek(name).measured:
            end = min(call.start + call.steps * call.step, world.now)
            pieces = cover([measured.values, measured.counts], call.start, end) if call.start < end else ()
            table.add(name, [(a, b, reading.value) for a, b, reading in pieces if reading])
    distrusted = [name for name in call.variables if not state.outlook_of(name).trusted]
    return replies.Past.model_construct(
        values=table.means(), distrusted=distrusted, archived=False, now=world.now, revision=world.revision
    )


@answer.register
def _detail(call: calls.GetDetail, state: State, world: World) -> replies.Detail:
    variable, settings = world.peek(call.variable), world.settings
    span = (
        world.now - max(settings.max_lateness, settings.horizon),
        world.now + settings.horizon + settings.interval,
    )

    def pieces(line: Timeline[Reading]) -> list[replies.Piece]:
        return [(a, b, reading.value) for a, b, reading in line.within(*span)]

    measured, before = variable.measured, variable.before_rollback
    return replies.Detail(
        variable=variable.name,
        measured=[*pieces(measured.counts), *pieces(measured.values)] if measured else [],
        estimates={
            writer: [(a, b, estimate[0]) for a, b, estimate in line.within(*span)]
            for writer, line in sorted(variable.estimates.by_writer.items())
        },
        before_rollback=pieces(before.composite(variable.method)) if before else [],
        forecast=forecast(state, world, variable.name).items,
    )
