"""The automaton against traffic theory, and what it promises beyond the contract of every engine."""

import math

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.ca import CellularAutomaton
from sim_core.engines.ca.roads import CELL
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.generators.grid import grid
from sim_core.network import Link, Network, Node, Signal, Turn
from tests.sim_core.roadworks import assert_identical, junction, per_link, road, run, speed_kmh

CELL_PER_STEP_KMH = 27


def automaton(network, **options):
    return CellularAutomaton(Area(network), **{"seed": 1, "replications": 4} | options)


def settled(engine, seconds=3600, **changes):
    run(engine, 600, **changes)
    return run(engine, seconds, **changes)


def ring_flow(density, top_speed, slowdown, links=4):
    """Vehicles per step, in each of 16 replications of a ring of 400 cells.

    A ring of n cells takes about n ** 1.5 steps to forget its even start.
    """
    cells, limit_kmh = 400 // links, (top_speed - slowdown) * CELL_PER_STEP_KMH
    ends = [(str(i), str((i + 1) % links)) for i in range(links)]
    ring = Network(
        nodes=[Node(id=a, x_m=0, y_m=0) for a, _ in ends],
        links=[Link(id=a, source=a, target=b, length_m=7.5 * cells, speed_kmh=limit_kmh) for a, b in ends],
        turns=[Turn(source=a, target=b, share=1) for a, b in ends],
    )
    engine = automaton(ring, slowdown=slowdown, replications=16)
    engine.populate(np.full(links, round(density * cells)), np.zeros(links))
    run(engine, 8000)
    return run(engine, 2000).vehicle_metres.sum(1) / 7.5 / 400 / 2000


@pytest.mark.parametrize("links", [1, 40])
@pytest.mark.parametrize(("density", "p"), [(0.1, 0.25), (0.3, 0.5), (0.5, 0.25), (0.8, 0.1)])
def test_flow_on_a_ring_at_one_cell_per_step_is_the_exact_one(density, p, links):
    exact = (1 - math.sqrt(1 - 4 * (1 - p) * density * (1 - density))) / 2
    flows = ring_flow(density, 1, p, links)
    # Four standard errors, and the formula's own error on a finite ring, which is of order 1 / cells.
    assert flows.mean() == pytest.approx(exact, abs=flows.std(ddof=1) + exact / 400)


@pytest.mark.parametrize("density", [0.1, 0.4, 0.8])
def test_without_dawdling_the_fundamental_diagram_is_a_triangle(density):
    assert ring_flow(density, 4, 0) == pytest.approx(min(4 * density, 1 - density))


@pytest.mark.parametrize("limit_kmh", [10, 30, 41, 50, 67, 130])
def test_a_lone_vehicle_averages_any_speed_limit(limit_kmh):
    tally = settled(automaton(road(3000, speed_kmh=limit_kmh)), 7200, inflow={"l0": 40})
    assert speed_kmh(tally) == pytest.approx(limit_kmh, rel=0.01)


@pytest.mark.parametrize("limit_kmh", [30, 40, 50, 70])
def test_saturation_flow_is_realistic_at_every_urban_speed(limit_kmh):
    network = road(400, 400, speed_kmh=limit_kmh, signal=Signal(phases_s=(30, 30)), lights="Gr")
    assert 1800 < 2 * settled(automaton(network), inflow={"l0": 2000}).left[:, 0].mean() < 1980


def test_a_motorway_boundary_takes_2000_vehicles_a_lane_at_speed():
    tally = settled(automaton(road(500, 500, 500, lanes=5, speed_kmh=115)), inflow={"l0": 10_000})
    assert tally.left[:, 2].sum() == pytest.approx(40_000, abs=4 * math.sqrt(40_000))
    assert (speed_kmh(tally) > 110).all()
    assert tally.waiting.max() < 30


def test_a_ramp_merges_into_a_busy_motorway_and_jams_only_an_overfull_one():
    motorway = road(800, 800, 800, lanes=5, speed_kmh=115)
    busy = settled(automaton(motorway), 1800, inflow={"l0": 8500, "l1": 1500})
    assert (speed_kmh(busy) > 110).all()
    overfull = settled(automaton(motorway), 1800, inflow={"l0": 10_500, "l1": 2500})
    assert speed_kmh(overfull)[0] < 60 < 90 < speed_kmh(overfull)[2]
    assert max(busy.waiting[:, 1].max(), overfull.waiting[:, 1].max()) < 20


@pytest.mark.parametrize("limit_vph", [100, 2500, 9000])
def test_a_limit_on_a_motorway_is_met_within_one_percent(limit_vph):
    engine = automaton(road(500, 500, lanes=5, speed_kmh=115))
    tally = settled(engine, inflow={"l0": 10_500}, limit={"l1": limit_vph})
    assert tally.entered[:, 1] == pytest.approx(limit_vph, rel=0.01)


def test_a_limit_behind_a_signal_holds_over_whole_cycles():
    engine = automaton(road(300, 300, signal=Signal(phases_s=(50, 70)), lights="Gr"))
    tally = settled(engine, inflow={"l0": 900}, limit={"l1": 500})
    assert tally.entered[:, 1] == pytest.approx(500, rel=0.02)


def test_streams_that_merge_share_a_bottleneck_evenly():
    network = junction("abc", ["out"], [Turn(source=name, target="out", share=1) for name in "abc"])
    left = settled(automaton(network), inflow=dict.fromkeys("abc", 900), limit={"out": 600}).left.sum(0)
    assert left[:3] == pytest.approx(800, abs=4 * math.sqrt(2400 * 2 / 9))


@pytest.mark.parametrize("major_vph", [300, 700, 1100])
def test_a_minor_road_gets_about_the_capacity_of_gap_acceptance_theory(major_vph):
    turns = [
        Turn(source="major", target="on", share=1),
        Turn(source="minor", target="across", share=1, yields_to=[("major", "on")]),
    ]
    engine = automaton(junction(["major", "minor"], ["on", "across"], turns))
    tally = settled(engine, inflow={"major": major_vph, "minor": 2000})

    def harders_vph(critical_s, follow_up_s):
        rate = major_vph / 3600
        return major_vph * math.exp(-rate * critical_s) / (1 - math.exp(-rate * follow_up_s))

    assert harders_vph(6.5, 3.3) < tally.left[:, 1].mean() < harders_vph(3.5, 2.0)
    assert speed_kmh(tally)[0] > 45


def test_four_roads_that_each_yield_to_the_next_do_not_lock():
    turns = [
        Turn(source=name, target=name.upper(), share=1, yields_to=[(foe, foe.upper())])
        for name, foe in zip("abcd", "bcda", strict=True)
    ]
    tally = settled(automaton(junction("abcd", "ABCD", turns)), inflow=dict.fromkeys("abcd", 300))
    assert tally.left[:, :4].sum(0) == pytest.approx(1200, abs=4 * math.sqrt(1200))


def left_turn_flow(lights):
    turns = [
        Turn(source="opposing", target="on", share=1, lights="Gyr"),
        Turn(source="in", target="left", share=1, lights=lights, yields_to=[("opposing", "on")]),
    ]
    network = junction(["in", "opposing"], ["on", "left"], turns, Signal(phases_s=(27, 3, 30)))
    return settled(automaton(network), inflow={"in": 1500, "opposing": 1500}).left[:, 0].mean()


def test_a_permitted_left_turn_waits_for_gaps_and_clears_on_yellow():
    assert left_turn_flow("grr") + 30 < left_turn_flow("gyr") < left_turn_flow("Gyr") / 3


def crossing_with_bay(bay_m, left_share):
    turns = [
        Turn(source="in", target="on", share=1 - left_share, lights="Gr"),
        Turn(source="in", target="left", share=left_share, lights="rG", lanes=[1 if bay_m else 0]),
    ]
    return automaton(junction(["in"], ["on", "left"], turns, Signal(phases_s=(48, 12)), bay_m=bay_m))


def test_a_bay_keeps_left_turners_out_of_the_way():
    with_bay, without = (settled(crossing_with_bay(m, 0.1), inflow={"in": 900}) for m in (60, 0))
    assert with_bay.left[:, 0].sum() == pytest.approx(3600, abs=4 * math.sqrt(3600))
    # Without one, each of 240 greens serves up to 25 vehicles, until a left-turner is first. That is a
    # truncated geometric number, with a standard deviation under 8.
    through = sum(0.9**k for k in range(25))
    assert without.entered[:, 1].sum() == pytest.approx(240 * through, abs=4 * 8 * math.sqrt(240))


def test_an_overflowing_bay_discharges_as_one_lane():
    left_vph = settled(crossing_with_bay(60, 0.9), inflow={"in": 1500}).entered[:, 2].mean()
    assert left_vph == pytest.approx(1900 * 12 / 60, rel=0.15)


def test_vehicles_change_lanes_to_pass_a_blocked_turn():
    turns = [
        Turn(source="in", target="on", share=0.98),
        Turn(source="in", target="closed", share=0.02, lanes=[0]),
    ]
    engine = automaton(junction(["in"], ["on", "closed"], turns, lanes=2))
    tally = run(engine, 1800, inflow={"in": 800}, limit={"closed": 0})
    assert tally.left[:, 0].sum() > 0.9 * 400 * 4
    assert tally.vehicles[:, 0].mean() < 20


def test_vehicles_cross_a_busy_motorway_to_reach_their_exit():
    turns = [Turn(source="in", target="on", share=0.9), Turn(source="in", target="off", share=0.1, lanes=[0])]
    tally = settled(automaton(junction(["in"], ["on", "off"], turns, lanes=4, speed_kmh=100)), inflow={"in": 6000})
    assert tally.entered[:, 2].sum() == pytest.approx(2400, abs=4 * math.sqrt(2400))
    assert speed_kmh(tally)[0] > 85


def test_a_lane_drop_carries_what_the_remaining_lanes_can():
    wide = road(800, 800, lanes=3, speed_kmh=100)
    network = wide.replace(links=[wide.links[0], wide.links[1].model_copy(update={"lanes": 2})])
    tally = settled(automaton(network), inflow={"l0": 6000})
    assert 2 * 1800 < tally.left[:, 1].mean() < 2 * 2400
    assert speed_kmh(tally)[0] < 40


@pytest.mark.parametrize("network", [corridor(3), road(90, 0.2, 9, 200, lanes=3, speed_kmh=90, bay_m=5)])
def test_vehicles_never_overlap_or_leave_their_lane(network):
    engine, random = automaton(network, replications=1), np.random.default_rng(0)
    size = len(engine.area.links)
    for step in range(1500):
        if step % 100 == 0:
            engine.populate(random.choice([np.nan, 3, 1e9], size), random.uniform(0, 150, size))
            inputs = Inputs(*(random.choice(v, size) for v in ([0, 3000], [0, 0.2], [0, 900, np.inf, np.inf])))
        engine.advance(step + 1, inputs)
        lane = np.repeat(np.arange(len(engine._roads.lanes)), engine._traffic.counts[0])
        to_go = engine.snapshot()[1][-1]["to_go"]
        assert (np.diff(to_go)[np.diff(lane) == 0] >= CELL).all()
        assert ((to_go >= 0) & (to_go < engine._roads.lanes["length"][lane])).all()


def test_threads_do_not_change_the_results():
    tallies = []
    for threads in (1, 3):
        engine = automaton(grid(8), replications=5, threads=threads)
        for until_s in (600, 3600):
            engine.advance(until_s, Inputs.usual(engine.area, 0))
        tallies.append(engine.observe())
    assert_identical(*tallies)


def test_a_snapshot_holds_vehicles_and_not_empty_road():
    short, long = (automaton(road(length_m, lanes=3)) for length_m in (300, 30_000))
    for engine in (short, long):
        engine.populate(per_link(engine.area, {"l0": 10}), np.zeros(1))
    assert [a.nbytes for a in short.snapshot()[1]] == [a.nbytes for a in long.snapshot()[1]]


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="slowdown"):
        automaton(road(100), slowdown=1)
    with pytest.raises(InputError, match="each of 2 links"):
        automaton(road(100, 100)).populate(np.zeros(1), np.zeros(2))


def test_the_grid_carries_its_demand_straight_through():
    network = grid(3)
    assert (len(network.links), len(network.entries)) == (48, 12)
    engine = automaton(network)
    tally = settled(engine, inflow={entry.link: entry.rate_vph(0) for entry in network.entries})
    assert tally.entered.sum(0) == pytest.approx(1600, abs=4 * math.sqrt(1600))


def test_bologna_agrees_with_sumo_and_does_not_lock(shared_data):
    pytest.importorskip("libsumo", reason="needs the extra 'sumo'")
    from benchmarks.contenders import geh_share, isolated
    from benchmarks.contenders.ours import drive
    from sim_core.formats.sumo import read_sumo

    config = shared_data / "networks/bologna-acosta/run.sumocfg"
    sumo = isolated("sumo.on_scenario", config, 3600, 0).entered
    engine = automaton(read_sumo(config))
    for counts in sum(tally.entered for tally in drive(engine, 3600)):
        assert geh_share(dict(zip(engine.area.index, counts, strict=True)), sumo) >= 0.85
    # A gridlock would keep its vehicles for ever once demand stops.
    assert not run(engine, 3600).vehicles.any()
