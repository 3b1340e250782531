"""`simulate`, split over the ranks of MPI."""

from pathlib import Path

from adhocsim.parallel import simulate_parallel
from adhocsim.running.jobs import Overrides, simulated, simulation_scenario
from adhocsim.running.records import LinkLog
from adhocsim.running.results import Results
from adhocsim.scenario.networks import build_network
from sim_core.errors import InputError


def simulate_on_ranks(source: str | Path, overrides: Overrides) -> Results | None:
    """Every rank calls this alike. Rank 0 gets the results."""
    scenario = simulation_scenario(source, overrides)
    if scenario.engine != "queue" or scenario.events:
        raise InputError("--parallel needs --engine queue, and a scenario without events")
    network, duration, interval = build_network(scenario), scenario.simulated_s, scenario.interval or 60
    outcome = simulate_parallel(network, duration, interval, scenario.seed)
    if outcome is None:
        return None
    links = LinkLog(network, interval)
    for number, tally in enumerate(outcome.tallies, 1):
        links.add(min(number * interval, duration), tally, last=True)
    return simulated(scenario, network, links, ranks=[rank._asdict() for rank in outcome.ranks])
