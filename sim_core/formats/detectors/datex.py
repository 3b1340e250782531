"""Reads DATEX II, versions 2 and 3: measured data, and the site table that says what each value is.

Both are streamed, one site at a time. Elements are known by their local names, which the versions nearly share.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from sim_core.errors import InputError
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.tables import quoted
from sim_core.formats.text import is_xml, read_bytes, scan_xml, xml_document

Fields = dict[str, str]
"""The text of the elements within one, by local name."""

_MOST_BYTES = 2**30
_VEHICLE_CLASSES = ("vehicleLength", "grossVehicleWeight", "vehicleHeight", "vehicleWidth", "numberOfAxles", "fuelType")
_FAULTS = ("measurementEquipmentFault", "physicalQuantityFault")


class Meaning(NamedTuple):
    """What one numbered value of a site covers."""

    lane: str
    """Empty for the whole carriageway."""
    vehicles: str
    """Empty for all. Otherwise equal for values about the same class."""


class Described(NamedTuple):
    version: str
    period: str
    flows: dict[str, Meaning]
    speeds: dict[Meaning, str]
    position: tuple[str, str, str]
    """Latitude, longitude and bearing or compass direction."""


def is_datex(document: str | bytes) -> bool:
    start = document[:20_000]
    return "datex2.eu" in (start if isinstance(start, str) else start.decode("latin-1"))


def is_site_table(path: Path) -> bool:
    data = read_bytes(path, str(path), _MOST_BYTES)
    return is_xml(data) and is_datex(xml_document(data[:20_000], str(path), "latin-1"))


def _scan(
    document: str | bytes, name: str, records: Collection[str], take: Callable[[Fields, dict[str, Fields]], None]
) -> None:
    """Pass on each record's own fields, and those of its parts that have an index. Repeats are joined by spaces."""
    own: Fields = {}
    parts: dict[str, Fields] = {}
    fields: Fields | None = None
    tag, depth, part_depth = "", 0, 0

    def start(full_tag: str, attributes: dict[str, str]) -> None:
        nonlocal own, parts, fields, tag, depth, part_depth
        tag, depth = full_tag.rpartition(":")[2], depth + 1
        if tag in records:
            fields = own = dict(attributes)
            parts, part_depth = {}, 0
        elif fields is own and tag == "measurementSiteReference":
            own |= attributes
        elif fields is own and "index" in attributes and tag.startswith(("measure", "physical")):
            fields, part_depth = parts.setdefault(attributes["index"].strip(), {}), depth
        elif fields is not None and tag in _FAULTS:
            fields["dataError"] = "true"

    def text(content: str) -> None:
        if fields is not None and (content := content.strip()):
            fields[tag] = f"{fields[tag]} {content}"[:200] if tag in fields else content

    def end(full_tag: str) -> None:
        nonlocal fields, depth, part_depth
        if depth == part_depth:
            fields, part_depth = own, 0
        elif fields is own and full_tag.rpartition(":")[2] in records:
            take(own, parts)
            fields = None
        depth -= 1

    scan_xml(document, name, start, end, text)


def read_site_table(path: Path) -> dict[str, Described]:
    sites = {}

    def take(own: Fields, parts: dict[str, Fields]) -> None:
        kinds: dict[str, dict[str, Meaning]] = defaultdict(dict)
        for index, part in parts.items():
            kinds[part.get("specificMeasurementValueType", "")][index] = _meaning(part)
        period = next((parts[index].get("period", "") for index in kinds["trafficFlow"]), "")
        latitude, longitude, bearing = (
            own.get(name, "").partition(" ")[0] for name in ("latitude", "longitude", "bearing")
        )
        side = own.get("measurementSide", "")
        position = (
            latitude,
            longitude,
            bearing or side * bool(re.fullmatch("(?i)(north|south)?(east|west)?bound", side)),
        )
        speeds = {meaning: index for index, meaning in kinds["trafficSpeed"].items()}
        sites[own.get("id", "")] = Described(own.get("version", ""), period, kinds["trafficFlow"], speeds, position)

    document = xml_document(read_bytes(path, str(path), _MOST_BYTES), str(path))
    _scan(document, str(path), ("measurementSiteRecord", "measurementSite"), take)
    if not sites:
        raise InputError(f"{path}: describes no measurement site, so it is not a DATEX II site table")
    return sites


def _meaning(part: Fields) -> Meaning:
    lane = part.get("specificLane") or part.get("laneNumber") or part.get("laneUsage", "")
    limits = [part.get(name, "") for name in ("vehicleType", "comparisonOperator", *_VEHICLE_CLASSES)]
    return Meaning("" if lane.startswith("allLanes") else lane, "".join(limits).replace("anyVehicle", ""))


def positions_sheet(path: Path) -> Sheet:
    """The sites that count vehicles and say where they are, as a table of sites."""
    sites = [
        [name, *site.position] for name, site in read_site_table(path).items() if site.flows and all(site.position[:2])
    ]
    rows = [Row(line, cells) for line, cells in enumerate([["detector", "latitude", "longitude", "bearing"], *sites])]
    return Sheet(f"{path}, list of sites", rows.__iter__, decimal_mark=".")


def measured_sheet(document: str | bytes, name: str, table: Mapping[str, Described], max_bytes: int) -> Sheet:
    """A row for each site, in which lanes are summed and no vehicle is counted both in its class and in the total."""
    periods = Counter(site.period for site in table.values() if site.flows and site.period)
    period = periods.most_common(1)[0][0] if periods else ""
    rows = [Row(0, ["measurementTime", "detector", "vehicleFlowRate", "speed", *["duration_s"] * bool(period)])]
    notes: Counter[str] = Counter()
    number = 0

    def take(own: Fields, parts: dict[str, Fields]) -> None:
        nonlocal number
        number += 1
        site, time = own.get("id", ""), own.get("measurementTimeDefault") or own.get("timeValue", "")
        described = table.get(site)
        try:
            flows, speeds = (_values(parts, kind) for kind in ("vehicleFlowRate", "speed"))
        except ValueError as error:
            raise InputError(f"{name}: the site {quoted(site)} has a value that is no number ({error})") from None
        if described and described.version != own.get("version", described.version):
            notes["Sites that have changed since the site table was published, which is not used for them"] += 1
            described = None
        if described and described.period not in ("", period):
            notes[f"Sites that do not report every {period} s, as most do, left out"] += 1
            return
        if described is None and len(flows) > 1:
            notes[_UNDESCRIBED] += 1
        for detector, *values in _totals(site, described, flows, speeds):
            cells = [time, detector, *("" if math.isnan(value) else f"{value:.4f}" for value in values)]
            rows.append(Row(number, cells + [period] * bool(period)))

    _scan(document, name, ("siteMeasurements",), take)
    if len(rows) == 1:
        raise InputError(f"{name}: is DATEX II, but holds no measured flows of vehicles")
    said = tuple(f"{what}: {count}." for what, count in notes.items())
    return Sheet(f"{name}, list of sites", rows.__iter__, max_bytes=max_bytes, notes=said)


_UNDESCRIBED = (
    "Sites that no site table (--site-table) describes. Their values may be lanes, classes or totals, so each is a "
    "detector of its own, such as site/1"
)


def _values(parts: Mapping[str, Fields], kind: str) -> dict[str, float]:
    """By index. One that is negative, or marked as an error, is NaN."""
    values = {}
    for index, part in parts.items():
        if kind in part:
            value = float(part[kind])
            values[index] = value if 0 <= value < 1e9 and part.get("dataError") not in ("true", "1") else math.nan
    return values


def _totals(
    site: str, described: Described | None, flows: dict[str, float], speeds: dict[str, float]
) -> Iterator[tuple[str, float, float]]:
    """Each detector of a site, with its flow and its mean speed."""
    if described is None:
        paired = [*speeds.values()] if len(speeds) == len(flows) else [math.nan] * len(flows)
        for (index, flow), speed in zip(flows.items(), paired, strict=True):
            yield f"{site}/{index}" if len(flows) > 1 else site, flow, speed
        return
    lanes: dict[str, dict[str, Meaning]] = defaultdict(dict)
    for index, meaning in described.flows.items():
        lanes[meaning.lane][index] = meaning
    summed = [
        (flows.get(index, math.nan), speeds.get(described.speeds.get(meaning, ""), math.nan))
        for classes in ([lanes[""]] if "" in lanes else lanes.values())
        for index, meaning in [each for each in classes.items() if not each[1].vehicles][:1] or classes.items()
    ]
    if summed:
        timed = [(flow, speed) for flow, speed in summed if flow > 0 and speed > 0]
        mean = sum(flow * speed for flow, speed in timed) / sum(flow for flow, _ in timed) if timed else math.nan
        yield site, sum(flow for flow, _ in summed), mean
