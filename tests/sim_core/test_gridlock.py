import numpy as np
import pytest

from sim_core.gridlock import GridlockWatch
from sim_core.network import Signal, Turn
from tests.sim_core.bypass import roads
from tests.sim_core.roadworks import junction, road

PLACES = {"a": (-300, 0), "b": (0, 0), "c": (100, 0), "d": (100, 100), "e": (5, 5), "z": (400, 0)}
BLOCK = roads(PLACES, {"ab bc": 1, "bc cd": 0.5, "bc cz": 0.5, "cd de": 1, "de eb": 1, "eb bc": 1})
"""A ring round a block, of which `eb` is too short to hold a queue."""
RING = {"ab", "bc", "cd", "de"}


def watch(network, *spells, held=()):
    """Each spell is a number of minutes, and the links that stand still meanwhile."""
    watcher, now = GridlockWatch(network), 0
    for minutes, standing in spells:
        stands = np.isin(list(network.link), list(standing))
        for _ in range(minutes):
            watcher.add(now, now + 60, np.where(stands, 0.0, 30.0), 10.0 * stands, held)
            now += 60
    return watcher.found


def test_a_ring_of_queues_is_reported_with_its_place_and_times():
    first, second = watch(BLOCK, (3, ()), (7, RING), (2, ()), (5, RING))
    assert (first.start, first.end, second.start, second.end) == (180, 660, 720, None)
    assert (first.nodes, set(first.links)) == (("c", "d", "e"), RING)
    assert str(second) == "gridlock at c, d, e from t = 720 and does not clear; 4 links stand still"


def test_a_short_standstill_an_open_ring_and_a_ring_behind_a_closure_are_not():
    assert not watch(BLOCK, (4, RING), (1, ()), (4, RING))
    assert not watch(BLOCK, (20, RING - {"de"}))
    assert not watch(BLOCK, (20, RING), held={"cz"})


def crossing(**fields):
    turns = [Turn(source=name, target="out", share=1, **fields) for name in ("north", "south")]
    return [*turns, Turn(source="main", target="out", share=1)]


@pytest.mark.parametrize(
    ("turns", "signal", "locked"),
    [
        (crossing(), None, True),
        (crossing(yields_to=[("main", "out")]), None, False),
        (crossing(lights="Gr"), Signal(phases_s=(30, 900)), False),
    ],
    ids=["deadlock", "no gap", "long red"],
)
def test_approaches_that_stand_at_one_junction_are_locked_unless_they_have_a_reason(turns, signal, locked):
    found = watch(junction(["north", "south", "main"], ["out"], turns, signal), (10, {"north", "south"}))
    assert [lock.nodes for lock in found] == [("x",)] * locked


def test_a_plain_queue_is_not():
    assert not watch(road(300, 300, 300), (20, {"l0", "l1"}))
