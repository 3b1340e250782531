"""Turns coordinates into metres, and checks the stated lengths against them."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from sim_core.errors import InputError
from sim_core.formats.gmns.dataset import LENGTH_NAMES, METRES_PER, Dataset, unit_named
from sim_core.network import Projection

Point = tuple[float, float]
Line = Sequence[Point]

_EARTH_RADIUS_M = 6_371_009.0
_MERCATOR_RADIUS_M = 6_378_137.0
_GEOGRAPHIC = re.compile(
    r"(epsg\W*)?4[0-9]{3}(\.0)?|wgs\W?(19)?84|.*crs84|.*\+proj=longlat.*|geogc(r)?s\[.*", re.IGNORECASE
)
_MERCATOR = re.compile(r"(epsg\W*)?(3857|900913)", re.IGNORECASE)
_NUMBER = r"[-+]?\d{1,10}(?:\.\d*)?(?:[eE][-+]?\d)?"
_WKT_POINT = re.compile(rf"[(,]\s*({_NUMBER})\s+({_NUMBER})(?=[\s,)])")
_JSON_POINT = re.compile(rf"\[\s*({_NUMBER})\s*,\s*({_NUMBER})(?=[\s,\]])")
_AGREEMENT = (0.75, 1.35)
"""Stated over drawn length. Bends and junctions stay within this; the closest units, mi and km, do not."""
_PLURALS = {"m": "metres", "km": "kilometres", "ft": "feet", "mi": "miles"}
_FIX = "set network.length_unit (--length-unit) to"


class Frame(NamedTuple):
    """A flat map of one city: metres east and north of `zero`."""

    unit: str
    x_scale_m: float
    y_scale_m: float
    zero: Point = (0.0, 0.0)

    def project(self, point: Point) -> Point:
        return (point[0] - self.zero[0]) * self.x_scale_m, (point[1] - self.zero[1]) * self.y_scale_m

    def projection(self, stated_crs: str) -> Projection | None:
        """Where on the globe the map lies, if that is known."""
        code = re.fullmatch(r"(?:epsg\W*)?(\d+)(?:\.0)?", stated_crs, re.IGNORECASE)
        crs = "EPSG:4326" if self.unit == "degrees" else f"EPSG:{code[1]}" if code else stated_crs
        return (
            Projection(crs=crs, offset_m=self.project((0, 0)), scale=(self.x_scale_m, self.y_scale_m)) if crs else None
        )

    def length_m(self, line: Line) -> float:
        return _length([self.project(point) for point in line])


def parse_line(text: str, source: Point, target: Point, backwards: bool) -> Line:
    """A WKT or GeoJSON line, running from `source` to `target`. Empty if it is neither, or lies elsewhere."""
    points = [(float(x), float(y)) for x, y in _WKT_POINT.findall(text) or _JSON_POINT.findall(text)]
    line = points[:1] + [after for before, after in pairwise(points) if after != before]
    if len(line) < 2:
        return ()
    if backwards:
        line.reverse()

    def gap(way: Line) -> float:
        return math.dist(way[0], source) + math.dist(way[-1], target)

    # dir_flag is often wrong or absent, so it only breaks a tie.
    line = min(line, line[::-1], key=gap)
    return line if gap(line) <= _length(line) + math.dist(source, target) else ()


def settle_units(
    dataset: Dataset, lines: Sequence[Line], lengths: Sequence[float], length_unit: str | None
) -> tuple[Frame, str | None]:
    """How to project the coordinates, and the unit of the stated lengths; None to measure them instead."""
    frames = _frames(dataset, lines)
    stated = [(length, line) for length, line in zip(lengths, lines, strict=True) if length > 0]
    given = _given_unit(length_unit)
    unit = given or dataset.long_unit
    if length_unit == "coordinates" or not stated:
        return _noted(dataset, frames[0]), None
    drawn = [(length, line) for length, line in stated if frames[0].length_m(line) > 1e-6]
    if not drawn:
        if unit is None:
            raise InputError(f"{dataset.folder}: nothing shows the unit of the lengths; {_FIX} m, km, ft or mi.")
        return frames[0], unit
    ratio = {frame: median(length / frame.length_m(line) for length, line in drawn) for frame in frames}
    fits = [
        (frame, name)
        for frame in frames
        for name, metres in METRES_PER.items()
        if _AGREEMENT[0] < ratio[frame] * metres < _AGREEMENT[1]
    ]
    if agreed := [frame for frame, name in fits if name == unit]:
        if dataset.long_unit not in (None, unit):
            dataset.notes.append(f"Lengths were read in {unit}, though config.csv says {dataset.long_unit}.")
        return _noted(dataset, agreed[0]), unit
    if unit is None and fits and fits[0][0].unit == "degrees":
        dataset.notes.append(
            f"No unit is stated for lengths. They were read in {fits[0][1]}, which fits the coordinates."
        )
        return _noted(dataset, fits[0][0]), fits[0][1]
    if given and not (fits and fits[0][0].unit == "degrees"):
        # Plane coordinates may be a mere sketch, so the user's word outranks them.
        dataset.notes.append(f"The coordinates contradict lengths in {given}, and were scaled to fit them.")
        frame, scale = frames[0], ratio[frames[0]] * METRES_PER[given]
        return frame._replace(x_scale_m=frame.x_scale_m * scale, y_scale_m=frame.y_scale_m * scale), given
    raise _contradiction(
        dataset,
        unit,
        fits[0][1] if fits else None,
        drawn[0][0],
        (fits[0][0] if fits else frames[0]).length_m(drawn[0][1]),
    )


def _given_unit(length_unit: str | None) -> str | None:
    if length_unit in (None, "coordinates"):
        return None
    if unit := unit_named(length_unit or "", LENGTH_NAMES):
        return unit
    raise InputError(f"{length_unit!r} is not a unit of length; {_FIX} m, km, ft, mi or coordinates.")


def _contradiction(dataset: Dataset, unit: str | None, fit: str | None, length: float, drawn_m: float) -> InputError:
    cause = f"lengths in {unit} contradict the coordinates" if unit else "no unit is stated for lengths"
    example = f"a link of length {length:g} is drawn {drawn_m:.4g} m long"
    fix = (
        f"They fit {_PLURALS[fit]}: {_FIX} {fit}, or correct long_length in config.csv."
        if fit
        else f"No unit fits: {_FIX} m, km, ft or mi to trust the lengths, or to coordinates to measure them."
    )
    return InputError(f"{dataset.folder / 'link.csv'}: {cause}; {example}. {fix}")


def _frames(dataset: Dataset, lines: Sequence[Line]) -> list[Frame]:
    """What the coordinates may be, the likeliest first."""
    xs, ys = zip(*(point for line in lines for point in line), strict=True)
    middle = (min(xs) + max(xs)) / 2, (min(ys) + max(ys)) / 2
    on_globe = max(map(abs, xs)) <= 180 and max(map(abs, ys)) <= 90
    degree_m = math.radians(_EARTH_RADIUS_M)
    degrees = Frame("degrees", degree_m * math.cos(math.radians(middle[1])), degree_m, middle)
    if _GEOGRAPHIC.fullmatch(dataset.crs):
        if not on_globe:
            raise InputError(
                f"{dataset.folder}: the crs {dataset.crs[:40]!r} means longitude and latitude, but the "
                "coordinates are out of their range. Correct node.csv, where x_coord is the longitude, "
                "or the crs in config.csv."
            )
        return [degrees]
    if _MERCATOR.fullmatch(dataset.crs):
        scale = 1 / math.cosh(min(abs(middle[1]) / _MERCATOR_RADIUS_M, math.pi))
        return [Frame("Web Mercator metres", scale, scale, middle)]
    units = {"m": ["m"], "ft": ["ft", "m"]}.get(dataset.short_unit or "", ["m", "ft"])
    if dataset.crs:
        units = list(dict.fromkeys([*units, "ft"]))
    planes = [Frame(_PLURALS[unit], METRES_PER[unit], METRES_PER[unit]) for unit in units]
    # Half a degree is about 50 km, and half a metre is no road, so the two are not confused.
    return [degrees, *planes] if on_globe and median(map(_length, lines)) < 0.5 else planes


def _noted(dataset: Dataset, frame: Frame) -> Frame:
    if not (_GEOGRAPHIC.fullmatch(dataset.crs) or _MERCATOR.fullmatch(dataset.crs)):
        dataset.notes.append(f"The coordinates were taken to be in {frame.unit}.")
    return frame


def _length(line: Line) -> float:
    return sum(math.dist(*leg) for leg in pairwise(line))
