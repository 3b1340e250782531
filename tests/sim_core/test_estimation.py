"""A demand from counts, on streets small enough to work out by hand."""

import numpy as np
import pytest

from sim_core.estimation.contradictions import contradictions
from sim_core.estimation.counts import QUARTERS, Counts
from sim_core.estimation.coverage import best_additions, seen_share
from sim_core.estimation.demand import estimate, guess
from sim_core.flows import Flows
from sim_core.generators.grid import grid
from sim_core.junctions import complete
from sim_core.network import Link, Network, Node

PLACES = {"w": (-600, 0), "m": (-300, 0), "c": (0, 0), "e": (300, 0), "n": (0, 300), "p": (0, 900), "q": (300, 900)}


def streets(*names, **classes):
    """`wm` and `mc` lead to a fork into `ce` and `cn`. `pq` lies apart."""
    links = [Link(id=n, source=n[0], target=n[1], length_m=300, road_class=classes.get(n, "primary")) for n in names]
    return complete(Network(nodes=[Node(id=n, x_m=x, y_m=y) for n, (x, y) in PLACES.items()], links=links))


FORK = streets("wm", "mc", "ce", "cn", "pq")


def counted(by_hour):
    places = tuple(dict.fromkeys(place for counts in by_hour.values() for place in counts))
    flow_vph = np.full((QUARTERS, len(places)), np.nan)
    for hour, counts in by_hour.items():
        flow_vph[4 * hour : 4 * hour + 4] = [counts.get(place, np.nan) for place in places]
    return Counts(places, flow_vph, min(by_hour) * 3600)


def flows_at(network, time_s):
    """What the entries and the shares that hold at a time send over each link."""
    splits = {c.link: c.shares for c in network.controls if c.span[0] <= time_s < c.span[1]}
    turns = [
        t.model_copy(update={"share": splits[t.source][t.target]}) if t.source in splits else t for t in network.turns
    ]
    rates = {entry.link: entry.rate_vph(time_s) for entry in network.entries}
    flows = Flows(network.links, turns).steady(np.array([rates.get(link, 0.0) for link in network.link]))
    return dict(zip(network.link, flows, strict=True))


def test_entries_and_shares_follow_the_counts_hour_by_hour():
    counts = {7: {"wm": 900, ("mc", "cn"): 700}, 8: {"wm": 500, ("mc", "cn"): 100}}
    network = estimate(FORK, counted(counts)).network(7 * 3600, 0, 7200)
    early, late = flows_at(network, 0), flows_at(network, 3600)
    # Trips that start along the streets take up a little of each count.
    assert [early[link] for link in ("wm", "cn", "ce")] == pytest.approx([900, 700, 200], abs=40)
    assert [late[link] for link in ("wm", "cn", "ce")] == pytest.approx([500, 100, 400], abs=40)


def test_a_count_informs_the_hours_that_it_missed():
    alone, informed = (estimate(FORK, counted({7: {"wm": 600}, 8: {"wm": 600} | more})) for more in ({}, {"cn": 60}))
    cn = list(FORK.link).index("cn")
    assert 60 < informed.flow_vph[0, cn] < (60 + alone.flow_vph[0, cn]) / 2


def test_trips_end_where_the_counts_fall():
    network = estimate(FORK, counted({0: {"wm": 900, "ce": 100, "cn": 100}})).network(0, 0, 3600)
    flows = flows_at(network, 0)
    assert [flows[link] for link in ("wm", "ce", "cn")] == pytest.approx([900, 100, 100], rel=0.06)


def test_quarters_of_an_hour_keep_their_peak():
    counts = counted({7: {"wm": 600}})
    counts.flow_vph[28:32, 0] = 400, 800, 600, 600
    network = estimate(FORK, counts).network(0, 7 * 3600, 8 * 3600)
    assert [flows_at(network, 7 * 3600 + t)["wm"] for t in (0, 900)] == pytest.approx([400, 800], rel=0.01)


def test_uncounted_turns_lean_on_the_class_of_the_road():
    network = streets("wm", "mc", "ce", "cn", ce="residential")
    flows = flows_at(estimate(network, counted({0: {"wm": 600}})).network(0, 0, 3600), 0)
    assert flows["cn"] > 4 * flows["ce"] > 0


@pytest.mark.parametrize(
    ("counts", "more", "fewer"),
    [
        ({"wm": 1000, "mc": 400, "pq": 50}, {"wm"}, {"mc"}),
        ({"wm": 700, "ce": 600, "cn": 600}, {"ce", "cn"}, {"wm"}),
        ({"mc": 300, ("mc", "cn"): 800}, {("mc", "cn")}, {"mc"}),
    ],
)
def test_counts_that_contradict_each_other_are_named(counts, more, fewer):
    (found,) = contradictions(estimate(FORK, counted({8: counts})))
    assert (found.hour, set(found.more), set(found.fewer)) == (8, more, fewer)


def test_counts_that_an_uncounted_road_explains_are_no_contradiction():
    assert not contradictions(estimate(FORK, counted({8: {"wm": 1000, "mc": 950, "ce": 100}})))


def test_what_the_counts_leave_open():
    fitted = estimate(FORK, counted({8: {"wm": 800}}))
    assert dict(zip(FORK.link, seen_share(fitted) > 0.9, strict=True)) == {link: link != "pq" for link in FORK.link}
    first, second = best_additions(fitted, 2)
    assert "pq" in (first, second) and {first, second} & {"ce", "cn"}


def test_a_guess_is_light_and_every_trip_ends():
    network = guess(grid(4).replace(entries=()))
    flows, entering_vph = flows_at(network, 0), sum(entry.rate_vph(0) for entry in network.entries)
    assert 0 < max(flows[link.id] / link.saturation_vph for link in network.links) < 0.25
    ending = sum(flows[link] * (1 - sum(turn.share for turn in turns)) for link, turns in network.turns_from.items())
    assert ending == pytest.approx(entering_vph, rel=1e-3)
    assert sum(entry.rate_vph(0) for entry in guess(network, 500).entries) == pytest.approx(500, rel=0.01)
