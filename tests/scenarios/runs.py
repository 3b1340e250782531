from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan

_done = {}


async def run(scenario, transport="memory", **overrides):
    """A scenario's record. Tests that ask for the same run share it."""
    key = scenario, transport, repr(sorted(overrides.items()))
    if key not in _done:
        _done[key] = await run_plan(make_plan(load_scenario(scenario, overrides)), transport)
    return _done[key]


async def runs(scenario, transport="memory", seeds=5, **overrides):
    return [await run(scenario, transport, seed=seed, **overrides) for seed in range(seeds)]


def fleet_of(each_half):
    return {"fleet.0.clients": each_half, "fleet.1.clients": each_half}


def halves(plan):
    """The names of the western clients, and of the eastern."""
    names = list(plan.document.clients)
    return names[: len(names) // 2], names[len(names) // 2 :]


def root_of(rollback, rollbacks):
    by_id = {other.id: other for other in rollbacks}
    while rollback.parent is not None:
        rollback = by_id[rollback.parent]
    return rollback


def check_cascade(plan, rollbacks):
    """The west goes back to about t = 1000 for the sensor, and the east follows because of the west."""
    firsts, (west, east) = {}, halves(plan)
    for rollback in rollbacks:
        firsts.setdefault(rollback.process, rollback)
    for name in west:
        assert (firsts[name].cause, firsts[name].variable) == ("sensor", "flow:eb0")
        assert abs(firsts[name].time - 1000) <= 120
    for name in east:
        assert (firsts[name].cause, firsts[name].variable) == ("peer", "flow:eb5")
        assert root_of(firsts[name], rollbacks) in [firsts[other] for other in west]
    return firsts["client-01"]
