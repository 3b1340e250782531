"""Tells which detector and lane each entry is from, and sums the lanes of a detector."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from sim_core.formats.detectors import vocabulary
from sim_core.formats.detectors.layout import Layout
from sim_core.formats.detectors.measurements import Floats, Indexes, sum_columns
from sim_core.formats.read_options import setting
from sim_core.formats.tables import Table, key, quoted

_Key = TypeVar("_Key", bound=Hashable)
_NO_NAME = frozenset({"", "nan", "n/a", "#n/a", "null", "#div/0!", "#ref!", "#value!", "#name?"})


def _numbered(keys: Sequence[_Key]) -> tuple[list[_Key], Indexes]:
    numbers: dict[_Key, int] = {}
    index = np.array([numbers.setdefault(each, len(numbers)) for each in keys], np.intp)
    return list(numbers), index


def read_channels(
    layout: Layout, table: Table, time_s: Floats, path: Path | None
) -> tuple[list[tuple[str, str]], Indexes]:
    """The distinct (detector, lane) pairs, and which of them each entry belongs to."""
    blank = [""] * len(table.lines)
    sites = blank if layout.series[0].detector else _respelled(layout, _sites(layout, table, path), time_s)
    if (column := layout.column("direction")) is not None:
        sites = _with_directions(sites, table.names(column))
    lanes = blank if (column := layout.column("lane")) is None else table.names(column)
    pairs, pair = _numbered(list(zip(sites, lanes, strict=True)))
    channels, channel = _numbered(
        [(series.detector + site, series.lane + lane) for series in layout.series for site, lane in pairs]
    )
    return channels, channel.reshape(len(layout.series), -1)[:, pair].ravel()


def _sites(layout: Layout, table: Table, path: Path | None) -> list[str]:
    if columns := layout.roles.get("detector"):
        for column in columns:
            table.parsed(column, lambda cell: cell.lower() not in _NO_NAME or None, "does not name a detector")
        return ["/".join(parts) for parts in zip(*map(table.names, columns), strict=True)]
    name = layout.options.detector
    if not name:
        advice = f"{setting('detector_column', 'its column')}, or {setting('detector', 'its name')}"
        if path is None:
            raise layout.error(f"names no detector among {layout.listing()}; {advice}.")
        name = re.sub(r"(\.\w+)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
        layout.notes.append(f"No column names the detector, so it is called after the file; or else {advice}.")
    return [name] * len(table.lines)


def _respelled(layout: Layout, sites: list[str], time_s: Floats) -> list[str]:
    """Names like `Nord` and `NORD.` are one detector, unless they report at the same time."""
    names, site = _numbered(sites)
    alike = defaultdict(list)
    for number, name in enumerate(names):
        alike[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(number)
    times: dict[int, set[float]] = {number: set() for group in alike.values() if group[1:] for number in group}
    for row in np.flatnonzero(np.isin(site, list(times))).tolist():
        times[site[row]].add(time_s[row])
    for group in alike.values():
        if group[1:] and sum(len(times[n]) for n in group) == len(set().union(*(times[n] for n in group))):
            usual, *others = sorted(group, key=lambda number: -len(times[number]))
            for other in others:
                layout.notes.append(f"The detector {quoted(names[other])} was read as {quoted(names[usual])}.")
                names[other] = names[usual]
    return [names[number] for number in site.tolist()]


def _with_directions(sites: list[str], directions: list[str]) -> list[str]:
    """The two directions of a road are different links, so a site that counts both is two detectors."""
    seen = defaultdict(set)
    for site, direction in zip(sites, directions, strict=True):
        seen[site].add(direction)
    return [f"{site}/{way}" if len(seen[site]) > 1 else site for site, way in zip(sites, directions, strict=True)]


def sum_lanes(
    layout: Layout, channels: list[tuple[str, str]], count: Floats, speed_kmh: Floats
) -> tuple[tuple[str, ...], Floats, Floats]:
    """A column per detector, in the order of their names."""
    totalled = {channel[0]: channel for channel in channels if vocabulary.ALL_LANES.fullmatch(key(channel[1]))}
    kept = [i for i, channel in enumerate(channels) if totalled.get(channel[0], channel) == channel]
    # A table with columns for eight lanes leaves them empty at a site that has three.
    reports = set(np.flatnonzero(~np.isnan(count).all(axis=0)).tolist())
    alive = {channels[i][0] for i in kept if i in reports}
    if unused := {i for i in kept if i not in reports and channels[i][0] in alive and "lane" not in layout.roles}:
        layout.notes.append(
            f"Lane columns that are always empty at a detector were left out of its sum: {len(unused)}."
        )
        kept = [i for i in kept if i not in unused]
    detectors = {name: i for i, name in enumerate(sorted({channels[i][0] for i in kept}))}
    if len(kept) > len(detectors):
        layout.notes.append("Each detector's lanes or classes were summed; the sum is missing where one of them is.")
    group = np.array([detectors[channels[i][0]] for i in kept])
    return tuple(detectors), *sum_columns(count[:, kept], speed_kmh[:, kept], group)
