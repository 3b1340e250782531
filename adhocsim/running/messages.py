"""A scenario whose radio carries test messages from one place to another. No client and no server takes part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adhocsim.running.progress import in_parts
from adhocsim.running.runner import Progress
from adhocsim.running.summaries import ignored_controls
from adhocsim.scenario.networks import build_network
from adhocsim.scenario.plan import whole_network
from adhocsim.scenario.radio import Radio
from adhocsim.scenario.radio_checks import check_radio
from adhocsim.scenario.schema import Scenario
from clients.feeds.events import ScriptedEvent
from clients.feeds.realities import Script
from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.engines.sumo import SumoScenario
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.radio.propagation import Message, Trial, propagate
from sim_core.radio.tracing import Trace
from sim_core.radio.watching import Watch

Case = tuple[str, float]
"""The traffic, heavy or light, and the penetration."""


@dataclass(frozen=True)
class Study:
    summary: dict[str, Any]
    messages: list[Message]
    cases: dict[Case, list[Message]]
    """The scenario's own, and with `compare` the others."""
    trace: Trace


def study(scenario: Scenario, radio: Radio, progress: Progress | None = None) -> Study:
    assert radio.source is not None and radio.destination is not None
    network, end_s = build_network(scenario), scenario.simulated_s
    notes = [*network.notes, *check_radio(radio, network), *ignored_controls(network, [_engine_of(scenario)])]
    area, due_s = Area(network), _due_s(radio, end_s)
    source, destination = (radio.source, radio.destination)[:: 1 if radio.direction == "downstream" else -1]
    trace = Trace(area, radio, source, destination, due_s[0], seed=scenario.seed)
    traffics = dict.fromkeys([radio.traffic, *(("heavy", "light") if scenario.compare else ())])
    shares = radio.tried(scenario.compare)

    cases: dict[Case, list[Message]] = {}
    for traffic, part in zip(traffics, in_parts(progress, len(traffics)), strict=True):
        options = [radio.model_copy(update={"penetration": share}) for share in shares]
        trials = [Trial(area, each, source, destination, due_s, seed=scenario.seed) for each in options]
        cases |= {(traffic, share): trial.messages for share, trial in zip(shares, trials, strict=True)}
        factor = radio.light_factor if traffic == "light" else 1.0
        _drive(scenario, network, factor, [*trials, trace] if traffic == radio.traffic else trials, end_s, part)
        if not cases[radio.traffic, radio.penetration]:
            raise InputError(f"radio: no vehicle entered link {source!r} after {due_s[0]} s, so no message was sent")

    messages = cases[radio.traffic, radio.penetration]
    if unsent := radio.messages - len(messages):
        notes.append(f"{unsent} messages were not sent, since no vehicle entered link {source!r} once they were due.")
    own = delays(messages)
    summary = {
        "title": scenario.title,
        "seed": scenario.seed,
        "engine": _engine_of(scenario),
        "start": 0,
        "end": end_s,
        "radio": radio.model_dump(mode="json"),
        "messages": own,
        "compared": [
            {"traffic": traffic, "penetration": share, **delays(sent)} for (traffic, share), sent in cases.items()
        ],
        "verdict": verdict(own),
        "notes": notes,
    }
    return Study(summary, messages, cases, trace)


def delays(messages: Sequence[Message]) -> dict[str, Any]:
    """A message that never arrived counts as slower than all others, so a quantile that falls among those is None."""
    arrived = [message for message in messages if message.received is not None]
    delays_s = [np.inf if message.received is None else message.received - message.sent for message in messages]
    quantiles = np.quantile(delays_s or [np.inf], [0.5, 0.9, 1], method="inverted_cdf").tolist()
    return {
        "sent": len(messages),
        "received": len(arrived),
        **{
            name: round(delay_s, 6) if delay_s < np.inf else None
            for name, delay_s in zip(("median_s", "p90_s", "longest_s"), quantiles, strict=True)
        },
        "mean_hops": round(float(np.mean([message.hops or 0 for message in arrived])), 2) if arrived else None,
    }


def verdict(figures: dict[str, Any]) -> str:
    within = [
        f", {share} within {figures[key]:.4g} s"
        for share, key in (("half", "median_s"), ("nine in ten", "p90_s"))
        if figures[key] is not None
    ]
    return f"{figures['received']:,} of {figures['sent']:,} messages arrived{''.join(within)}."


def _engine_of(scenario: Scenario) -> str:
    """The traffic is both what `simulate` would run and the real world, so either key may choose its engine."""
    chosen = "real_world" in scenario.model_fields_set and "engine" in scenario.real_world.model_fields_set
    return scenario.real_world.engine if chosen else scenario.engine


def _due_s(radio: Radio, end_s: int) -> list[int]:
    first_s = end_s // 4 if radio.send_from_s is None else radio.send_from_s
    last_s = max(3 * end_s // 4, first_s) if radio.send_until_s is None else radio.send_until_s
    for key, time_s in (("send_from_s", first_s), ("send_until_s", last_s)):
        if time_s >= end_s:
            raise InputError(f"radio.{key}: {time_s} s is not before the end of the run, at {end_s} s")
    if last_s < first_s:
        raise InputError(f"radio.send_until_s: {last_s} s is before the first message, at {first_s} s")
    return [first_s + (last_s - first_s) * number // radio.messages for number in range(radio.messages)]


def _drive(
    scenario: Scenario,
    network: Network,
    factor: float,
    trials: Sequence[Trial],
    end_s: int,
    progress: Progress,
) -> None:
    """Run the traffic from empty roads, with its demand times a factor, for as long as a trial needs it."""
    name = _engine_of(scenario)
    engine = whole_network(scenario, network, name, scenario.seed)
    script = Script(engine, [*scenario.events, ScriptedEvent(time=0, factor=factor)])

    def positions_at(now_s: int) -> Positions:
        progress(now_s / end_s)
        return watch.at(now_s)

    try:
        if factor < 1 and isinstance(engine, SumoScenario):
            raise InputError("radio: SUMO runs a .sumocfg as it is, so for light traffic or `compare` use micro")
        watch = Watch(engine, name, script.advance)
        propagate(trials, positions_at, end_s)
    finally:
        engine.close()
