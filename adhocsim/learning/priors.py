"""The priors of a traffic world, from the network's demand and, if there is any, from history."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from adhocsim.learning.history import DAY_S, History
from adhocsim.learning.stations import surroundings
from adhocsim.learning.trends import learn_trends, quirks
from sim_core.engines.base import Floats
from sim_core.flows import Flows
from sim_core.formats.detectors import Measurements
from sim_core.network import JAMMED_SHARE, Link, Network
from stm_server.protocol.settings import Prior, Profile

_PROFILE_STEP_S = 300
_MOST_PER_LANE_VPH = 7200.0
"""Three times what a lane carries, so that a network with too few lanes does not discredit its detectors."""
_MOST_KMH = 250.0


class Learned(NamedTuple):
    network: Network
    priors: dict[str, Prior]
    guides: dict[str, float]
    notes: list[str]


class _Week(NamedTuple):
    """Usual values as [station, step], from the world's time 0."""

    starts: Floats
    flow_vph: Floats
    speed_kmh: Floats


def learn(
    network: Network,
    history: Measurements | None,
    hidden: Collection[str],
    *,
    origin: datetime | None,
    start_s: float,
    horizon_s: float,
) -> Learned:
    fields: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    notes: list[str] = []
    _declare_sensors(network, hidden, fields)
    if history and (past := _before(history, origin, start_s)).start_s.size != history.start_s.size:
        notes.append("History from the start of the run on was left out, since a forecast may not see the future.")
        history = past if past.start_s.size else None
    guides: dict[str, float] = {}
    if history:
        network, guides = _from_history(network, History.of(history), hidden, origin, horizon_s, fields)
    else:
        starts = np.unique([0.0, *(time for entry in network.entries for time, _ in entry.flow_vph)])
        _spread_flows(network, starts, None, {}, fields)
    return Learned(network, {name: Prior(**given) for name, given in fields.items()}, guides, notes)


def _before(history: Measurements, origin: datetime | None, start_s: float) -> Measurements:
    if not (history.origin and origin):
        return history
    lead_s = (origin.replace(tzinfo=None) - history.origin.replace(tzinfo=None)).total_seconds()
    past = history.start_s + history.interval_s <= lead_s + start_s
    return replace(history, start_s=history.start_s[past], count=history.count[past], speed_kmh=history.speed_kmh[past])


def _declare_sensors(network: Network, hidden: Collection[str], fields: dict[str, dict[str, Any]]) -> None:
    names: defaultdict[str, list[str]] = defaultdict(list)
    for detector in network.detectors:
        if detector.link not in hidden:
            names[detector.link].append(detector.id)
    for link, around in surroundings(network, names, names).items():
        sensor = " + ".join(names[link])[:500]
        fields[f"speed:{link}"] |= {"sensor": sensor, "maximum": _MOST_KMH}
        fields[f"flow:{link}"] |= {
            "sensor": sensor,
            "maximum": _MOST_PER_LANE_VPH * network.link[link].lanes,
            "neighbours": [f"flow:{name}" for name in around.comparable],
        }


def _from_history(
    network: Network,
    history: History,
    hidden: Collection[str],
    origin: datetime | None,
    horizon_s: float,
    fields: dict[str, dict[str, Any]],
) -> tuple[Network, dict[str, float]]:
    for link, reason in history.discard_undercounts(surroundings(network, history.links, history.links)).items():
        fields[f"flow:{link}"]["suspect"] = reason
    week = _week(history, origin.weekday() if origin else 0)
    _spread_flows(network, week.starts, 7.0 * DAY_S, dict(zip(history.links, week.flow_vph, strict=True)), fields)
    for link, speeds in zip(history.links, week.speed_kmh, strict=True):
        if not np.isnan(speeds).any():
            fields[f"speed:{link}"]["usual"] = _profile(week.starts, speeds, 7.0 * DAY_S)

    links = {
        name: _calibrate(network.link[name], history.flow_vph[..., i], history.speed_kmh[..., i])
        for i, name in enumerate(history.links)
    }
    has_speeds = ~np.isnan(week.speed_kmh[:, 0])
    free_kmh = np.where(has_speeds, [link.speed_kmh for link in links.values()], np.nan)
    live = [link for link in history.links if link not in hidden]
    around = surroundings(network, live, live)
    for quantity in ("flow", "speed"):
        for link, trend in learn_trends(history, quantity, around, free_kmh, horizon_s).items():
            fields[f"{quantity}:{link}"]["trend"] = trend
    guides = quirks(history, {link: around[link] for link in live if "trend" in fields[f"flow:{link}"]})
    return network.replace(links=tuple(links.get(link.id, link) for link in network.links)), guides


def _week(history: History, first_weekday: int) -> _Week:
    per_day = history.flow_vph.shape[1]
    firsts = np.arange(0, per_day, max(int(_PROFILE_STEP_S // history.interval_s), 1))
    sizes = np.diff(firsts, append=per_day)[:, None]
    flow, speed = (
        np.concatenate(
            [np.add.reduceat(history.usual(days, (first_weekday + d) % 7), firsts) / sizes for d in range(7)]
        )
        for days in (history.flow_vph, history.speed_kmh)
    )
    return _Week(np.add.outer(np.arange(7) * DAY_S, firsts * history.interval_s).ravel(), flow.T, speed.T)


def _spread_flows(
    network: Network, starts: Floats, period: float | None, known: dict[str, Floats], fields: dict[str, dict[str, Any]]
) -> None:
    """Give a usual flow to every link that demand, or a station with history, sends traffic to."""
    index = {link.id: i for i, link in enumerate(network.links)}
    added, pinned = np.zeros((len(index), len(starts))), np.full((len(index), len(starts)), np.nan)
    for entry in network.entries:
        added[index[entry.link]] = [entry.rate_vph(time) for time in starts.tolist()]
    for link, flows in known.items():
        pinned[index[link]] = flows
    for link, flows in zip(index, Flows(network.links, network.turns).steady(added, pinned), strict=True):
        if flows.any():
            fields[f"flow:{link}"]["usual"] = _profile(starts, flows, period)


def _profile(starts: Floats, values: Floats, period: float | None) -> Profile:
    values = values.round(2)
    steps = np.diff(values, prepend=np.nan) != 0
    return Profile(starts=starts[steps].tolist(), values=values[steps].tolist(), period=period)


def _calibrate(link: Link, flow_vph: Floats, speed_kmh: Floats) -> Link:
    """A link's free speed and capacity, as its station has seen them."""
    speeds, flows = speed_kmh[speed_kmh > 0], flow_vph[flow_vph > 0]
    if not flows.size:
        return link
    free_kmh, capacity_vph = link.speed_kmh, max(link.saturation_vph, flows.max())
    if speeds.size:
        free_kmh = np.median(speeds[speeds >= 0.85 * np.percentile(speeds, 85)])
        # Only a road that has jammed has shown its capacity. Otherwise it has at least the one stated.
        if np.mean(speeds < JAMMED_SHARE * free_kmh) > 0.01:
            capacity_vph = flows.max()
    return link.model_copy(update={"speed_kmh": float(free_kmh), "capacity_vph": 1.1 * float(capacity_vph)})
