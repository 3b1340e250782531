from collections import Counter
from unittest import mock

import pytest

from benchmarks.schedules import NETWORKS, run_schedule
from stm_server.memory import cascade


@pytest.mark.parametrize("network", NETWORKS)
def test_an_unreliable_network_leaves_a_consistent_world(network):
    tally = Counter()
    assert [problem for seed in range(12) for problem in run_schedule(network, seed, tally)] == []
    faults = ("lost calls", "lost replies", "duplicates", "overtaken calls", "partitions", "crashes", "rollbacks")
    assert all(tally[fault] for fault in faults)


def test_the_schedules_notice_a_memory_that_rolls_nobody_back():
    with mock.patch.object(cascade, "judge_readers", lambda *_: []):
        assert any("which is now" in problem for problem in run_schedule("corridor", 0, Counter()))
