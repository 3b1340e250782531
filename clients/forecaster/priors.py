"""The priors of a traffic world, from the network's demand and, if there is any, from history."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from clients.forecaster.calendar import DAY_S
from clients.forecaster.history import FLOW, QUANTITIES, SPEED, Floats, History
from clients.forecaster.screening import most_possible, screened
from clients.forecaster.stations import surroundings
from sim_core.filling import fill
from sim_core.flows import balance
from sim_core.network import JAMMED_SHARE, Link, Network
from stm_server.protocol.settings import Below, Prior, Profile

WEEK_S = 7.0 * DAY_S
_PROFILE_STEP_S = 300
_HEADROOM = 1.1
"""A link's capacity over the most that it is known to carry."""

_Fields = dict[str, dict[str, Any]]


class Learned(NamedTuple):
    network: Network
    """With the free speeds and capacities that history has shown."""
    priors: dict[str, Prior]


def learn(
    network: Network, history: History, hidden: Collection[str], span_s: tuple[float, float], opens_s: float | None
) -> Learned:
    """`span_s` is the time to be forecast. A simulated world's roads are empty until `opens_s`."""
    fields: _Fields = defaultdict(dict)
    _declare_sensors(network, hidden, fields)
    period = None
    if history.days:
        history, chronic = screened(history, network)
        for link, reason in chronic.items():
            fields[f"flow:{link}"]["suspect"] = reason
        period, (starts, week) = WEEK_S, _week(history, *span_s)
        for link, speeds in zip(history.links, week[SPEED], strict=True):
            if not np.isnan(speeds).any():
                fields[f"speed:{link}"]["usual"] = _profile(starts, speeds, period)
        known = {link: vph for link, vph in zip(history.links, week[FLOW], strict=True) if not np.isnan(vph).any()}
        flows_vph = balance(network, starts, known)
        network = _calibrated(network, history, flows_vph.max(axis=1))
    elif opens_s is not None:
        starts, flows_vph = fill(network, opens_s, span_s[1])
    else:
        starts = np.unique([0.0, *(time for entry in network.entries for time, _ in entry.flow_vph)])
        flows_vph = balance(network, starts, {})
    for road, flows in zip(network.links, flows_vph.round(2), strict=True):
        if flows.any():
            fields[f"flow:{road.id}"]["usual"] = _profile(starts, flows, period)
        fields[f"jam:{road.id}"]["chance_of"] = Below(variable=f"speed:{road.id}", level=JAMMED_SHARE * road.speed_kmh)
    return Learned(network, {name: Prior(**given) for name, given in fields.items()})


def _declare_sensors(network: Network, hidden: Collection[str], fields: _Fields) -> None:
    names: defaultdict[str, list[str]] = defaultdict(list)
    for detector in network.detectors:
        if detector.link not in hidden:
            names[detector.link].append(detector.id)
    for link, around in surroundings(network, names, names).items():
        for quantity, most in zip(QUANTITIES, most_possible(network.link[link]), strict=True):
            neighbours = [f"{quantity}:{name}" for name in around.comparable]
            sensor = " + ".join(names[link])[:500]
            fields[f"{quantity}:{link}"] |= {"sensor": sensor, "maximum": most, "neighbours": neighbours}


def _week(history: History, start_s: float, end_s: float) -> tuple[Floats, Floats]:
    """The starts of a weekly profile's steps, and [quantity, station, step] as in the first week of the span."""
    times = np.arange(0, WEEK_S, history.interval_s)
    coming = times + np.ceil((start_s // DAY_S * DAY_S - times) / WEEK_S) * WEEK_S
    # A profile repeats every week, and a holiday does not.
    calendar = history.calendar.model_copy(update={"holidays": ()}) if end_s - start_s > WEEK_S else history.calendar
    # It is laid out by the clock of the origin, and the server moves it when daylight saving changes.
    week = history.usual_at(calendar.clock_s(0) + coming, calendar)
    firsts = np.arange(0, len(times), max(int(_PROFILE_STEP_S // history.interval_s), 1))
    return times[firsts], np.add.reduceat(week, firsts).T / np.diff(firsts, append=len(times))


def _profile(starts: Floats, values: Floats, period: float | None) -> Profile:
    values = values.round(2)
    steps = np.diff(values, prepend=np.nan) != 0
    return Profile(starts=starts[steps].tolist(), values=values[steps].tolist(), period=period)


def _calibrated(network: Network, history: History, busiest_vph: Floats) -> Network:
    """A link without a station must at least carry what it usually does."""
    seen = dict(
        zip(history.links, zip(np.moveaxis(history.values, 2, 0), history.free_kmh(), strict=True), strict=True)
    )
    links = []
    for link, usual_vph in zip(network.links, busiest_vph.tolist(), strict=True):
        if link.id in seen and (seen[link.id][0][..., FLOW] > 0).any():
            link = _as_seen(link, *seen[link.id])
        elif _HEADROOM * usual_vph > link.saturation_vph:
            link = link.model_copy(update={"capacity_vph": _HEADROOM * usual_vph})
        links.append(link)
    return network.replace(links=tuple(links))


def _as_seen(link: Link, readings: Floats, free_kmh: float) -> Link:
    most_vph, speeds = np.nanmax(readings[..., FLOW]), readings[..., SPEED][readings[..., SPEED] > 0]
    # Only a road that has jammed has shown its capacity. Otherwise it has at least the one stated.
    has_jammed = speeds.size and np.mean(speeds < JAMMED_SHARE * free_kmh) > 0.01
    capacity_vph = _HEADROOM * float(most_vph if has_jammed else max(most_vph, link.saturation_vph))
    speed_kmh = float(free_kmh) if speeds.size else link.speed_kmh
    return link.model_copy(update={"speed_kmh": speed_kmh, "capacity_vph": capacity_vph})
