"""The stored form of a world.

The names in this file are the format, which every later release must read. If the memory renames or reshapes a field,
translate it as `format1` does. Caches, and all that follows from the settings, are left out.
"""

import logging
from collections import deque
from collections.abc import Iterator
from typing import Any

from pydantic_core import from_json, to_json

from stm_server.forecasting import Forecasts
from stm_server.forecasting.health import Fault, Finding, Sensor
from stm_server.forecasting.level import Level, Sample
from stm_server.forecasting.outlook import Band, Outlook
from stm_server.forecasting.pulse import Pulse
from stm_server.forecasting.state import Issue
from stm_server.hosted import HostedWorld
from stm_server.journal import format1, format2, tables
from stm_server.journal.forms import (
    PACKED,
    RUNS,
    Form,
    array,
    mapping,
    message,
    optional,
    record,
    same,
    table,
    timeline,
)
from stm_server.memory.estimates import Estimates
from stm_server.memory.measurements import Measurements, slot_of
from stm_server.memory.reading import Reading
from stm_server.memory.variable import Awaited, Variable
from stm_server.memory.world import Dispute, Process, World
from stm_server.posters import Posters
from stm_server.protocol.replies import Event, Measurement, Rollback
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

_FORMAT = 3
_PART_BYTES = 512 << 10

# The memory

_NAMES = Form(sorted, set)
_TUPLE = Form(same, tuple)
_POSTED = Form(
    lambda posted: list(posted.values()),
    lambda stored: {slot_of(measurement): measurement for measurement in map(Measurement.model_validate, stored)},
)
_READINGS = timeline(table(Reading))
_ESTIMATES = record(Estimates, by_writer=mapping(timeline(PACKED)))
_AWAITED = record(Awaited, "rollback start end")
_VARIABLE = record(
    Variable,
    "name refuted_until replications",
    estimates=_ESTIMATES,
    reads=mapping(timeline(RUNS)),
    measured=optional(record(Measurements, posted=_POSTED, values=_READINGS, counts=_READINGS)),
    awaited=mapping(_AWAITED),
    before_rollback=optional(_ESTIMATES),
    held=optional(_AWAITED),
)
_BLANK = _VARIABLE.dump(Variable(""))
"""Most of a variable's fields are like this, and are left out."""
_DISPUTES = Form(
    lambda disputes: [(*place, *dispute) for place, dispute in disputes.items()],
    lambda stored: {(variable, time): Dispute(gap, returns) for variable, time, gap, returns in stored},
)
_PROCESS = record(
    Process,
    "name epoch ahead_to serial instance rollbacks recovering cascade consulted revision",
    reads=_NAMES,
    writes=_NAMES,
    awaited=_NAMES,
    restores=array(_TUPLE),
    disputes=_DISPUTES,
)
_WORLD = record(
    World,
    "name now speed departed cascade last_event last_write last_measurement revision replies",
    settings=message(Settings),
    processes=mapping(_PROCESS),
    damped=_NAMES,
    newcomers=_NAMES,
    unjudged=_NAMES,
    rollbacks=array(message(Rollback), deque),
    events=array(message(Event), deque),
    writes=mapping(_TUPLE, int),
)

# Forecasting

_LEVEL = record(Level, "counted fresh", samples=table(Sample), forgotten=record(Sample, " ".join(Sample._fields)))
_OUTLOOK = record(Outlook, "publisher", level=_LEVEL, published=timeline(table(Band)))
_FINDING = record(Finding, "time", fault=optional(record(Fault, "status reason until")))
_PULSE = record(Pulse, "newest covers counted heard")
_FORECASTS = record(
    Forecasts,
    "interval started",
    pulse=_PULSE,
    pulses=mapping(_PULSE),
    sensors=mapping(record(Sensor, findings=array(_FINDING))),
    scored=_NAMES,
    issued=optional(record(Issue, "issued_at")),
)


def dump(hosted: HostedWorld) -> Iterator[bytes]:
    """The world, then its scores and its variables in parts, so that a large world never has to fit in one string."""
    world, forecasts = hosted.world, hosted.forecasts
    head = {"format": _FORMAT, "world": _WORLD.dump(world), "forecasting": _FORECASTS.dump(forecasts)}
    head |= {"posters": hosted.posters.runs, "notes": hosted.notes}
    head["forecasting"]["scores"] = tables.describe(forecasts.scores)
    yield to_json(head | {"owners": hosted.owners, "variables": len(world.variables)})
    yield from (to_json({"tables": piece}) for piece in tables.pieces(forecasts.scores))
    part, size = [], 0
    for number, (name, variable) in enumerate(world.variables.items(), 1):
        stored = {field: value for field, value in _VARIABLE.dump(variable).items() if value != _BLANK[field]}
        if name in forecasts.outlooks:
            stored["outlook"] = _OUTLOOK.dump(forecasts.outlooks[name])
        part.append(to_json(stored))
        size += len(part[-1])
        if size >= _PART_BYTES or number == len(world.variables):
            yield b"[%b]" % b",".join(part)
            part, size = [], 0


def load(parts: Iterator[bytes]) -> HostedWorld:
    head, pieces = from_json(next(parts)), list[str]()

    def stored_variables() -> Iterator[dict[str, Any]]:
        for part in map(from_json, parts):
            if isinstance(part, list):
                yield from part
            else:
                pieces.append(part["tables"])

    variables = stored_variables()
    if "format" not in head:
        head, variables = format1.upgrade(head, variables)
    world: World = _WORLD.load(head["world"])
    world.last_event = world.events[-1].id if world.events else world.last_event  # Before format 3, it is not stored.
    learned = {}
    for stored in variables:
        world.variables[stored["name"]] = _VARIABLE.load(stored)
        learned[stored["name"]] = stored.get("outlook"), stored.get("scorecard")
    if len(world.variables) != head["variables"]:
        raise ValueError(f"the snapshot of {world.name!r} lacks a part")
    posted = (
        m for variable in world.variables.values() if variable.measured for m in variable.measured.posted.values()
    )
    world.measurements = {measurement.id: measurement for measurement in sorted(posted, key=lambda m: m.id)}
    world.derive()
    _load_forecasting(world, head.get("forecasting"), learned, pieces)
    posters = Posters([(first, caller) for first, caller in head.get("posters", ())])
    return HostedWorld(world, head["owners"], posters, head.get("notes", {}))


def _load_forecasting(world: World, head: Any, learned: dict[str, tuple[Any, Any]], pieces: list[str]) -> None:
    """What this release cannot read of it is no damage: it is rebuilt from the measurements, as far as they reach."""
    try:
        world.forecasting = forecasts = _FORECASTS.load(head)
        forecasts.outlooks = {name: _OUTLOOK.load(outlook) for name, (outlook, _) in learned.items() if outlook}
        if "scores" in head:
            forecasts.scores = tables.load(head["scores"], pieces)
        else:
            forecasts.scores = format2.scores(head, {name: card for name, (_, card) in learned.items() if card})
            forecasts.scored = set(forecasts.scores.rows)
        forecasts.derive(world)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        _log.warning("the scores start afresh", extra={"world": world.name, "cause": repr(error)})
        for variable in world.variables.values():
            variable.outlook = None
        world.forecasting = Forecasts()
        world.forecasting.configured(world)
