from statistics import fmean

import pytest

from benchmarks import measures
from tests.scenarios.runs import runs


@pytest.mark.parametrize("transport", ["memory", "http"])
async def test_steady_traffic_is_quiet_and_matches_replicated_runs(transport):
    records = await runs("steady", transport, 3)
    assert fmean(len(record.rollbacks) / 20 for record in records) <= 1
    client_mean = fmean(measures.client_mean(record, "flow:eb10") for record in records)
    assert client_mean == pytest.approx(measures.replicated_level(records[0], "flow:eb10", 0, 3600), rel=0.03)
