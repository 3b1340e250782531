"""Origin/destination matrices turned into entries and turn shares."""

import math

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.san import SanEngine
from sim_core.errors import InputError
from sim_core.generators.city import city
from sim_core.laws import ShiftedExponential
from sim_core.network import Entry, Link, Network, Node, Turn
from sim_core.routing import assign

CITY_TRIPS = {("0.1>1.1", "5.4>6.4"): 300, ("0.1>1.1", "3.2>3.3"): 100, ("6.2>5.2", "1.4>0.4"): 200}


def two_ways(long_m):
    ends = {"in": ("a", "b"), "short": ("b", "c"), "long": ("b", "c"), "out": ("c", "d")}
    return Network(
        nodes=[Node(id=name, x_m=0, y_m=0) for name in "abcd"],
        links=[Link(id=i, source=a, target=b, length_m=long_m if i == "long" else 1000) for i, (a, b) in ends.items()],
        turns=[
            Turn(source=a, target=b, share=0.25) for way in ("short", "long") for a, b in (("in", way), (way, "out"))
        ],
        entries=[Entry(link="in", flow_vph=((0, 1),), law=ShiftedExponential(min_headway_s=1))],
    )


def shares(network):
    return {(turn.source, turn.target): turn.share for turn in network.turns}


def test_without_spread_all_take_the_quickest_way():
    network = assign(two_ways(1001), {("in", "out"): 300, ("in", "short"): 100}, spread=0)
    expected = {("in", "short"): 1, ("in", "long"): 0, ("short", "out"): 0.75, ("long", "out"): 0.25}
    assert shares(network) == pytest.approx(expected)
    assert network.entries == (Entry(link="in", flow_vph=((0, 400),), law=ShiftedExponential(min_headway_s=1)),)


def test_with_spread_the_split_is_the_probit_one():
    network = assign(two_ways(1200), {("in", "out"): 300}, spread=0.2, samples=4000, seed=1)
    expected = math.erfc(math.log(1.2) / (0.2 * math.sqrt(2)) / math.sqrt(2)) / 2
    assert shares(network)["in", "long"] == pytest.approx(expected, abs=4 * math.sqrt(0.25 / 4000))


def test_the_shares_deliver_every_destinations_trips_in_theory_and_in_the_engine():
    area = Area(assign(city(), CITY_TRIPS))
    routing = np.zeros((88, 88))
    for turn in area.turns:
        routing[area.index[turn.source], area.index[turn.target]] = turn.share
    inputs = Inputs.usual(area, 0)
    flows = np.linalg.solve(np.eye(88) - routing.T, inputs.inflow_vph)
    ending = np.zeros(88)
    for (_, destination), flow in CITY_TRIPS.items():
        ending[area.index[destination]] += flow
    assert flows * (1 - routing.sum(1)) == pytest.approx(ending, abs=1e-6)
    engine = SanEngine(area, replications=8, start_s=-600)
    engine.advance(0, inputs)
    engine.advance(3600, inputs)
    assert (abs(engine.observe().entered.mean(0) - flows) <= 4 * np.sqrt(abs(flows) / 8) + 1e-6).all()


@pytest.mark.parametrize(
    ("trips", "options", "message"),
    [
        ({("in", "moon"): 1}, {}, "unknown link 'moon'"),
        ({("out", "in"): 1}, {}, "no turns lead from link 'out' to 'in'"),
        ({("in", "out"): -1}, {}, "not negative"),
        ({("in", "out"): 1}, {"samples": 0}, "at least 1"),
    ],
)
def test_impossible_trips_are_a_clear_error(trips, options, message):
    with pytest.raises(InputError, match=message):
        assign(two_ways(1200), trips, **options)
