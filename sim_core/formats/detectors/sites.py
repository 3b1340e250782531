"""Reads where detectors stand: on a link that the table names, or at a position that is matched to one."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sim_core.errors import InputError
from sim_core.formats.detectors.datex import is_site_table, positions_sheet
from sim_core.formats.numerals import MISSING, parse_number
from sim_core.formats.tables import NamedTable, key, quoted
from sim_core.network import Detector, Network
from sim_core.network.matching import Heading, Match, match
from sim_core.network.places import LinkFinder, Point, to_metres

_ALIASES = {
    "detector": "(detector|det|sensor|loop|counter)(id|name)? id (site|station)(id|name)? name",
    "link": "(link|edge)(id)?",
    "latitude": "lat|breite|breitengrad|latitud|latitudine|.*latitude",
    "longitude": "lon|lng|long|lae?nge|lae?ngengrad|longitud|longitudine|.*longitude",
    "x": "xm|xcoord",
    "y": "ym|ycoord",
    "bearing": "(bearing|heading|azimuth)(deg|degrees)? (compass|travel)?(direction|dir)(oftravel)?|(fahrt)?richtung",
    "site": "(site|station)(id|name)?",
}
_COMPASS = ("n", "nne", "ne", "ene", "e", "ese", "se", "sse", "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw")
_WORDS = {
    "n": "north|noord|norte|nord",
    "s": "south|zuid|sued|sud|sur",
    "w": "west|ouest|oeste|ovest",
    "e": "east|oost|este?|ost",
}
_BEARING_ERROR = 15.0
_COMPASS_ERROR = {1: 35.0, 2: 22.0, 3: _BEARING_ERROR}
"""In degrees, by the number of letters. A northbound road may run anywhere from north-west to north-east."""
_ONE_SITE_M = 40.0
"""Detectors on one link that are closer than this are lanes of one site."""


class Site(NamedTuple):
    """One row of the table."""

    detector: str
    match: Match
    point: Point | None = None
    heading: Heading | None = None
    used: bool = True


def read_sites(path: Path, network: Network | None = None) -> tuple[Detector, ...]:
    """Where the detectors stand, from a table of `detector` and `link`. With the network, a position may do instead."""
    return detectors_of(locate_sites(path, network))


def detectors_of(sites: Iterable[Site]) -> tuple[Detector, ...]:
    return tuple(Detector(id=site.detector, link=site.match.link) for site in sites if site.used and site.match.link)


def site_notes(sites: list[Site]) -> list[str]:
    placed, doubtful = [site for site in sites if site.point], [site for site in sites if site.match.doubt]
    matched = sum(site.match.link is not None for site in placed)
    notes = [f"Detectors that were matched to a link by position: {matched} of {len(placed)}."] if placed else []
    if shared := [link for link, n in Counter(d.link for d in detectors_of(placed)).items() if n > 1]:
        notes.append(
            f"Links whose detectors are summed as the lanes of a site: {len(shared)}, such as {quoted(shared[0])}."
        )
    doubtful.sort(key=lambda site: site.match.link is None)
    for site in doubtful[:20]:
        where = f"on link {quoted(site.match.link)}" if site.match.link else "on no link"
        rival = f" ({quoted(site.match.rival)})" if site.match.rival else ""
        notes.append(f"Warning: the detector {quoted(site.detector)} is {where}, but {site.match.doubt}{rival}.")
    if more := [quoted(site.detector) for site in doubtful[20:] if site.match.link]:
        notes.append(f"Warning: these are doubtful too: {', '.join(more)}.")
    return notes


def locate_sites(path: Path, network: Network | None) -> list[Site]:
    sheets = [positions_sheet(path)] if is_site_table(path) else []
    table = NamedTable(path, ("detector",), [*_ALIASES][1:], aliases=_ALIASES, sheets=sheets)
    if not table.lines:
        raise InputError(f"{path}: has a header but no detectors")
    axes = next((pair for pair in (("longitude", "latitude"), ("x", "y")) if table.index.keys() >= set(pair)), None)
    if "link" not in table.index and not (axes and network):
        needs = "detector, link" + " or, in place of link, latitude, longitude and bearing" * bool(network)
        raise InputError(f"{table.sheet.place}: the header lacks the column 'link'. It needs {needs}.")
    names, links = table.unique_ids("detector"), table.ids("link")
    sites = [Site(name, Match(link, 0.0)) for name, link in zip(names, links, strict=True)]
    if rows := [row for row, link in enumerate(links) if not link]:
        if not (axes and network):
            raise table.fault(rows[0], "link", "must hold an id")
        points, north = _positions(table, rows, axes, network)
        for row, point, turned, heading in zip(rows, points, north, _headings(table, rows), strict=True):
            heading = heading and heading._replace(bearing=heading.bearing + turned)
            sites[row] = sites[row]._replace(point=point, heading=heading)
        _match_all(sites, table.ids("site"), network)
    return sites


def _positions(
    table: NamedTable, rows: list[int], axes: tuple[str, str], network: Network
) -> tuple[list[Point], list[float]]:
    """In the network's metres, each with the bearing of true north there."""
    x, y = (table.values(axis)[rows] for axis in axes)
    for axis, values in zip(axes, (x, y), strict=True):
        most = {"longitude": 180, "latitude": 90}.get(axis, 1e9)
        if (wrong := ~(np.abs(values) <= most)).any():
            raise table.fault(rows[wrong.argmax()], axis, f"must be from -{most:g} to {most:g}, unless a link is given")
    north = np.zeros(len(rows))
    if axes[0] == "longitude":
        if network.projection is None:
            raise InputError(
                f"{table.sheet.place}: gives latitude and longitude, but the network does not say where on Earth it "
                "lies. Give x and y in its own metres, or links, or state its coordinate system."
            )
        (x, y), ahead = (np.array(to_metres(network.projection, x, y + step)) for step in (0, 1e-5))
        if (wrong := ~np.isfinite(x + y + ahead.sum(axis=0))).any():
            raise table.fault(rows[wrong.argmax()], "latitude", "is far off the map. Is it the longitude?")
        north = np.degrees(np.arctan2(ahead[0] - x, ahead[1] - y))
    return list(zip(x.tolist(), y.tolist(), strict=True)), north.tolist()


def _headings(table: NamedTable, rows: list[int]) -> list[Heading | None]:
    cells = table.text("bearing")
    headings = [_heading(cells[row]) for row in rows]
    for row, heading in zip(rows, headings, strict=True):
        if heading is None and cells[row].lower() not in MISSING:
            raise table.fault(row, "bearing", "is neither 0 to 360 degrees nor a direction like NE or southbound")
    return headings


def _heading(cell: str) -> Heading | None:
    if (degrees := parse_number(cell.rstrip("° ").replace(",", "."), ".")) is not None:
        return Heading(degrees, _BEARING_ERROR) if abs(degrees) <= 360 else None
    letters = re.sub("(bound|wards?|en|b)$", "", key(cell))
    for letter, words in _WORDS.items():
        letters = re.sub(words, letter.upper(), letters)
    letters = letters.lower()
    return Heading(22.5 * _COMPASS.index(letters), _COMPASS_ERROR[len(letters)]) if letters in _COMPASS else None


def _match_all(sites: list[Site], stations: list[str], network: Network) -> None:
    """The lanes of a site are matched together. A link keeps one site, since its detectors are summed."""
    lanes: dict[object, list[int]] = defaultdict(list)
    for row, site in enumerate(sites):
        if site.point:
            others = (name for name, rows in lanes.items() if stations[row] and stations[rows[0]] == stations[row])
            same = (name for name in others if _same_way(sites[lanes[name][0]], site))
            lanes[next(same, (stations[row], site.point, site.heading))].append(row)
    finder = LinkFinder(network)
    first_on = {site.match.link: row for row, site in enumerate(sites) if not site.point}
    for rows in lanes.values():
        x_m, y_m = np.mean([sites[row].point or (0, 0) for row in rows], axis=0).tolist()
        found = match(network, finder, (x_m, y_m), sites[rows[0]].heading)
        first = first_on.setdefault(found.link, rows[0])
        near = math.dist(sites[first].point or (x_m, y_m), (x_m, y_m)) <= _ONE_SITE_M
        used = found.link is None or first == rows[0] or (near and stations[first] == stations[rows[0]])
        if not used:
            doubt = f"it is left out, because {quoted(sites[first].detector)} counts that link elsewhere"
            found = found._replace(doubt=" and ".join(filter(None, (found.doubt, doubt))))
        for row in rows:
            sites[row] = sites[row]._replace(match=found, used=used)
    summed = Counter(detector.link for detector in detectors_of(sites))
    for row, site in enumerate(sites):
        link = network.link.get(site.match.link or "")
        if site.point and link and not site.match.doubt and summed[link.id] > link.lanes + (link.bay_m > 0):
            doubt = f"the {summed[link.id]} detectors that are summed there are more than its lanes"
            sites[row] = site._replace(match=site.match._replace(doubt=doubt))


def _same_way(site: Site, other: Site) -> bool:
    if site.heading and other.heading:
        return abs(math.remainder(site.heading.bearing - other.heading.bearing, 360)) < 45
    return site.heading == other.heading
