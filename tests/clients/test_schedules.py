from collections import Counter
from unittest import mock

import pytest

from benchmarks.schedules import LAYOUTS, NETWORKS, run_schedule
from stm_server.memory import cascade
from stm_server.mesh.contact import Contact

FAULTS = {
    "server": ("lost calls", "lost replies", "duplicates", "overtaken calls", "partitions", "crashes"),
    "regions": ("lost letters", "repeated letters", "late letters", "cuts of the ring", "crashes of memories"),
    "serverless": ("lost letters", "cuts of the ring", "crashes", "rollbacks across memories"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_unreliable_network_leaves_a_consistent_world(layout):
    tally = Counter()
    schedules = [(network, layout, seed) for network in NETWORKS for seed in (0, 2, 3)]
    assert [problem for schedule in schedules for problem in run_schedule(*schedule, tally)] == []
    assert all(tally[fault] for fault in (*FAULTS[layout], "rollbacks"))


def test_the_schedules_notice_a_memory_that_rolls_nobody_back():
    with mock.patch.object(cascade, "judge_readers", lambda *_: []):
        assert any("which is now" in problem for problem in run_schedule("corridor", "server", 0, Counter()))


def test_the_schedules_notice_a_memory_that_does_not_send_a_lost_parcel_again():
    with mock.patch.object(Contact, "settle", lambda contact, _: contact.sent.clear()):
        assert any("does not have" in problem for problem in run_schedule("corridor", "regions", 0, Counter()))
