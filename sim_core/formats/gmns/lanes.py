"""How many lanes of each link are open to cars, and at what speed: usually, and at each time of day."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

from sim_core.formats.gmns.dataset import Dataset
from sim_core.formats.tables import NamedTable
from sim_core.network import Link
from sim_core.network.controls import Closure, SpeedLimit

_DAY_S = 86400
_DAYS = 7
"""For which the working day is repeated."""
_WEDNESDAY = 3
"""In GMNS's list of days, which starts on Sunday."""
_WHEN = ("time_day", "timeday_id")


class Period(NamedTuple):
    """Part of a working day. It may run over midnight."""

    start_s: int
    end_s: int

    def holds_at(self, time_s: float) -> bool:
        return (time_s - self.start_s) % _DAY_S < ((self.end_s - self.start_s) % _DAY_S or _DAY_S)


class _Change(NamedTuple):
    period: Period
    lanes: float = math.nan
    more_lanes: int = 0
    speed_kmh: float = math.nan
    open_to_cars: bool | None = None


@dataclass
class Schedule:
    """One link's day. `lanes` is NaN if nothing states it."""

    lanes: float
    open_to_cars: bool
    changes: list[_Change] = field(default_factory=list)

    def _spans(self) -> Iterator[tuple[int, int, list[_Change]]]:
        edges_s = sorted({0, _DAY_S, *(edge for change in self.changes for edge in change.period)})
        for start_s, end_s in pairwise(edges_s):
            yield start_s, end_s, [change for change in self.changes if change.period.holds_at(start_s)]

    def _lanes(self, changes: list[_Change]) -> int:
        """A number that link_tod.csv states already includes what lane_tod.csv opens and closes."""
        stated = [change.lanes for change in changes if not math.isnan(change.lanes)]
        uses = [change.open_to_cars for change in changes if change.open_to_cars is not None]
        usual = (1 if math.isnan(self.lanes) else self.lanes) + sum(change.more_lanes for change in changes)
        return max(int(stated[-1] if stated else usual), 0) * (uses[-1] if uses else self.open_to_cars)

    def most_lanes(self) -> int:
        return max(self._lanes(changes) for *_, changes in self._spans())

    def controls(self, link: Link) -> Iterator[Closure | SpeedLimit]:
        """The link has all the lanes that it ever has, and those that are not in use are closed."""
        spans = [
            (day * _DAY_S + start_s, day * _DAY_S + end_s, changes)
            for day in range(_DAYS if self.changes else 0)
            for start_s, end_s, changes in self._spans()
        ]
        for closed, group in groupby(spans, lambda span: link.lanes - self._lanes(span[2])):
            if closed and (run := list(group)):
                yield Closure(link=link.id, start=run[0][0], end=run[-1][1], lanes=closed)
        for limits, group in groupby(spans, lambda span: [c.speed_kmh for c in span[2] if c.speed_kmh > 0]):
            if limits and (run := list(group)):
                yield SpeedLimit(link=link.id, start=run[0][0], end=run[-1][1], speed_kmh=min(max(limits[-1], 1), 300))


def read_schedules(dataset: Dataset, links: NamedTable, stated: Sequence[float], kmh_per_unit: float) -> list[Schedule]:
    """One for each row of link.csv. `stated` holds its numbers of lanes."""
    rows = zip(links.unique_ids("link_id"), stated, links.text("allowed_uses"), strict=True)
    schedules = {link: Schedule(lanes, dataset.open_to_cars(uses)) for link, lanes, uses in rows}
    lanes = _count_lanes(dataset, schedules)
    periods = _named_periods(dataset)
    if table := dataset.optional("link_tod", ("link_id",), (*_WHEN, "lanes", "free_speed", "allowed_uses", "capacity")):
        ids, uses, numbers = table.ids("link_id"), table.text("allowed_uses"), table.values("lanes")
        speeds_kmh = (table.values("free_speed") * kmh_per_unit).tolist()
        for row, period in _periods(dataset, table, periods):
            if ids[row] not in schedules:
                raise table.fault(row, "link_id", "is not in link.csv")
            if numbers[row] < 0 or numbers[row] > 100:
                raise table.fault(row, "lanes", "is not between 0 and 100")
            admits = dataset.open_to_cars(uses[row]) if uses[row] else None
            schedules[ids[row]].changes.append(_Change(period, numbers[row], 0, speeds_kmh[row], admits))
        dataset.count("Capacities by time of day, which were ignored", int((table.values("capacity") > 0).sum()))
    if table := dataset.optional("lane_tod", ("lane_id",), (*_WHEN, "lane_num", "allowed_uses")):
        ids, uses, numbers = table.ids("lane_id"), table.text("allowed_uses"), table.values("lane_num")
        for row, period in _periods(dataset, table, periods):
            if ids[row] not in lanes:
                raise table.fault(row, "lane_id", "is not a lane of a link in lane.csv")
            link, usually = lanes[ids[row]]
            now = not numbers[row] <= 0 and (dataset.open_to_cars(uses[row]) if uses[row] else usually)
            schedules[link].changes.append(_Change(period, more_lanes=now - usually))
    if any(schedule.changes for schedule in schedules.values()):
        dataset.notes.append(f"Times of day are those of a Wednesday, for {_DAYS} days from midnight at time 0.")
    return list(schedules.values())


def _count_lanes(dataset: Dataset, schedules: Mapping[str, Schedule]) -> dict[str, tuple[str, bool]]:
    """Where lane.csv lists all of a link's lanes, those for cars are counted. Gives each lane's link and openness."""
    table = dataset.optional("lane", ("link_id", "lane_num"), ("lane_id", "allowed_uses"))
    if table is None:
        return {}
    lanes, listed = {}, defaultdict[str, list[bool]](list)
    columns = table.ids("lane_id"), table.ids("link_id"), table.values("lane_num").tolist(), table.text("allowed_uses")
    for lane, link, number, uses in zip(*columns, strict=True):
        if link in schedules:
            lanes[lane] = link, number > 0 and dataset.open_to_cars(uses)
            listed[link] += [lanes[lane][1]] * (number > 0)
    strays = sum(link not in schedules for link in columns[1])
    dataset.count("Rows of lane.csv whose link is not in link.csv, which were ignored", strays)
    fewer = 0
    for link, found in listed.items():
        schedule = schedules[link]
        if found and (math.isnan(schedule.lanes) or sum(found) < schedule.lanes <= len(found)):
            fewer += sum(found) < schedule.lanes
            schedule.lanes = sum(found)
    dataset.count("Links with fewer lanes than link.csv states, because lane.csv closes some to cars", fewer)
    return lanes


def _named_periods(dataset: Dataset) -> dict[str, Period | None]:
    table = dataset.optional("time_set_definitions", ("timeday_id", "wednesday", "start_time", "end_time"), ())
    if table is None:
        return {}
    problem = "is not a time of day like 07:30"
    starts_s, ends_s = (table.parsed(table.index[end], _clock_s, problem) for end in ("start_time", "end_time"))
    rows = zip(table.unique_ids("timeday_id"), table.truths("wednesday", blank=False), starts_s, ends_s, strict=True)
    return {name: Period(start_s, end_s) if holds else None for name, holds, start_s, end_s in rows}


def _periods(dataset: Dataset, table: NamedTable, named: Mapping[str, Period | None]) -> Iterator[tuple[int, Period]]:
    """The rows that hold on a working day."""
    other_days = 0
    for row, (text, name) in enumerate(zip(table.text("time_day"), table.ids("timeday_id"), strict=True)):
        parts = re.fullmatch(r"([01]{8})_([\d:]+)_([\d:]+)", text)
        start_s, end_s = (_clock_s(parts[2]), _clock_s(parts[3])) if parts else (None, None)
        if parts and start_s is not None and end_s is not None:
            period = Period(start_s, end_s) if parts[1][_WEDNESDAY] == "1" else None
        elif text:
            raise table.fault(row, "time_day", "is not days and times like 01111100_0700_0930")
        elif name in named:
            period = named[name]
        else:
            column = "timeday_id" if name else next(iter(table.index))
            raise table.fault(row, column, "needs a time_day, or a timeday_id that is in time_set_definitions.csv")
        other_days += period is None
        if period:
            yield row, period
    dataset.count("Times of day that hold on other days than Wednesday, which were ignored", other_days)


def _clock_s(text: str) -> int | None:
    parts = re.fullmatch(r"(\d\d?):?([0-5]\d)(:00)?", text)
    time_s = int(parts[1]) * 3600 + int(parts[2]) * 60 if parts else None
    return time_s if time_s is not None and time_s <= _DAY_S else None
