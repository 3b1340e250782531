"""The state of a world's forecasting, and how it follows the memory."""

import math
from dataclasses import dataclass, field
from typing import Any

from stm_server.forecasting import answers, trends
from stm_server.forecasting.health import Fault, Sensor
from stm_server.forecasting.issuing import issue
from stm_server.forecasting.level import FRESH_S, Sample
from stm_server.forecasting.outlook import NO_PRIOR, Band, Outlook
from stm_server.forecasting.profiles import on_local_time
from stm_server.forecasting.pulse import Pulse
from stm_server.forecasting.scores import Scores
from stm_server.forecasting.state import State
from stm_server.memory.cascade import Shift, cascade
from stm_server.memory.forecasting import Forecasting, Spans
from stm_server.memory.series import caller_of
from stm_server.memory.world import EVER, World
from stm_server.protocol import calls, peers, replies
from stm_server.protocol.base import Message


@dataclass
class Forecasts(State, Forecasting):
    # Derived.
    followers: dict[str, list[str]] = field(default_factory=dict)
    """The variables whose trend draws on each variable."""
    compared: dict[str, set[str]] = field(default_factory=dict)
    """The sensors whose health depends on each variable."""
    upcoming: dict[str, float] = field(default_factory=dict)
    """For each variable with measurements that have not ended, when the first will."""

    def configured(self, world: World) -> list[Shift]:
        if self.interval != world.settings.interval:
            self.interval, self.scores = world.settings.interval, Scores()
        if not self.sensors and self.started is not None:
            self.started = world.now  # The first sensors are waited for from now.
        self.derive(world)
        return self.measured(world, {name: EVER for name, variable in world.variables.items() if variable.measured})

    def derive(self, world: World) -> None:
        """Work out again all that follows from the settings, and give the variables their outlooks."""
        known, self.sensors, self.followers, self.compared, self.chances = self.sensors, {}, {}, {}, {}
        self.priors = {name: on_local_time(prior, world.settings) for name, prior in world.settings.priors.items()}
        for name, prior in self.priors.items():
            if prior.usual or prior.sensor or prior.trend:
                self._outlook(world, name)
            for other in sorted(trends.drawn_on(prior.trend)) if prior.trend else ():
                self.followers.setdefault(other, []).append(name)
            if prior.chance_of:
                self.chances.setdefault(prior.chance_of.variable, []).append(name)
            if prior.sensor:
                sensor = self.sensors.setdefault(prior.sensor, Sensor(known.get(prior.sensor, Sensor()).findings))
                sensor.variables.append(name)
                sensor.suspect = Fault("implausible", prior.suspect) if prior.suspect else sensor.suspect
                for other in (name, *prior.neighbours):
                    self.compared.setdefault(other, set()).add(prior.sensor)
        self.pulses = {name: self.pulses.get(name) or Pulse() for name in self.sensors}
        for name in self.outlooks:
            self._outlook(world, name).trusted = True
        for sensor in self.sensors.values():
            sensor.examine(self.outlook_of, math.inf, world.now)
            self._extend_trust(sensor)
        for name, outlook in self.outlooks.items():
            self._hear(outlook, world.now)
            self._note_upcoming(world, name)
            self._follow_trend(name)

    def measured(self, world: World, changed: Spans) -> list[Shift]:
        shifts, examined = [], dict[str, float]()
        for name, span in changed.items():
            shift, start = self._follow(world, name, *span)
            shifts.append(shift)
            for sensor in self.compared.get(name, ()):
                examined[sensor] = min(start, examined.get(sensor, start))
        for sensor, start in sorted(examined.items()):
            shifts += self._examine(world, sensor, start)
        for name in sorted({name for leader in changed for name in self.followers.get(leader, ())} | changed.keys()):
            if self._follow_trend(name) and name not in changed:
                shifts.append(Shift(world.variables[name], world.now, math.inf, "sensor"))
        for name in changed:
            self._note_scored(world, name)
        self.scores.score(
            [(world.variables[name], span[0]) for name, span in changed.items()], world.now, self.interval
        )
        return shifts

    def ticking(self, world: World, now: float) -> None:
        """Issue one forecast an interval, as the clock leaves it behind: its cascade has had all the time there was.

        The wall clock moves before a feed can report, so there it waits until the last interval's measurements are in
        and have been followed, or until the interval ends.
        """
        interval = world.settings.interval
        number = world.now // interval
        if self.issued and self.issued.issued_at // interval >= number:
            return
        if world.settings.clock == "wall" and now // interval == number:
            ends = sorted(newest.end for outlook in self.outlooks.values() if (newest := outlook.level.newest))
            if not world.at_rest or (ends and ends[len(ends) // 2] < number * interval):
                return
        self.issued = issue(self, world)

    def ticked(self, world: World, before: float) -> list[Shift]:
        self.started = world.now if self.started is None else self.started
        due = {name for name, end in self.upcoming.items() if end <= world.now}
        if world.now // self.interval > before // self.interval:
            self.scores.commit((before - world.settings.max_lateness) / self.interval - 1)
            self._collect(world)
            stale = world.now - FRESH_S
            due |= {name for name, own in self.outlooks.items() if own.level.newest and own.level.newest.end < stale}
        return self.measured(world, dict.fromkeys(sorted(due), (before, world.now)))

    def left(self, world: World, process: str) -> list[Shift]:
        return self._withdraw(world, process, -math.inf)

    def answer(self, world: World, call: calls.Call[Any]) -> Message:
        if isinstance(call, calls.PublishOutlooks):
            return self._publish(world, call)
        if isinstance(call, peers.TakeOutlooks):
            return self._take(world, call)
        return answers.answer(call, self, world)

    def _publish(self, world: World, call: calls.PublishOutlooks) -> replies.Outcome:
        process = caller_of(call, world)
        world.check_room(call.values)
        edges = call.edges
        shifts = {shift.variable.name: shift for shift in self._withdraw(world, process.name, call.start)}
        for name, values in call.values.items():
            outlook, sides = self._outlook(world, name), (call.lows.get(name, values), call.highs.get(name, values))
            bands = [Band(value, value - low, high - value) for value, low, high in zip(values, *sides, strict=True)]
            outlook.publisher = process.name
            outlook.published.splice(call.start, math.inf, edges[:-1], edges[1:], bands)
            shifts[name] = Shift(world.variables[name], call.start, math.inf, "sensor")
        process.serial, process.ahead_to, process.revision = call.serial, edges[-1], call.revision
        world.announce("process", name=process.name, state="published", ahead_to=process.ahead_to)
        # Outlooks come from outside the simulators' cycles, as measurements do.
        world.cascade += 1
        return replies.Outcome(rollbacks=cascade(world, shifts.values()))

    def _take(self, world: World, call: peers.TakeOutlooks) -> replies.Outcome:
        """A variable has one publisher at a time. A linked memory does not displace another."""
        world.check_room(state.variable for state in call.states)
        publisher, shifts = peers.WRITER + call.memory, []
        for state in call.states:
            outlook = self._outlook(world, state.variable)
            if outlook.publisher == publisher or not outlook.published:
                starts, ends = ([piece[i] for piece in state.pieces] for i in (0, 1))
                outlook.publisher = publisher
                outlook.published.splice(state.since, math.inf, starts, ends, [Band(*p[2:]) for p in state.pieces])
                world.origins[state.variable] = replies.Origin(memory=call.memory, rollback=None)
                shifts.append(Shift(world.variables[state.variable], state.since, math.inf, "sensor"))
        world.cascade += 1
        return replies.Outcome(rollbacks=cascade(world, shifts))

    def _withdraw(self, world: World, process: str, start: float) -> list[Shift]:
        own = {name: outlook for name, outlook in self.outlooks.items() if outlook.publisher == process}
        for outlook in own.values():
            outlook.published.cut(start)
        return [Shift(world.variables[name], start, math.inf, "sensor") for name in own]

    def _outlook(self, world: World, name: str) -> Outlook:
        """Find a variable's outlook, or give it one."""
        variable, outlook = world.variable(name), self.outlooks.get(name) or Outlook()
        outlook.prior, outlook.persists = self.priors.get(name, NO_PRIOR), variable.rule.persists
        variable.outlook = self.outlooks[name] = outlook
        return outlook

    def _follow(self, world: World, name: str, start: float, measured_to: float) -> tuple[Shift, float]:
        """Also returns the time after which the variable's samples may differ."""
        variable, outlook = world.variables[name], self._outlook(world, name)
        before = outlook.level.newest
        news = outlook.level.follow(variable, outlook.prior.usual, world.settings.evidence, start, world.now)
        self._note_upcoming(world, name)
        self._hear(outlook, world.now)
        after = outlook.level.newest
        same_level = before and after and (before.level, before.error) == (after.level, after.error)
        same_future = same_level and outlook.level.counted and not outlook.prior.trend and measured_to <= world.now
        end = world.now if same_future else math.inf
        return Shift(
            variable, start, end, "sensor", since=math.inf if news.change is None else news.change
        ), news.revised_from

    def _hear(self, outlook: Outlook, now: float) -> None:
        if outlook.persists:
            self.pulse.follow(outlook.level, now)
        if outlook.prior.sensor:
            self.pulses[outlook.prior.sensor].follow(outlook.level, now)

    def _note_upcoming(self, world: World, name: str) -> None:
        measured = world.variables[name].measured
        lines = (measured.counts, measured.values) if measured else ()
        self.upcoming[name] = min((b for line in lines for _, b, _ in line.overlapping(world.now)), default=math.inf)
        if self.upcoming[name] == math.inf:
            del self.upcoming[name]

    def _follow_trend(self, name: str) -> bool:
        def samples_of(other: str) -> list[Sample]:
            outlook = self.outlook_of(other)
            return outlook.level.samples if outlook.trusted and outlook.level.fresh else []

        outlook = self.outlooks[name]
        trend, level = outlook.prior.trend, outlook.level
        outlook.offsets = (
            trends.offsets(trend, outlook.prior.usual, level.samples, samples_of) if trend and level.fresh else []
        )
        return bool(outlook.offsets)

    def _examine(self, world: World, name: str, changed_from: float) -> list[Shift]:
        sensor = self.sensors[name]
        before = sensor.fault
        sensor.examine(self.outlook_of, changed_from, world.now)
        if (sensor.fault is None) == (before is None):
            return []
        world.announce("sensor", name=name, status=sensor.fault.status if sensor.fault else "ok")
        self._extend_trust(sensor)
        return [Shift(world.variables[variable], *EVER, "sensor") for variable in sensor.variables]

    def _extend_trust(self, sensor: Sensor) -> None:
        for name in sensor.variables:
            self.outlooks[name].trusted = sensor.fault is None

    def _note_scored(self, world: World, name: str) -> None:
        variable = world.variables[name]
        if variable.rule.persists and (variable.measured or self.scores.skill_of([name], 1).samples.any()):
            self.scored.add(name)
        else:
            self.scored.discard(name)

    def _collect(self, world: World) -> None:
        """Let go of the committed past, and of the variables of which nothing is known any more."""
        for name, outlook in list(self.outlooks.items()):
            variable, prior = world.variables[name], outlook.prior
            outlook.published.forget(world.committed)
            if name in self.scored and not variable.measured:
                self._note_scored(world, name)
            in_use = variable.measured or outlook.published or (name in self.scored and variable.estimates.by_writer)
            if not (in_use or prior.usual or prior.sensor or prior.trend):
                variable.outlook = None
                del self.outlooks[name]
                self.upcoming.pop(name, None)
                self.scored.discard(name)
