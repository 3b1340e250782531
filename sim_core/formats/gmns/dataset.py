"""A folder of GMNS tables, with the units that its config.csv states."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from sim_core.errors import InputError
from sim_core.formats.tables import NamedTable, key

METRES_PER = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
KMH_PER = {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6}
LENGTH_NAMES = {
    "m": "m|meters?|metres?",
    "km": "km|kilomet(er|re)s?",
    "ft": "ft|foot|feet|ussurveyfoot",
    "mi": "mi|miles?",
}
_SPEED_NAMES = {
    "km/h": "kmh|kph|kmph|kmhr|kilomet(er|re)s?(per)?hour",
    "mph": "mph|mih|miles?(per)?hour",
    "m/s": "ms|mps|met(er|re)s?(per)?second",
}
_NOT_CARS = re.compile(
    "walk(ing)?|ped|pedestrians?|foot|sidewalk|bike|bicycle|cycle|scooter|bus|transit|tram|(light)?rail|railway|lrt"
    "|ferry|aeroway|parking|loading|shoulder|median|buffer|emergency|none"
)


def unit_named(text: str, names: Mapping[str, str]) -> str | None:
    return next((unit for unit, pattern in names.items() if re.fullmatch(pattern, key(text))), None)


class Dataset:
    """Opens tables by name, and gathers the notes on what was ignored or assumed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes: list[str] = []
        try:
            files = sorted(folder.iterdir())
        except OSError as error:
            raise InputError(f"{folder}: cannot be read as a folder of GMNS tables: {error.strerror}") from None
        self._unread: dict[str, Path] = {}
        for file in files:
            if match := re.fullmatch(r"(\w+)\.csv(\.gz)?", file.name.lower()):
                self._unread.setdefault(match[1], file)
        self._config = self.optional("config", (), ("short_length", "long_length", "speed", "crs"))
        if self._config and len(self._config.lines) > 1:
            raise InputError(f"{self._config.sheet.place}: has {len(self._config.lines)} rows, but must have one")
        self.crs = self._setting("crs")
        self.long_unit = self._unit("long_length", LENGTH_NAMES)
        self.short_unit = self._unit("short_length", LENGTH_NAMES)
        self.speed_unit = self._unit("speed", _SPEED_NAMES)
        self._groups: dict[str, str] = {}
        if table := self.optional("use_group", ("use_group", "uses"), ()):
            self._groups = dict(zip(map(key, table.text("use_group")), table.text("uses"), strict=True))
        self._no_vehicles: set[str] = set()
        if table := self.optional("use_definition", ("use",), ("pce", "persons_per_vehicle")):
            rows = zip(table.text("use"), table.values("pce"), table.values("persons_per_vehicle"), strict=True)
            self._no_vehicles = {key(use) for use, pce, persons in rows if pce == 0 or persons == 0}

    def open_to_cars(self, allowed_uses: str) -> bool:
        """Datasets define their own uses, so a road is closed only if every use is known not to be a car."""
        pending, seen = [allowed_uses], set[str]()
        while pending:
            for use in set(map(key, re.split("[,;|]", pending.pop()))) - seen:
                seen.add(use)
                if self._groups.get(use):
                    pending.append(self._groups[use])
                elif use and not (use in self._no_vehicles or _NOT_CARS.fullmatch(use)):
                    return True
        return not key(allowed_uses)

    def optional(self, name: str, required: Sequence[str], optional: Sequence[str]) -> NamedTable | None:
        if name not in self._unread:
            return None
        table = NamedTable(self._unread.pop(name), required, optional)
        self.notes += table.notes
        return table

    def required(self, name: str, required: Sequence[str], optional: Sequence[str]) -> NamedTable:
        table = self.optional(name, required, optional)
        if table is None:
            raise InputError(f"{self.folder}: has no {name}.csv. A GMNS network needs node.csv and link.csv.")
        if not table.lines:
            raise InputError(f"{table.sheet.place}: has a header but no rows")
        return table

    def count(self, what: str, times: int) -> None:
        if times:
            self.notes.append(f"{what}: {times}.")

    def all_notes(self) -> tuple[str, ...]:
        unread = ", ".join(file.name for file in self._unread.values())
        return (*self.notes, f"Tables that were ignored: {unread}.") if unread else tuple(self.notes)

    def _setting(self, column: str) -> str:
        return next(iter(self._config.text(column)), "") if self._config else ""

    def _unit(self, column: str, names: Mapping[str, str]) -> str | None:
        unit = unit_named(self._setting(column), names)
        if self._config and self._setting(column) and unit is None:
            raise self._config.fault(0, column, f"is not a known unit. Write one of {', '.join(names)}.")
        return unit
