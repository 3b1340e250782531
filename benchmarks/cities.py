"""Whether the simulators earn their place: SUMO is a city's real world, and loops stand on a fifth of its links."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from adhocsim.running.records import ForecastRow, Record
from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import build_scenario
from adhocsim.scenario.networks import read_network
from adhocsim.scenario.plan import Plan, make_plan
from adhocsim.scenario.schema import Scenario
from clients.feeds.realities import Simulation
from sim_core.engines.base import Tally
from sim_core.flows import balance

EVENT_S, LEAD_S = 900, 900
EVENTS = ("surge", "announced blockage", "unannounced blockage")
_SURGE = 1.5
_CRAWL_KMH = 1.0
"""A standing queue has no travel time, so real and forecast speeds alike count as at least this."""


def city_scenario(config: Path, event: str, seed: int, **overrides: Any) -> Scenario:
    """The seed draws the loops, and the blocked link from the busiest tenth of those that traffic turns into."""
    network, dice = read_network(config), np.random.default_rng(seed)
    links = list(network.link)
    loops = dice.choice(links, len(links) // 5, replace=False).tolist()
    flows_vph = dict(zip(links, balance(network, np.arange(12) * 300.0, {}).mean(axis=1), strict=True))
    inner = sorted({turn.target for turn in network.turns if turn.share}, key=lambda link: (-flows_vph[link], link))
    blockage = {"link": inner[dice.integers(len(links) // 10)], "capacity_vph": 0, "announced": event == EVENTS[1]}
    keys = {
        "seed": seed,
        "network": {"file": config},
        "detectors": {"links": loops},
        "real_world": {"engine": "sumo", "interval": 60},
        "events": [{"time": EVENT_S, **({"factor": _SURGE} if event == "surge" else blockage)}],
        "watch": [f"{quantity}:{link}" for link in links if link not in loops for quantity in ("flow", "speed")],
        "duration": 3600,
        "interval": 300,
        "horizon": LEAD_S,
    }
    return build_scenario(keys, overrides, config.stem, Path())


class _Retold(Plan):
    """SUMO drives each real world once, and all runs are told what it did."""

    def reality(self) -> Simulation:
        simulation = super().reality()
        assert isinstance(simulation, Simulation) and self.scenario.network
        events = tuple(event.model_copy(update={"announced": False}) for event in self.scenario.events)
        tallies = _driven.setdefault((self.scenario.network.file, self.scenario.seed, events), {})
        drive = simulation.advance
        simulation.advance = lambda until_s: tallies.get(until_s) or tallies.setdefault(until_s, drive(until_s))
        return simulation


_driven: dict[object, dict[float, Tally]] = {}


def city_errors(config: Path, event: str, seed: int, **overrides: Any) -> list[list[float]]:
    """Of flow and of travel time, each with the simulators and without."""
    plans = (make_plan(city_scenario(config, event, seed, **overrides, simulators=on)) for on in (True, False))
    records = [asyncio.run(run_plan(_Retold(*(getattr(plan, f.name) for f in fields(plan))))) for plan in plans]
    return [errors_after_event(records, quantity) for quantity in ("flow", "speed")]


def errors_after_event(records: Sequence[Record], quantity: str) -> list[float]:
    """Each run's mean absolute error on the links without a loop: of flow, or for speed of the time to drive one.

    All runs have the same real world, and are scored on every row that has a truth. Where a run gives no forecast it
    stands for no traffic and the free speed, as `GET /travel-time` takes it.
    """
    plan = records[0].plan
    said = [{(row.variable, row.start): row.value for row in _at_lead(record)} for record in records]
    misses = []
    for variable in (name for name in plan.scenario.watch if name.startswith(quantity)):
        link = plan.network.link[variable.partition(":")[2]]
        for start, truth in records[0].truth(variable).items():
            if start + plan.interval - LEAD_S >= EVENT_S and not math.isnan(truth):
                values = np.array([truth, *(rows.get((variable, start), math.nan) for rows in said)])
                values = np.nan_to_num(values, nan=0.0 if quantity == "flow" else link.speed_kmh)
                values = values if quantity == "flow" else 3.6 * link.length_m / np.maximum(values, _CRAWL_KMH)
                misses.append(np.abs(values[1:] - values[0]))
    return [fmean(column) for column in zip(*misses, strict=True)]


def _at_lead(record: Record) -> list[ForecastRow]:
    return [row for row in record.forecasts if row.end - row.issued_at == LEAD_S]
