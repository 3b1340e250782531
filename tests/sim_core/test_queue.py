"""What the queue engine promises beyond the common contract, checked against traffic theory."""

import math
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.arrivals import Arrivals, Schedule
from sim_core.engines.base import Controls, Inputs, Tally
from sim_core.engines.queue import QueueEngine, clock
from sim_core.engines.queue.part import Part
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.generators.mesh import mesh
from sim_core.network import Actuation, Signal, Turn
from tests.sim_core.roadworks import junction, per_link, road, run, speed_kmh


def start(network, **options):
    return QueueEngine(Area(network), **{"seed": 1, "replications": 4} | options)


def rough_mesh(seed):
    """A mesh with links from 0.2 m up, mixed speeds, bays, stops, and lights of every kind, out of step."""
    random, plain = np.random.default_rng(seed), mesh(4, 900, turn_share=0.4, lanes=2)
    lengths_m = random.choice([0.2, 9, 25, 60, 200], len(plain.links), p=[0.04, 0.04, 0.3, 0.32, 0.3])
    links = [
        link.model_copy(
            update={
                "length_m": length_m,
                "speed_kmh": random.uniform(30, 70),
                "bay_m": random.choice([0, 15]),
            }
        )
        for link, length_m in zip(plain.links, lengths_m, strict=True)
    ]
    actuation = Actuation(min_s=(5, 3, 5, 3), max_s=(40, 3, 40, 3), gap_s=(3,) * 4)
    logics = [{}, {"actuation": actuation}, {"actuation": actuation, "rings": [[[0], [2]]]}]
    signals = {
        node.id: Signal(phases_s=node.signal.phases_s, offset_s=random.uniform(-60, 60), **random.choice(logics))
        for node in plain.nodes
        if node.signal and random.random() < 0.7
    }
    nodes = [node.model_copy(update={"signal": signals.get(node.id)}) for node in plain.nodes]
    by_id = {link.id: link for link in links}
    rules = {node.id: random.choice(["priority", "stop", "all_way_stop"]) for node in nodes if not node.signal}
    turns = [
        turn.model_copy(
            update={
                "lights": turn.lights if by_id[turn.source].target in signals else "",
                "rule": str(rules.get(by_id[turn.source].target, "priority")),
                "lanes": (2,) if turn.direction == "left" and by_id[turn.source].bay_m else turn.lanes,
            }
        )
        for turn in plain.turns
    ]
    return plain.replace(nodes=nodes, links=links, turns=turns)


def rough_inputs(area, random):
    size = len(area.links)
    return Inputs(
        Inputs.usual(area, 0).inflow_vph * random.choice([0, 1, 2]) + random.choice([0, 0, 0, 300], size),
        random.choice([0, 0, 0.3, 1], size, p=[0.5, 0.3, 0.17, 0.03]),
        random.choice([np.inf, 0, 400], size, p=[0.85, 0.05, 0.1]),
    ).under(rough_controls(area, random))


def rough_controls(area, random):
    def some(values):
        return {link.id: random.choice(values) for link in area.links if random.random() < 0.1}

    lit = [node.id for node in area.network.nodes if node.signal and random.random() < 0.3]
    return Controls(
        plans={node: Signal(phases_s=(random.uniform(5, 40), 3, 20, 3)) for node in lit},
        meters_vph=some([0, 300, 900]),
        speeds_kmh=some([10, 130]),
        lanes_closed=some([1, 1, 2]),
        shares={link: {turn.target: 0.3 for turn in area.network.turns_from[link]} for link in some([0])},
    )


def rough_ride(engine, seed):
    random, tallies = np.random.default_rng(seed), []
    for _ in range(12):
        engine.advance(engine.time_s + random.integers(1, 150), rough_inputs(engine.area, random))
        tallies.append(engine.observe())
    return np.array(tallies)


@pytest.mark.parametrize("seed", range(6))
def test_both_kinds_of_time_advance_give_identical_results(seed):
    by_events, by_ticks, auto = (
        rough_ride(start(rough_mesh(seed), start_s=-300, time_advance=kind), seed) for kind in ("event", "time", "auto")
    )
    np.testing.assert_array_equal(by_events, by_ticks)
    np.testing.assert_array_equal(by_events, auto)
    assert Tally(*by_events[-1]).waiting.any()


@pytest.mark.parametrize("seed", range(3))
def test_no_junction_sleeps_through_a_move(seed):
    """Each call looks at every car afresh, so calls of one second do not rely on being woken."""
    area = Area(rough_mesh(seed))
    inputs = rough_inputs(area, np.random.default_rng(seed))
    inputs.inflow_vph[:] += Inputs.usual(area, 0).inflow_vph
    first, times_s = Arrivals(area.laws, seed=seed, replications=1).draw(0, 600, inputs.inflow_vph)

    def entered(step_s):
        engine, total = QueueEngine(area), 0
        engine._obey(inputs.controls)
        for now_s in range(0, 600, step_s):
            inside = (now_s <= times_s) & (times_s < now_s + step_s)
            arrivals = Schedule(np.concatenate([[0], inside.cumsum()])[first], times_s[inside])
            tally = Tally(*np.zeros((len(Tally._fields), 1, len(area.links))))
            engine.run(now_s, now_s + step_s, inputs, arrivals, tally)
            total += np.array([tally.entered, tally.vehicle_seconds])
        return total

    np.testing.assert_allclose(entered(1), entered(600), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_snapshot_holds_everything_even_for_another_engine(seed):
    engine, other = start(rough_mesh(seed)), start(rough_mesh(seed), seed=99)
    rough_ride(engine, seed)
    other.restore(engine.snapshot())
    np.testing.assert_array_equal(rough_ride(other, 7), rough_ride(engine, 7))


@pytest.mark.parametrize(("seed", "parts", "kind"), [(0, 2, "event"), (1, 3, "time"), (2, 4, "event"), (3, 40, "time")])
def test_parts_add_up_to_the_whole(seed, parts, kind):
    network = rough_mesh(seed)
    mail = {(a, b): queue.SimpleQueue() for a in range(parts) for b in range(parts)}

    def ride(me):
        def exchange(batches):
            for other, batch in batches.items():
                mail[me, other].put(batch)
            return {other: mail[other, me].get(timeout=120) for other in batches}

        return rough_ride(Part(network, me, parts, exchange, seed=1, time_advance=kind), seed)

    with ThreadPoolExecutor(parts) as pool:
        shares = list(pool.map(ride, range(parts)))
    assert sum(share.any() for share in shares) >= min(parts, 10)
    np.testing.assert_array_equal(sum(shares), rough_ride(start(network, replications=1), seed))


@pytest.mark.parametrize(("flow_vph", "expected"), [(0.1, "by_events"), (400, "by_ticks")])
def test_auto_goes_by_density(monkeypatch, flow_vph, expected):
    used = []
    for name in ("by_events", "by_ticks"):
        monkeypatch.setattr(clock, name, lambda *_, name=name: used.append(name))
    engine = start(mesh(4, flow_vph))
    engine.advance(3600, Inputs.usual(engine.area, 0))
    assert set(used) == {expected}, "on each thread"


def test_an_unknown_time_advance_is_an_error():
    with pytest.raises(InputError, match="use auto, event, time"):
        start(road(100), time_advance="fast")


def test_short_links_cost_neither_time_nor_capacity():
    engine = start(road(100, *[0.2, 3, 7, 14] * 10, 100, lanes=2, speed_kmh=54))
    run(engine, 100, inflow={"l0": 6000})
    tally = run(engine, 1800, inflow={"l0": 6000})
    assert tally.left[:, -1] == pytest.approx(1900, abs=2)
    assert speed_kmh(tally) == pytest.approx(54, rel=0.01)


def test_a_freeway_queue_grows_at_the_speed_of_its_shock_wave():
    engine = start(road(*[500] * 21, lanes=5, speed_kmh=115), replications=8)
    run(engine, 600, inflow={"l0": 10000})
    assert speed_kmh(run(engine, 300, inflow={"l0": 10000})) == pytest.approx(115, rel=0.01)
    jam = {"inflow": {"l0": 10000}, "limit": {"l20": 6000}}
    run(engine, 1190, **jam)
    tally = run(engine, 20, **jam)
    # The triangular diagram through a highway's 2200 veh/h a lane, and 7.5 m a standing vehicle.
    wave_kmh = 11000 / (5000 / 7.5 - 11000 / 115)
    jam_per_km = 5000 / 7.5 - 6000 / wave_kmh
    queue_km = (10000 - 6000) / (jam_per_km - 10000 / 115) / 3
    assert (speed_kmh(tally) < 60).sum() * 0.5 == pytest.approx(queue_km, abs=0.5)
    assert speed_kmh(tally)[14:20] == pytest.approx(6000 / jam_per_km, rel=0.03)
    assert tally.vehicles[:, 14:20].mean() == pytest.approx(jam_per_km / 2, rel=0.02)


def crossing(signal=None, major="", minor=""):
    turns = [
        Turn(source="major", target="a", share=1, lights=major),
        Turn(source="minor", target="b", share=1, lights=minor, yields_to=[("major", "a")]),
    ]
    return junction(["major", "minor"], "ab", turns, signal)


@pytest.mark.parametrize("major_vph", [300, 900])
def test_a_yielding_stream_gets_the_capacity_of_tanners_formula(major_vph):
    tally = run(start(crossing()), 72000, inflow={"major": major_vph, "minor": 2000})
    flow, headway_s, gap_s = major_vph / 3600, 3600 / 1900, math.sqrt(2 * 19 / 2.6) + 1
    # The minor stream follows at the headway of 6.4 m/s, from which it can stop within its sight of 4.5 m.
    follow_up_s = headway_s * (1 + 7.5 / math.sqrt(2 * 4.5 * 4.5) + 1.3 / 4.5) / (1 + 7.5 * 3.6 / 50 + 1.3 / 4.5)
    tanner = flow * (1 - flow * headway_s) * math.exp(-flow * (gap_s - headway_s)) / -math.expm1(-flow * follow_up_s)
    # The formula is exact for this case; 3% is over four deviations of the count.
    assert tally.left[:, 1].mean() == pytest.approx(tanner * 72000, rel=0.03)
    assert tally.queued_seconds[:, 0].sum() < 0.01 * tally.vehicle_seconds[:, 0].sum()


@pytest.mark.parametrize(("minor", "per_cycle"), [("gyr", 1), ("Gyr", 14), ("rrr", 0)])
def test_against_a_solid_stream_only_a_protected_turn_gets_more_than_the_end_of_yellow(minor, per_cycle):
    engine = start(crossing(Signal(phases_s=(27, 3, 30)), "Gyr", minor))
    demand = {"major": 3000, "minor": 3000}
    run(engine, 300, inflow=demand)
    # As in SUMO, the effective green is a second short of the green: 26 s at 1900 veh/h.
    np.testing.assert_array_equal(run(engine, 600, inflow=demand).left[:, :2], [[140, 10 * per_cycle]] * 4)


def test_a_bay_keeps_left_turns_out_of_the_way_until_it_is_full():
    turns = [
        Turn(source="in", target="ahead", share=0.9, lights="G"),
        Turn(source="in", target="left", share=0.1, lanes=[1], lights="r"),
    ]
    network = junction(["in"], ["ahead", "left"], turns, Signal(phases_s=(60,)), bay_m=30)
    tally = run(start(network, replications=200), 3600, inflow={"in": 900})
    # The fifth left turn blocks the lane. The cars before it are negative binomial: mean 45, variance 450.
    assert tally.entered[:, 1].mean() == pytest.approx(45, abs=4 * math.sqrt(450 / 200))


def test_a_congested_merge_shares_by_lanes():
    network = junction("ab", "c", [Turn(source=source, target="c", share=1) for source in "ab"], lanes=3)
    links = [link.model_copy(update={"lanes": 1}) if link.id == "b" else link for link in network.links]
    engine, demand = (
        start(network.replace(links=links)),
        {"inflow": {"a": 5000, "b": 1800}, "limit": {"c": 2000}},
    )
    run(engine, 600, **demand)
    assert run(engine, 3600, **demand).left[:, :2].mean(0) == pytest.approx([1500, 500], rel=0.02)


def test_a_limit_behind_a_signal_is_reached_and_not_passed():
    engine = start(road(300, 300, signal=Signal(phases_s=(40, 60)), lights="Gr"))
    run(engine, 600, inflow={"l0": 700})
    entered = run(engine, 3600, inflow={"l0": 700}, limit={"l1": 400}).entered[:, 1]
    assert ((entered > 390) & (entered <= 400)).all()


def test_a_populated_jam_stays_as_it_was_measured():
    engine = start(road(1000, 1000, 100, lanes=5, speed_kmh=115, capacity_vph=11000))
    jam = {"inflow": {"l0": 9000}, "limit": {"l2": 6000}}
    run(engine, 1800, **jam)
    measured, fresh = run(engine, 60, **jam), start(engine.area.network)
    fresh.populate(measured.vehicles.mean(0), speed_kmh(measured))
    tally = run(fresh, 60, **jam)
    assert speed_kmh(tally) == pytest.approx(speed_kmh(measured), rel=0.05)
    assert tally.entered.mean(0) == pytest.approx(100, rel=0.05)


def test_the_corridor_carries_its_long_run_flows():
    engine = start(corridor(), replications=8)
    inflow = Inputs.usual(engine.area, 0).inflow_vph + per_link(engine.area, {"eb0": 400})
    for until_s in (1800, 1800 + 36000):
        engine.advance(until_s, Inputs.usual(engine.area, 0)._replace(inflow_vph=inflow))
    for k in (5, 10):
        expected = (100 + 400 * 0.95**k) * 80
        entered = engine.observe().entered[:, engine.area.index[f"eb{k}"]].sum()
        assert entered == pytest.approx(expected, abs=4 * math.sqrt(expected))


def test_a_snapshot_grows_with_the_traffic_and_not_with_the_road():
    engine = start(road(*[2000] * 5, lanes=5))
    run(engine, 600, inflow={"l0": 100})
    slots = 4 * sum(link.storage for link in engine.area.links)
    assert sum(array.nbytes for array in engine.snapshot()[1]) < slots / 2


@pytest.mark.parametrize(("side", "lights"), [(4, 16), (24, 576)])
def test_the_mesh_has_the_papers_sizes(side, lights):
    network = mesh(side)
    assert sum(node.signal is not None for node in network.nodes) == lights
    assert (len(network.entries), len(network.turns)) == (4 * side, 12 * lights)
    turns = {(turn.source, turn.target) for turn in network.turns}
    assert all(set(turn.yields_to) <= turns for turn in network.turns)


def test_left_turns_in_the_mesh_yield_to_oncoming_cars():
    left = next(turn for turn in mesh(1).turns_from["0_1e"] if turn.direction == "left")
    assert (left.target, left.yields_to) == ("1_1n", (("2_1w", "1_1w"), ("2_1w", "1_1n")))


def test_threads_do_not_change_the_results(monkeypatch):
    tallies = []
    for cores in (1, 3):
        monkeypatch.setattr("sim_core.engines.queue.engine.cores", lambda cores=cores: cores)
        engine = QueueEngine(Area(corridor()), replications=8)
        engine.advance(3600, Inputs.usual(engine.area, 0))
        tallies.append(engine.observe())
    assert tallies[0].entered[:, list(engine.area.entries)].sum() > 3000  # Enough arrivals for three threads.
    assert np.array_equal(*tallies)
