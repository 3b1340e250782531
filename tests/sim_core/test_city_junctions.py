"""Junctions as cities have them, on every built-in engine: against theory, and against SUMO's results."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

import adhocsim
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.junctions import complete
from sim_core.network import Actuation, Drivers, Link, Network, Node, Signal, Turn, VehicleClass
from tests.sim_core.roadworks import ENGINES, assert_identical, junction, road, run

pytestmark = pytest.mark.parametrize("engine", ENGINES)
COMPASS = {"n": (0, 1), "w": (-1, 0), "s": (0, -1), "e": (1, 0)}


def start(engine, network, replications=4):
    return find_engine(engine)(Area(network), seed=1, replications=replications)


def settled(engine, network, seconds=3600, replications=4, **changes):
    simulator = start(engine, network, replications)
    run(simulator, 600, **changes)
    return run(simulator, seconds, **changes)


def trip_s(tally, link):
    return tally.vehicle_seconds[:, link].sum() / tally.left[:, link].sum()


def street(name, source, target, length_m=300, **fields):
    return Link(id=name, source=source, target=target, length_m=length_m, **fields)


def crossroads(turns, signal=None, **fields):
    """Links such as `n-in` and `n-out` at the node `x`. Each turn is two arms, such as `ns`, and its fields."""
    nodes = [Node(id=arm, x_m=300 * x, y_m=300 * y) for arm, (x, y) in COMPASS.items()]
    links = [street(f"{arm}-in", arm, "x") for arm in COMPASS] + [street(f"{arm}-out", "x", arm) for arm in COMPASS]
    turns = [Turn(source=f"{a}-in", target=f"{b}-out", share=1, **more) for (a, b), more in turns.items()]
    return complete(
        Network(nodes=[Node(id="x", x_m=0, y_m=0, signal=signal), *nodes], links=links, turns=turns, **fields)
    )


def test_delay_at_an_isolated_signal_is_websters(engine):
    def signalled(green_s):
        return road(600, 100, signal=Signal(phases_s=(green_s, 3, 87 - green_s)), lights="Gyr")

    # What a saturated cycle serves is the saturation flow times the effective green: two greens give both.
    short, served = (settled(engine, signalled(g), 7200, inflow={"l0": 1500}).left[:, 0].mean() / 80 for g in (20, 45))
    green = served / ((served - short) / 25) / 90
    for degree in (0.5, 0.6, 0.7, 0.8, 0.9):
        flow = degree * served / 90
        webster_s = (
            90 * (1 - green) ** 2 / (2 * (1 - green * degree))
            + degree**2 / (2 * flow * (1 - degree))
            - 0.65 * (90 / flow**2) ** (1 / 3) * degree ** (2 + 5 * green)
        )
        lit, unlit = (
            settled(engine, network, 14_400, 8, inflow={"l0": 3600 * flow})
            for network in (signalled(45), road(600, 100))
        )
        delay_s = sum(trip_s(lit, link) - trip_s(unlit, link) for link in (0, 1))
        assert delay_s == pytest.approx(webster_s, rel=0.15), degree


def test_a_stop_sign_halts_even_a_lone_driver(engine):
    free, halting = (crossroads({"ns": {"rule": rule}}) for rule in ("priority", "stop"))
    lone = [settled(engine, network, 7200, 8, inflow={"n-in": 60}) for network in (free, halting)]
    # From 50 km/h, braking at 4.5 m/s² and speeding up at 2.6 lose 4.2 s. The automaton does both sooner.
    assert 1.5 < sum(trip_s(lone[1], link) - trip_s(lone[0], link) for link in (0, 6)) < 8
    # A follow-up time of 3 s is the shortest that is seen at stop signs, and SUMO's is 6.4 s.
    assert 3600 / 7 < settled(engine, halting, inflow={"n-in": 1500}).left[:, 0].mean() < 3600 / 3


def test_a_road_with_a_stop_sign_gives_way(engine):
    network = crossroads({"ns": {"rule": "stop"}, "we": {}})
    alone, crossed = (settled(engine, network, inflow={"n-in": 1500, "w-in": vph}) for vph in (0, 800))
    assert 150 < crossed.left[:, 0].mean() < 0.7 * alone.left[:, 0].mean()
    assert trip_s(crossed, 1) < 1.2 * 300 / (50 / 3.6)


@pytest.mark.parametrize(
    ("arms", "path", "sumo_vph"),
    [("sn", {"length_m": 14.4}, 997), ("se", {"length_m": 9.03, "speed_kmh": 23.4}, 757)],
    ids=["across", "merging"],
)
def test_a_minor_road_has_the_capacity_that_it_has_in_sumo(engine, arms, path, sumo_vph):
    minor = path | {"yields_to": [("w-in", "e-out")]}
    network = crossroads({arms: minor, "we": {"length_m": 14.4}}, fleets={"": [VehicleClass()]})
    served_vph = settled(engine, network, inflow={"s-in": 1600, "w-in": 300}).left[:, 2].mean()
    assert served_vph == pytest.approx(sumo_vph, rel=0.15)


def test_an_all_way_stop_serves_every_arm_in_turn(engine):
    network = crossroads({arms: {"rule": "all_way_stop"} for arms in ("ns", "we", "sn", "ew")})
    served = settled(engine, network, inflow={f"{arm}-in": 1200 for arm in COMPASS}).left[:, :4].mean(0)
    assert served == pytest.approx(served.mean(), rel=0.05)
    assert 350 < served.mean() < 700  # SUMO serves 540.
    quiet = settled(engine, network, inflow={"n-in": 1200, "s-in": 1200, "w-in": 100})
    assert trip_s(quiet, 1) < 300 / (50 / 3.6) + 15


def test_a_zip_merges_one_by_one_and_holds_nobody_while_there_is_room(engine):
    network = junction("ab", "c", [Turn(source=source, target="c", share=1, rule="zip") for source in "ab"])
    served = settled(engine, network, inflow={"a": 1800, "b": 1200}).left[:, :2].mean(0)
    assert served == pytest.approx(served.mean(), rel=0.1)
    assert 1450 < served.sum() < 2100
    light = settled(engine, network, inflow={"a": 400, "b": 400})
    assert max(trip_s(light, 0), trip_s(light, 1)) < 300 / (50 / 3.6) + 3


@pytest.mark.parametrize(("left_hand", "crosses"), [(False, True), (True, False)])
def test_a_left_turn_crosses_oncoming_traffic_only_where_traffic_keeps_right(engine, left_hand, crosses):
    network = crossroads({"wn": {}, "ew": {}}, left_hand=left_hand)
    turned = settled(engine, network, inflow={"w-in": 700, "e-in": 1200}).left[:, 1].mean()
    assert turned < 500 if crosses else turned == pytest.approx(700, abs=4 * math.sqrt(700 / 4))


def roundabout(ring_m):
    """Half of those on the ring leave at each arm. Drivers never lose patience, so only the rules keep it moving."""
    nodes, links, turns = [], [], []
    for before, arm, after in zip("enws", "nwse", "wsen", strict=True):
        x, y = COMPASS[arm]
        nodes += [Node(id=arm, x_m=300 * x, y_m=300 * y), Node(id=arm.upper(), x_m=ring_m * x, y_m=ring_m * y)]
        links += [street(f"{arm}-in", arm, arm.upper()), street(f"{arm}-out", arm.upper(), arm)]
        links.append(street(arm, arm.upper(), after.upper(), ring_m, roundabout=True, speed_kmh=25))
        ways = (f"{arm}-in", arm, 1), (before, arm, 0.5), (before, f"{arm}-out", 0.5)
        turns += [Turn(source=source, target=target, share=share) for source, target, share in ways]
    return complete(Network(nodes=nodes, links=links, turns=turns, drivers=Drivers(patience_s=1e6)))


@pytest.mark.parametrize("ring_m", [6, 25])
def test_an_overloaded_roundabout_keeps_moving(engine, ring_m):
    simulator, demand = start(engine, roundabout(ring_m)), {f"{arm}-in": 1500 for arm in COMPASS}
    run(simulator, 900, inflow=demand)
    run(simulator, 600, inflow=demand, limit={"n-out": 0})
    run(simulator, 600, inflow=demand)
    assert (run(simulator, 1800, inflow=demand).left[:, ::3] > 300 / 2).all()


def locked_block(engine, patience_s):
    """Four full streets round a block, on which nearly all drivers want to go on round it."""
    corners = list(pairwise("abcda"))
    network = Network(
        nodes=[Node(id=name, x_m=0, y_m=0) for name in "abcdABCD"],
        links=[street(a, a, b, 60) for a, b in corners] + [street(b.upper(), b, b.upper()) for _, b in corners],
        turns=[Turn(source=a, target=way, share=float(way == b)) for a, b in corners for way in (b, b.upper())],
        drivers=Drivers(patience_s=patience_s),
    )
    simulator = start(engine, network)
    run(simulator, 150, inflow=dict.fromkeys("abcd", 1800))
    return simulator


def test_drivers_who_have_stood_too_long_take_another_way_out_of_a_gridlock(engine):
    patient, impatient = (run(locked_block(engine, patience_s), 900).entered[:, 4:] for patience_s in (1e6, 180))
    assert not patient.any()
    assert (impatient.sum(1) >= 4).all()


def test_a_driver_who_has_stood_too_long_forces_a_way_in(engine):
    def crossed(patience_s):
        network = crossroads({"ns": {"rule": "stop", "gap_s": 30}, "we": {}}, drivers=Drivers(patience_s=patience_s))
        return settled(engine, network, inflow={"n-in": 300, "w-in": 1200}).left[:, 0].mean()

    by_chance = crossed(1e6)
    assert by_chance < 3600 / 180
    assert 3600 / 70 < crossed(60) <= 3600 / 60 + by_chance


def two_phases(**program):
    lights = {"we": {"lights": "Gyrr"}, "ns": {"lights": "rrGy"}}
    return crossroads(lights, Signal(phases_s=(42, 3, 42, 3), **program))


def actuation(**fields):
    return Actuation(min_s=(5, 3, 5, 3), max_s=(50, 3, 50, 3), gap_s=(3,) * 4, **fields)


def test_an_actuated_signal_gives_its_green_to_the_busy_road(engine):
    fixed, actuated = (
        settled(engine, two_phases(actuation=logic), inflow={"w-in": 1100, "n-in": 100})
        for logic in (None, actuation())
    )
    assert fixed.left[:, 1].mean() < 950
    assert actuated.left[:, 1].mean() == pytest.approx(1100, abs=4 * math.sqrt(1100 / 4))
    assert actuated.left[:, 0].mean() == pytest.approx(100, abs=4 * math.sqrt(100 / 4))


def test_an_actuated_green_ends_at_its_maximum(engine):
    served = settled(engine, two_phases(actuation=actuation()), inflow={"w-in": 1800, "n-in": 1800}).left[:, :2]
    assert served.mean(0) == pytest.approx(1900 * 50 / 106, rel=0.15)


def test_a_ring_rests_in_green_until_another_phase_is_called(engine):
    network = two_phases(actuation=actuation(setback_s=0, detector_m=20), rings=[[[0], [2]]])
    resting, called = (settled(engine, network, inflow={"w-in": 300, "n-in": vph}) for vph in (0, 60))
    assert trip_s(resting, 1) < 300 / (50 / 3.6) + 2.5
    assert called.left[:, 0].mean() == pytest.approx(60, abs=4 * math.sqrt(60 / 4))
    assert trip_s(called, 0) < 300 / (50 / 3.6) + 20


@pytest.mark.parametrize(
    "network",
    [
        two_phases(actuation=actuation()),
        two_phases(actuation=actuation(setback_s=0, detector_m=20), rings=[[[0], [2]]]),
        crossroads({arms: {"rule": "all_way_stop"} for arms in ("ns", "we")}),
    ],
    ids=["actuated", "rings", "all-way"],
)
def test_a_snapshot_holds_what_a_junction_remembers(engine, network):
    first, second, demand = start(engine, network), start(engine, network), {"w-in": 600, "n-in": 500}
    for _ in range(8):
        run(first, 37, inflow=demand)
        second.restore(first.snapshot())
        assert_identical(run(first, 60, inflow=demand), run(second, 60, inflow=demand))


@pytest.mark.parametrize(
    ("case", "flows_vph", "speeds_kmh"),
    [
        ("actuated-unbalanced/c.sumocfg", {"Eout": 1105}, {"Win": 36}),
        ("nema-signal/c.sumocfg", {}, {"Nin Ein Sin Win": 37}),
        ("roundabout-sumo/c.sumocfg", {"Nout Eout Sout Wout": 1726}, {}),
        ("roundabout-gmns/s.toml", dict.fromkeys(["Nout", "Eout", "Sout", "Wout"], 450), {}),
        ("closure-rerouter/c.sumocfg", {"bc": 0, "bu": 600, "uc": 600}, {}),
        ("lefthand-osm/s.toml", {"20": 704}, {"10#0": 48}),
        ("lefthand-osm/left.toml", {"20": 704}, {"10#0": 48}),
    ],
)
def test_small_networks_come_out_as_in_sumo(engine, shared_data, case, flows_vph, speeds_kmh):
    """Figures are for the links named together, as the mean of four hours: one alone is off by up to 5% by chance."""
    flow, density, travel = Counter(), Counter(), Counter()
    for seed in range(4):
        settings = {"engine": engine, "duration": 3600, "interval": 3600, "seed": seed}
        for row in adhocsim.simulate(shared_data.parent / "cases/networks" / case, settings)["links"]:
            flow[row["link"]] += row["flow"] / 4
            density[row["link"]] += row["density"]
            travel[row["link"]] += row["density"] * np.nan_to_num(row["speed"])
    for links, expected in flows_vph.items():
        assert sum(flow[link] for link in links.split()) == pytest.approx(expected, rel=0.1), links
    for links, expected in speeds_kmh.items():
        speed = sum(travel[link] for link in links.split()) / sum(density[link] for link in links.split())
        assert speed == pytest.approx(expected, rel=0.2), links
