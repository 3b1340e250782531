from statistics import fmean

import pytest

from benchmarks import measures
from tests.scenarios.runs import run, runs


async def test_steady_traffic_is_quiet_and_matches_replicated_runs():
    records = await runs("steady", seeds=3)
    assert fmean(len(record.rollbacks) / 20 for record in records) <= 1
    client_mean = fmean(measures.client_mean(record, "flow:eb10") for record in records)
    assert client_mean == pytest.approx(measures.replicated_level(records[0], "flow:eb10", 0, 3600), rel=0.03)


async def test_over_http_the_order_in_which_clients_start_rolls_few_back():
    """`python -m benchmarks.accuracy steady --transport http` runs the whole hour, over five seeds."""
    record = await run("steady", "http", duration=600)
    assert len(record.rollbacks) / 20 <= 1
