"""What follows from a measurement: a new outlook, a verdict on its sensor, scores, and readers to judge."""

import math
from collections.abc import Iterable, Mapping

from stm_server.memory.cascade import Shift
from stm_server.memory.forecasts import Forecaster
from stm_server.memory.health import Fault, Sensor, find_fault
from stm_server.memory.outlook import Outlook
from stm_server.memory.variable import Variable
from stm_server.memory.world import World


def digest(world: World, changed: Mapping[str, tuple[float, float]]) -> list[Shift]:
    """Take in the measurements of these variables, each of which changed between the given times."""
    variables = [world.variables[name] for name in changed]
    shifts = [_follow(world, variable, *changed[variable.name]) for variable in variables]
    for sensor in sorted({variable.prior.sensor for variable in variables if variable.prior.sensor}):
        shifts += _examine(world, sensor)
    followers = {name for leader in changed for name in world.followers.get(leader, ())}
    for name in sorted(followers | changed.keys()):
        variable = world.variables[name]
        if variable.outlook and variable.prior.trend:
            variable.outlook.follow_trend(variable.prior.trend, variable.prior.usual, lambda of: _outlook(world, of))
            if name not in changed:
                shifts.append(Shift(variable, world.now, math.inf, "sensor"))
    for variable in variables:
        if variable.rule.persists:
            forecaster = world.forecasters.setdefault(variable.name, Forecaster())
            forecaster.score(variable, world.now, world.settings.interval, world.committed)
    return shifts


def _outlook(world: World, name: str) -> Outlook | None:
    variable = world.variables.get(name)
    return variable.outlook if variable and variable.trusted else None


def _follow(world: World, variable: Variable, start: float, measured_to: float) -> Shift:
    assert variable.measured is not None
    outlook = variable.outlook = variable.outlook or Outlook()
    before = outlook.level, outlook.error, bool(outlook.samples)
    outlook.gather(variable.measured, variable.prior.usual, start, world.now)
    change = outlook.follow_level(
        has_usual=variable.prior.usual is not None,
        evidence=world.settings.evidence,
        floor=variable.tolerance(outlook.samples[-1].value if outlook.samples else 0.0),
    )
    lines = variable.measured.counts, variable.measured.values
    first_end = min((b for line in lines for _, b, _ in line.overlapping(world.now)), default=math.inf)
    if first_end < math.inf:
        world.upcoming[variable.name] = first_end
    else:
        world.upcoming.pop(variable.name, None)
    same_future = before == (outlook.level, outlook.error, True) and outlook.counted and not variable.prior.trend
    end = world.now if same_future and measured_to <= world.now else math.inf
    return Shift(variable, start, end, "sensor", since=math.inf if change is None else change)


def _examine(world: World, name: str) -> list[Shift]:
    sensor = world.sensors[name]
    variables = [world.variables[variable] for variable in sensor.variables]
    faults = (find_fault(variable, [world.peek(n) for n in variable.prior.neighbours]) for variable in variables)
    before = sensor.fault
    lasting = before if before and before.until > world.now else None
    found = next(filter(None, faults), None)
    sensor.fault = lasting if lasting and (not found or found.until < lasting.until) else found
    if (sensor.fault is None) == (before is None):
        return []
    world.announce("sensor", name=name, status=sensor.fault.status if sensor.fault else "ok")
    _extend_trust(variables, sensor)
    return [Shift(variable, -math.inf, math.inf, "sensor") for variable in variables]


def _extend_trust(variables: Iterable[Variable], sensor: Sensor) -> None:
    for variable in variables:
        variable.trusted = sensor.fault is None


def declare_sensors(world: World) -> None:
    """Match the sensors to the settings. Those that were known keep their record."""
    known, world.sensors = world.sensors, {}
    for name, prior in world.settings.priors.items():
        if prior.sensor:
            seen = known.get(prior.sensor, Sensor()).fault
            sensor = world.sensors.setdefault(
                prior.sensor, Sensor(fault=seen if seen and seen.until < math.inf else None)
            )
            sensor.variables.append(name)
            if prior.suspect:
                sensor.fault = Fault("implausible", prior.suspect, math.inf)
    _extend_trust(world.variables.values(), Sensor())
    for sensor in world.sensors.values():
        _extend_trust((world.variables[name] for name in sensor.variables), sensor)
