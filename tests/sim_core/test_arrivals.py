"""Arrival laws against their distributions, and against Gerlough's field counts.

Every goodness-of-fit test is seeded and rejects at p < 0.001. Counts are held to four standard deviations.
"""

import subprocess
import sys

import numpy as np
import pytest
from pydantic import ValidationError

from sim_core.area import Area
from sim_core.arrivals import Arrivals
from sim_core.engines import find_engine
from sim_core.engines.base import Inputs
from sim_core.errors import InputError
from sim_core.laws import Composite, Exponential, PoissonCounts, Recorded, ShiftedExponential, Tabulated
from sim_core.network import Entry, Link, Network, Node

stats = pytest.importorskip("scipy.stats", reason="needs the extra 'test'")

ALPHA = 0.001
POINTS = ((1, 0.1), (2, 0.5), (4, 0.8), (12, 1))
SCHUHL = Composite(constrained_share=0.45, min_headway_s=0.9, constrained_headway_s=2.5)
RECORDING = Recorded(times_s=(0, 1, 1, 7.5, 20, 21, 49), duration_s=60)
LAWS = [
    Exponential(),
    PoissonCounts(interval_s=7),
    ShiftedExponential(min_headway_s=1.5),
    SCHUHL,
    Tabulated(points=POINTS),
    Tabulated(points=POINTS, interpolate=True),
    RECORDING,
]
every_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.kind)


def times(law, rate_vph, until_s, *, start_s=0, step_s=None, seed=1):
    arrivals = Arrivals([law], seed=seed, replications=1)
    edges = [*np.arange(start_s, until_s, step_s or until_s - start_s), until_s]
    rate = np.array([rate_vph], float)
    return np.concatenate([arrivals.draw(*edges[k : k + 2], rate).times_s for k in range(len(edges) - 1)])


def histogram(law, mean, intervals, last):
    """How many intervals of 30 s had 0, 1, ... and `last` or more arrivals."""
    counts = np.bincount((times(law, mean * 120, 30 * intervals) // 30).astype(int), minlength=intervals)
    return np.bincount(np.minimum(counts, last), minlength=last + 1)


def poisson_shares(mean, last):
    return np.append(stats.poisson.pmf(range(last), mean), stats.poisson.sf(last - 1, mean))


def schuhl_cdf(t, mean_s=6.0):
    free_s = (mean_s - 0.45 * 2.5) / 0.55
    return 0.55 * stats.expon.cdf(t, scale=free_s) + 0.45 * stats.expon.cdf(t, loc=0.9, scale=1.6)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (Exponential(), stats.expon(scale=6).cdf),
        (ShiftedExponential(min_headway_s=1.5), stats.expon(loc=1.5, scale=4.5).cdf),
        (SCHUHL, schuhl_cdf),
        # The table's mean is 3 s, so at 600 veh/h it is stretched by two.
        (
            Tabulated(points=((0, 0), (2, 0.5), (8, 1)), interpolate=True),
            lambda t: np.interp(t, (0, 4, 16), (0, 0.5, 1)),
        ),
    ],
    ids=["exponential", "shifted", "composite", "interpolated"],
)
def test_headways_pass_kolmogorov_smirnov(law, cdf):
    headways = np.diff(times(law, 600, 120_000, step_s=60))
    assert stats.kstest(headways, cdf).pvalue > ALPHA
    assert stats.kstest(headways * 1.1, cdf).pvalue < ALPHA


def test_a_discrete_table_gives_its_own_headways_in_its_own_shares():
    law = Tabulated(points=POINTS)
    values, counts = np.unique(np.diff(times(law, law.flow_vph, 50_000)).round(4), return_counts=True)
    assert values.tolist() == [1, 2, 4, 12]
    assert stats.chisquare(counts, counts.sum() * np.array([0.1, 0.4, 0.3, 0.2])).pvalue > ALPHA


@pytest.mark.parametrize("law", [PoissonCounts(), Exponential()], ids=lambda law: law.kind)
@pytest.mark.parametrize(
    ("mean", "field", "printed"),
    [
        (4.70, [4, 10, 33, 53, 54, 55, 44, 34, 22, 19], [2.98, 14.02, 32.95, 51.62, 60.65]),
        (1.00, [18, 14, 7, 5], [16.2, 16.2, 8.1, 3.5]),
    ],
    ids=["table 2", "table 3"],
)
def test_counts_fit_poisson_and_gerloughs_field_counts(law, mean, field, printed):
    last = len(field) - 1
    drawn, shares = histogram(law, mean, 40_000, last), poisson_shares(mean, last)
    assert (shares * sum(field))[: len(printed)] == pytest.approx(printed, abs=0.05)
    assert stats.chisquare(drawn, shares * drawn.sum()).pvalue > ALPHA
    assert stats.chisquare(field, drawn / drawn.sum() * sum(field)).pvalue > 0.05


@pytest.mark.parametrize("mean", [0.31, 9.99, 10, 37, 5000])
def test_counts_are_poisson_for_small_and_large_means(mean):
    intervals = 400 if mean > 100 else 20_000
    counts = np.bincount((times(PoissonCounts(), mean * 120, 30 * intervals) // 30).astype(int), None, intervals)
    edges = np.unique(stats.poisson.ppf([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98], mean))
    shares = np.diff([0, *stats.poisson.cdf(edges, mean), 1])
    assert stats.chisquare(np.bincount(np.searchsorted(edges, counts)), shares * intervals).pvalue > ALPHA


def test_counts_stay_poisson_when_calls_cut_the_intervals():
    counts = np.bincount((times(PoissonCounts(), 564, 60_000, step_s=20) // 30).astype(int), minlength=2000)
    assert stats.chisquare(np.bincount(np.minimum(counts, 9)), poisson_shares(4.7, 9) * 2000).pvalue > ALPHA


def test_a_recording_replays_exactly_at_its_own_rate_from_any_start():
    expected = [60 * lap + time for lap in range(-2, 50) for time in RECORDING.times_s if 60 * lap + time >= -100]
    assert times(RECORDING, RECORDING.flow_vph, 3000, start_s=-100, step_s=10).tolist() == expected
    assert times(RECORDING, 2 * RECORDING.flow_vph, 30).tolist() == [time / 2 for time in RECORDING.times_s]


@every_law
def test_every_law_follows_a_changing_rate_from_the_first_call(law):
    replications, arrivals = 200, Arrivals([law], seed=2, replications=200)
    for k, rate in enumerate([420, 1260, 0, 210, 840]):
        drawn = arrivals.draw(600 * k, 600 * (k + 1), np.array([rate], float)).times_s
        assert ((drawn >= 600 * k) & (drawn < 600 * (k + 1))).all()
        # No law here has more than 2.5 times Poisson's variance. A change of rate can shift half a vehicle.
        expected = rate / 6
        tolerance = 4 * np.sqrt(2.5 * expected / replications) + 0.5 * (k > 0) * (rate > 0)
        assert len(drawn) / replications == pytest.approx(expected, abs=tolerance)


def test_even_headways_start_at_a_random_phase():
    first = Arrivals([Tabulated(points=((1, 1),))], seed=1, replications=2000).draw(0, 10, np.array([360.0]))
    assert stats.kstest(first.times_s, stats.uniform(0, 10).cdf).pvalue > ALPHA


def test_the_minimum_headway_holds_across_changes_of_rate():
    arrivals = Arrivals([ShiftedExponential(min_headway_s=2)], seed=1, replications=1)
    drawn = [arrivals.draw(t, t + 1, np.array([(1800.0, 0.0, 300.0)[t % 3]])).times_s for t in range(3000)]
    assert np.diff(np.concatenate(drawn)).min() >= 2 - 1e-5


@pytest.mark.parametrize("law", [law for law in LAWS if law.kind != "poisson"], ids=lambda law: law.kind)
def test_headways_do_not_depend_on_how_time_is_cut_into_calls(law):
    assert times(law, 700, 2000, step_s=7) == pytest.approx(times(law, 700, 2000), abs=1e-4)


@every_law
def test_restoring_the_state_repeats_the_arrivals(law):
    arrivals, rate = Arrivals([law], seed=1, replications=2), np.array([900.0])
    arrivals.draw(0, 45, rate)
    saved = [array.copy() for array in arrivals.state]
    once = arrivals.draw(45, 200, rate).times_s
    for array, copy in zip(arrivals.state, saved, strict=True):
        array[...] = copy
    assert np.array_equal(arrivals.draw(45, 200, rate).times_s, once)


def test_a_links_arrivals_do_not_depend_on_other_links():
    def second_link(first_law, first_vph):
        first, drawn = Arrivals([first_law, SCHUHL], seed=3, replications=2).draw(0, 600, np.array([first_vph, 500]))
        return [drawn[row[1] : row[2]].tolist() for row in first]

    quiet = second_link(Exponential(), 0.0)
    assert quiet == second_link(PoissonCounts(), 2000.0)
    assert quiet[0] != quiet[1]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"kind": "gamma"}, "does not match any of the expected tags"),
        (SCHUHL.model_dump() | {"min_headway_s": 3}, "above the mean"),
        ({"kind": "tabulated", "points": [[1, 0.5], [2, 0.9]]}, "must end at 1"),
        ({"kind": "tabulated", "points": [[2, 0.5], [1, 1]]}, "must rise"),
        ({"kind": "tabulated", "points": [[0, 1]]}, "mean headway is zero"),
        ({"kind": "recorded", "times_s": [5, 1], "duration_s": 9}, "in order"),
        ({"kind": "recorded", "times_s": [1, 9], "duration_s": 9}, "later than the last arrival"),
    ],
)
def test_a_malformed_law_is_a_clear_error(law, message):
    with pytest.raises(ValidationError, match=message):
        Entry(link="a", flow_vph=((0, 100),), law=law)


@pytest.mark.parametrize(
    ("rate", "message"),
    [(2400, "mean headway of 1.5 s.*at least 2 s.*1800 veh/h"), (-1, "is -1"), (np.nan, "is nan")],
)
def test_an_impossible_rate_is_a_clear_error_and_changes_nothing(rate, message):
    arrivals = Arrivals([Exponential(), ShiftedExponential(min_headway_s=2)], seed=1, replications=1)
    before = [array.copy() for array in arrivals.state]
    with pytest.raises(InputError, match=message):
        arrivals.draw(0, 60, np.array([500.0, rate]))
    assert all(map(np.array_equal, arrivals.state, before))


@every_law
def test_laws_travel_as_json(law):
    entry = Entry(link="a", flow_vph=((0, 100),), law=law)
    assert Entry.model_validate_json(entry.model_dump_json()) == entry


@pytest.mark.parametrize("name", ["ca", "san", "queue"])
def test_engines_use_the_entrys_law(name):
    network = Network(
        nodes=(Node(id="a", x_m=0, y_m=0), Node(id="b", x_m=300, y_m=0)),
        links=(Link(id="road", source="a", target="b", length_m=300, lanes=2),),
        entries=(Entry(link="road", flow_vph=((0, RECORDING.flow_vph),), law=RECORDING),),
    )
    engine = find_engine(name)(Area(network), replications=3)
    for until_s, count in ((15, 4), (40, 2), (60, 1)):
        engine.advance(until_s, Inputs.usual(engine.area, 0))
        assert engine.observe().entered.tolist() == [[count]] * 3


def test_declaring_laws_does_not_load_numba():
    code = "import sys, sim_core.laws; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
