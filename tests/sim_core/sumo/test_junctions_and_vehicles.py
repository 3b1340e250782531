"""What the SUMO reader makes of signals, junctions, vehicle types and trips."""

import pytest

from sim_core.errors import InputError
from sim_core.formats.sumo import read_sumo
from sim_core.network import VehicleClass
from sim_core.network.movements import movements
from tests.sim_core.sumo.town import NET, write_town


@pytest.fixture
def town(tmp_path):
    return lambda *files, **more: read_sumo(write_town(tmp_path, *files, **more))


def program(kind, body):
    return f'<tlLogic id="x" programID="p" type="{kind}">{body}</tlLogic>'


def turn(network, source, target):
    return next(turn for turn in network.turns_from[source] if turn.target == target)


def test_an_actuated_program_keeps_its_limits_and_drops_phases_that_never_come(town):
    body = """<param key="max-gap" value="2.5"/>
        <phase duration="40" minDur="7" maxDur="55" state="GGg"/><phase duration="3" state="yyy" next="3"/>
        <phase duration="9" state="rGr"/><phase duration="20" state="rrr"/>"""
    network = town(additional=program("actuated", body))
    signal = network.node["x"].signal
    assert signal.phases_s == (40, 3, 20)
    assert (signal.actuation.min_s, signal.actuation.max_s) == ((7, 3, 20), (55, 3, 20))
    assert signal.actuation.gap_s[0] == 2.5
    assert turn(network, "in", "north").lights == "gyr"
    assert town(additional=program("static", body)).node["x"].signal.actuation is None


NEMA = "".join(
    f'<phase duration="99" name="{name}" state="{state}" minDur="5" maxDur="{most}" vehext="2" yellow="3" red="1"/>'
    for name, state, most in ((1, "rrG", 10), (2, "rGr", 30), (4, "Grr", 20), (6, "rrg", 50))
) + "".join(
    f'<param key="{key}" value="{value}"/>'
    for key, value in {"ring1": "1,2,0,4", "ring2": "0,6,0,4", "barrierPhases": "4,4", "barrier2Phases": "2,6"}.items()
)


def test_a_nema_program_becomes_two_rings_of_greens_with_their_clearances(town):
    network = town(additional=program("NEMA", NEMA + '<param key="minRecall" value="2,6"/>'))
    signal = network.node["x"].signal
    assert signal.rings == (((0, 3), (6,)), ((9,), (6,)))
    assert signal.actuation.recall == (3, 9)
    assert signal.cycle_s == 54 + 24
    assert turn(network, "in", "north").lights == "Gyr" + "rrr" * 2 + "gyr"


@pytest.mark.parametrize(
    ("kind", "body", "problem"),
    [
        ("static", '<phase duration="9" state="GGg" next="4"/>', "followed by phase 4, but its program has only 1"),
        ("NEMA", NEMA.replace("1,2,0,4", "1,3,0,4"), "has phase 3 in a ring, but no <phase>"),
        ("NEMA", NEMA.replace("barrierPhases", "other"), "needs the parameters ring1 and ring2"),
    ],
)
def test_a_broken_program_is_refused_with_its_line(town, kind, body, problem):
    with pytest.raises(InputError, match=f"town.add.xml, line 2: .*{problem}"):
        town(additional=program(kind, body))


@pytest.mark.parametrize(("state", "rule"), [("m", "priority"), ("s", "stop"), ("w", "all_way_stop"), ("Z", "zip")])
def test_a_connections_state_gives_its_rule_unless_a_signal_runs(town, state, rule):
    network = town(net=NET.replace('state="m"', f'state="{state}"').replace('state="o"', f'state="{state}"'))
    assert turn(network, "side", "out").rule == rule
    assert turn(network, "in", "north").rule == "priority"
    table = {(row.turn.source, row.turn.target): row for row in movements(network, network.turns)}
    assert [network.turns[i].source for i in table["side", "out"].yields_to] == ["mid"]


def test_the_path_through_a_junction_sets_a_turns_speed_waiting_place_and_gap(town):
    inside = """<edge id=":y_0" function="internal"><lane id=":y_0_0" index="0" speed="5" length="4"/></edge>
        <edge id=":y_1" function="internal"><lane id=":y_1_0" index="0" speed="5" length="15.8"/></edge>
        <connection from=":y_0" to="out" fromLane="0" toLane="0" via=":y_1_0"/></net>"""
    network = town(net=NET.replace('state="m"', 'state="m" via=":y_0_0"').replace("</net>", inside))
    joining = turn(network, "side", "out")
    assert (joining.length_m, joining.wait_m, joining.speed_kmh) == (19.8, 4, 18)
    # 15.8 m and a car's length take 4 s at 2.6 m/s², and drivers leave a second more.
    assert movements(network, network.turns)[network.turns.index(joining)].gap_s == pytest.approx(5)


def test_types_become_fleets_with_their_classes_defaults(town):
    network = town(
        """<vType id="lorry" vClass="truck" tau="1.4" speedFactor="normc(0.9,0.02,0.5,1)"/>
        <vTypeDistribution id="mix"><vType id="a" probability="3"/><vType id="b" length="4"/></vTypeDistribution>
        <trip id="1" depart="0" type="lorry" from="in" to="out"/>
        <trip id="2" depart="7" type="mix" from="in" to="north"/>"""
    )
    [lorry], mix = (network.fleet(route.fleet) for route in network.routes)
    assert (lorry.length_m, lorry.accel_ms2, lorry.reaction_s) == (7.1, 1.3, 1.4)
    assert (lorry.speed_factor, lorry.speed_spread) == (0.9, 0.02)
    assert [kind.length_m for kind in mix] == [VehicleClass().length_m, 4]
    assert mix[0].weight == pytest.approx(3 * mix[1].weight)
    assert network.departures == ((0, 0), (7, 1))


def test_an_impossible_vehicle_is_refused_with_its_line(town):
    with pytest.raises(InputError, match=r"line 2: <vType> 'v' gives its vehicles .*accel_ms2 of -1"):
        town('<vType id="v" accel="-1"/><trip id="1" depart="0" type="v" from="in" to="out"/>')
