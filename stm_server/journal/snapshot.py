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
from stm_server.journal.forms import Form, array, mapping, message, optional, record, same, table, timeline
from stm_server.journal.pool import Pool
from stm_server.memory.estimates import Estimates
from stm_server.memory.measurements import Measurements, slot_of
from stm_server.memory.reading import Reading
from stm_server.memory.variable import Awaited, Variable
from stm_server.memory.world import Dispute, Process, World
from stm_server.posters import Posters
from stm_server.protocol.replies import Event, Measurement, Rollback
from stm_server.protocol.settings import OPAQUE, Settings

_log = logging.getLogger(__name__)

_FORMAT = 3
_PART_BYTES = 1 << 20


def _settings(stored: dict[str, Any]) -> Settings:
    opaque = {name: stored.pop(name, None) for name in OPAQUE}
    return Settings.model_validate(stored).model_copy(update=opaque)


# The memory

_NAMES = Form(sorted, set)
_TUPLE = Form(same, tuple)
_POSTED = Form(
    lambda posted: list(posted.values()),
    lambda stored: {slot_of(measurement): measurement for measurement in map(Measurement.model_validate, stored)},
)
_READINGS = timeline(table(Reading))
_AWAITED = record(Awaited, "rollback start end")
_MEASURED = optional(record(Measurements, posted=_POSTED, values=_READINGS, counts=_READINGS))


def _variable_form(pool: Pool) -> Form:
    estimates = record(Estimates, by_writer=mapping(pool.series))
    return record(
        Variable,
        "name refuted_until replications",
        estimates=estimates,
        reads=mapping(pool.reads),
        measured=_MEASURED,
        awaited=mapping(_AWAITED),
        before_rollback=optional(estimates),
        held=optional(_AWAITED),
    )


_BLANK = _variable_form(Pool()).dump(Variable(""))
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
    settings=Form(same, _settings),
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
    yield from (b"{}\n" + piece for piece in tables.pieces(forecasts.scores))
    left = deque(world.variables.values())
    while left:
        pool, part, size = Pool(), list[bytes](), 0
        form = _variable_form(pool)
        while left and size + len(pool.data) < _PART_BYTES:
            stored = {field: value for field, value in form.dump(left.popleft()).items() if value != _BLANK[field]}
            if outlook := forecasts.outlooks.get(stored["name"]):
                stored["outlook"] = _OUTLOOK.dump(outlook)
            part.append(to_json(stored))
            size += len(part[-1])
        yield b'{"times":%b,"variables":[%b]}\n%b' % (to_json(pool.times), b",".join(part), bytes(pool.data))


def load(parts: Iterator[bytes]) -> HostedWorld:
    head, pieces, learned, variables = from_json(next(parts)), list[bytes](), {}, {}
    scorecards = format1.upgrade(head) if "format" not in head else None
    for text, _, data in (part.partition(b"\n") for part in parts):
        if isinstance(part := from_json(text), list):  # Before format 3.
            part = {"times": [], "variables": part}
        if not part:
            pieces.append(data)
            continue
        form = _variable_form(Pool(part["times"], data))
        for stored in part["variables"]:
            if scorecards is not None:
                format1.upgrade_variable(stored, scorecards.get(stored["name"]))
            variables[stored["name"]] = form.load(stored)
            if "outlook" in stored or "scorecard" in stored:
                learned[stored["name"]] = stored.get("outlook"), stored.get("scorecard")
    world: World = _WORLD.load(head["world"])
    world.variables = variables
    world.last_event = world.events[-1].id if world.events else world.last_event  # Before format 3, it is not stored.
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


def _load_forecasting(world: World, head: Any, learned: dict[str, tuple[Any, Any]], pieces: list[bytes]) -> None:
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
