"""SUMO as the real world. `python -m benchmarks.accuracy evacuation bologna` runs these in full, over more seeds."""

import pytest

from adhocsim.running.runner import run_plan
from adhocsim.scenario.plan import make_plan
from benchmarks import measures
from benchmarks.accuracy import bologna_surge
from tests.scenarios.runs import run

pytest.importorskip("libsumo", reason="this needs the extra sumo")


@pytest.mark.parametrize(("engine", "replications", "clients"), [("sumo", 1, 3), ("ca", 8, 10)])
async def test_the_overpass_forecast_follows_the_evacuation(engine, replications, clients):
    keys = {"engine": engine, "replications": replications, "horizon": 1200, "fleet.0.clients": clients}
    record = await run("evacuation", **keys)
    said = measures.mean_between(measures.forecast(record, "flow:overpass", 2400), 2400, 3600)
    real = measures.mean_between(record.truth("flow:overpass"), 2400, 3600)
    assert measures.level(record, "flow:overpass", 1740) < 0.7 * real
    assert said == pytest.approx(real, rel=0.1)


async def test_five_areas_follow_a_surge_in_bologna_from_its_loops(shared_data):
    small = {"duration": 1500, "horizon": 300, "replications": 4, "fleet.0.clients": 5}
    scenario = bologna_surge(0, relative_threshold=0.1, **small)
    record = await run_plan(make_plan(scenario))
    assert len({rollback.process for rollback in record.rollbacks}) == 5
    alone = await run_plan(make_plan(scenario.model_copy(update={"simulators": False})))
    by_simulators, by_outlooks = measures.five_minute_errors((record, alone), scenario.watch)
    assert by_simulators <= 0.8 * by_outlooks
