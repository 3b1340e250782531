"""How many vehicles a SUMO scenario sends where: by example, and against SUMO on scenarios drawn at random."""

import math
import os
import random
import re
from collections import Counter
from itertools import pairwise

import pytest

from sim_core.formats.sumo import read_sumo
from tests.sim_core.sumo import diamond
from tests.sim_core.sumo.town import needs_sumo, write_town

pytestmark = needs_sumo
ROUTES = (
    '<route id="quick" edges="ab bc cd"/><route id="slow" edges="sb bu uc cx"/><route id="round" edges="ab bu uc cd"/>'
)
FLOW = '<flow id="f" route="quick" begin="0" end="800" number="200" {}/>'


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return diamond.build(tmp_path_factory.mktemp("diamond"))


@pytest.fixture
def read(tmp_path, net):
    return lambda routes, more="", options="": read_sumo(write_town(tmp_path, routes, ROUTES + more, options, net))


def departing(network):
    return {
        entry.link: sum(rate * (end - start) / 3600 for (start, rate), (end, _) in pairwise(entry.flow_vph))
        for entry in network.entries
    }


def driving(network):
    vehicles = Counter()
    for route in network.routes:
        vehicles.update(dict.fromkeys(route.links, route.vehicles))
    return vehicles


def shares_at(network, link, time_s):
    splits = [c for c in network.controls if c.kind == "split" and c.link == link and c.span[0] <= time_s < c.span[1]]
    return splits[-1].shares if splits else {turn.target: turn.share for turn in network.turns_from[link] if turn.share}


def rerouter(actions, attributes='edges="ab"', end=2000):
    return f'<rerouter id="r" {attributes}><interval begin="0" end="{end}">{actions}</interval></rerouter>'


@pytest.mark.parametrize(
    ("routes", "options", "expected"),
    [
        ('<flow id="f" route="quick" number="480"/>', '<end value="3600"/>', {"ab": 480}),
        ('<flow id="f" route="quick" begin="0" end="250" period="100"/>', "", {"ab": 3}),
        ('<vType id="t" vClass="transport"/>' + FLOW.format('type="t"'), "", {"ab": 200}),
        ('<vType id="t" scale="0.5"/>' + FLOW.format('type="t"'), '<scale value="1.5"/>', {"ab": 150}),
        (FLOW.format('departEdge="random"'), "", dict.fromkeys(("ab", "bc", "cd"), 200 / 3)),
        ('<flow id="f" from=" sb" to="bc " end="9" number="6"/>', "", {"sb": 6}),
        ('<flow id="f" fromXY="210,100" toXY="500,190" end="9" number="6"/>', "", {"sb": 6}),
        (
            '<vTypeDistribution id="m"><vType id="b" vClass="bicycle" probability="0.1"/>'
            '<vType id="c" probability="0.9"/></vTypeDistribution>' + FLOW.format('type="m"'),
            "",
            {"ab": 180},
        ),
    ],
)
def test_departures(read, routes, options, expected):
    network = read(routes, options=options)
    assert departing(network) == pytest.approx(expected)
    assert max(entry.flow_vph[-1][0] for entry in network.entries) <= 3600


def test_an_even_flow_lists_its_departures(read):
    network = read('<flow id="f" route="quick" begin="0" end="500" period="100"/>', options='<begin value="250"/>')
    assert network.departures == ((50, 0), (150, 0))


def test_a_closing_reroutes_while_it_lasts(read):
    network = read(FLOW.format(""), rerouter('<closingReroute id="bc"/>', end=400))
    assert [shares_at(network, "ab", time_s) for time_s in (0, 400, 900)] == [{"bu": 1}, {"bc": 1}, {"bc": 1}]
    assert [(c.link, c.span) for c in network.controls if c.kind == "closure"] == [("bc", (0, 400))]


def test_a_closing_that_drivers_never_hear_of_closes_nothing(read):
    assert not read(FLOW.format(""), rerouter('<closingReroute id="bc"/>', 'edges="sb"')).controls


def test_closed_lanes_and_speed_signs_are_controls(read):
    steps = '<step time="100" speed="10"/><step time="200" speed="-1"/>'
    sign = f'<variableSpeedSign id="v" lanes="cd_0 cd_1">{steps}</variableSpeedSign>'
    closure, limit = read("", rerouter('<closingLaneReroute id="bc_0"/>') + sign, '<begin value="50"/>').controls
    assert (closure.link, closure.lanes, closure.span) == ("bc", 1, (-50, 1950))
    assert (limit.link, limit.speed_kmh, limit.span) == ("cd", 36, (50, 150))


def test_shares_follow_flows_that_change(read):
    network = read(FLOW.format("") + '<flow id="g" route="round" begin="800" end="1600" number="200"/>')
    assert [shares_at(network, "ab", time_s) for time_s in (0, 800)] == [{"bc": 1}, {"bu": 1}]


def test_what_is_not_honoured_is_named(read):
    network = read(FLOW.format(""), rerouter('<parkingAreaReroute id="p"/>'), '<max-depart-delay value="9"/>')
    assert all(words in " ".join(network.notes) for words in ("max-depart-delay", "<parkingAreaReroute>"))


def test_signals_can_all_be_off(tmp_path):
    network = read_sumo(write_town(tmp_path, options='<tls.all-off value="true"/>'))
    assert not any(node.signal for node in network.nodes) and not any(turn.lights for turn in network.turns)


@pytest.mark.parametrize(
    ("second", "kept"),
    [('vTypes="car"', "ab"), ('vTypes="car lorry"', "a"), ("", "b"), ('detectPersons="walk"', "a")],
)
def test_loops_add_up_unless_they_count_the_same_vehicles(read, second, kept):
    loops = f'<e1Detector id="a" lane="ab_0" pos="1" vTypes="lorry"/><e1Detector id="b" lane="ab_0" pos="2" {second}/>'
    assert "".join(detector.id for detector in read("", loops).detectors) == kept


TYPES = """<vType id="car"/><vType id="old" vClass="transport"/><vType id="half" scale="0.5"/>
<vType id="bike" vClass="bicycle" maxSpeed="25" desiredMaxSpeed="25" probability="0.3"/>
<vTypeDistribution id="mix" vTypes="bike car old"/><vTypeDistribution id="odds" vTypes="car bike" probabilities="1 3"/>
<routeDistribution id="any"><route refId="quick" probability="3"/><route refId="slow"/></routeDistribution>
<taz id="west" edges="sb"/><taz id="east" edges="cx"/>"""
WAYS = [
    *(f'route="{route}"' for route in ("quick", "slow", "round", "any")),
    'route="round" reroute="true"',
    'route="slow" departEdge="random"',
    'route="quick" arrivalEdge="random"',
    'route="slow" departEdge="1" arrivalEdge="2"',
    'from="ab" to="cx "',
    'from="sb" to="cd" via="bu"',
    'fromTaz="west" toTaz="east"',
    'fromJunction="a" toJunction="d" viaJunctions="u"',
]
RATES = [
    'end="1800" number="150"',
    'number="150"',
    'end="1500" period="11"',
    'number="120" period="9"',
    'vehsPerHour="240"',
    'end="1800" probability="0.08"',
    'end="1800" period="exp(0.08)"',
]
ACTIONS = [
    '<closingReroute id="bc"/>',
    '<closingReroute id="cd"/><destProbReroute id="cx"/>',
    '<closingReroute id="bc" allow="all"/>',
    '<destProbReroute id="cx"/><destProbReroute id="terminateRoute" probability="2"/>',
    '<destProbReroute id="keepDestination"/>',
    '<routeProbReroute id="round" probability="3"/><routeProbReroute id="quick"/>',
]


CHANCE = re.compile("any|random|probability|exp|mix|odds")
"""What makes SUMO throw dice."""


def draw(seed):
    """The routes, the additional elements and the options of a scenario. Every other one leaves nothing to chance."""
    dice = random.Random(seed)

    def pick(choices):
        return dice.choice([choice for choice in choices if seed % 2 or not CHANCE.search(choice)])

    flows, more = "", ROUTES + TYPES
    rerouted = dice.random() < 0.5
    # SUMO counts departEdge and arrivalEdge along whichever route a vehicle has at the moment.
    ways = [way for way in WAYS if not (rerouted and ("Edge" in way or "via" in way))]
    for number, begin in enumerate(sorted(dice.choices((0, 200, 600), k=3))):
        kind = pick(["car", "old", "half", "mix", "odds"])
        flows += f'<flow id="f{number}" type="{kind}" begin="{begin}" {pick(ways)} {pick(RATES)}/>'
    if rerouted:
        condition = pick(["", 'probability="0.5"', 'vTypes="car half"', 'off="true"'])
        more += rerouter(pick(ACTIONS), f'edges="ab" {condition}', dice.choice([900, 9000]))
    options = f'<begin value="{dice.choice([0, 0, 300])}"/><end value="2400"/><junction-taz value="true"/>'
    return flows, more, options + f'<scale value="{dice.choice([1, 1, 0.5, 1.5])}"/>'


@pytest.mark.parametrize("seed", range(int(os.environ.get("SUMO_SCENARIOS", 12))))
def test_sumo_agrees(tmp_path, net, seed):
    """By chance a count is binomial or Poisson, with a variance of at most its mean. Each flow may also round."""
    config = write_town(tmp_path, *draw(seed), net)
    network = read_sumo(config)
    for ours, theirs in zip((departing(network), driving(network)), diamond.ask_sumo(config, seed), strict=True):
        for edge in diamond.EDGES:
            expected = ours.get(edge, 0)
            assert abs(theirs[edge] - expected) <= 4 * math.sqrt(expected) * (seed % 2) + 3, (
                edge,
                ours,
                theirs,
                draw(seed),
            )
