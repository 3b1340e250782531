"""What the car-following engine adds to the contract that all engines keep."""

import math

import numpy as np
import pytest

from benchmarks.judge import CITIES, in_engine, in_sumo
from benchmarks.junctions import CASES, measure, write_case
from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.micro import MicroEngine
from sim_core.engines.micro.roads import NONE
from sim_core.formats.sumo import read_sumo
from sim_core.generators.corridor import corridor
from sim_core.network import Entry, Link, Network, Node, Route, Signal, Turn, VehicleClass
from tests.sim_core.roadworks import assert_identical, road, run

STEADY = {"dawdling": 0, "speed_spread": 0}


def start(network, **options):
    return MicroEngine(Area(network), **{"seed": 1, "replications": 4} | options)


def streets(ends, turns, **fields):
    """Links of 200 m that are named for their two nodes, such as `ab`."""
    nodes = [Node(id=name, x_m=0, y_m=0) for name in sorted(set("".join(ends)))]
    links = [Link(id=name, source=name[0], target=name[1], length_m=200) for name in ends]
    turns = [Turn(source=source, target=target, share=share) for source, target, share in turns]
    return Network(nodes=nodes, links=links, turns=turns, **fields)


@pytest.mark.parametrize(("length_m", "reaction_s"), [(5, 1), (12, 1), (5, 1.6)])
def test_a_saturated_lane_has_the_headway_of_krauss(length_m, reaction_s):
    fleet = [VehicleClass(length_m=length_m, reaction_s=reaction_s, **STEADY)]
    engine = start(road(2000, 300, signal=Signal(phases_s=(300, 600)), lights="rG").replace(fleets={"": fleet}))
    engine.populate(np.array([1000.0, 0]), np.zeros(2))
    run(engine, 330)
    headway_s = reaction_s + (length_m + 2.5) / (50 / 3.6)
    assert run(engine, 150).left[:, 0] == pytest.approx(150 / headway_s, abs=1.5)


def test_a_turn_costs_its_braking_and_speeding_up_and_no_link_holds_the_time_inside():
    straight = road(300, 300).replace(fleets={"": [VehicleClass(**STEADY)]})
    turn = Turn(source="l0", target="l1", share=1, length_m=20, speed_kmh=18)
    tallies = [run(start(n), 36_000, inflow={"l0": 10}) for n in (straight, straight.replace(turns=[turn]))]
    free_s, turning_s = (tally.vehicle_seconds.sum() / tally.left[:, 1].sum() for tally in tallies)
    drop = 50 / 3.6 - 5
    # Steps of a second shift each of the two changes of speed by up to half a step.
    expected_s = drop**2 / (2 * 50 / 3.6) * (1 / 4.5 + 1 / 2.6)
    assert turning_s - free_s == pytest.approx(expected_s, abs=drop / (50 / 3.6))


def test_waiting_inside_a_junction_is_counted_apart():
    turns = [
        Turn(source="ax", target="xc", share=1, length_m=20, wait_m=10, yields_to=[("bx", "xd")]),
        Turn(source="bx", target="xd", share=1, length_m=20),
    ]
    engine = start(streets(["ax", "bx", "xc", "xd"], []).replace(turns=turns))
    tally = run(engine, 3600, inflow={"ax": 100, "bx": 900})
    lost_s = engine.lost_in_junctions_s().sum(0)[2:] / tally.entered.sum(0)[2:]
    assert lost_s[0] > 4
    assert lost_s[1] < 0.5


CROSSOVER = ["am", "bm", "mn", "nc", "nd"], [("am", "mn", 1), ("bm", "mn", 1), ("mn", "nc", 0.5), ("mn", "nd", 0.5)]
APART = [Route(links=("am", "mn", "nc"), vehicles=1), Route(links=("bm", "mn", "nd"), vehicles=1)]


def test_vehicles_keep_to_their_routes_where_shares_alone_would_mix_them():
    tally = run(start(streets(*CROSSOVER, routes=APART)), 1800, inflow={"am": 600})
    assert tally.entered[:, 3].all()
    assert not tally.entered[:, 4].any()


@pytest.mark.parametrize("share", [0, 0.2, 0.9])
def test_shares_overrule_routes(share):
    engine = start(streets(*CROSSOVER, routes=APART))
    tally = run(engine, 3600, inflow={"am": 400, "bm": 400}, shares={"mn": {"nc": share, "nd": 1 - share}})
    total = tally.left[:, 2].sum()
    assert tally.entered[:, 3].sum() == pytest.approx(share * total, abs=4 * math.sqrt(total * share * (1 - share)))


def test_listed_vehicles_come_at_their_times_and_take_their_routes():
    routes = [Route(links=("mn", target), vehicles=1) for target in ("nc", "nd")]
    entry = Entry(link="mn", flow_vph=((0, 24), (300, 0)))
    network = streets(
        CROSSOVER[0][2:], CROSSOVER[1][2:], routes=routes, departures=[(10, 1), (200, 0)], entries=[entry]
    )
    engine, entered = start(network), []
    for until_s in (10, 11, 200, 300):
        engine.advance(until_s, Inputs.usual(engine.area, engine.time_s))
        entered.append(engine.observe().entered)
    assert (np.array(entered) == np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 1, 0]])[:, None]).all()


@pytest.mark.parametrize("flexible", [False, True])
def test_a_flexible_trip_takes_the_way_that_has_been_quickest(flexible):
    ways = [("sa", "ab", "be"), ("sa", "au", "ub", "be")]
    turns = [("sa", "ab", 0.9), ("sa", "au", 0.1), ("au", "ub", 1), ("ab", "be", 1), ("ub", "be", 1)]
    routes = [Route(links=way, vehicles=n, flexible=flexible) for way, n in zip(ways, (9, 1), strict=True)]
    engine = start(streets(["sa", "ab", "au", "ub", "be"], turns, routes=routes))
    usual, slowed = (run(engine, 1800, inflow={"sa": 400}, speeds_kmh=limit) for limit in ({}, {"ab": 8}))
    by_detour = [tally.entered[:, 2].sum() / tally.left[:, 0].sum() for tally in (usual, slowed)]
    if flexible:
        assert by_detour[0] == 0
        assert by_detour[1] > 0.5
    else:
        assert by_detour == pytest.approx([0.1, 0.1], abs=4 * math.sqrt(0.09 / 800))


def test_a_driver_who_faces_a_blocked_road_turns_away_when_out_of_patience():
    engine = start(streets(["sa", "ab", "au"], [("sa", "ab", 1), ("sa", "au", 0)]))
    tally, patience_s = run(engine, 1900, inflow={"sa": 400}, limit={"ab": 0}), engine.area.network.drivers.patience_s
    assert not tally.entered[:, 1].any()
    # Moving up resets a driver's wait, but the second in line may leave with the first.
    assert np.all((1900 // patience_s <= tally.entered[:, 2]) & (tally.entered[:, 2] <= 2 * (1900 // patience_s)))


def test_threads_change_nothing():
    tallies = []
    for threads in (1, 2):
        engine = start(corridor(6), threads=threads)
        run(engine, 300, inflow={"eb0": 1500, "wb0": 1500})
        tallies.append(run(engine, 1800, inflow={"eb0": 1500, "wb0": 1500}))
    assert_identical(*tallies)


def test_in_a_city_nobody_overlaps_and_a_snapshot_replays(shared_data):
    engine = start(read_sumo(CITIES["ingolstadt7"]), replications=1)

    def minute():
        engine.advance(engine.time_s + 60, Inputs.usual(engine.area, engine.time_s))
        vehicles = engine._traffic.vehicles[0, : engine._traffic.pool["used"].max()]
        followers = vehicles[(vehicles["lane"] != NONE) & (vehicles["ahead"] != NONE)]
        leaders = vehicles[followers["ahead"]]
        assert (leaders["position"] - leaders["length"] >= followers["position"] - 1e-6).all()
        return engine.observe()

    for _ in range(20):
        minute()
    snapshot, first = engine.snapshot(), [minute() for _ in range(20)]
    engine.restore(snapshot)
    for tally in first:
        assert_identical(minute(), tally)


@pytest.mark.parametrize("name", ["signal, saturated", "signal, right turn", "opposed left, light", "join 300", "zip"])
def test_capacities_are_sumos(name, tmp_path):
    pytest.importorskip("libsumo", reason="it needs the extra 'sumo'")
    config = write_case(CASES[name], tmp_path)
    network = read_sumo(config)
    theirs, ours = in_sumo(config, network, 900, 1), in_engine(network, "micro", 900, 8)
    # One run of SUMO serves about 200 vehicles, and varies by up to the root of that.
    assert measure(CASES[name], network, ours, 900)[0] == pytest.approx(
        measure(CASES[name], network, theirs, 900)[0], rel=2 / math.sqrt(200)
    )


@pytest.mark.parametrize("city", ["cologne8", "ingolstadt7"])
def test_a_city_has_sumos_delays(city, shared_data):
    pytest.importorskip("libsumo", reason="it needs the extra 'sumo'")
    network = read_sumo(CITIES[city])
    theirs = in_sumo(CITIES[city], network, 3600, 1).delay_s[0]
    ours = in_engine(network, "micro", 3600, 5).delay_s
    assert np.median(ours.sum(axis=1)) == pytest.approx(theirs.sum(), rel=0.15)
    assert np.median(np.abs(ours - theirs).sum(axis=1)) < 0.25 * theirs.sum()
