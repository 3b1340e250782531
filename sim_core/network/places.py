"""Between the globe, a network's metres, and the links that pass a point."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sim_core.errors import InputError
from sim_core.network.model import Link, Network, Projection

Point = tuple[float, float]


@lru_cache(maxsize=8)
def _transformer(crs: str) -> Any:
    import pyproj  # Slow to import, and most runs never leave the network's own metres.

    try:
        return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"the network's coordinate system {crs[:80]!r} is not known; give an EPSG code") from None


def to_metres(projection: Projection, longitude: Any, latitude: Any) -> Point:
    """It takes numbers or arrays. What the projection cannot hold is infinite."""
    x, y = _transformer(projection.crs).transform(longitude, latitude)
    return projection.scale[0] * x + projection.offset_m[0], projection.scale[1] * y + projection.offset_m[1]


def to_degrees(projection: Projection, x_m: Any, y_m: Any) -> Point:
    """Longitude and latitude. It takes numbers or arrays."""
    x, y = (x_m - projection.offset_m[0]) / projection.scale[0], (y_m - projection.offset_m[1]) / projection.scale[1]
    longitude, latitude = _transformer(projection.crs).transform(x, y, direction="INVERSE")
    return longitude, latitude


def line_of(network: Network, link: Link) -> tuple[Point, ...]:
    if len(link.shape_m) > 1 or link.source not in network.node:
        return link.shape_m
    return tuple((network.node[end].x_m, network.node[end].y_m) for end in (link.source, link.target))


class Passing(NamedTuple):
    """Where one straight piece of a link comes closest to a point."""

    link: str
    distance_m: float
    bearing: float
    """Of travel, in degrees clockwise from the network's y axis."""
    along_m: float
    """How far the point is ahead of the piece's start, in the direction of the piece."""
    length_m: float


class LinkFinder:
    def __init__(self, network: Network) -> None:
        lines = [(link.id, line_of(network, link)) for link in network.links]
        pieces = [(link, a, b) for link, line in lines for a, b in zip(line, line[1:] or line, strict=False)]
        if not pieces:
            raise InputError("the network's links have no shapes, so nothing can be placed by position")
        self._links = [link for link, _, _ in pieces]
        self._starts = np.array([start for _, start, _ in pieces])
        self._spans = np.array([end for _, _, end in pieces]) - self._starts

    def near(self, point: Point, beyond_nearest_m: float) -> list[Passing]:
        """The nearest piece, and those that are not much farther, nearest first."""
        lengths_m = np.maximum(np.hypot(*self._spans.T), 1e-6)
        along_m = ((point - self._starts) * self._spans).sum(axis=1) / lengths_m
        feet = self._starts + (along_m / lengths_m).clip(0, 1)[:, None] * self._spans
        distance_m = np.hypot(*(feet - point).T)
        close = np.flatnonzero(distance_m <= distance_m.min() + beyond_nearest_m)
        return [
            Passing(
                self._links[i],
                float(distance_m[i]),
                math.degrees(math.atan2(*self._spans[i])) % 360,
                float(along_m[i]),
                float(lengths_m[i]),
            )
            for i in close[np.argsort(distance_m[close], kind="stable")]
        ]

    def nearest(self, point: Point) -> Passing:
        return self.near(point, 0.0)[0]
