"""Reads traffic surveys: counts on links and on turns, which may also be plain hourly flows without a time."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.measurements import Measurements
from sim_core.formats.detectors.reader import open_sheets, read_measurements
from sim_core.formats.detectors.stamps import DAY_S, is_stamp
from sim_core.formats.read_options import ReadOptions
from sim_core.formats.sheets import Row
from sim_core.formats.tables import NamedTable, key, quoted
from sim_core.network import Network
from sim_core.network.geometry import heading

_DAILY = "aadt|adt|dtv|tmja|imd"
_ALIASES = {
    "detector": "(detector|sensor)(id)? (link|edge)(id)? (site|station)(id)? id",
    "from": "(from|source|ib|in)(link|edge)?(id)?",
    "to": "(to|target|ob|out)(link|edge)?(id)?",
    "count": f"counts?|volume|vehicles|(flow)?(vph|vehh)|flow|{_DAILY}",
}
_NODE = re.compile("(node|junction|intersection|int)(id)?")
_MOVEMENT = re.compile("([nesw])b(l|t|r|u)(eft|hru|hrough|ight|turn)?")
_BOUND = {"e": 0.0, "n": math.pi / 2, "w": math.pi, "s": -math.pi / 2}
_TURNS = {"l": "left", "t": "straight", "r": "right", "u": "back"}
_ABOUT_THE_CLOCK = ("encoding", "decimal", "date", "date_order", "time_unit", "timezone", "stamp", "interval_s")


def read_link_counts(path: Path, options: ReadOptions) -> Measurements:
    """Any detector file, or a table of detector and count."""
    if _is_timeless(_head(path, options), options):
        return _timeless(path, ("detector",))
    return read_measurements(path, options)


def read_turn_counts(path: Path, options: ReadOptions, network: Network) -> tuple[Measurements, list[tuple[str, str]]]:
    """With the turn of each column. Of the options, which are meant for link counts, those about the clock apply.

    A turn is given by the links `from` and `to`, or by a node and a column such as NBL, for northbound left.
    """
    options = ReadOptions(**{name: getattr(options, name) for name in _ABOUT_THE_CLOCK})
    head = _head(path, options)
    turns = {f"{turn.source}/{turn.target}": (turn.source, turn.target) for turn in network.turns}
    for _, cells in head:
        ends = [[i for i, cell in enumerate(cells, 1) if re.fullmatch(_ALIASES[e], key(cell))] for e in ("from", "to")]
        nodes = [str(i) for i, cell in enumerate(cells, 1) if _NODE.fullmatch(key(cell))]
        movements = [cell for cell in cells if _MOVEMENT.fullmatch(key(cell))]
        if nodes and movements:
            columns = {"detector_column": nodes[0], "columns": ",".join(movements)}
            found = read_measurements(path, options.model_copy(update=columns))
            return _known(path, found, {name: turn for name in found.detectors if (turn := _movement(network, name))})
        if all(ends) and _is_timeless(head, options):
            return _known(path, _timeless(path, ("from", "to")), turns)
        if all(ends):
            # A bare `from` or `to` may be a time, so a longer name goes first.
            columns = {"detector_column": "+".join(str(max(end, key=lambda i: len(cells[i - 1]))) for end in ends)}
            return _known(path, read_measurements(path, options.model_copy(update=columns)), turns)
    if head and head[0].line == 0:  # SUMO's XML, whose turns are named already.
        return _known(path, read_measurements(path, options), turns)
    raise InputError(f"{path}: needs the columns from, to and count, or a column of nodes and columns such as NBL")


def _head(path: Path, options: ReadOptions) -> list[Row]:
    return [row for sheet in open_sheets(path, str(path), options=options) for row in sheet.head]


def _is_timeless(head: list[Row], options: ReadOptions) -> bool:
    cells = [cell for row in head for cell in row.cells if key(cell) not in ("from", "to")]
    named = any(vocabulary.meanings(cell).keys() & {"time", "end", "date", "hour", "minute"} for cell in cells)
    return not (named or options.header or options.time_column or sum(map(is_stamp, cells)) > 1)


def _timeless(path: Path, names: tuple[str, ...]) -> Measurements:
    table = NamedTable(path, (*names, "count"), aliases=_ALIASES)
    if not table.lines:
        raise InputError(f"{path}: has a header but no counts")
    rows: dict[str, int] = {}
    for row, name in enumerate(map("/".join, zip(*map(table.ids, names), strict=True))):
        if rows.setdefault(name, row) != row:
            raise table.fault(row, names[0], f"is already on line {table.lines[rows[name]]}, and no column tells times")
    count = table.numbers(table.index["count"], whole=True)[None]
    count[count < 0] = np.nan
    daily = re.fullmatch(_DAILY, key(table.header[table.index["count"]]))
    note = f"{path.name} has no times, so its counts are vehicles {'a day, spread evenly' if daily else 'an hour'}."
    return Measurements(None, DAY_S if daily else 3600, tuple(rows), np.zeros(1), count, count * np.nan, (note,))


def _movement(network: Network, name: str) -> tuple[str, str] | None:
    """The turn that `node/NBL` means, if the node has just one such."""
    node, _, column = name.rpartition("/")
    bound, way = key(column)[0], key(column)[2]
    approaches = [link for link in network.links if link.target == node and network.turns_from[link.id]]
    off = {k.id: abs(math.remainder(heading(network, k, at_end=True) - _BOUND[bound], math.tau)) for k in approaches}
    if not off or min(off.values()) > math.radians(60):
        return None
    turns = [turn for turn in network.turns_from[min(off, key=off.__getitem__)] if turn.direction == _TURNS[way]]
    return (turns[0].source, turns[0].target) if len(turns) == 1 else None


def _known(
    path: Path, found: Measurements, turns: dict[str, tuple[str, str]]
) -> tuple[Measurements, list[tuple[str, str]]]:
    kept = list({turns[name]: i for i, name in enumerate(found.detectors) if name in turns}.values())
    if not kept:
        raise InputError(f"{path}: none of its turns, such as {quoted(found.detectors[0])}, is in the network")
    notes = [note for note in found.notes if not note.startswith("Read as a wide table")]
    if lost := [name for i, name in enumerate(found.detectors) if i not in kept and (found.count[:, i] > 0).any()]:
        notes.append(
            f"Warning: counted turns that the network lacks were left out: {len(lost)}, such as {quoted(lost[0])}."
        )
    names = tuple(found.detectors[i] for i in kept)
    found = replace(
        found, detectors=names, count=found.count[:, kept], speed_kmh=found.speed_kmh[:, kept], notes=tuple(notes)
    )
    return found, [turns[name] for name in names]
