import numpy as np
import pytest

from sim_core.filling import fill
from sim_core.flows import Flows, balance
from sim_core.generators.motorway import motorway
from sim_core.network import Link, Node, Turn


def with_ramps():
    """An off-ramp leaves before eb2, with a guessed tenth of the traffic, and an on-ramp joins eb5."""
    road = motorway()
    ramps = [
        Link(id="off", source="x2", target="town", length_m=300),
        Link(id="on", source="town", target="x5", length_m=300),
    ]
    turns = [turn.model_copy(update={"share": 0.9}) if turn.source == "eb1" else turn for turn in road.turns]
    return road.replace(
        nodes=[*road.nodes, Node(id="town", x_m=2000, y_m=300)],
        links=[*road.links, *ramps],
        turns=[*turns, Turn(source="eb1", target="off", share=0.1), Turn(source="on", target="eb5", share=1)],
    )


def balanced(network, **known):
    flows = balance(network, np.zeros(1), {link: np.array([flow]) for link, flow in known.items()})
    return dict(zip(network.link, flows[:, 0], strict=True))


def test_traffic_that_circles_for_ever_stays_finite_and_the_rest_exact():
    links = [Link(id=a + b, source=a, target=b, length_m=100) for a, b in ("xa", "ab", "ba", "ay")]
    shares = {("xa", "ab"): 0.25, ("xa", "ay"): 0.75, ("ab", "ba"): 1, ("ba", "ab"): 1}
    flows = Flows(links, [Turn(source=a, target=b, share=share) for (a, b), share in shares.items()])
    entry, there, back, away = flows.steady(np.array([400.0, 0, 0, 0]))
    assert (entry, away) == (400, 300)
    assert there + back == pytest.approx(100 * 2000, rel=0.01)


def test_without_stations_the_demand_follows_the_turn_shares():
    flows = balanced(with_ramps())
    assert (flows["off"], flows["on"], flows["eb10"]) == pytest.approx((240, 0, 2160))


def test_what_stations_do_not_explain_goes_to_the_ramps_that_nobody_counts():
    flows = balanced(with_ramps(), eb0=3000, eb3=2200, eb7=2900)
    assert (flows["off"], flows["eb4"], flows["on"], flows["eb10"]) == pytest.approx((800, 2200, 700, 2900), abs=5)


def test_a_counted_off_ramp_takes_its_traffic_from_the_main_road():
    assert balanced(with_ramps(), eb0=3000, off=50)["eb2"] == pytest.approx(2950, abs=5)


def test_traffic_appears_along_a_road_that_has_no_ramps():
    assert balanced(motorway(), eb2=2400, eb6=3200)["eb4"] == pytest.approx(2800, abs=5)


def test_traffic_takes_time_to_reach_the_far_end_of_an_empty_road():
    starts, flows = fill(motorway(), 0, 1800)
    assert starts.tolist() == [0, 300, 600, 900, 1200, 1500]
    assert flows[0].tolist() == [2400] * 6
    assert flows[10, 2:].tolist() == [2400] * 4
    # What eb10 has missed is what stands on the 6 km before it, at 2400 veh/h and 100 km/h.
    assert (2400 - flows[10]).sum() / 12 == pytest.approx(2400 / 100 * 6, rel=0.03)


def test_a_short_road_has_its_steady_flows_after_a_warm_up():
    assert (fill(motorway(), -600, 3600)[1] == 2400).all()
