"""SUMO as the real world. `python -m benchmarks.accuracy evacuation bologna` runs these in full, over more seeds."""

from statistics import fmean

import pytest

from adhocsim.running.runner import run_plan
from adhocsim.scenario.plan import make_plan
from benchmarks import measures
from benchmarks.accuracy import bologna_surge
from tests.scenarios.runs import runs

pytest.importorskip("libsumo", reason="this needs the extra sumo")


@pytest.mark.parametrize(("engine", "replications", "clients"), [("sumo", 1, 3), ("ca", 8, 10)])
async def test_the_overpass_forecast_follows_the_evacuation(engine, replications, clients):
    keys = {"engine": engine, "replications": replications, "horizon": 1200, "fleet.0.clients": clients}
    records = await runs("evacuation", seeds=2, **keys)
    said, real = (
        fmean(measures.mean_between(series(record), 2400, 3600) for record in records)
        for series in (lambda r: measures.forecast(r, "flow:overpass", 2400), lambda r: r.truth("flow:overpass"))
    )
    assert measures.level(records[0], "flow:overpass", 1740) < 0.7 * real
    assert said == pytest.approx(real, rel=0.1)


async def test_twenty_clients_follow_a_surge_in_bologna_from_its_loops(shared_data):
    scenario = bologna_surge(0, duration=1500, horizon=300, replications=2, relative_threshold=0.1)
    record = await run_plan(make_plan(scenario))
    assert len({rollback.process for rollback in record.rollbacks}) == 20
    alone = await run_plan(make_plan(scenario.model_copy(update={"simulators": False})))
    by_simulators, by_outlooks = measures.five_minute_errors((record, alone), scenario.watch)
    assert by_simulators <= 0.8 * by_outlooks
