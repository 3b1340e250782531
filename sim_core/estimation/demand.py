"""Entries, trip ends and turn shares: fitted to counts, or guessed without them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

from sim_core.errors import InputError
from sim_core.estimation.counts import QUARTER_S, QUARTERS, Counts, levels
from sim_core.estimation.fitting import TRUST, fit, geh
from sim_core.estimation.roads import Floats, Indexes, Place, Roads
from sim_core.estimation.trips import Trips, plausible_trips
from sim_core.network import Entry, Network
from sim_core.network.controls import Split

GOOD_GEH = 5.0
_LEAST_VPH = 0.01
_GUESSED_LOAD = 1 / 3
"""Of its capacity, on the link that a guess loads most. The rest allows for junctions that block each other."""
_GAP_S = 6.5
_FOLLOW_UP_S = 3.5
"""The gap that a driver needs to enter a main road, and that each further driver needs."""


@dataclass(frozen=True)
class Estimate:
    roads: Roads
    places: tuple[Place, ...]
    hours: Indexes
    """Those of the day in which anything was counted."""
    count_vph: Floats
    """[hour, counted place], NaN where not counted."""
    flow_vph: Floats
    """[hour, link or turn]"""
    entering_vph: Floats
    """[hour, link]"""
    shape: Floats
    """The flow in each quarter of an hour relative to its hour's, NaN where not counted."""
    trips: Trips
    """With their flows in a mean hour."""

    @property
    def counted(self) -> list[int]:
        return [self.roads.index[place] for place in self.places]

    @property
    def model_vph(self) -> Floats:
        return self.flow_vph[:, self.counted]

    @property
    def geh(self) -> Floats:
        return geh(self.model_vph, self.count_vph)

    @property
    def good_share(self) -> float:
        return float((self.geh < GOOD_GEH).sum() / np.isfinite(self.count_vph).sum())

    def network(self, begin_s: float, start_s: float, end_s: float) -> Network:
        """The network with its demand from `start_s` to `end_s`, where time 0 is the time of day `begin_s`.

        Every day is the same. A time that nobody counted is like the nearest that was.
        """
        counted = np.flatnonzero(~np.isnan(self.shape))
        steps: list[tuple[float, int, float]] = []
        for quarter in range(math.floor((begin_s + start_s) / QUARTER_S), math.ceil((begin_s + end_s) / QUARTER_S)):
            like = counted[np.minimum((counted - quarter) % QUARTERS, (quarter - counted) % QUARTERS).argmin()]
            # Over several days, quarters of an hour would only make the network large.
            factor = self.shape[like] if end_s - start_s <= 2 * QUARTERS * QUARTER_S else 1.0
            steps.append((quarter * QUARTER_S - begin_s, int(np.searchsorted(self.hours, like // 4)), factor))
        times_s, rows, factors = (np.array(column) for column in zip(*steps, strict=True))
        mean_vph = self.flow_vph[rows].mean(axis=0)
        network = _with_demand(self.roads, mean_vph, times_s, self.entering_vph[rows] * factors[:, None])
        firsts = [next(group) for _, group in groupby(steps, itemgetter(1))]
        starts_s: list[float | None] = [None, *(time_s for time_s, _, _ in firsts[1:])]
        splits = [
            split
            for (_, row, _), start, end in zip(firsts, starts_s, [*starts_s[1:], None], strict=True)
            for split in self._splits(row, _shares(self.roads, mean_vph), start, end)
        ]
        return network.replace(controls=(*splits, *network.controls))

    def _splits(self, row: int, usual: Floats, start_s: float | None, end_s: float | None) -> Iterator[Split]:
        """Where an hour's own shares send a number of vehicles elsewhere that a count would notice."""
        roads, flow_vph = self.roads, self.flow_vph[row]
        shares = _shares(roads, flow_vph)
        moved_vph = np.nan_to_num(np.abs(shares - usual)) * flow_vph[roads.sources]
        for source in np.unique(roads.sources[moved_vph > 1 + np.sqrt(flow_vph[roads.size :]) / 2]).tolist():
            link = roads.network.links[source].id
            turns = roads.network.turns_from[link]
            split = {turn.target: float(shares[roads.index[link, turn.target] - roads.size]) for turn in turns}
            yield Split(link=link, start=start_s, end=end_s, shares=split)


def estimate(network: Network, counts: Counts) -> Estimate:
    """Fit the mean hour to the map's own guess, and then each hour to the mean hour."""
    roads = Roads(network)
    if not counts.places:
        raise InputError("no demand can be estimated, because every count is missing")
    counted = [roads.index[place] for place in counts.places]
    hourly_vph, shape = counts.by_hour()
    hours = np.flatnonzero(~np.isnan(hourly_vph).all(axis=1))
    trips = plausible_trips(roads, counted)
    passes = trips.passes[counted]
    count_vph, missed = hourly_vph[hours], np.isnan(hourly_vph[hours])
    mean_vph = fit(passes, trips.usual_vph, count_vph.mean(axis=0)) if not missed.any(axis=0).all() else trips.usual_vph
    # A place that missed an hour is taken to have risen and fallen with the others, but is hardly trusted.
    filled_vph = np.where(missed, np.outer(*levels(count_vph)), count_vph)
    flows = [fit(passes, mean_vph, *hour) for hour in zip(filled_vph, np.where(missed, 1.0, TRUST), strict=True)]
    trips = trips._replace(usual_vph=np.mean(flows, axis=0))
    flow_vph = np.array([trips.passes @ each for each in flows])
    entering_vph = np.array([np.bincount(trips.origins, each, roads.size) for each in flows], float)
    return Estimate(roads, counts.places, hours, count_vph, flow_vph, entering_vph, shape, trips)


def guess(network: Network, total_vph: float | None = None) -> Network:
    """A demand from the classes of the roads alone. Unless its total is given, it is light enough to flow."""
    roads = Roads(network)
    trips = plausible_trips(roads)
    flow_vph = trips.passes @ trips.usual_vph
    scale = 1.0 if total_vph is None else total_vph / trips.usual_vph.sum()
    while total_vph is None and _highest_load(roads, flow_vph * scale) > _GUESSED_LOAD:
        scale *= 0.8
    entering_vph = np.bincount(trips.origins, trips.usual_vph * scale, roads.size)
    return _with_demand(roads, flow_vph, np.zeros(1), np.array([entering_vph], float))


def _highest_load(roads: Roads, flow_vph: Floats) -> float:
    """Flow over capacity, on the link where that is highest. Its turns take turns, as if they shared their lanes."""
    network = roads.network
    load = dict.fromkeys(network.link, 0.0)
    for turn, turn_vph in zip(network.turns, flow_vph[roads.size :].tolist(), strict=True):
        link = network.link[turn.source]
        lane_vph = link.saturation_vph / link.lanes
        main_vph = sum(flow_vph[roads.index[other]] for other in turn.yields_to if other in roads.index)
        gaps_vph = 3600 / _FOLLOW_UP_S * math.exp(-main_vph / 3600 * (_GAP_S - _FOLLOW_UP_S / 2))
        signal = network.node[link.target].signal
        if signal and turn.lights:
            rates_vph = [
                {"G": lane_vph, "g": gaps_vph if main_vph else lane_vph}.get(light, 0) for light in turn.lights
            ]
            lane_vph = float(np.average(rates_vph, weights=signal.phases_s)) or lane_vph
        elif main_vph or turn.rule in ("stop", "all_way_stop"):
            lane_vph = gaps_vph
        load[link.id] += turn_vph / (len(turn.lanes) or link.lanes) / max(lane_vph, 1)
    return max(*load.values(), *(flow_vph[i] / link.saturation_vph for i, link in enumerate(network.links)))


def _shares(roads: Roads, flow_vph: Floats) -> Floats:
    """Of each turn; NaN where nothing drives. They are rounded down, so that none sum to more than one."""
    with np.errstate(invalid="ignore"):
        shares: Floats = np.floor(flow_vph[roads.size :] / flow_vph[roads.sources] * 1e6 + 1e-3) / 1e6
    return shares.clip(0, 1)


def _with_demand(roads: Roads, flow_vph: Floats, times_s: Floats, entering_vph: Floats) -> Network:
    network = roads.network
    turns = [
        turn if math.isnan(share) else turn.model_copy(update={"share": share})
        for turn, share in zip(network.turns, _shares(roads, flow_vph).tolist(), strict=True)
    ]
    entries = []
    for link, rates_vph in zip(network.links, entering_vph.T.round(2), strict=True):
        if rates_vph.max() >= _LEAST_VPH:
            changes = np.diff(rates_vph, prepend=np.nan) != 0
            steps = zip(times_s[changes].tolist(), rates_vph[changes].tolist(), strict=True)
            entries.append(Entry(link=link.id, flow_vph=tuple(steps)))
    controls = tuple(control for control in network.controls if not isinstance(control, Split))
    notes = current_notes(network.notes)
    return network.replace(turns=turns, entries=entries, routes=(), departures=(), controls=controls, notes=notes)


def current_notes(notes: Iterable[str]) -> list[str]:
    """Without those about the demand that an estimate replaces."""
    outdated = (
        "There is no demand",
        "The demand ends",
        "Time 0 is",
        "Links that no route",
        "Links without turn shares",
    )
    return [note for note in notes if not note.startswith(outdated)]
