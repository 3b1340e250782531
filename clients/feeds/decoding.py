"""Reads a delivery: reports shaped as for POST /measurements, or any detector file. What is damaged is left out."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from clients.feeds.cadence import Cadence, could_be_longer
from clients.feeds.faults import Faults
from clients.feeds.screening import in_world_time
from clients.feeds.spool import Delivery
from sim_core.errors import InputError
from sim_core.formats.detectors.arrival import Arrival
from sim_core.formats.detectors.datex import SiteTable
from sim_core.formats.detectors.pieces import LINE, MOST_DAMAGE, Reading, read_piece, salvage
from sim_core.formats.detectors.reader import MAX_FILE_BYTES, open_sheets
from sim_core.formats.detectors.records import is_json, json_sheets, json_values
from sim_core.formats.read_options import ReadOptions
from sim_core.formats.sheets import Sheet
from sim_core.formats.text import MAX_BYTES, read_bytes
from sim_core.formats.xml_stream import xml_head
from stm_server.protocol.calls import Report
from stm_server.protocol.times import SKEW_S, WorldClock, is_date

_NOTHING_YET = re.compile(r": (is empty|has a header but no rows of data)$")
_BROKEN_LINE = re.compile(r", line \d+: (a quotation mark is stray|the JSON is damaged)")
_SPANS_LINES = re.compile(rb'^\s*[\[{].*\n[ \t"}\]]', re.DOTALL)


class Decoded(NamedTuple):
    reports: list[Report]
    readings: list[Reading]
    """In world time."""
    notes: tuple[str, ...] = ()
    is_inferred: bool = False
    """The interval is the feed's, since the delivery does not state one."""


@dataclass
class Decoder:
    options: ReadOptions
    clock: WorldClock | None
    world_interval_s: float
    cadence: Cadence = field(default_factory=Cadence)
    totals: dict[str, tuple[float, float]] = field(default_factory=dict)
    sites: SiteTable | None = None

    def decode(self, delivery: Delivery, now_s: float, faults: Faults) -> Decoded:
        """`now_s` is the world's time when it was written. Raises `InputError` if none of it can be read."""
        name, damage = delivery.name, list[tuple[str, int]]()
        body = delivery.body if xml_head(delivery.body, name) else read_bytes(delivery.body, name)

        def placed(error: str) -> str:
            return LINE.sub(lambda line: str(int(line[0]) + delivery.skipped_lines), error, count=1)

        while True:
            try:
                decoded = self._read(delivery._replace(body=body), now_s, damage)
                break
            except InputError as error:
                if _NOTHING_YET.search(str(error)):
                    decoded = Decoded([], [])
                    break
                mended = _without_line(body, str(error))
                if mended == body or len(damage) >= MOST_DAMAGE:
                    raise InputError(placed(damage[0][0] if damage else str(error))) from None
                body = mended
                damage.append((str(error), 1))
        for cause, rows in damage:
            faults.add("unreadable", placed(cause), rows)
        return decoded

    def _read(self, delivery: Delivery, now_s: float, damage: list[tuple[str, int]]) -> Decoded:
        name, body = delivery.name, delivery.body
        if not is_json(body):
            return self._table(
                open_sheets(body, name, MAX_FILE_BYTES, self.options, self.sites), delivery, now_s, damage
            )
        values = json_values(body, name, self.options.encoding)
        items = [item for value in values for item in _items(value)]
        if not items or any(isinstance(item, dict) and "variable" in item for item in items):
            return Decoded(list(self._reports(items, name, now_s, damage)), [])
        return self._table(json_sheets(values, name, MAX_BYTES), delivery, now_s, damage)

    def _table(self, sheets: list[Sheet], delivery: Delivery, now_s: float, damage: list[tuple[str, int]]) -> Decoded:
        inferred = []

        def interval_of(times: Any) -> float:
            inferred.append(self.cadence.learn(times))
            return inferred[-1] or self.world_interval_s

        unix_s = self.clock.origin.timestamp() + now_s if self.clock and self.clock.origin.tzinfo else None
        arrival, path = Arrival(unix_s, interval_of, self.totals), Path(delivery.label) if delivery.label else None
        piece, damaged = salvage(sheets, lambda opener: read_piece(opener, delivery.name, self.options, arrival, path))
        if piece.origin and not self.clock:
            raise InputError(f"{delivery.name}: has dates, and the world has none. Set it up with a live scenario.")
        damage += damaged
        readings, notes = list(in_world_time(piece, self.clock, now_s)), piece.notes
        if inferred and not inferred[-1] and any(could_be_longer(*each[2:4], now_s + SKEW_S) for each in readings):
            readings, notes = [], (*notes, "Waiting for a second time to show the interval. --interval-s would say it.")
        return Decoded([], readings, notes, bool(inferred))

    def _reports(
        self, items: Iterable[Any], name: str, now_s: float, damage: list[tuple[str, int]]
    ) -> Iterator[Report]:
        for number, item in enumerate(items, 1):
            try:
                yield self._report(item, now_s)
            except ValidationError as error:
                first = error.errors()[0]
                place = "".join(f", {str(part)[:60]}" for part in first["loc"])
                damage.append((f"{name}, report {number}{place}: {first['msg'].removeprefix('Value error, ')}", 1))
            except (OverflowError, ValueError) as error:
                damage.append((f"{name}, report {number}: {error}", 1))

    def _report(self, item: Any, now_s: float) -> Report:
        """One without a start holds from when it was written, however long it has waited since."""
        if isinstance(item, dict):
            item = item | {"start": now_s // 1 if item.get("start") is None else item["start"]}
            for end in ("start", "end"):
                given = item.get(end)
                if self.clock and (type(given) in (int, float) or (isinstance(given, str) and is_date(given))):
                    item[end] = self.clock.read(item[end], now_s)
        return Report.model_validate(item)


def _items(value: Any) -> list[Any]:
    return value["items"] if isinstance(value, dict) and isinstance(value.get("items"), list) else [value]


def _without_line(body: bytes, error: str) -> bytes:
    """Blanks a line that keeps the others from being split up, if each line stands alone."""
    if not _BROKEN_LINE.search(error) or _SPANS_LINES.match(body) or not (line := LINE.search(error)):
        return body
    return b"\n".join(b"" if number == int(line[0]) else text for number, text in enumerate(body.splitlines(), 1))
