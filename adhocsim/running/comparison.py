"""The yardsticks of the slides: replicated runs of the whole network, and clients that are not coupled."""

from collections.abc import Callable
from typing import NamedTuple

from adhocsim.running.records import LinkLog, Record
from adhocsim.running.runner import run_plan
from adhocsim.scenario.plan import Plan
from clients.feeds.realities import Script
from sim_core.gridlock import WINDOW_S
from sim_core.network import Network

REPLICATED_RUNS = 20


class Comparison(NamedTuple):
    replicated: LinkLog
    """The mean of runs that know the real world's script, up to the last horizon."""
    uncoupled: Record


def play(
    script: Script, network: Network, duration: float, interval: float, progress: Callable[[float], None] | None = None
) -> LinkLog:
    """Run a whole network from time 0, and close its engine."""
    log, now = LinkLog(network, interval), 0.0
    try:
        while now < duration:
            # However long an interval is, gridlock is looked for within it.
            before, now = now, min(now + WINDOW_S, (now // interval + 1) * interval, duration)
            log.add(now, script.advance(now), held=script.held_back(before, now), last=now == duration)
            if progress:
                progress(now / duration)
    finally:
        script.engine.close()
    return log


def replicated_runs(plan: Plan, count: int = REPLICATED_RUNS) -> LinkLog:
    return play(plan.script("replicated", count), plan.network, plan.end + plan.scenario.horizon, plan.interval)


async def compare(plan: Plan) -> Comparison | None:
    if not plan.scenario.compare or plan.recording:
        return None
    # Uncoupled clients of one area are mere replications of each other, so one of them stands for all.
    areas = {part.model_copy(update={"engine": ""}): name for name, part in reversed(plan.document.clients.items())}
    clients = {name: plan.document.clients[name] for name in sorted(areas.values())}
    alone = plan.with_document(clients=clients, coupled=False)
    return Comparison(replicated_runs(plan), await run_plan(alone))
