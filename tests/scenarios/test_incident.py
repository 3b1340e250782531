import pytest

from benchmarks import measures
from tests.scenarios.runs import root_of, run

UNMEASURED = ["eb1", "eb3", "eb5", "eb7", "eb9"]


@pytest.mark.parametrize("engine", ["ca", "san", "queue"])
async def test_the_west_foresees_the_queue_from_the_east(engine):
    record = await run("incident", engine=engine)
    forecast, replicated = measures.forecast_and_replicated_queue(record, "eb4", issued_at=900)
    assert forecast.arrival - 600 == pytest.approx(replicated.arrival - 600, rel=0.15)
    assert forecast.greatest == pytest.approx(replicated.greatest, rel=0.15)
    for name in ("client-01", "client-02", "client-03", "client-04"):
        warning = next(r for r in record.rollbacks if r.process == name and r.variable == "intake:eb5")
        assert (warning.cause, root_of(warning, record.rollbacks).cause) == ("peer", "sensor")
        assert warning.at < replicated.arrival - 600


async def test_the_simulators_beat_the_outlooks_on_links_without_a_detector():
    records = await run("incident", engine="ca"), await run("incident", simulators=False)
    simulated, alone = measures.five_minute_errors(records, UNMEASURED)
    assert simulated <= 0.8 * alone


async def test_an_announced_closure_is_forecast_to_end():
    closure = {"time": 120, "until": 720, "link": "eb8", "capacity_vph": 1200, "announced": True}
    record = await run("incident", engine="queue", duration=180, events=[closure])
    queue = measures.forecast(record, "queue:eb7", issued_at=180)
    assert queue[660] > 50
    assert queue[1800] < 5
