from statistics import fmean, median

import pytest

from adhocsim.running.connections import in_memory, on_own_server
from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks import measures
from stm_server.protocol import calls
from tests.scenarios.runs import check_cascade, fleet_of, run, runs

THEORY_VPH = 100 + 400 * 0.95**10


async def test_the_influx_cascades_from_west_to_east():
    records = await runs("influx")
    firsts = [check_cascade(record.plan, [r for r in record.rollbacks if r.at > 1000]) for record in records]
    assert median(first.at - 1000 for first in firsts) <= 120
    assert fmean(len(record.rollbacks) / 20 for record in records) <= 8


async def test_the_settled_forecast_matches_theory_and_replicated_runs():
    records = await runs("influx")
    settled = fmean(measures.level(record, "flow:eb10") for record in records)
    assert settled == pytest.approx(THEORY_VPH, rel=0.07)
    assert settled == pytest.approx(measures.replicated_level(records[0], "flow:eb10", 3600, 5400), rel=0.07)


async def test_coupling_shows_the_rise_sooner():
    # Uncoupled clients of one half only replicate each other, so two stand for ten.
    alone = await runs("influx", coupled=False, duration=1980, **fleet_of(2))
    half_way = (100 + THEORY_VPH) / 2
    leads = [
        measures.first_shown(without, "flow:eb10", half_way) - measures.first_shown(record, "flow:eb10", half_way)
        for record, without in zip(await runs("influx"), alone, strict=True)
    ]
    assert 120 <= fmean(leads) < 1000


async def test_over_http_the_same_counts_give_the_same_cascade_and_forecast():
    """`python -m benchmarks.accuracy influx --transport http` does this for the whole hour, over five seeds."""
    record, local = await run("influx", "http", seed=0, duration=1800), await run("influx", seed=0)
    check_cascade(record.plan, [r for r in record.rollbacks if r.at > 1000])
    assert len(record.rollbacks) / 20 <= 8
    assert measures.level(record, "flow:eb10") == pytest.approx(measures.level(local, "flow:eb10", 1800), rel=0.07)


@pytest.mark.parametrize("transport", ["memory", "http"])
async def test_one_stated_value_causes_the_same_cascade(transport):
    plan = make_plan(load_scenario("influx"))
    async with in_memory() if transport == "memory" else on_own_server() as connect:
        user = connect("user")
        await user.send(plan.configure)
        async with Fleet(plan.document, connect, threaded=transport == "http") as fleet:
            await fleet.update(0)
            await settle(user)
            await user.send(calls.Measure(items=[calls.Report(variable="flow:eb0", value=500, start=1000)]))
            await settle(user)
            check_cascade(plan, (await user.send(calls.GetRollbacks())).items)
            exit_link = await user.send(calls.GetTable(variables=["flow:eb10"], start=0, step=900, steps=2))
    before, after = exit_link.values["flow:eb10"]
    assert before < 120 < after
