"""With one client of each engine in each half. `python -m benchmarks.accuracy influx` also runs each engine alone."""

from statistics import fmean

import pytest

from benchmarks import measures
from tests.scenarios.runs import check_cascade, fleet_of, halves, runs


async def test_the_influx_holds_with_mixed_engines():
    records = await runs("influx", engine="mixed", **fleet_of(3))
    for record in records:
        check_cascade(record.plan, [r for r in record.rollbacks if r.at > 1000])
    assert fmean(measures.level(record, "flow:eb10") for record in records) == pytest.approx(339.5, rel=0.07)
    for half in halves(records[0].plan):
        assert {records[0].plan.document.clients[name].engine for name in half} == {"ca", "san", "queue"}
