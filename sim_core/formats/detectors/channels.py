"""Tells which detector and lane each entry is from, and sums the lanes of a detector."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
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


def _numbered(keys: Iterable[_Key]) -> tuple[list[_Key], Indexes]:
    numbers: dict[_Key, int] = {}
    index = np.array([numbers.setdefault(each, len(numbers)) for each in keys], np.intp)
    return list(numbers), index


def read_channels(
    layout: Layout, table: Table, time_s: Floats, path: Path | None
) -> tuple[list[tuple[str, str]], Indexes]:
    """The distinct (detector, lane) pairs, and which of them each entry belongs to."""
    blank = [""] * len(table.lines)
    if not layout.series[0].detector:
        sites = _within_sites(layout, table, _respelled(layout, _sites(layout, table, path), time_s), time_s)
    elif (column := layout.column("detector")) is not None and (
        layout.options.detector_column or len(set(table.columns[column])) > 1
    ):
        sites = [f"{site}/" for site in table.names(column)]
    else:
        sites = blank
    if (column := layout.column("direction")) is not None:
        sites = _with_directions(sites, table, column)
    lanes = blank if (column := layout.column("lane")) is None else table.names(column)
    pairs, pair = _numbered(zip(sites, lanes, strict=True))
    channels, channel = _numbered(
        [(site + series.detector, series.lane + lane) for series in layout.series for site, lane in pairs]
    )
    return channels, channel.reshape(len(layout.series), -1)[:, pair].ravel()


def _sites(layout: Layout, table: Table, path: Path | None) -> list[str]:
    if columns := layout.roles.get("detector"):
        for column in columns:
            table.parsed(column, lambda cell: cell.lower() not in _NO_NAME or None, "does not name a detector")
        if len(columns) == 1:
            return table.names(columns[0])
        return ["/".join(parts) for parts in zip(*map(table.names, columns), strict=True)]
    name = layout.options.detector
    if not name:
        advice = f"{setting('detector_column', 'its column')}, or {setting('detector', 'its name')}"
        if path is None:
            raise layout.error(f"names no detector among {layout.listing()}; {advice}.", detector="A")
        name = re.sub(r"(\.\w+)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
        layout.notes.append(f"No column names the detector, so it is called after the file; or else {advice}.")
    return [name] * len(table.lines)


def _respelled(layout: Layout, sites: list[str], time_s: Floats) -> list[str]:
    """Names like `Nord` and `NORD.` are one detector, unless they report at the same time."""
    names, site = _numbered(sites)
    plain = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    if len(set(plain)) == len(names):
        return sites
    alike = defaultdict(list)
    for number, name in enumerate(plain):
        alike[name].append(number)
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


def _within_sites(layout: Layout, table: Table, detectors: list[str], time_s: Floats) -> list[str]:
    """Where sites number their detectors from 1, it takes both to name one."""
    if (column := layout.column("site")) is None or "detector" not in layout.roles:
        return detectors
    sites = table.columns[column]
    if len(set(zip(sites, detectors, strict=True))) == len(set(detectors)):
        return detectors
    moments = list(zip(detectors, time_s.tolist(), strict=False))
    if len(set(zip(sites, moments, strict=True))) == len(set(moments)):
        return detectors  # A site was renamed.
    return [f"{site}/{detector}" for site, detector in zip(table.names(column), detectors, strict=True)]


def _with_directions(sites: list[str], table: Table, column: int) -> list[str]:
    """The two directions of a road are different links, so a site that counts both is two detectors."""
    ways = Counter(site for site, _ in set(zip(sites, table.columns[column], strict=True)))
    if max(ways.values()) == 1:
        return sites
    return [f"{site}/{way}" if ways[site] > 1 else site for site, way in zip(sites, table.names(column), strict=True)]


def sum_lanes(
    layout: Layout, channels: list[tuple[str, str]], count: Floats, speed_kmh: Floats
) -> tuple[tuple[str, ...], Floats, Floats]:
    """A column per detector, in the order of their names."""
    totals = {lane for lane in {lane for _, lane in channels} if vocabulary.ALL_LANES.fullmatch(key(lane))}
    totalled = {channel[0]: channel for channel in channels if channel[1] in totals}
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
