import pytest

from sim_core.equilibrium import relieve
from sim_core.network import Entry, Link, Network, Node, Route, Signal, Turn


def two_ways(flow_vph, flexible=True):
    """The short way has a signal that passes 950 veh/h. The other takes 36 s longer."""
    nodes = [Node(id=n, x_m=0, y_m=0, signal=Signal(phases_s=(30, 30)) if n == "b" else None) for n in "sabuez"]
    lengths_m = {"sa": 100, "ab": 100, "be": 100, "au": 600, "ue": 100, "ez": 100}
    links = [Link(id=name, source=name[0], target=name[1], length_m=m) for name, m in lengths_m.items()]
    shares = {"sa ab": 0.99, "sa au": 0.01, "ab be": 1, "au ue": 1, "be ez": 1, "ue ez": 1}
    turns = [Turn(source=k[:2], target=k[3:], share=s, lights="Gr" * (k == "ab be")) for k, s in shares.items()]
    ways = {("sa", "ab", "be", "ez"): 0.99, ("sa", "au", "ue", "ez"): 0.01}
    routes = [Route(links=way, vehicles=share * flow_vph, flexible=flexible) for way, share in ways.items()]
    entry = Entry(link="sa", flow_vph=((0, flow_vph), (3600, 0)))
    return Network(nodes=nodes, links=links, turns=turns, routes=routes, entries=[entry])


@pytest.mark.parametrize(("flow_vph", "flexible"), [(600, True), (1500, False)])
def test_nobody_moves_without_a_queue_or_a_choice(flow_vph, flexible):
    assert relieve(two_ways(flow_vph, flexible)).turns[0].share == pytest.approx(0.99)


def test_an_overloaded_signal_keeps_as_many_as_make_both_ways_equal():
    network = relieve(two_ways(1500))
    # The incremental delay is 36 s at 0.96 of capacity. Thirty averages come within a thirtieth of the demand.
    assert network.routes[0].vehicles == pytest.approx(0.96 * 950, abs=1500 / 30)
    assert sum(route.vehicles for route in network.routes) == pytest.approx(1500)
    assert network.turns[0].share == pytest.approx(network.routes[0].vehicles / 1500)
