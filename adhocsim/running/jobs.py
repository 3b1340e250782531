"""The three jobs that end in results: run a scenario, backtest on recorded data, and simulate a whole network."""

import asyncio
from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from adhocsim import report
from adhocsim.running.comparison import compare, play
from adhocsim.running.messages import study
from adhocsim.running.radio_errors import compare_exchanges
from adhocsim.running.records import LinkLog, Record
from adhocsim.running.results import COLUMNS, Results
from adhocsim.running.runner import Progress, TransportName, run_plan
from adhocsim.running.summaries import ignored_controls, summarise
from adhocsim.scenario.loading import build_scenario, load_scenario
from adhocsim.scenario.networks import build_network, require_demand
from adhocsim.scenario.plan import Plan, make_plan, whole_network
from adhocsim.scenario.radio import Radio
from adhocsim.scenario.schema import Scenario
from clients.feeds.realities import Script
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.toll import Toll, simulate_toll

_Result = TypeVar("_Result")
Overrides = Mapping[str, Any] | None


def run(
    scenario: str | Path,
    overrides: Overrides = None,
    *,
    transport: TransportName = "memory",
    progress: Progress | None = None,
) -> Results:
    """Run a bundled scenario or a scenario file. `overrides` are those of `--set`, such as `{"seed": 3}`."""
    return _run(load_scenario(scenario, overrides), transport, progress)


def backtest(folder: str | Path, overrides: Overrides = None, *, progress: Progress | None = None) -> Results:
    """Replay `measurements.csv` on `network/`, with `detectors.csv` and, if it is there, `history.csv`."""
    return _run(backtest_scenario(Path(folder), overrides), "memory", progress)


def simulate(source: str | Path, overrides: Overrides = None, *, progress: Progress | None = None) -> Results:
    """Run the whole network of a scenario, or of a `.sumocfg`, once and from empty roads. No server takes part."""
    scenario = simulation_scenario(source, overrides)
    if scenario.toll:
        return _toll(scenario, scenario.toll)
    network = build_network(scenario)
    script = Script(whole_network(scenario, network, scenario.engine, scenario.seed), scenario.events)
    return simulated(scenario, network, play(script, network, scenario.simulated_s, scenario.interval or 60, progress))


def backtest_scenario(folder: Path, overrides: Overrides = None) -> Scenario:
    def find(stem: str) -> str | None:
        return next((path.name for path in sorted(folder.glob(f"{stem}*")) if path.name.split(".")[0] == stem), None)

    for stem, example in (("network", "network/"), ("measurements", "measurements.csv")):
        if not find(stem):
            raise InputError(f"{folder}: has no {example}" if folder.is_dir() else f"{folder}: there is no such folder")
    keys = {
        "title": f"Backtest of {folder.resolve().name}",
        "network": {"file": find("network")},
        "detectors": {"sites": find("detectors"), "history": find("history")},
        "real_world": {"source": "replay", "measurements": find("measurements")},
    }
    return build_scenario(keys, overrides or {}, str(folder), folder)


def simulation_scenario(source: str | Path, overrides: Overrides = None) -> Scenario:
    path = Path(source)
    if path.is_dir() or {".sumocfg", ".xml", ".osm"} & set(path.suffixes):
        return build_scenario({"title": path.name, "network": {"file": path}}, overrides or {}, str(path), Path())
    return load_scenario(source, overrides)


def simulated(scenario: Scenario, network: Network, links: LinkLog, **more: Any) -> Results:
    require_demand(scenario, network)
    summary = {
        "title": scenario.title,
        "seed": scenario.seed,
        "engine": scenario.engine,
        "start": 0,
        "end": links.edges[-1],
        "links": len(links.links),
        "delay_veh_h": round(float(links.delay_veh_h.sum()), 2),
        "gridlocks": [gridlock.model_dump(mode="json") for gridlock in links.gridlocks.found],
        "notes": [*network.notes, *ignored_controls(network, [scenario.engine])],
        **more,
    }
    return Results(summary, {"links": list(links.rows())}, report.of_simulation(summary, network, links))


def _run(scenario: Scenario, transport: TransportName, progress: Progress | None) -> Results:
    if scenario.toll:
        return _toll(scenario, scenario.toll)
    if scenario.radio and scenario.radio.source is not None:
        sent = study(scenario, scenario.radio, progress)
        return Results(sent.summary, {"messages": sent.messages}, report.of_messages(sent))
    plan = make_plan(scenario)
    if scenario.radio:
        return _by_radio(plan, scenario.radio, transport, progress)
    record, comparison = _complete(run_plan(plan, transport, progress)), _complete(compare(plan))
    summary = summarise(record)
    return Results(summary, _tables(record), report.of_run(summary, record, comparison))


def _by_radio(plan: Plan, radio: Radio, transport: TransportName, progress: Progress | None) -> Results:
    if transport != "memory":
        raise InputError(f"radio: it is what links the clients, so leave out --transport {transport}")
    exchanges = _complete(compare_exchanges(plan, radio, progress))
    record, summary = exchanges.own.record, summarise(exchanges.own.record) | exchanges.summary
    summary["notes"] += exchanges.notes
    page = report.of_run(summary, record, None, *report.of_exchanges(exchanges))
    return Results(summary, _tables(record) | {"messages": exchanges.own.messages}, page)


def _tables(record: Record) -> dict[str, list[Any]]:
    tables: dict[str, list[Any]] = {
        "forecasts": record.forecasts,
        "rollbacks": [[getattr(rollback, name) for name in COLUMNS["rollbacks"]] for rollback in record.rollbacks],
    }
    if record.links:
        tables["links"] = list(record.links.rows())
    return tables


def _toll(scenario: Scenario, toll: Toll) -> Results:
    toll = toll.model_copy(update={"duration": scenario.duration or toll.duration})
    queue = simulate_toll(toll, scenario.seed)
    summary = {
        "title": scenario.title,
        "seed": scenario.seed,
        "toll": toll.model_dump(),
        "mean_queue": queue.mean(),
        "mean_queue_in_theory": toll.load / (1 - toll.load) if toll.load < 1 else None,
        "final_queue": int(queue.vehicles[-1]),
    }
    rows = list(zip(queue.time.tolist(), queue.vehicles.tolist(), strict=True))
    return Results(summary, {"queue": rows}, report.of_toll(summary, queue))


def _complete(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run a coroutine to its end, also from a notebook, whose own event loop is already running."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return asyncio.run(work)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, work).result()
