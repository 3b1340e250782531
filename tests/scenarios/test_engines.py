from statistics import fmean

import pytest

from benchmarks import measures
from tests.scenarios.runs import EAST, WEST, check_cascade, runs


@pytest.mark.parametrize("engine", ["san", "queue", "mixed"])
async def test_the_influx_holds_with_other_engines(engine):
    records = await runs("influx", engine=engine)
    for record in records:
        check_cascade([r for r in record.rollbacks if r.at > 1000])
    assert fmean(measures.level(record, "flow:eb10") for record in records) == pytest.approx(339.5, rel=0.07)
    for half in (WEST, EAST):
        used = {records[0].plan.briefing.clients[name].engine for name in half}
        assert used == ({"ca", "san", "queue"} if engine == "mixed" else {engine})
