import math

import pytest

from sim_core.errors import InputError
from sim_core.formats.gmns import read_gmns
from sim_core.network.places import to_degrees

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


def test_use_groups_and_lanes_that_are_none(read):
    network = read(
        link=f"{LINKS},lanes,allowed_uses / a,w,c,1,0.5,,motor / b,c,e,1,0.5,2, / trail,c,n,1,0.5,,Active"
        " / busway,n,c,1,0.5,, / mews,e,c,1,0.5,,cafe",
        use_group='use_group,uses / active,"walk, wheels" / wheels,"bike,active" / motor,"bus,auto"',
        use_definition="use,persons_per_vehicle,pce / cafe,0,0",
        lane="link_id,lane_num,allowed_uses / a,1,auto / a,2,motor / a,3,shoulder / b,1,auto / b,2,bus / busway,1,bus",
    )
    assert {link.id: link.lanes for link in network.links} == {"a": 2, "b": 1}


def test_times_of_day_become_controls(read):
    network = read(
        link=f"{LINKS},lanes / a,w,c,1,0.5,1 / b,c,e,1,0.5,2",
        lane="lane_id,link_id,lane_num,allowed_uses / a1,a,1,auto / a2,a,2,parking",
        lane_tod="lane_id,time_day,lane_num,allowed_uses / a2,01111100_0700_0900,2,auto",
        time_set_definitions="timeday_id,wednesday,start_time,end_time / night,1,22:00,06:00 / weekend,0,00:00,24:00",
        link_tod="link_id,timeday_id,free_speed,allowed_uses / b,night,30, / b,weekend,,walk",
    )

    def state(hour):
        holding = (control for control in network.controls if control.span[0] <= hour * 3600 < control.span[1])
        return {c.link: c.lanes if c.kind == "closure" else c.speed_kmh for c in holding}

    assert network.link["a"].lanes == 2
    assert [state(hour) for hour in (5, 8, 12, 23, 32)] == [{"a": 1, "b": 30}, {}, {"a": 1}, {"a": 1, "b": 30}, {}]
    with pytest.raises(InputError, match=r"line 2, column 'time_day'.*01111100_0700_0930"):
        read(link_tod="link_id,time_day / b,mornings", lane_tod=None)


CROSSING = f"{LINKS},free_speed / a,w,c,1,0.5,60 / b,c,e,1,0.5,60 / side,n,c,1,0.5,30"


@pytest.mark.parametrize(
    ("control", "rules"),
    [("stop", ("priority", "stop")), ("4_stop", ("all_way_stop",) * 2), ("yield", ("priority",) * 2)],
)
def test_stop_signs_at_a_node(read, control, rules):
    node = f"node_id,x_coord,y_coord,ctrl_type / w,-500,0, / c,0,0,{control} / e,500,0, / n,0,500,"
    assert tuple(turn.rule for turn in read(node=node, link=CROSSING).turns) == rules


def test_stop_signs_on_movements(read):
    network = read(link=CROSSING, movement="node_id,ib_link_id,ob_link_id,ctrl_type / c,a,b,stop_2_way / c,side,b,")
    assert [(turn.rule, turn.yields_to) for turn in network.turns] == [("stop", (("side", "b"),)), ("priority", ())]


def test_the_ring_of_a_roundabout_has_priority(shared_data):
    network = read_gmns(shared_data.parent / "cases/networks/roundabout-gmns/net")
    assert {turn.source for turn in network.turns if turn.yields_to} == {"Ein", "Nin", "Win", "Sin"}


def test_keeping_left_mirrors_bays_and_lanes(read, tmp_path):
    read(
        link=f"{LINKS},lanes / a,w,c,1,0.5,2 / b,c,e,1,0.5,2 / up,c,n,1,0.5,1",
        segment="link_id,ref_node_id,start_lr,end_lr,r_lanes_added / a,w,450,500,1",
        movement="node_id,ib_link_id,ob_link_id,start_ib_lane / c,a,up,1 / c,a,b,3",
    )
    network = read_gmns(tmp_path, left_hand=True)
    assert (network.left_hand, network.link["a"].bay_m) == (True, 50)
    assert {turn.target: turn.lanes for turn in network.turns} == {"up": (0,), "b": (2,)}


def test_a_network_knows_where_it_lies(shared_data):
    network = read_gmns(shared_data / "networks/lima", length_unit="ft")
    node = network.nodes[0]
    assert to_degrees(network.projection, node.x_m, node.y_m) == pytest.approx((-84.1, 40.74), abs=0.05)
