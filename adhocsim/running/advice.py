"""The job of `advise`: retime a network's fixed-time signals, and say what that gains."""

import json
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from adhocsim.report.timings import of_advice
from adhocsim.running.comparison import play
from adhocsim.running.jobs import Overrides, simulation_scenario
from adhocsim.running.results import Results
from adhocsim.running.runner import Progress
from adhocsim.running.summaries import ignored_controls
from adhocsim.scenario.networks import build_network, require_demand
from adhocsim.scenario.schema import Scenario
from clients.steering.programs import Program, fixed_programs
from clients.steering.retiming import Retiming, retime
from clients.steering.trials import Testbed, Trials
from sim_core.engines import find_engine
from sim_core.errors import InputError
from sim_core.formats.sumo.plans import StatedPrograms
from sim_core.network import Network
from sim_core.network.controllers import controllers

_MAP_REPLICATIONS = 4
_MAP_INTERVAL_S = 300


def advise(source: str | Path, overrides: Overrides = None, *, progress: Progress | None = None) -> Results:
    """Search for better signal plans for what `simulate` would run. They are in `summary["plans"]`."""
    scenario = simulation_scenario(source, overrides)
    network, engine = build_network(scenario), find_engine(scenario.engine)
    require_demand(scenario, network)
    if "plans" not in engine.obeys:
        raise InputError(f"the engine {scenario.engine!r} ignores signal plans, so it cannot try any")
    duration_s = scenario.simulated_s
    if duration_s % 1:
        raise InputError(f"the duration must be a whole number of seconds, not {duration_s:g}")
    stated = StatedPrograms(
        _sumo_file(scenario), (each.name for each in controllers(network) if each.signal.controller)
    )
    programs = fixed_programs(network, stated.phases)
    testbed = Testbed(network, scenario.engine, scenario.events, int(duration_s))
    with Trials(testbed) as trials:
        found = retime(network, programs, trials, scenario.seed, progress or (lambda _: None))
    plans = found.plans if found.is_clearly_better else [program.usual for program in programs]
    logs = [
        play(testbed.script(shown, scenario.seed, _MAP_REPLICATIONS), network, duration_s, _MAP_INTERVAL_S)
        for shown in (([], plans) if found.is_clearly_better else ([],))
    ]
    summary = {
        "title": scenario.title,
        "seed": scenario.seed,
        "engine": scenario.engine,
        "start": 0,
        "end": duration_s,
        **_promise(found, programs, _trips(network, duration_s)),
        "plans": [plan.model_dump(mode="json", exclude_none=True) for plan in plans],
        "gridlocks": [gridlock.model_dump(mode="json") for gridlock in logs[-1].gridlocks.found],
        "notes": [*network.notes, *ignored_controls(network, [scenario.engine]), *_left_alone(network)],
    }
    files = {
        "plan.add.xml": stated.write((p.name, plan, p.turns) for p, plan in zip(programs, plans, strict=True)),
        "plan.toml": _as_controls(summary["plans"]),
    }
    return Results(summary, {}, of_advice(summary, network, programs, plans, logs), files)


def _sumo_file(scenario: Scenario) -> Path | None:
    file = scenario.network.file if scenario.network else None
    return file if file and not file.is_dir() and ".osm" not in map(str.lower, file.suffixes) else None


def _promise(found: Retiming, programs: Sequence[Program], trips: float) -> dict[str, Any]:
    before_s, after_s, margin_s = (s / max(trips, 1) for s in (found.before_s, found.after_s, found.margin_s))
    if found.is_clearly_better:
        change, margin = after_s / before_s - 1, margin_s / before_s
        verdict = (
            f"The new plans lose {-change:.0%} less time ({-change - margin:.0%} to {margin - change:.0%}): "
            f"{after_s:.0f} s a trip, against {before_s:.0f} s."
        )
    else:
        after_s, change, margin = before_s, 0.0, 0.0
        cause = "Nothing was clearly better" if programs else "There is no fixed-time signal to retime"
        verdict = f"{cause}, so the plans are as they were. A trip loses {before_s:.0f} s."
    return {
        "verdict": verdict,
        "promised_change": round(change, 3),
        "promised_low": round(change - margin, 3),
        "promised_high": round(change + margin, 3),
        "lost_before_s": round(before_s, 1),
        "lost_after_s": round(after_s, 1),
        "trials": found.trials,
    }


def _trips(network: Network, duration_s: float) -> float:
    """How many the network's own demand starts."""
    trips = 0.0
    for entry in network.entries:
        changes_s = [0.0, *(time_s for time_s, _ in entry.flow_vph if 0 < time_s < duration_s), duration_s]
        trips += sum(entry.rate_vph(from_s) * (to_s - from_s) for from_s, to_s in pairwise(changes_s)) / 3600
    return trips


def _left_alone(network: Network) -> list[str]:
    count = sum(not controller.is_fixed for controller in controllers(network))
    return [f"Actuated and NEMA signals, which keep their programs: {count}."] if count else []


def _as_controls(plans: Sequence[dict[str, Any]]) -> str:
    """Tables to add to a scenario. JSON's strings, numbers and lists are also TOML's."""
    tables = (
        "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in plan.items()) for plan in plans
    )
    return "\n".join(f"[[controls]]\n{table}" for table in tables)
