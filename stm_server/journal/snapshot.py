"""The stored form of a world.

The names in this file are the format, which every later release must read. If the memory renames or reshapes
a field, translate it here. A field that is added later is absent from older stores, and takes its default.
Caches, and all that follows from the settings, are left out.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic_core import from_json, to_json

from stm_server.hosted import HostedWorld
from stm_server.memory.estimates import Estimates
from stm_server.memory.forecasts import Forecaster, Issued, Skill
from stm_server.memory.health import Fault, Sensor
from stm_server.memory.measurements import Measurements, slot_of
from stm_server.memory.outlook import Outlook, Sample
from stm_server.memory.packed import Packed
from stm_server.memory.reading import Reading
from stm_server.memory.timeline import Timeline
from stm_server.memory.variable import Awaited, Variable
from stm_server.memory.world import Process, World
from stm_server.protocol.replies import Event, Forecast, Measurement, Rollback
from stm_server.protocol.settings import Settings

_PART_BYTES = 128 << 10
"""A few milliseconds of work."""


class _Form(NamedTuple):
    """How a value becomes something that JSON can hold, and comes back."""

    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def _same(value: Any) -> Any:
    return value


def _record(kind: Callable[..., Any], plain: str = "", **forms: _Form) -> _Form:
    """An object with the `plain` fields as they are, and the others in their forms."""
    fields = dict.fromkeys(plain.split(), _Form(_same, _same)) | forms
    return _Form(
        lambda value: {name: form.dump(getattr(value, name)) for name, form in fields.items()},
        lambda stored: kind(**{name: fields[name].load(value) for name, value in stored.items()}),
    )


def _message(kind: type[BaseModel]) -> _Form:
    """As in the HTTP API."""
    return _Form(_same, kind.model_validate)


def _optional(form: _Form) -> _Form:
    return _Form(
        lambda value: None if value is None else form.dump(value),
        lambda stored: None if stored is None else form.load(stored),
    )


def _array(load: Callable[[Any], Any], container: Callable[[Iterable[Any]], Any] = list) -> _Form:
    return _Form(list, lambda stored: container(map(load, stored)))


def _mapping(form: _Form, key: Callable[[str], Any] = str) -> _Form:
    return _Form(
        lambda values: {name: form.dump(value) for name, value in values.items()},
        lambda stored: {key(name): form.load(value) for name, value in stored.items()},
    )


def _rows(kind: Callable[..., Any], columns: str) -> _Form:
    """An array of arrays, for records that are too many to name their fields each time."""
    names = columns.split()
    return _Form(
        lambda values: list(map(attrgetter(*names), values)),
        lambda stored: [kind(**dict(zip(names, row, strict=False))) for row in stored],
    )


def _timeline(items: _Form) -> _Form:
    return _record(Timeline, "starts ends", items=items)


_NAMES = _Form(sorted, set)
_COLUMNS = _Form(lambda rows: list(zip(*rows, strict=True)), lambda columns: list(zip(*columns, strict=True)))
"""Rows by the million. A few long arrays load much faster than many short ones."""
_PACKED = _Form(_COLUMNS.dump, lambda columns: Packed.of(zip(*columns, strict=True)))
_POSTED = _Form(
    lambda posted: list(posted.values()),
    lambda stored: {slot_of(measurement): measurement for measurement in map(Measurement.model_validate, stored)},
)
_READINGS = _timeline(_rows(Reading, "value kind spread"))
_ESTIMATES = _record(Estimates, by_writer=_mapping(_timeline(_PACKED)))
_AWAITED = _record(Awaited, "rollback start end")
_OUTLOOK = _record(
    Outlook, "counted dispersion changed_at level error offsets step", samples=_rows(Sample, "start end value usual")
)
_VARIABLE = _record(
    Variable,
    "name trusted refuted_until",
    estimates=_ESTIMATES,
    reads=_mapping(_timeline(_COLUMNS)),
    measured=_optional(_record(Measurements, posted=_POSTED, values=_READINGS, counts=_READINGS)),
    outlook=_optional(_OUTLOOK),
    awaited=_mapping(_AWAITED),
    before_rollback=_optional(_ESTIMATES),
    held=_optional(_AWAITED),
)
_PROCESS = _record(
    Process,
    "name epoch ahead_to serial rollbacks recovering returns era",
    reads=_NAMES,
    writes=_NAMES,
    awaited=_NAMES,
    restores=_array(tuple),
)
_SKILL = _record(Skill, "samples error persistence_error outlook_error usual_error in_band losses square_error width")
_ISSUED = _rows(Issued, "lead value half_width composite outlook persistence usual")
_WORLD = _record(
    World,
    "name now speed departed era last_write last_measurement upcoming replies",
    settings=_message(Settings),
    processes=_mapping(_PROCESS),
    damped=_NAMES,
    rollbacks=_array(Rollback.model_validate, deque),
    events=_array(Event.model_validate, deque),
    writes=_mapping(_Form(_same, tuple), int),
    sensors=_mapping(_record(Sensor, "variables", fault=_optional(_record(Fault, "status reason until")))),
    forecasters=_mapping(_record(Forecaster, skills=_mapping(_SKILL, int), pending=_mapping(_ISSUED, int))),
    issued=_optional(_message(Forecast)),
)


def dump(hosted: HostedWorld) -> Iterator[bytes]:
    """The world, then its variables in parts, so that a large world never has to fit in one string."""
    world = hosted.world
    yield to_json({"world": _WORLD.dump(world), "owners": hosted.owners, "variables": len(world.variables)})
    part, size = [], 0
    for number, variable in enumerate(world.variables.values(), 1):
        part.append(to_json(_VARIABLE.dump(variable)))
        size += len(part[-1])
        if size >= _PART_BYTES or number == len(world.variables):
            yield b"[%b]" % b",".join(part)
            part, size = [], 0


def load(parts: Iterator[bytes]) -> HostedWorld:
    head = from_json(next(parts))
    world: World = _WORLD.load(head["world"])
    world.variables = {stored["name"]: _VARIABLE.load(stored) for part in parts for stored in from_json(part)}
    if len(world.variables) != head["variables"]:
        raise ValueError(f"the snapshot of {world.name!r} lacks a part")
    posted = (
        m for variable in world.variables.values() if variable.measured for m in variable.measured.posted.values()
    )
    world.measurements = {measurement.id: measurement for measurement in sorted(posted, key=lambda m: m.id)}
    world.derive()
    return HostedWorld(world, head["owners"])
