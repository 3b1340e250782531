from itertools import pairwise, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_core.area import Area
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.network import Link, Network, Node
from sim_core.partition import divide


def graph(pairs, spare=()):
    ids = dict.fromkeys([*spare, *(end for pair in pairs for end in pair)])
    return Network(
        nodes=[Node(id=str(node), x_m=0, y_m=0) for node in ids],
        links=[Link(id=str(i), source=str(a), target=str(b), length_m=100) for i, (a, b) in enumerate(pairs)],
    )


def grid(side):
    streets = [((x, y), (x + 1, y)) for x, y in product(range(side - 1), range(side))]
    streets += [(a[::-1], b[::-1]) for a, b in streets]
    return graph(streets + [(b, a) for a, b in streets])


def is_connected(network, nodes):
    links = [{link.source, link.target} for link in network.links if {link.source, link.target} <= nodes]
    reached = {min(nodes)}
    while more := [ends for ends in links if len(ends & reached) == 1 and not ends <= reached]:
        reached.update(*more)
    return reached == nodes


def test_a_chain_is_cut_in_order_whatever_order_its_nodes_are_listed_in():
    chain = graph(list(pairwise(range(21))), spare=range(20, -1, -1))
    areas = [sorted(map(int, area)) for area in divide(chain, 4)]
    assert areas == [list(range(a, b + 1)) for a, b in ((0, 6), (5, 11), (10, 16), (15, 20))]


def test_the_corridor_is_halved_west_first():
    west, east = divide(corridor(), 2, overlap=0)
    assert {node for node in west if node[0] == "x"} == {"x1", "x2", "x3", "x4", "x5"}
    assert not west & east


@pytest.mark.parametrize("count", [2, 7, 20])
def test_the_parts_of_a_grid_are_balanced_and_connected(count):
    network = grid(20)
    parts = divide(network, count, overlap=0)
    loads = [Area(network, part).simulated for part in parts]
    assert sum(loads) == len(network.links)
    assert max(loads) <= 1.15 * min(loads)
    assert all(is_connected(network, part) for part in parts)


def test_islands_get_areas_by_size_and_fragments_tag_along():
    network = graph([*pairwise(range(21)), *pairwise(range(30, 41)), (50, 51)], spare=[99])
    assert sorted(Area(network, part).simulated for part in divide(network, 3, overlap=0)) == [10, 10, 11]


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=30),
    st.integers(1, 15),
    st.integers(0, 2),
)
def test_any_network_is_covered_by_valid_areas(pairs, count, overlap):
    network = graph(pairs)
    areas = divide(network, count, overlap)
    assert len(areas) == count
    assert frozenset().union(*areas) == network.node.keys()
    assert all(Area(network, area).simulated for area in areas)
    if is_connected(network, set(network.node)):
        assert all(is_connected(network, area) for area in areas)


def test_nonsense_is_refused():
    with pytest.raises(InputError, match="1 or more areas"):
        divide(corridor(), 0)
    with pytest.raises(InputError, match="no links"):
        divide(graph([], spare=[1]), 1)
