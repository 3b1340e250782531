"""Lays out detector files that are XML as tables."""

import re

from sim_core.errors import InputError
from sim_core.formats.sheets import Row, Sheet
from sim_core.formats.text import scan_xml

_COLUMNS = ["begin", "end", "id", "nVehContrib", "speed"]
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


def sumo_sheet(document: str | bytes, name: str, max_bytes: int) -> Sheet:
    """SUMO's output for loops or edges, or its counts of turns. A line of the table is an <interval>, from 1."""
    rows = [Row(0, _COLUMNS)]
    span: list[str] = []
    intervals = 0

    def add(place: str, count: str, attributes: dict[str, str]) -> None:
        rows.append(Row(intervals, [*span, place.strip(), count.strip(), attributes.get("speed", "").strip()]))

    def collect(tag: str, attributes: dict[str, str]) -> None:
        nonlocal intervals
        if tag == "interval":
            intervals += 1
            if absent := [wanted for wanted in ("begin", "end") if wanted not in attributes]:
                raise InputError(f"{name}: <interval> {intervals} has no {absent[0]}, so it is not SUMO's output")
            span[:] = _seconds(attributes["begin"]), _seconds(attributes["end"])
            if "nVehContrib" in attributes:
                add(attributes.get("id", ""), attributes["nVehContrib"], attributes)
        elif tag == "edge" and span:
            add(attributes.get("id", ""), attributes.get("count") or _driven(attributes), attributes)
        elif tag == "edgeRelation" and span:
            add(f"{attributes.get('from', '')}/{attributes.get('to', '')}", attributes.get("count", ""), attributes)

    scan_xml(document, name, collect)
    if len(rows) == 1:
        raise InputError(f"{name}: is XML, but has no <interval> with the counts of SUMO's loops, edges or turns")
    return Sheet(f"{name}, list of <interval> elements", rows.__iter__, max_bytes=max_bytes)


def _driven(edge: dict[str, str]) -> str:
    """The vehicles that entered an edge, and those that departed on it."""
    entered, departed = edge.get("entered", ""), edge.get("departed", "0")
    return str(int(entered) + int(departed)) if re.fullmatch(r"\d{1,9} \d{1,9}", f"{entered} {departed}") else entered


def _seconds(time: str) -> str:
    """SUMO may write a time as hours:minutes:seconds, and from its second day with the days in front."""
    if not re.fullmatch(r"(\d{1,6}:){2,3}\d\d?(\.\d+)?", time := time.strip()):
        return time
    return f"{sum(float(part) * s for part, s in zip(time.split(':')[::-1], _CLOCK_UNITS_S, strict=False)):.2f}"
