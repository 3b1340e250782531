"""Reads DATEX II, versions 2 and 3: measured data, and the site table that says what each value is.

Both are streamed, one site at a time. Elements are known by their local names, which the versions nearly share.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sim_core.errors import InputError
from sim_core.formats.detectors.measurements import sum_parts
from sim_core.formats.read_options import ReadOptions, setting
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.tables import quoted
from sim_core.formats.xml_stream import local, records, xml_head

_MOST_BYTES = 2**30
_QUANTITIES = (("vehicleFlow", "vehicleFlowRate"), ("averageVehicleSpeed", "speed"))
"""What holds a measured value, and its name. Expected values and percentiles have the same name, in other holders."""
_CLASSES = ("specificVehicleCharacteristics", "axleCharacteristics", "vehicleType", "vehicleLength")
_FAULTS = ("measurementEquipmentFault", "physicalQuantityFault")
_DISCLAIMERS = ("dataError", "forecast", "reversedFlow")
_SHARE_GONE = {"endTime": 1.0, "middleTime": 0.5}
_UNDESCRIBED = (
    "Sites that no site table (--site-table) describes. Their values may be lanes, classes or totals, so each is a "
    "detector of its own, such as site/1"
)


class Meaning(NamedTuple):
    """What one numbered value of a site covers."""

    side: str
    """The direction, which in version 3 may differ within a site."""
    lane: str
    """Empty for the whole carriageway."""
    vehicles: str
    """Empty for all. Otherwise equal for values about the same class."""


class Site(NamedTuple):
    version: str
    period_s: float | None
    flows: dict[int, Meaning]
    speeds: dict[Meaning, int]
    position: tuple[str, str, str]
    """Latitude, longitude and bearing."""

    def sides(self, name: str) -> dict[str, str]:
        """The detector of each direction, which has the site's name if there is only one."""
        sides = sorted({meaning.side for meaning in self.flows.values()})
        return {side: f"{name}/{side}" if sides[1:] else name for side in sides}


SiteTable = Mapping[str, Site]


class _When(NamedTuple):
    time: str
    period_s: float | None = None
    meaning: str = ""


def is_datex(source: Path | bytes, name: str) -> bool:
    return "datex2.eu" in xml_head(source, name)


def is_site_table(path: Path) -> bool:
    return is_datex(path, str(path))


def _within(element: Element) -> dict[str, Element]:
    """The element and all below it, by local name. Of two with one name, the later."""
    return {local(each.tag): each for each in element.iter()}


def _text(elements: Mapping[str, Element], *names: str) -> str:
    return " ".join(
        word for name in names if name in elements for text in elements[name].itertext() for word in text.split()
    )


def _indexed(site: Element) -> Iterator[tuple[int, Element]]:
    return ((int(part.attrib["index"]), part) for part in site if "index" in part.attrib)


def _seconds(text: str) -> float | None:
    if text and not 0 < float(text) <= 86400:
        raise ValueError(f"a period of {quoted(text)} s")
    return float(text) if text else None


# The site table


def read_site_table(source: Path | bytes, name: str = "") -> dict[str, Site]:
    name, sites = name or str(source), {}
    for record in records(source, name, ("measurementSiteRecord", "measurementSite"), _MOST_BYTES):
        try:
            sites[record.get("id", "")] = _site(record)
        except ValueError as error:
            raise InputError(f"{name}: the site {quoted(record.get('id', ''))} cannot be read ({error})") from None
    if not sites:
        raise InputError(f"{name}: describes no measurement site, so it is not a DATEX II site table")
    return sites


def _site(record: Element) -> Site:
    side = _text({local(child.tag): child for child in record}, "measurementSide")
    flows, speeds, period_s = {}, {}, None
    for index, part in _indexed(record):
        fields = _within(part)
        lanes = [_text({"": each}, "") for each in part.iter() if local(each.tag) == "specificLane"]
        meaning = Meaning(
            _text(fields, "measurementSide") or side,
            "" if any("allLanes" in lane for lane in lanes) else ",".join(lanes),
            _text(fields, *_CLASSES).replace("anyVehicle", "").strip(),
        )
        if (kind := _text(fields, "specificMeasurementValueType")) == "trafficFlow":
            flows[index], period_s = meaning, period_s or _seconds(_text(fields, "period"))
        elif kind == "trafficSpeed":
            speeds[meaning] = index
    first = {local(each.tag): each for each in reversed([*record.iter()])}
    position = _text(first, "latitude"), _text(first, "longitude"), _text(first, "bearing")
    return Site(record.get("version", ""), period_s, flows, speeds, position)


def positions_sheet(path: Path) -> Sheet:
    """The sites that count vehicles and say where they are, as a table of sites."""
    table = [["detector", "latitude", "longitude", "bearing"]]
    for name, site in read_site_table(path).items():
        latitude, longitude, bearing = site.position
        for side, detector in site.sides(name).items() if latitude and longitude else ():
            compass = side if re.fullmatch("(?i)(north|south)?(east|west)?bound", side) else ""
            table.append([detector, latitude, longitude, bearing if bearing and detector == name else compass])
    rows = [Row(line, cells) for line, cells in enumerate(table)]
    return Sheet(f"{path}, list of sites", rows.__iter__, decimal_mark=".")


# Measured data


def measured_sheet(source: Path | bytes, name: str, table: SiteTable, options: ReadOptions, max_bytes: int) -> Sheet:
    """A row for each site, in which lanes are summed and no vehicle is counted both in its class and in the total."""
    found: list[tuple[int, str, float | None, str, float, float]] = []
    notes: Counter[str] = Counter()
    for number, record in enumerate(records(source, name, ("siteMeasurements",), max_bytes, options.encoding), 1):
        own = {local(child.tag): child for child in record}
        reference = own.get("measurementSiteReference", record)
        site, described = reference.get("id", ""), table.get(reference.get("id", ""))
        if described and described.version != reference.get("version", described.version):
            notes["Sites that have changed since the site table was published, which is not used for them"] += 1
            described = None
        try:
            usual = _when(own.get("measurementTimeDefault"), _When("", described.period_s if described else None))
            for when, (flows, speeds) in _values(record, usual).items():
                notes[_UNDESCRIBED] += described is None and len(flows) > 1
                start = _start(when, options, name)
                found += [(number, start, when.period_s, *total) for total in _totals(site, described, flows, speeds)]
        except InputError:
            raise
        except (OverflowError, ValueError) as error:
            raise InputError(f"{name}: the site {quoted(site)} has a value that is no number ({error})") from None
    if not found:
        raise InputError(f"{name}: is DATEX II, but holds no measured flows of vehicles")
    period_s = _commonest([row[2] for row in found]) or _commonest([site.period_s for site in table.values()])
    period = [f"{period_s:g}"] if period_s else []
    rows = [Row(0, ["measurementTime", "detector", "vehicleFlowRate", "speed", *["duration_s"] * len(period)])]
    for number, start, own_s, detector, flow, speed in found:
        if own_s in (None, period_s):
            rows.append(Row(number, [start, detector, f"{flow:.4f}", f"{speed:.4f}", *period]))
        else:
            notes[f"Sites that do not report every {period_s:g} s, as most do, left out"] += 1
    said = tuple(f"{what}: {count}." for what, count in notes.items() if count)
    return Sheet(f"{name}, list of sites", rows.__iter__, max_bytes=max_bytes, notes=said)


def _commonest(periods_s: Collection[float | None]) -> float | None:
    return next((period_s for period_s, _ in Counter(filter(None, periods_s)).most_common(1)), None)


def _when(element: Element | None, default: _When) -> _When:
    """Version 2 gives a bare time. Version 3 may say where in the period it lies, or give both ends."""
    if element is None:
        return default
    if not len(element):
        return default._replace(time=(element.text or "").strip() or default.time)
    fields = _within(element)
    start, end = _text(fields, "startOfPeriod"), _text(fields, "endOfPeriod")
    if start and end:
        return _When(
            start, _seconds(str((datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()))
        )
    return _When(
        _text(fields, "timeValue") or default.time, default.period_s, _text(fields, "timeMeaning") or default.meaning
    )


def _start(when: _When, options: ReadOptions, name: str) -> str:
    if options.stamp or when.meaning not in _SHARE_GONE:
        return when.time
    if not (period_s := when.period_s or options.interval_s):
        raise InputError(
            f"{name}: its times are not the starts of their periods, and it does not say how long those are. "
            f"Give the site table (--site-table), or {setting('interval_s', 'the seconds that a value covers')}."
        )
    return (datetime.fromisoformat(when.time) - timedelta(seconds=_SHARE_GONE[when.meaning] * period_s)).isoformat()


def _values(record: Element, usual: _When) -> dict[_When, tuple[dict[int, float], dict[int, float]]]:
    """Flows and speeds by index, for each period. One that is negative, faulty or not measured is NaN."""
    values: dict[_When, tuple[dict[int, float], dict[int, float]]] = defaultdict(lambda: ({}, {}))
    # A feed has a million elements a minute, so only those that this site has at all are looked for.
    tags = {local(tag): tag for tag in {each.tag for each in record.iter()}}
    marks = [(tags[name], name in _FAULTS) for name in (*_FAULTS, *_DISCLAIMERS) if name in tags]
    own_period, own_time = tags.get("measurementOrCalculationPeriod"), tags.get("measurementOrCalculationTime")
    wanted = [(i, tags.get(holder, holder), tags[name]) for i, (holder, name) in enumerate(_QUANTITIES) if name in tags]
    for index, part in _indexed(record) if "basicData" in tags else ():
        unsound = marks and any(
            is_fault or (mark.text or "").strip() in ("true", "1") for tag, is_fault in marks for mark in part.iter(tag)
        )
        for data in part.iter(tags["basicData"]):
            when = _when(data.find(own_time), usual) if own_time else usual
            if own_period and (period_s := _seconds(data.findtext(own_period, "").strip())):
                when = when._replace(period_s=period_s)
            for quantity, holder_tag, tag in wanted:
                holder = data.find(holder_tag)
                if (text := (data if holder is None else holder).findtext(tag)) is not None:
                    value = float(text or "nan")
                    values[when][quantity][index] = value if not unsound and 0 <= value < 1e9 else math.nan
    return values


def _totals(
    name: str, site: Site | None, flows: dict[int, float], speeds: dict[int, float]
) -> Iterator[tuple[str, float, float]]:
    """Each detector of a site, with its flow and its mean speed."""
    if site is None:
        paired = [*speeds.values()] if len(speeds) == len(flows) else [math.nan] * len(flows)
        for (index, flow), speed in zip(flows.items(), paired, strict=True):
            yield f"{name}/{index}" if len(flows) > 1 else name, flow, speed
        return
    for side, detector in site.sides(name).items() if flows else ():
        lanes: dict[str, dict[int, Meaning]] = defaultdict(dict)
        for index, meaning in site.flows.items():
            if meaning.side == side:
                lanes[meaning.lane][index] = meaning
        summed = [
            (flows.get(index, math.nan), speeds.get(site.speeds.get(meaning, -1), math.nan))
            for classes in ([lanes[""]] if "" in lanes else lanes.values())
            for index, meaning in [each for each in classes.items() if not each[1].vehicles][:1] or classes.items()
        ]
        yield detector, *sum_parts(summed)
