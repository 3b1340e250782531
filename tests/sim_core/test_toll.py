"""The toll highway against queueing theory, and the pending-event container under it.

The highway is an M/M/∞ queue, whose output is Poisson, so the booth is an M/M/1 queue.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_core.errors import InputError
from sim_core.events import next_time, no_events, schedule, take_next
from sim_core.toll import QueueLength, Toll, simulate_toll


@given(st.lists(st.none() | st.tuples(st.floats(-9, 9), st.integers(0, 3))))
def test_events_come_out_by_time_and_then_by_number(steps):
    events, pending = no_events(), []
    for step in steps:
        if step is not None:
            schedule(events, *step)
            pending = sorted([*pending, step])
        elif pending:
            assert take_next(events) == pending.pop(0)
        assert next_time(events) == (pending[0][0] if pending else math.inf)


@pytest.mark.parametrize("payment", [0.7, 0.9])
def test_the_mean_queue_is_that_of_theory(payment):
    toll = Toll(payment=payment, duration=2e6)
    rho = toll.load
    # Over a time T, an M/M/1 queue's average has variance 2ρ(1 + ρ) / (μ (1 − ρ)^4 T). Allow four deviations.
    deviation = math.sqrt(2 * rho * (1 + rho) * payment / (1 - rho) ** 4 / toll.duration)
    assert simulate_toll(toll, seed=1).mean(since=2000) == pytest.approx(rho / (1 - rho), abs=4 * deviation)


def test_an_overloaded_booth_grows_by_the_difference_of_the_rates():
    early, late = simulate_toll(Toll(payment=2, duration=201_000), seed=1).at(np.array([1000, 201_000]))
    # The change is the difference of two Poisson counts, with rates 1 and 0.5.
    assert (late - early) / 200_000 == pytest.approx(0.5, abs=4 * math.sqrt(1.5 / 200_000))


def test_vehicles_take_the_traversal_time_to_reach_the_booth():
    queue = simulate_toll(Toll(arrival=0.01, traversal=50, payment=1e9, duration=50), seed=1)
    expected = 100 * 50 / math.e  # The integral of 100 (1 − exp(−t / 50)) up to 50, and Poisson.
    assert queue.vehicles[-1] == pytest.approx(expected, abs=4 * math.sqrt(expected))


def test_a_run_is_a_step_function_set_by_the_seed():
    first, again, other = (simulate_toll(Toll(), seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first.time, other.time)
    assert (first.time[0], first.time[-1], first.vehicles.min()) == (0, 1000, 0)
    assert (np.diff(first.time) > 0).all()
    assert set(np.diff(first.vehicles[:-1])) == {-1, 1}


def test_the_mean_weighs_by_time():
    queue = QueueLength(np.array([0.0, 1, 4, 10]), np.array([0, 2, 1, 1]))
    assert (queue.mean(), queue.mean(since=2)) == (1.2, 1.25)
    with pytest.raises(InputError, match="ends at 10"):
        queue.mean(since=10)


def test_a_run_that_would_fill_the_memory_is_refused():
    with pytest.raises(InputError, match="shorten the duration"):
        simulate_toll(Toll(arrival=1e-9))


def test_the_parameters_do_not_need_numba():
    code = "import sys, sim_core.toll; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
