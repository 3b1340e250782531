import gzip
import re
import subprocess
import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_core.errors import InputError
from sim_core.formats.osm import read_osm
from sim_core.formats.sumo import read_sumo
from sim_core.network import Signal
from tests.sim_core.sumo.town import NET, needs_sumo, write_town


@pytest.fixture
def town(tmp_path):
    return lambda *files, **more: read_sumo(write_town(tmp_path, *files, **more))


def shares(network, link):
    return {turn.target: turn.share for turn in network.turns_from[link] if turn.share}


def flows(network):
    return {entry.link: entry.flow_vph for entry in network.entries}


def noted(network, words):
    return any(words in note for note in network.notes)


def test_lanes_permissions_and_priorities(town):
    network = town()
    assert list(network.link) == ["in", "mid", "out", "north", "buses", "side"]
    assert (network.link["in"].lanes, network.link["in"].speed_kmh) == (2, 54)
    assert [(turn.target, turn.direction, turn.lanes, turn.lights) for turn in network.turns_from["in"]] == [
        ("buses", "right", (0,), "Gr"),
        ("mid", "straight", (0,), "Gr"),
        ("north", "left", (1,), "gr"),
    ]
    assert {turn.source: turn.yields_to for turn in network.turns if turn.yields_to} == {"side": (("mid", "out"),)}
    assert shares(network, "in").keys() == {"mid", "north"}
    assert all(noted(network, words) for words in ("no demand", "Footways", "Reserved", "closed to motor"))


def test_the_last_program_loaded_runs_and_can_be_shifted(town):
    network = town(
        additional="""<tlLogic id="x" programID="peak" type="actuated">
            <phase duration="0:00:40" state="GGr"/><phase duration="5" state="yus"/>
        </tlLogic><tlLogic id="x" programID="peak" offset="7"/>"""
    )
    assert network.node["x"].signal == Signal(phases_s=(40, 5), offset_s=7, controller="x")
    assert [turn.lights for turn in network.turns_from["in"]] == ["Gy", "Gr", "rg"]


@pytest.mark.parametrize(
    "rate",
    [
        'end="700" vehsPerHour="360"',
        'end="700" period="10"',
        'end="700" period="exp(0.1)"',
        'end="700" probability="0.1"',
        'end="0:11:40" number="60"',
        'number="60" period="10"',
    ],
)
def test_every_way_to_state_a_flow(town, rate):
    network = town(f'<flow id="f" from="in" to="out" begin="100" {rate}/>')
    assert flows(network) == {"in": ((0, 0), (100, 360), (700, 0))}


def test_routes_give_rates_over_time_and_shares(town):
    network = town(
        """<route id="through" edges="in mid out"/>
        <routeDistribution id="mix">
            <route refId="through" probability="3"/><route id="left" edges="in north" probability="1"/>
        </routeDistribution>
        <interval begin="0" end="300"><flow id="f" route="mix" number="8"/></interval>
        <vehicle id="a" depart="299" route="left"/>
        <vehicle id="b" depart="650"><route edges="in mid"/></vehicle>
        <vehicle id="c" depart="651" type="DEFAULT_BIKETYPE"><route edges="path"/></vehicle>
        <person id="p" depart="700"/>"""
    )
    assert flows(network) == {"in": ((0, 108), (300, 0), (600, 12), (900, 0))}
    assert shares(network, "in") == pytest.approx({"mid": 0.7, "north": 0.3})
    assert shares(network, "mid") == pytest.approx({"out": 6 / 7})
    assert noted(network, "Bicycles") and noted(network, "<person>")


@pytest.mark.parametrize(
    ("trip", "first_turn"),
    [
        ('from="in" to="out"', "mid"),
        ('from="in" to="out" type="bus"', "buses"),
        ('from="in" to="out" type="bus" via="mid"', "mid"),
        ('fromJunction="w" toJunction="n"', "north"),
        ('fromTaz="west" toTaz="east"', "mid"),
    ],
)
def test_trips_take_the_fastest_way_open_to_them(town, trip, first_turn):
    additional = """<vType id="bus" vClass="bus"/><taz id="west" edges="in"/>
        <taz id="east"><tazSink id="out" weight="1"/></taz>"""
    net = NET.replace('allow="bus" speed="10"', 'allow="bus" speed="30"')
    assert shares(town(f'<trip id="t" depart="0" {trip}/>', additional, net=net), "in") == {first_turn: 1}


def test_an_impossible_trip_is_noted(town):
    network = town('<trip id="t" depart="0" from="in" to="buses"/>')
    assert not network.entries
    assert noted(network, "without a connected route")


def test_begin_and_scale_apply(town):
    flow = '<flow id="f" from="in" to="out" begin="0" end="4000" period="10"/>'
    network = town(flow, options='<time><begin value="3610"/></time><scale value="2"/>')
    assert flows(network) == {"in": ((0, 720), (390, 0))}
    assert network.node["x"].signal.offset_s % 60 == 50


def test_loops_count_no_vehicle_twice_and_gaps_are_noted(town):
    places = {"far": ("mid_0", -5), "near": ("mid_0", 20), "one": ("in_2", 0), "cycles": ("path_0", 0)}
    network = town(
        additional="".join(
            f'<inductionLoop id="{name}" lane="{lane}" pos="{pos}"/>' for name, (lane, pos) in places.items()
        )
    )
    assert {detector.id: detector.link for detector in network.detectors} == {"near": "mid", "one": "in"}
    assert noted(network, "'in' cover 1 of its 3 lanes")
    assert not noted(network, "'mid' cover")


def test_gzip_includes_and_a_bare_network(town, tmp_path):
    flow = '<flow id="f" from="in" to="out" number="9"/>'
    (tmp_path / "more.xml.gz").write_bytes(gzip.compress(f"<routes>{flow}</routes>".encode()))
    assert town('<include href="more.xml.gz"/>') == town(flow)
    (tmp_path / "a.net.xml.gz").write_bytes(gzip.compress(NET.encode("utf-16")))
    assert read_sumo(tmp_path / "a.net.xml.gz") == town()


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ('<vehicle id="v" depart="0" route="r"/>', "rou.xml, line 2: <vehicle> 'v' takes the route 'r'"),
        ('<trip id="t" depart="0" from="in" to="nowhere"/>', "the edge 'nowhere', which the network lacks"),
        ('<trip id="t" depart="1,5" from="in" to="out"/>', "'1,5' in 'depart'"),
        ('<flow id="f" from="in" to="out" period="0"/>', "needs a period"),
        ('<trip id="t" depart="0" type="van" from="in" to="out"/>', "the type 'van'"),
        ('<include href="town.rou.xml"/>', "include itself"),
        ('<include href="absent.xml"/>', "absent.xml', which is not a file"),
        ("<trip", "not well-formed"),
        ("<a>" * 100, "nested more than"),
    ],
)
def test_errors_name_the_place_and_the_cause(town, routes, message):
    with pytest.raises(InputError, match=message):
        town(routes)


@pytest.mark.parametrize(("read", "root"), [(read_sumo, "net"), (read_osm, "osm")])
@pytest.mark.parametrize("entity", ['"ha"', 'SYSTEM "other.txt"'])
def test_entities_are_never_expanded(tmp_path, read, root, entity):
    path = tmp_path / "file.xml"
    path.write_text(f"<!DOCTYPE {root} [<!ENTITY e {entity}>]><{root}>&e;</{root}>")
    with pytest.raises(InputError, match="entities are not read"):
        read(path)


FILES = {
    "net": NET,
    "routes": """<vTypeDistribution id="d"><vType id="a" vClass="bus"/></vTypeDistribution>
        <route id="r" edges="in mid out" repeat="0"/><routeDistribution id="m" routes="r" probabilities="1"/>
        <vehicle id="v" depart="3" route="m" type="d" departEdge="0" arrivalEdge="2"/>
        <flow id="f" begin="0" end="9" period="2" fromTaz="z" toJunction="e" via="mid"/>
        <flow id="g" number="4" vehsPerHour="2" from="in" to="out"><stop busStop="b"/></flow>""",
    "additional": """<taz id="z" edges="in"/><busStop id="b" lane="mid_0"/><e1Detector id="l" lane="in_2" pos="1"/>
        <tlLogic id="x" programID="0" offset="4"/>""",
    "options": '<begin value="1"/><scale value="1"/>',
}
ATTRIBUTES = [(name, found.span()) for name, text in FILES.items() for found in re.finditer(r'\w+="[^"]*"', text)]
ODD_VALUES = ["", " ", "0", "-1", "99", "0.5", "1e-320", "1e12", "1e999", "nan", "1:2:3", "exp(", "in", "x", "in_9"]


@settings(max_examples=500)
@given(st.dictionaries(st.sampled_from(ATTRIBUTES), st.none() | st.sampled_from(ODD_VALUES) | st.text(), max_size=3))
def test_no_attribute_causes_a_traceback(tmp_path_factory, changes):
    files = dict(FILES)
    for (name, (start, end)), value in sorted(changes.items(), reverse=True):
        attribute = "" if value is None else f'{files[name][start:end].partition("=")[0]}="{value}"'
        files[name] = files[name][:start] + attribute + files[name][end:]
    try:
        assert read_sumo(write_town(tmp_path_factory.getbasetemp(), **files)).links
    except InputError:
        assert changes


@settings(max_examples=200)
@given(st.integers(0, len(NET)), st.integers(0, 400), st.binary(max_size=8), st.sampled_from([read_sumo, read_osm]))
def test_no_damage_causes_a_traceback(tmp_path_factory, at, lost, junk, read):
    path = tmp_path_factory.getbasetemp() / "damaged.xml"
    path.write_bytes(NET.encode()[:at] + junk + NET.encode()[at + lost :])
    with suppress(InputError):
        assert read(path).links


def test_only_maps_and_the_engine_need_the_extra(tmp_path):
    (tmp_path / "map.osm").write_text('<osm><way id="1"><tag k="highway" v="primary"/></way></osm>')
    script = """if True:
        import sys
        sys.modules.update(sumo=None, libsumo=None, sumolib=None)
        from sim_core.area import Area
        from sim_core.engines import find_engine
        from sim_core.formats.osm import read_osm, read_sumo
        area = Area(read_sumo("town.sumocfg"))
        for attempt in (lambda: read_osm("map.osm"), lambda: find_engine("sumo")(area)):
            try:
                attempt()
            except ValueError as error:
                print(error)"""
    write_town(tmp_path)
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("pip install '.[sumo]'") == 2


def test_bologna(shared_data):
    network = read_sumo(shared_data / "networks/bologna-acosta/run.sumocfg")
    assert len(network.links) == 178
    assert sum(link.length_m < 15 for link in network.links) == 19
    assert sum(entry.rate_vph(t) / 12 for entry in network.entries for t in range(0, 7200, 300)) == pytest.approx(8779)
    assert (69, 3, 7, 3, 3, 26, 3, 3) in {node.signal.phases_s for node in network.nodes if node.signal}
    assert len(network.detectors) == 58
    assert not noted(network, "undercount")


@needs_sumo
def test_priorities_agree_with_sumolib(shared_data):
    import sumolib

    path = shared_data / "networks/bologna-acosta/acosta_buslanes.net.xml"
    expected = {
        tuple((c.getFrom().getID(), c.getTo().getID()) for c in (waits, goes))
        for node in sumolib.net.readNet(str(path)).getNodes()
        for waits in node.getConnections()
        for goes in node.getConnections()
        if waits.getFrom() != goes.getFrom() and node.forbids(goes, waits)
    }
    assert {((t.source, t.target), first) for t in read_sumo(path).turns for first in t.yields_to} == expected


@needs_sumo
def test_a_map_of_an_interchange(shared_data, tmp_path):
    path = tmp_path / "a map, zipped.osm.gz"
    path.write_bytes(gzip.compress((shared_data / "networks/arizona_highways.osm").read_bytes()))
    network = read_osm(path)
    assert max(link.speed_kmh for link in network.links) > 100
    assert max(link.lanes for link in network.links) >= 4
    assert any(turn.lights for turn in network.turns)
    assert noted(network, "no signal timings")
