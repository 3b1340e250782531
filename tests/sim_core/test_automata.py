"""The SAN library against exact Markov chain theory.

Each observation comes from a replication of its own, so counts are multinomial. Chi-square tests are
seeded and reject at p < 0.001.
"""

import math
from itertools import product
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_core.automata import Automaton, ChoiceMethod, Event, Function, Method, Model, sample, simulate
from sim_core.errors import InputError

stats = pytest.importorskip("scipy.stats", reason="needs the extra 'test'")
linalg = pytest.importorskip("scipy.linalg", reason="needs the extra 'test'")

ALPHA = 0.001
every_method = pytest.mark.parametrize("method", get_args(Method))
every_choice = pytest.mark.parametrize("choice", get_args(ChoiceMethod))


def up(size):
    return {n: n + 1 for n in range(size - 1)}


def down(size):
    return {n + 1: n for n in range(size - 1)}


def workshop():
    """Has local and synchronising events, functional rates, and constant and functional routing."""
    fails = Function(lambda parts, done: 0.1 + 0.2 * parts + 0.1 * done, "parts", "done")
    lasts = Function(lambda done, parts: 0.9 - 0.2 * parts - 0.1 * done, "done", "parts")
    work = {"parts": down(3), "machine": {"on": {"off": fails, "on": lasts}}, "done": up(3)}
    return Model(
        [Automaton("parts", range(3)), Automaton("machine", ("on", "off")), Automaton("done", range(3))],
        [
            Event("deliver", 1.0, {"parts": {0: {1: 0.7, 2: 0.3}, 1: 2}}),
            Event("work", Function(lambda parts: 1.5 * parts, "parts"), work),
            Event("repair", Function(lambda done: 2 - 0.7 * done, "done"), {"machine": {"off": "on"}}),
            Event("rest", 0.2, {"machine": {"on": "off"}}),
            Event("ship", 0.6, {"done": {1: 0, 2: 0}}),
        ],
    )


def p_value(seen, expected, observations):
    """Chi-square over the states, with the rare ones pooled."""
    assert seen.keys() <= expected.keys()
    pairs = np.array([(seen.get(state, 0), share) for state, share in expected.items()]) * observations
    rare = pairs[:, 1] < 10
    pairs = np.vstack([pairs[~rare], pairs[rare].sum(axis=0)]) if rare.any() else pairs
    return stats.chisquare(pairs[:, 0], pairs[:, 1] * observations / pairs[:, 1].sum()).pvalue


def test_the_generator_of_independent_automata_is_their_tensor_sum():
    model = Model(
        [Automaton("a", range(2)), Automaton("b", range(3))],
        [
            Event("a up", 1, {"a": up(2)}),
            Event("a down", 2, {"a": down(2)}),
            Event("b up", 3, {"b": up(3)}),
            Event("b down", Function(lambda b: 4 * b, "b"), {"b": down(3)}),
        ],
    )
    states, matrix = model.generator()
    order = [states.index(state) for state in product(range(2), range(3))]
    a, b = [[-1, 1], [2, -2]], [[-3, 3, 0], [4, -7, 3], [0, 8, -8]]
    assert matrix[np.ix_(order, order)] == pytest.approx(np.kron(a, np.eye(3)) + np.kron(np.eye(2), b))


def test_a_synchronised_rate_is_the_product_of_rate_and_routing():
    states, matrix = workshop().generator()
    row = matrix[states.index((2, "on", 1))]
    rates = {state: rate for state, rate in zip(states, row, strict=True) if rate > 0}
    expected = {(1, "off", 2): 3 * 0.6, (1, "on", 2): 3 * 0.4, (2, "off", 1): 0.2, (2, "on", 0): 0.6}
    assert rates == pytest.approx(expected)


@every_method
@every_choice
@pytest.mark.parametrize("time", [0.4, 2.0])
def test_transient_distributions_are_exact(method, choice, time):
    model = workshop()
    states, matrix = model.generator()
    seen = simulate(model, [time], method=method, choice=choice, replications=20_000, seed=1).distribution()
    exact, later = (dict(zip(states, linalg.expm(matrix * t)[0], strict=True)) for t in (time, 1.2 * time))
    assert p_value(seen, exact, 20_000) > ALPHA
    assert p_value(seen, later, 20_000) < ALPHA


@every_method
def test_stationary_distributions_are_exact(method):
    model = workshop()
    states, matrix = model.generator()
    stationary = linalg.null_space(matrix.T)[:, 0]
    stationary /= stationary.sum()
    assert abs(linalg.expm(matrix * 25) - stationary).max() < 1e-6  # So samples this far apart are independent.
    seen = simulate(model, np.arange(1, 20_001) * 25.0, method=method, seed=2).distribution()
    assert p_value(seen, dict(zip(states, stationary, strict=True)), 20_000) > ALPHA


@every_method
def test_a_jackson_network_has_its_product_form(method):
    # Loads are at most 0.5, so the cut at 30 customers is reached once in 10^9.
    size, outside, service = 30, np.array([1.0, 0.5, 0.0]), np.array([4.0, 3.0, 3.5])
    routing = np.array([[0, 0.5, 0.3], [0, 0, 0.6], [0.2, 0, 0]])
    names = ["a", "b", "c"]
    events = [Event(f"to {names[i]}", outside[i], {names[i]: up(size)}) for i in range(2)]
    for i, name in enumerate(names):
        events.append(Event(f"{name} out", service[i] * (1 - routing[i].sum()), {name: down(size)}))
        events += [
            Event(f"{name} to {names[j]}", service[i] * routing[i, j], {name: down(size), names[j]: up(size)})
            for j in np.flatnonzero(routing[i])
        ]
    loads = np.linalg.solve(np.eye(3) - routing.T, outside) / service
    assert loads.max() <= 0.5
    exact = {state: math.prod((1 - loads) * loads**state) for state in product(range(size), repeat=3)}
    model = Model([Automaton(name, range(size)) for name in names], events)
    trace = simulate(model, np.arange(1, 10_001) * 40.0, method=method, seed=3)
    assert p_value(trace.distribution(), exact, 10_000) > ALPHA
    assert trace.fired["to a"] == pytest.approx(400_000, abs=4 * math.sqrt(400_000))


@st.composite
def models(draw):
    sizes = dict(enumerate(draw(st.lists(st.integers(2, 3), min_size=1, max_size=3))))
    events = []
    for e in range(draw(st.integers(1, 6))):
        moves = {}
        for i in draw(st.lists(st.sampled_from(list(sizes)), min_size=1, unique=True)):
            state = st.integers(0, sizes[i] - 1)
            moves[str(i)] = draw(st.dictionaries(state, state, min_size=1))
        rates = draw(st.lists(st.floats(0.1, 10), min_size=3, max_size=3))
        events.append(Event(str(e), Function(rates.__getitem__, str(draw(st.sampled_from(list(sizes))))), moves))
    return Model([Automaton(str(i), range(size)) for i, size in sizes.items()], events)


@given(models())
def test_clocks_are_ordered(model):
    optimal = -model.generator()[1].diagonal().min()
    assert optimal <= model.h2 + 1e-9
    assert model.h2 <= model.h1 + 1e-9


@pytest.mark.parametrize(("method", "clock"), [("san-1", 6.8), ("san-2", 6.6)])
def test_each_method_iterates_at_its_own_clock(method, clock):
    model = workshop()
    assert (model.h1, model.h2) == pytest.approx((6.8, 6.6))
    assert -model.generator()[1].diagonal().min() < model.h2
    mean = clock * 100_000
    assert simulate(model, [100_000], method=method).iterations == pytest.approx(mean, abs=4 * math.sqrt(mean))


def test_the_event_list_makes_no_dummy_transitions_for_independent_automata():
    model = Model([Automaton("a", range(4))], [Event("up", 1, {"a": up(4)}), Event("down", 9, {"a": down(4)})])
    trace = simulate(model, [1000], method="event-list")
    assert trace.iterations == sum(trace.fired.values()) > 0


@every_method
def test_an_absorbing_state_ends_the_run_and_a_seed_repeats_it(method):
    model = Model([Automaton("a", "xyz"), Automaton("idle", [0])], [Event("on", 1, {"a": {"x": "y", "y": "z"}})])
    first, again, other = (simulate(model, [0, 1, 99], method=method, replications=50, seed=s) for s in (1, 1, 2))
    assert first.fired == {"on": 100}
    assert first.states[:, [0, 2], 0].tolist() == [[0, 2]] * 50
    assert np.array_equal(first.states, again.states)
    assert not np.array_equal(first.states, other.states)


@every_choice
def test_discrete_choices_follow_their_weights(choice):
    weights = np.array([0, 3, 3, 0.05, 40, 0, 2.1, 1, 1, 17, 0.5])
    counts = np.bincount(sample(weights, 200_000, method=choice, seed=4), minlength=len(weights))
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], weights[weights > 0] / weights.sum() * 200_000).pvalue > ALPHA


@pytest.mark.parametrize(
    ("rate", "moves", "message"),
    [
        (1, {"b": {0: 1}}, "unknown automaton 'b'"),
        (1, {"a": {0: 7}}, "no state 7"),
        (1, {}, "at least one move"),
        (1, {"a": {0: {0: 0.5, 1: 0.4}}}, "sum to 1"),
        (1, {"a": {0: {0: 1.5, 1: -0.5}}}, "positive or zero"),
        (0, {"a": {0: 1}}, "positive in some state"),
        (math.nan, {"a": {0: 1}}, "finite"),
        (Function(lambda a: 0.5 - a, "a"), {"a": {0: 1}}, "never negative"),
        (Function(float, "c"), {"a": {0: 1}}, "unknown automaton 'c'"),
    ],
)
def test_a_malformed_event_is_a_clear_error(rate, moves, message):
    with pytest.raises(InputError, match=f"event 'e'.*{message}"):
        Model([Automaton("a", range(2))], [Event("e", rate, moves)])


@pytest.mark.parametrize(
    "options", [{"times": [2, 1]}, {"times": []}, {"method": "san-3"}, {"choice": "alias"}, {"replications": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        simulate(workshop(), **{"times": [1]} | options)
