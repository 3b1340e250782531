"""The contract of `sim_core.engines.base`, checked on every built-in engine.

Random counts are allowed four standard deviations: sqrt(n) for a Poisson count with mean n, and
sqrt(n p (1 - p)) for a share p of n vehicles.
"""

import math

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Inputs, Tally
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.network import Signal, Turn
from tests.sim_core.roadworks import assert_identical, junction, per_link, road, run, speed_kmh

REPLICATIONS = 4


@pytest.fixture(params=["ca", "san", "queue"])
def start(request):
    def start(network, nodes=None, **options):
        options = {"seed": 1, "replications": REPLICATIONS} | options
        return find_engine(request.param)(Area(network, nodes), **options)

    return start


def about_poisson(mean):
    return pytest.approx(mean, abs=4 * math.sqrt(mean))


def about_share(share, total):
    return pytest.approx(share * total, abs=4 * math.sqrt(total * share * (1 - share)))


def rush_hour(engine, seconds=60):
    """Advance a corridor under every kind of input, hard enough to leave queues inside and outside."""
    area = engine.area
    inflow = 3 * Inputs.usual(area, 0).inflow_vph + per_link(area, {"eb0": 2500, "eb1": 200})
    limit = per_link(area, {"eb2": 500}, np.inf)
    engine.advance(engine.time_s + seconds, Inputs(inflow, per_link(area, {"wb2": 0.3}), limit))
    return engine.observe()


def test_restore_and_replay_is_bit_identical(start):
    engine = start(corridor(3), start_s=-420)
    rush_hour(engine, 397)
    snapshot = engine.snapshot()
    first = [rush_hour(engine) for _ in range(4)]
    for _ in range(2):
        run(engine, 45, inflow={"wb0": 3000}, limit={"eb1": 0})
        engine.populate(per_link(engine.area, {"eb1": 7.5}, np.nan), per_link(engine.area, {}, 20))
        engine.restore(snapshot)
        assert engine.time_s == -23
        for expected in first:
            assert_identical(rush_hour(engine), expected)


def test_a_snapshot_also_leads_forward(start):
    engine = start(corridor(3))
    empty = engine.snapshot()
    rush_hour(engine, 300)
    full = engine.snapshot()
    expected = rush_hour(engine)
    engine.restore(empty)
    assert not run(engine, 10).vehicle_seconds.any()
    engine.restore(full)
    assert_identical(rush_hour(engine), expected)


def test_a_run_depends_on_the_seed_alone(start):
    first, again, other = (rush_hour(start(corridor(3), seed=seed), 300) for seed in (5, 5, 6))
    assert_identical(first, again)
    assert not np.array_equal(first.entered, other.entered)


def test_a_tally_is_left_alone_by_later_calls(start):
    engine = start(corridor(3))
    snapshot = engine.snapshot()
    tally = rush_hour(engine)
    copy = Tally(*(array.copy() for array in tally))
    rush_hour(engine)
    engine.restore(snapshot)
    assert_identical(tally, copy)
    assert {array.shape for array in tally} == {(REPLICATIONS, len(engine.area.links))}


def test_time_only_advances(start):
    engine = start(road(300), start_s=10)
    with pytest.raises(InputError):
        run(engine, -5)
    assert engine.time_s == 10


def test_every_link_conserves_vehicles(start):
    engine = start(corridor(3))
    before = 0
    for seconds in (1, 7, 60, 600, 13, 60):
        tally = rush_hour(engine, seconds)
        np.testing.assert_array_equal(tally.vehicles, before + tally.entered - tally.left)
        assert all((array >= 0).all() for array in tally)
        assert (tally.queued_seconds <= tally.vehicle_seconds + 1e-6).all()
        before = tally.vehicles
    assert tally.waiting.any()


def test_turns_take_their_shares_and_the_rest_end_their_trip(start):
    shares = {"a": 0.6, "b": 0.25, "c": 0.05, "never": 0.0}
    turns = [Turn(source="in", target=target, share=share) for target, share in shares.items()]
    tally = run(start(junction(["in"], shares, turns, lanes=2)), 3600, inflow={"in": 1200})
    for i, share in enumerate(shares.values(), 1):
        assert tally.entered[:, i].sum() == about_share(share, tally.left[:, 0].sum())


def test_a_blocked_turn_keeps_its_share(start):
    turns = [Turn(source="in", target=target, share=0.5) for target in "ab"]
    tally = run(start(junction(["in"], "ab", turns)), 3600, inflow={"in": 1200}, limit={"a": 200})
    # Vehicles keep their order, so the limit on one turn holds up the other, and nobody changes plans.
    assert tally.entered[:, 2].sum() == about_share(0.5, tally.left[:, 0].sum())


def test_free_flow_is_at_the_speed_limit(start):
    for limit_kmh in (30, 54, 115):
        engine = start(road(1000, 1000, lanes=2, speed_kmh=limit_kmh))
        run(engine, 300, inflow={"l0": 300})
        tally = run(engine, 3600, inflow={"l0": 300})
        assert speed_kmh(tally) == pytest.approx(limit_kmh, rel=0.05)
        assert tally.vehicle_metres.sum(0) == pytest.approx(1000 * tally.left.sum(0), rel=0.05)
        assert tally.queued_seconds.sum() < 0.05 * tally.vehicle_seconds.sum()
        assert tally.entered[:, 0].sum() == about_poisson(300 * REPLICATIONS)


def test_those_who_cannot_enter_wait_and_none_is_dropped(start):
    engine = start(road(200, 200))
    rush = run(engine, 600, inflow={"l0": 6000})
    assert (rush.waiting[:, 0] > 500).all()
    arrived = rush.entered[:, 0] + rush.waiting[:, 0]
    assert arrived.sum() == about_poisson(1000 * REPLICATIONS)
    calm = run(engine, 3600)
    np.testing.assert_array_equal(rush.left[:, 1] + calm.left[:, 1], arrived)
    assert not calm.waiting.any()
    assert not calm.vehicles.any()


@pytest.mark.parametrize("start_s", [20, -580])
def test_nobody_crosses_on_red(start, start_s):
    signal = Signal(phases_s=(60, 40), offset_s=20)
    engine = start(road(300, 300, signal=signal, lights="rG"), start_s=start_s)
    for _ in range(8):
        red = run(engine, 60, inflow={"l0": 500})
        assert not red.entered[:, 1].any()
        assert red.queued_seconds[:, 0].sum() > 0
        assert run(engine, 40, inflow={"l0": 500}).entered[:, 1].sum() > 0


def test_a_queue_leaves_a_signal_at_about_the_saturation_flow(start):
    engine = start(road(300, 300, lanes=2, signal=Signal(phases_s=(45, 45)), lights="Gr"))
    run(engine, 270, inflow={"l0": 4000})
    per_lane_and_green_hour = run(engine, 3600, inflow={"l0": 4000}).left[:, 0].mean()
    assert 1650 < per_lane_and_green_hour < 2050


@pytest.mark.parametrize("nodes", [None, ["n1", "n2"]], ids=["inside", "leaving"])
@pytest.mark.parametrize("limit_vph", [90, 700, 2000])
def test_a_limit_sets_the_flow_and_the_queue_grows_upstream(start, nodes, limit_vph):
    engine = start(road(300, 300, 300, lanes=2), nodes)
    demand = {"inflow": {"l0": 2800}, "limit": {"l2": limit_vph}}
    run(engine, 1200, **demand)
    tallies = [run(engine, 60, **demand) for _ in range(60)]
    # A limit may be a random server, whose count is Poisson.
    assert sum(tally.entered[:, 2].sum() for tally in tallies) == about_poisson(limit_vph * REPLICATIONS)
    assert (tallies[-1].waiting[:, 0] > 0).all()
    assert tallies[-1].queued_seconds[:, 1].sum() > 0.3 * tallies[-1].vehicle_seconds[:, 1].sum()


def test_a_limit_counts_the_inflow_too(start):
    engine = start(road(300, 300, lanes=2))
    tally = run(engine, 3600, inflow={"l0": 600, "l1": 600}, limit={"l1": 800})
    assert tally.entered[:, 1].sum() == about_poisson(800 * REPLICATIONS)


def test_a_closure_spills_back_to_the_entry_and_clears(start):
    engine = start(road(300, 300, 300))
    run(engine, 300, inflow={"l0": 900})
    assert not run(engine, 1200, inflow={"l0": 900}, limit={"l2": 0}).entered[:, 2].any()
    jam = run(engine, 60, inflow={"l0": 900}, limit={"l2": 0})
    assert jam.vehicles[:, :2] == pytest.approx(engine.area.links[0].storage, abs=1)
    assert jam.queued_seconds[:, :2] == pytest.approx(jam.vehicle_seconds[:, :2], rel=0.02)
    assert (speed_kmh(Tally(*(array[:, :2] for array in jam))) < 1).all()
    assert (jam.waiting[:, 0] > 100).all()
    assert not run(engine, 2400).vehicles.any()


@pytest.mark.parametrize("nodes", [None, ["n1"]], ids=["inside", "leaving"])
def test_a_diverted_share_vanishes_uncounted(start, nodes):
    engine = start(road(300, 300), nodes)
    tally = run(engine, 3600, inflow={"l0": 900}, divert={"l1": 0.3})
    assert tally.entered[:, 1].sum() == about_share(0.7, tally.left[:, 0].sum())
    assert tally.left[:, 0].sum() == about_poisson(900 * REPLICATIONS)


def test_inflow_is_not_diverted(start):
    tally = run(start(road(300, 300)), 3600, inflow={"l0": 500, "l1": 200}, divert={"l1": 1})
    assert tally.entered[:, 1].sum() == about_poisson(200 * REPLICATIONS)


def test_a_ramp_adds_to_the_main_line(start):
    engine = start(road(800, 800, 800, lanes=3, speed_kmh=100))
    demand = {"l0": 3000, "l1": 900}
    run(engine, 300, inflow=demand)
    tally = run(engine, 1800, inflow=demand)
    assert tally.entered[:, 2].sum() == about_poisson(3900 / 2 * REPLICATIONS)
    assert (speed_kmh(tally) > 80).all()


def test_a_link_carries_about_its_capacity(start):
    engine = start(road(500, 500, lanes=2, speed_kmh=80, capacity_vph=2400))
    run(engine, 600, inflow={"l0": 4000})
    assert run(engine, 3600, inflow={"l0": 4000}).left[:, 1].mean() == pytest.approx(2400, rel=0.1)


def test_links_shorter_than_a_vehicle_neither_choke_nor_lose_traffic(start):
    engine = start(road(300, 0.2, 4, 0.2, 12, 300))
    busy = run(engine, 3600, inflow={"l0": 1300})
    assert busy.left[:, -1].sum() == about_poisson(1300 * REPLICATIONS)
    assert busy.waiting.mean(0).sum() < 10
    drained = run(engine, 600)
    assert not drained.vehicles.any()
    np.testing.assert_array_equal(busy.left[:, -1] + drained.left[:, -1], busy.entered[:, 0] + busy.waiting[:, 0])


def test_an_area_takes_inflow_at_its_boundary_and_only_counts_what_leaves(start):
    engine = start(road(300, 300, 300, 300, 300), ["n2", "n3"])
    assert [link.id for link in engine.area.links] == ["l1", "l2", "l3"]
    tally = run(engine, 3600, inflow={"l1": 800})
    np.testing.assert_array_equal(tally.entered[:, 1:], tally.left[:, :2])
    assert tally.entered[:, 2].sum() == about_poisson(800 * REPLICATIONS)
    assert not any(array[:, 2].any() for array in tally[1:])


def test_inflow_on_a_leaving_link_is_counted(start):
    tally = run(start(road(300, 300), ["n1"]), 3600, inflow={"l1": 400})
    assert tally.entered[:, 1].sum() == about_poisson(400 * REPLICATIONS)


def test_populate_replaces_vehicles_and_those_waiting_except_where_nan(start):
    engine = start(road(300, 300, 300, 300, lanes=2))
    closed = {"limit": dict.fromkeys(["l0", "l1", "l2", "l3"], 0)}
    before = run(engine, 300, inflow={"l0": 6000, "l1": 3000}, limit={"l2": 0})
    assert before.waiting[:, :2].all()
    engine.populate(np.array([12, np.nan, 1000, 0]), np.full(4, 30.0))
    after = run(engine, 1, **closed)
    np.testing.assert_array_equal(after.vehicles[:, 0], 12)
    np.testing.assert_array_equal(after.waiting[:, 0], 0)
    np.testing.assert_array_equal(after.vehicles[:, 1], before.vehicles[:, 1])
    np.testing.assert_array_equal(after.waiting[:, 1], before.waiting[:, 1])
    assert after.vehicles[:, 2] == pytest.approx(engine.area.links[2].storage, abs=2)
    assert not after.vehicles[:, 3].any()


def test_populated_vehicles_are_spread_out_and_drive_on(start):
    engine = start(road(2000, 300, lanes=2, speed_kmh=72))
    engine.populate(np.array([40.0, 0]), np.array([72.0, 72]))
    half_way = run(engine, 50)
    assert half_way.left[:, 0].sum() == about_share(0.5, 40 * REPLICATIONS)
    np.testing.assert_array_equal(half_way.left[:, 1] + run(engine, 300).left[:, 1], 40)


def test_populate_rounds_at_random(start):
    engine = start(road(300, 300), ["n1"], replications=400)
    engine.populate(np.array([2.25, 5]), np.zeros(2))
    tally = run(engine, 1, limit={"l1": 0})
    assert set(tally.vehicles[:, 0]) == {2, 3}
    assert (tally.vehicles[:, 0] == 3).sum() == about_share(0.25, 400)
    assert not tally.vehicles[:, 1].any()


def test_replications_are_independent(start):
    engine = start(road(300, 300), replications=200)
    run(engine, 120, inflow={"l0": 360})
    counts = run(engine, 1000, inflow={"l0": 360}).entered[:, 1]
    # Poisson counts have a variance equal to their mean; a sample variance is off by sqrt(2 / n).
    assert counts.var(ddof=1) == pytest.approx(100, rel=4 * math.sqrt(2 / 200))
    assert abs(np.corrcoef(counts[:-1], counts[1:])[0, 1]) < 4 / math.sqrt(200)
