import pytest

from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.junctions import complete
from sim_core.network import Link, Network, Node, Turn

ARMS = {"w": (-100, 0), "e": (100, 0), "n": (0, 100), "s": (0, -100)}


def crossing(turns=()):
    """A fast east-west road and a slow north-south one. Link `w>` comes from the west, `>w` goes there."""
    nodes = [Node(id="c", x_m=0, y_m=0), *(Node(id=arm, x_m=x, y_m=y) for arm, (x, y) in ARMS.items())]
    links = [
        Link(id=name, source=source, target=target, length_m=100, speed_kmh=60 if arm in "we" else 30)
        for arm in ARMS
        for name, source, target in ((f"{arm}>", arm, "c"), (f">{arm}", "c", arm))
    ]
    return Network(nodes=nodes, links=links, turns=turns)


def by_arms(network):
    return {turn.source[0] + turn.target[1]: turn for turn in network.turns}


def gives_way(turn):
    return {source[0] + target[1] for source, target in turn.yields_to}


def test_turns_directions_and_shares_come_from_geometry():
    network = complete(crossing())
    turns = by_arms(network)
    assert len(turns) == 12
    assert [turns[name].direction for name in ("we", "wn", "ws")] == ["straight", "left", "right"]
    assert sum(turn.share for turn in network.turns_from["w>"]) == pytest.approx(1)
    assert turns["we"].share > turns["wn"].share > 0
    assert len(network.notes) == 3


def test_minor_roads_and_left_turns_give_way():
    turns = by_arms(complete(crossing()))
    assert gives_way(turns["we"]) == gives_way(turns["ws"]) == set()
    assert gives_way(turns["wn"]) == {"ew", "en"}
    assert gives_way(turns["se"]) == {"we"}
    assert gives_way(turns["sn"]) == {"we", "ew", "wn", "en", "es"}


def test_a_signal_separates_the_roads_and_permits_left_turns():
    network = complete(crossing(), signalised=["c"])
    turns = by_arms(network)
    assert network.node["c"].signal.cycle_s == 90
    assert [turns[name].lights for name in ("we", "ew", "wn", "ns")] == ["Gyrr", "Gyrr", "gyrr", "rrGy"]
    assert gives_way(turns["sn"]) == set()
    assert gives_way(turns["sw"]) == {"ns", "nw"}
    with pytest.raises(InputError, match="unknown node 'x'"):
        complete(crossing(), signalised=["x"])


def test_what_is_stated_is_kept():
    stated = [Turn(source="w>", target=">n", share=0.4), Turn(source="e>", target=">w", share=0)]
    network = complete(crossing(stated))
    assert [(turn.direction, turn.share) for turn in network.turns_from["w>"]] == [("left", 0.4)]
    assert [turn.share for turn in network.turns_from["e>"]] == [1]
    assert complete(network) == network
    assert set(complete(corridor(2)).turns) == set(corridor(2).turns)


def test_where_traffic_keeps_left_the_right_turn_gives_way():
    turns = by_arms(complete(crossing().replace(left_hand=True)))
    assert gives_way(turns["wn"]) == set()
    assert gives_way(turns["ws"]) == {"ew", "es"}


@pytest.mark.parametrize(("speed_kmh", "rule"), [(100, "zip"), (50, "priority")])
def test_roads_zip_only_into_a_fast_one(speed_kmh, rule):
    links = [link.model_copy(update={"speed_kmh": speed_kmh}) for link in crossing().links if link.id in "w> s> >e"]
    turns = complete(crossing().replace(links=links)).turns
    assert [turn.rule for turn in turns] == [rule, rule]
    assert any(turn.yields_to for turn in turns) == (rule == "priority")
