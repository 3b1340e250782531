"""The spatial index: the roads in short straight pieces, sorted into cells that know their neighbours.

Roads do not move, so all of it is worked out once. A vehicle's cell is that of the piece that it is on.
"""

import math
from typing import NamedTuple

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Floats
from sim_core.kernels.records import Table, columns
from sim_core.network import Link, Network
from sim_core.network.places import line_of

_PIECE_M = 10.0
"""A piece cuts a right-angled corner by at most 3.5 m."""
_CELLS_PER_RANGE = 3
_SECTORS = 12
"""Of the compass. Two vehicles are oncoming if their sectors are opposite, or one off that."""
_ANY = _SECTORS
"""The sector of a station, which has no direction of travel."""

_LINK = columns(first_piece="i8", pieces="i8", pieces_per_m="f8")
_PIECE = columns(x="f8", y="f8", dx="f8", dy="f8", cell="i4", station_cell="i4")
_CELL = columns(west="f8", south="f8", east="f8", north="f8", first_near="i8", end_near="i8")


class Grid(NamedTuple):
    links: Table
    pieces: Table
    cells: Table
    """Each is the box round its pieces. If oncoming vehicles do not relay, a square has a cell for each sector."""
    near: Table
    """The cells that a radio in each cell may reach, that one included."""


def lay_out(area: Area, range_m: float, *, oncoming: bool) -> Grid:
    lines = [_points(area.network, link) for link in area.links]
    links = np.zeros(len(lines), _LINK)
    links["pieces"] = [len(line) - 1 for line in lines]
    links["first_piece"] = links["pieces"].cumsum() - links["pieces"]
    links["pieces_per_m"] = links["pieces"] / [link.length_m for link in area.links]
    starts, ends = np.concatenate([line[:-1] for line in lines]), np.concatenate([line[1:] for line in lines])
    pieces = np.zeros(len(starts), _PIECE)
    (pieces["x"], pieces["y"]), (pieces["dx"], pieces["dy"]) = starts.T, (ends - starts).T

    # Every piece is filed twice: for the vehicles on it, and for the stations.
    squares = ((starts + ends) / 2 - starts.min(axis=0)) // max(range_m / _CELLS_PER_RANGE, _PIECE_M)
    everywhere = np.full(len(pieces), _ANY)
    sectors = np.rint(np.arctan2(pieces["dy"], pieces["dx"]) / math.tau * _SECTORS) % _SECTORS
    filed = np.column_stack([np.tile(squares, (2, 1)), np.append(everywhere if oncoming else sectors, everywhere)])
    keys, cell_of = np.unique(filed, axis=0, return_inverse=True)
    pieces["cell"], pieces["station_cell"] = cell_of = cell_of.reshape(2, -1)
    low, high = np.full((len(keys), 2), np.inf), np.full((len(keys), 2), -np.inf)
    for cell in cell_of:
        np.minimum.at(low, cell, np.minimum(starts, ends))
        np.maximum.at(high, cell, np.maximum(starts, ends))

    cell, other = _neighbours(low, high, keys[:, 2], range_m)
    cells = np.zeros(len(keys), _CELL)
    (cells["west"], cells["south"]), (cells["east"], cells["north"]) = low.T, high.T
    bounds = np.searchsorted(cell, np.arange(len(cells) + 1))
    cells["first_near"], cells["end_near"] = bounds[:-1], bounds[1:]
    return Grid(links, pieces, cells, other.astype(np.uint32))


def _points(network: Network, link: Link) -> Floats:
    """Evenly spaced along the link as it is drawn."""
    line = np.array(line_of(network, link))
    so_far_m = np.append(0, np.hypot(*np.diff(line, axis=0).T).cumsum())
    at_m = np.linspace(0, so_far_m[-1], max(math.ceil(min(so_far_m[-1], link.length_m) / _PIECE_M), 1) + 1)
    return np.column_stack([np.interp(at_m, so_far_m, axis) for axis in line.T])


def _neighbours(low: Floats, high: Floats, sectors: Floats, range_m: float) -> tuple[Table, Table]:
    """The pairs of boxes that are within range of each other and not oncoming, both ways round and in order."""
    from scipy.spatial import KDTree  # Slow to import, and most runs have no radio.

    widest_m = np.hypot(*(high - low).T).max()
    a, b = KDTree((low + high) / 2).query_pairs(range_m + widest_m, output_type="ndarray").T
    gap_m = np.hypot(*np.maximum(np.maximum(low[a] - high[b], low[b] - high[a]), 0).T)
    opposed = abs(abs(sectors[a] - sectors[b]) - _SECTORS / 2) <= 1
    keep = (gap_m <= range_m) & ~(opposed & (sectors[a] != _ANY) & (sectors[b] != _ANY))
    own = np.arange(len(low))
    cell, other = np.concatenate([a[keep], b[keep], own]), np.concatenate([b[keep], a[keep], own])
    order = np.lexsort((other, cell))
    return cell[order], other[order]
