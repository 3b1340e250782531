"""The forecast of many variables, as people get it and as it is kept for scoring."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stm_server.forecasting.blending import KINDS, Blends, Sources, blend, chances_below, published_bands
from stm_server.forecasting.profiles import mean_of
from stm_server.forecasting.skills import Issued
from stm_server.forecasting.state import Issue, State
from stm_server.memory.reading import Reading
from stm_server.memory.world import World, family_of
from stm_server.protocol import replies
from stm_server.protocol.arrays import Floats
from stm_server.protocol.base import MAX_FORECAST_ROWS, MAX_ISSUED_STEPS, MAX_SCORED_CELLS

_SOURCES = [Reading(0, kind).source for kind in KINDS]


def forecast_names(state: State, world: World) -> list[str]:
    """Those that are watched or measured, and their chances."""
    names = {*world.settings.watch, *state.scored}
    return sorted(names.union(*(state.chances.get(name, ()) for name in names)))


def forecast(state: State, world: World, names: Sequence[str]) -> replies.Forecast:
    """From the interval under way to the horizon."""
    edges, rows = _edges(world, world.settings.leads), list[replies.ForecastRow]()
    if not names:
        return replies.Forecast(issued_at=world.now, items=rows)
    found = _blends(state, world, names, edges)
    table = np.stack([*_bands(world, names, found), found.share, found.kind], axis=2).tolist()
    for name, series in zip(names, table, strict=True):
        held = world.peek(_subject(state, name))
        for start, end, (value, low, high, share, kind) in zip(edges, edges[1:], series, strict=False):
            if math.isnan(value):
                value = low = high = None
            rows.append(
                replies.ForecastRow(
                    variable=name,
                    start=start,
                    end=end,
                    value=value,
                    low=low,
                    high=high,
                    source=_SOURCES[int(kind)],
                    weight=share,
                    stale=held.is_stale(start),
                )
            )
    return replies.Forecast.model_construct(issued_at=world.now, items=rows)


def issue(state: State, world: World) -> Issue:
    """The forecast that will be scored and archived. It stops short of the horizon where it would pass a limit."""
    names, settings = forecast_names(state, world), world.settings
    pending = min(settings.max_lateness / settings.interval, MAX_ISSUED_STEPS)
    affordable = (math.sqrt(pending**2 + 4 * MAX_SCORED_CELLS / max(len(state.scored), 1)) - pending) / 2
    leads = max(int(min(settings.leads, MAX_ISSUED_STEPS, MAX_FORECAST_ROWS / max(len(names), 1), affordable)), 1)
    edges, scored = _edges(world, leads), sorted(state.scored)
    state.scores.arrange(scored, leads)
    if not names:
        return Issue(world.now)
    found = _blends(state, world, names, edges)
    if scored:
        own = Blends(*np.array(found)[:, [name in state.scored for name in names]])
        state.scores.issue(round(edges[0] / state.interval), _for_scoring(state, world, scored, own, edges))
    return Issue(world.now, names, edges, _bands(world, names, found))


def _edges(world: World, leads: int) -> list[float]:
    first = int(world.now // world.settings.interval)
    return [(first + lead) * world.settings.interval for lead in range(leads + 1)]


def _subject(state: State, name: str) -> str:
    """The variable itself or, for a chance, the one that it is the chance of."""
    below = (prior := state.priors.get(name)) and prior.chance_of
    return below.variable if below else name


def _blends(state: State, world: World, names: Sequence[str], edges: list[float]) -> Blends:
    subjects, leads = [_subject(state, name) for name in names], len(edges) - 1
    sources = [_sources(state, world, name) for name in subjects]
    skill, margins = state.scores.skill_of(subjects, leads), state.scores.margins_of(subjects, leads)
    unclaimed = any(own.variable.shown.by_writer or own.stand_in for own in sources if not own.variable.rule.effect)
    found = blend(sources, skill, margins, edges, world.now, _first_event(world) if unclaimed else math.inf)
    return _with_chances(state, names, found, edges)


def _with_chances(state: State, names: Sequence[str], found: Blends, edges: list[float]) -> Blends:
    priors = (state.priors.get(name) for name in names)
    levels = {row: prior.chance_of.level for row, prior in enumerate(priors) if prior and prior.chance_of}
    if not levels:
        return found
    table, rows = np.array(found), list(levels)
    published = published_bands([state.outlook_of(names[row]) for row in rows], edges)[0]
    table[:, rows] = chances_below(np.array([*levels.values()])[:, None], Blends(*table[:, rows]), published)
    return Blends(*table)


def _first_event(world: World) -> float:
    """When the first event began that is known, and ended less than a horizon ago."""
    events = (world.variables[name] for family in world.families.values() for name in family)
    lines = (event.measured.values for event in events if event.measured and not event.rule.persists)
    since = world.now - world.settings.horizon
    return min((start for line in lines for start, _, _ in line.overlapping(since)), default=math.inf)


def _sources(state: State, world: World, name: str) -> Sources:
    variable, place = world.peek(name), name.removeprefix(family_of(name))
    stand_in, effects = (
        world.variables.get(prefix + place) if prefix else None
        for prefix in (variable.rule.simulated_as, variable.rule.effect)
    )
    return Sources(variable, state.outlook_of(name), stand_in, effects)


def _bands(world: World, names: Sequence[str], found: Blends) -> Floats:
    """[value, low or high; variable; lead]."""
    minimums = np.array([world.peek(name).rule.minimum for name in names], float)[:, None]
    low = np.where(found.value - found.below < minimums, minimums, found.value - found.below)
    return np.array([found.value, low, found.value + found.above])


def _for_scoring(state: State, world: World, names: list[str], found: Blends, edges: list[float]) -> Issued:
    latest, usual, rows = np.full_like(found.value, np.nan), np.zeros_like(found.value), state.scores.rows
    around, voices = np.zeros_like(usual), np.zeros_like(usual)
    simulated = found.simulated
    composite = np.where(simulated, found.composite, 0.0)
    for row, name in enumerate(names):
        outlook = state.outlook_of(name)
        if newest := outlook.level.newest:
            # The last measured interval is all that a persistence forecast knows.
            last = world.variables[name].over(newest.end - state.interval, newest.end, "measured")
            latest[row] = (last or newest).value
        if profile := outlook.prior.usual:
            flat = len(profile.values) == 1
            usual[row] = profile.values[0] if flat else [mean_of(profile, *span) for span in pairwise(edges)]
        if neighbours := [rows[other] for other in outlook.prior.neighbours if other in rows]:
            around[row], voices[row] = composite[neighbours].sum(axis=0), simulated[neighbours].sum(axis=0)
    # Without its sensor, it would be known by its profile, or by simulators that go by the sensors around it.
    guess = np.where(voices > 1, around / np.maximum(voices, 1), np.where(simulated, composite, usual))
    said = ~np.isnan(found.value + latest) & ~found.measured
    low, high = found.value - found.below, found.value + found.above
    return Issued(
        said.astype(float),
        found.value,
        low,
        high,
        found.composite,
        found.outlook,
        latest,
        usual,
        guess,
        found.half_width,
    )
