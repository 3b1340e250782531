import math

import pytest

from sim_core.errors import InputError
from sim_core.formats.gmns import read_gmns

LINKS = "link_id,from_node_id,to_node_id,directed,length"
TABLES = {
    "config": "short_length,long_length,speed / meter,kilometer,kph",
    "node": "node_id,x_coord,y_coord / w,-500,0 / c,0,0 / e,500,0 / n,0,500",
    "link": f"{LINKS} / a,w,c,1,0.5 / b,c,e,1,0.5",
}


@pytest.fixture
def read(tmp_path):
    def read(length_unit=None, **tables):
        for name, text in (TABLES | tables).items():
            if text is not None:
                (tmp_path / f"{name}.csv").write_text(text.replace(" / ", "\n"))
        return read_gmns(tmp_path, length_unit=length_unit)

    return read


def test_i15(shared_data):
    network = read_gmns(shared_data / "i15/network")
    first = network.link["l0"]
    assert (len(network.links), first.length_m, first.lanes, first.speed_kmh) == (19, 483, 5, 115)
    assert ([turn.share for turn in network.turns], network.entries) == ([1] * 18, ())


def test_feet_labelled_miles_are_refused_with_the_fix(shared_data):
    with pytest.raises(InputError, match=r"contradict.*fit feet.*network\.length_unit \(--length-unit\) to ft"):
        read_gmns(shared_data / "networks/gmns-interchange")


def test_interchange(shared_data):
    network = read_gmns(shared_data / "networks/gmns-interchange", length_unit="ft")
    assert (len(network.nodes), len(network.links), len(network.turns)) == (10, 12, 12)
    assert network.link["578608"].speed_kmh == pytest.approx(88.514, abs=0.001)
    for link in network.links:
        source = network.node[link.source]
        assert math.dist(link.shape_m[0], (source.x_m, source.y_m)) < 1
        assert sum(map(math.dist, link.shape_m, link.shape_m[1:])) == pytest.approx(link.length_m, rel=0.01)
    assert [node.id for node in network.nodes if node.signal] == ["13"]
    assert network.link["578761"].bay_m == pytest.approx((2098.43 - 1650) * 0.3048, abs=0.01)
    turn = {(turn.source, turn.target): turn for turn in network.turns}
    assert (turn["578761", "578597"].direction, turn["578761", "578597"].lanes) == ("left", (2, 3))
    assert turn["578761", "5785709"].lanes == (0, 1)
    slip = turn["578600", "5787619"]
    assert (slip.lights, slip.yields_to) == ("", (("578570", "5787619"),))
    assert "Links without a capacity, given 1900 veh/h per lane: 12." in network.notes


def test_undirected_links_run_both_ways(read):
    network = read(link=f'{LINKS},geometry / a,w,c,FALSE,0.5,"LINESTRING Z (0 0 9, -250 20 9, -500 0 9)"')
    there, back = network.links
    assert (back.id, back.source, back.target) == ("a:reverse", "c", "w")
    assert there.shape_m == back.shape_m[::-1] == ((-500, 0), (-250, 20), (0, 0))
    assert network.turns == ()


def test_movements_restrict_turns_and_choose_the_side_of_an_undirected_link(read):
    network = read(
        link=f"{LINKS} / a,c,w,0,0.5 / b,c,e,1,0.5 / up,c,n,1,0.5",
        movement="node_id,ib_link_id,ob_link_id / c,a,up",
    )
    assert [(t.source, t.target, t.share, t.direction) for t in network.turns] == [("a:reverse", "up", 1, "left")]


def test_a_give_way_sign_outranks_the_size_of_the_road(read):
    network = read(
        link=f"{LINKS},free_speed / big,w,c,1,0.5,90 / small,n,c,1,0.5,30 / out,c,e,1,0.5,50",
        movement="node_id,ib_link_id,ob_link_id,ctrl_type / c,big,out,yield / c,small,out,no_control",
    )
    assert {turn.source: turn.yields_to for turn in network.turns} == {"big": (("small", "out"),), "small": ()}


def test_only_roads_for_cars_are_kept_and_capacity_is_per_lane(read):
    network = read(
        link=f'{LINKS},allowed_uses,capacity / a,w,c,1,,"bike,auto",1500 / path,c,n,0,0.5,"WALK, BIKE",',
        lane="link_id,lane_num,allowed_uses / a,1,all / a,2,all / a,3,bike",
    )
    (link,) = network.links
    assert (link.length_m, link.lanes, link.capacity_vph, len(network.nodes)) == (500, 2, 3000, 2)


def test_no_traffic_passes_through_a_centroid(read):
    assert read(node="node_id,x_coord,y_coord,node_type / w,-500,0, / c,0,0,centroid / e,500,0,").turns == ()


def test_without_a_config_degrees_show_the_unit(read):
    node = "node_id,x_coord,y_coord / w,10,60 / c,10.01,60"  # 556 m: a degree is half as long at 60° north.
    network = read(config=None, node=node, link=f"{LINKS},free_speed / a,w,c,1,0.35,30")
    assert (network.links[0].length_m, network.links[0].speed_kmh) == pytest.approx((563.27, 48.28), abs=0.01)
    assert network.node["c"].x_m - network.node["w"].x_m == pytest.approx(556, abs=1)
    assert "read in mi" in network.notes[0]


def test_plane_coordinates_may_be_a_sketch(read):
    link = f"{LINKS} / a,w,c,1,7"
    with pytest.raises(InputError, match="No unit fits"):
        read(link=link)
    assert read("coordinates", link=link).links[0].length_m == 500
    trusted = read("km", link=link)
    assert (trusted.links[0].length_m, trusted.node["w"].x_m) == (7000, -7000)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"link": f"{LINKS} / a,w,c,1,500"}, "They fit metres"),
        ({"config": None}, "no unit is stated"),
        ({"length_unit": "rods"}, "not a unit of length"),
        ({"config": "long_length / league"}, "'league' is not a known unit"),
        ({"config": "crs / EPSG:4326"}, "longitude and latitude"),
        ({"node": None}, "has no node.csv"),
        ({"node": "node_id,x_coord / w,0"}, "lacks the column 'y_coord'"),
        ({"node": "node_id,x_coord,y_coord / w,0,"}, "line 2.*must hold a coordinate"),
        ({"link": f"{LINKS} / a,w,c,1,0.5 / a,c,e,1,0.5"}, "line 3.*already on line 2"),
        ({"link": f"{LINKS} / a,w,x,1,0.5"}, "'x' is not in node.csv"),
        ({"link": f"{LINKS} / a,w,c,maybe,0.5"}, "true or false"),
        ({"link": f"{LINKS} / a,w,c,1,-2"}, "not between 0"),
        ({"link": f"{LINKS},lanes / a,w,c,1,0.5,1.5"}, "whole number"),
        ({"link": f"{LINKS},lanes / a,w,c,1,0.5,0"}, "has no lanes"),
        ({"movement": "node_id,ib_link_id,ob_link_id / c,b,a"}, "'b' does not end at node 'c'"),
    ],
)
def test_refusals(read, tables, cause):
    with pytest.raises(InputError, match=cause):
        read(**tables)
