"""The contract of `sim_core.engines.base`, checked on every built-in engine.

Random counts are allowed four standard deviations: sqrt(n) for a Poisson count with mean n, and
sqrt(n p (1 - p)) for a share p of n vehicles.
"""

import math
from typing import get_args

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import ControlKind, Inputs, Tally
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.network import Actuation, Signal, Turn
from tests.sim_core.roadworks import ENGINES, assert_identical, junction, per_link, road, run, speed_kmh

REPLICATIONS = 4


@pytest.fixture(params=ENGINES)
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


def every_control():
    actuated = Actuation(min_s=(5, 4) * 4, max_s=(40, 4) * 4, gap_s=(3,) * 8)
    return {
        "plans": {
            "x1": Signal(phases_s=(20, 4) * 4, offset_s=7),
            "x2": Signal(phases_s=(9, 4) * 4, actuation=actuated),
        },
        "meters_vph": {"wb1": 300},
        "speeds_kmh": {"eb0": 25, "eb2": 80},
        "lanes_closed": {"eb1": 1, "sb1-out": 2},
        "shares": {"wb0": {"wb1": 0.5, "nb3-out": 0.4}},
    }


def test_every_kind_of_control_is_obeyed(start):
    assert start(road(300)).obeys == set(get_args(ControlKind))


def test_controls_are_inputs_and_no_part_of_a_snapshot(start):
    engine, other, demand = start(corridor(3)), start(corridor(3), seed=9), {"eb0": 1500, "wb0": 900, "sb2-in": 400}

    def carry_on(engine):
        engine.populate(per_link(engine.area, {"eb0": 9, "wb0": 30}, np.nan), per_link(engine.area, {}, 40))
        return [run(engine, 70, inflow=demand, **controls) for controls in (every_control(), {}, every_control())]

    run(engine, 333, inflow=demand, **every_control())
    snapshot = engine.snapshot()
    expected = carry_on(engine)
    run(engine, 50, inflow=demand, speeds_kmh={"eb0": 5}, shares={"wb0": {"sb3-out": 1}})
    for replayer in (engine, other):
        replayer.restore(snapshot)
        for tally, first in zip(carry_on(replayer), expected, strict=True):
            assert_identical(tally, first)


def test_vehicles_are_conserved_as_controls_come_and_go(start):
    engine, before = start(corridor(3)), 0
    for step in range(12):
        tally = run(engine, 47, inflow={"eb0": 2500, "wb0": 1500}, **(every_control() if step % 3 else {}))
        np.testing.assert_array_equal(tally.vehicles, before + tally.entered - tally.left)
        assert all((array >= 0).all() for array in tally)
        before = tally.vehicles
    assert not run(engine, 1800).vehicles.any()


def test_controls_outside_the_area_change_nothing(start):
    plain, controlled = (start(corridor(3), ["x3"]) for _ in range(2))
    elsewhere = every_control() | {"meters_vph": {"eb0": 1}, "speeds_kmh": {"eb0": 9}, "shares": {"eb0": {"eb1": 0}}}
    assert_identical(run(plain, 300, inflow={"eb2": 900}), run(controlled, 300, inflow={"eb2": 900}, **elsewhere))


def test_a_plan_holds_for_as_long_as_it_is_given(start):
    engine = start(road(300, 300, signal=Signal(phases_s=(50, 50)), lights="Gr"))
    plan = {"plans": {"n1": Signal(phases_s=(20, 80), offset_s=60)}}
    for controls, red_s, green_s in ((plan, 60, 20), (plan, 80, 20), ({}, 20, 50), ({}, 50, 50)):
        assert not run(engine, red_s, inflow={"l0": 900}, **controls).entered[:, 1].any()
        assert run(engine, green_s, inflow={"l0": 900}, **controls).entered[:, 1].sum() > REPLICATIONS * green_s / 5


@pytest.mark.parametrize(("lanes", "rate_vph"), [(1, 0), (1, 240), (1, 900), (3, 2500)])
def test_a_meter_sets_the_flow_at_the_end_of_its_link(start, lanes, rate_vph):
    engine, demand = start(road(300, 300, lanes=lanes)), {"l0": 1400 * lanes}
    run(engine, 300, inflow=demand, meters_vph={"l0": rate_vph})
    minutes = np.array([run(engine, 60, inflow=demand, meters_vph={"l0": rate_vph}).left[:, 0] for _ in range(30)])
    assert 2 * minutes.sum(0) == pytest.approx(rate_vph, rel=0.05)
    assert minutes.max() <= rate_vph / 60 + 3
    assert run(engine, 600, inflow=demand).left[:, 0].mean() > 1400 * lanes / 6


@pytest.mark.parametrize("limit_kmh", [40, 120])
def test_a_speed_limit_sets_the_speed_of_its_link(start, limit_kmh):
    engine = start(road(1500, 1500, lanes=2, speed_kmh=80))
    run(engine, 300, inflow={"l0": 300})
    for controls, expected in (({"speeds_kmh": {"l0": limit_kmh}}, [limit_kmh, 80]), ({}, [80, 80])):
        tally = run(engine, 1800, inflow={"l0": 300}, **controls)
        assert speed_kmh(tally) == pytest.approx(expected, rel=0.05)
        assert tally.vehicle_metres.sum(0) == pytest.approx(1500 * tally.left.sum(0), rel=0.08)


def test_closed_lanes_take_their_share_of_capacity_and_of_storage(start):
    narrowed, narrow = start(road(600, 600, 300, lanes=3)), road(600, 600, 300, lanes=3)
    links = [link.model_copy(update={"lanes": 1}) if link.id == "l1" else link for link in narrow.links]
    flows = []
    for engine, controls in ((narrowed, {"lanes_closed": {"l1": 2}}), (start(narrow.replace(links=links)), {})):
        run(engine, 300, inflow={"l0": 4000}, **controls)
        flows.append(run(engine, 1200, inflow={"l0": 4000}, **controls).left[:, 1].mean())
        jam = run(engine, 600, inflow={"l0": 4000}, limit={"l2": 0}, **controls)
        assert jam.vehicles[:, 1] == pytest.approx(80, abs=3)
    assert flows[0] == pytest.approx(flows[1], rel=0.1)
    run(narrowed, 300, inflow={"l0": 4000})
    assert run(narrowed, 1200, inflow={"l0": 4000}).left[:, 1].mean() > 2 * flows[0]


@pytest.mark.parametrize("nodes", [None, ["x"]], ids=["inside", "leaving"])
def test_nobody_enters_a_closed_link_and_those_bound_for_it_wait(start, nodes):
    turns = [Turn(source="in", target="a", share=1), Turn(source="in", target="b", share=0)]
    engine = start(junction(["in"], "ab", turns, lanes=2), nodes)
    run(engine, 300, inflow={"in": 900})
    closed = run(engine, 900, inflow={"in": 900, "a": 100}, lanes_closed={"a": 2})
    assert not closed.entered[:, 1:].any()
    assert not closed.vehicles[:, 1].any()
    assert not run(engine, 900).vehicles.any()


def test_a_turn_is_still_made_when_its_own_lane_is_closed(start):
    turns = [Turn(source="in", target="on", share=0.5), Turn(source="in", target="off", share=0.5, lanes=[0])]
    engine = start(junction(["in"], ["on", "off"], turns, lanes=2))
    tally = run(engine, 3600, inflow={"in": 600}, lanes_closed={"in": 1})
    assert tally.entered[:, 2].sum() == about_poisson(300 * REPLICATIONS)


def test_shares_take_the_place_of_the_turns_own(start):
    turns = [Turn(source="in", target=target, share=share) for target, share in zip("abc", (0.7, 0.3, 0), strict=True)]
    engine = start(junction(["in"], "abc", turns, lanes=2))
    for controls, shares in (({"shares": {"in": {"a": 0.2, "c": 0.5}}}, (0.2, 0, 0.5)), ({}, (0.7, 0.3, 0))):
        run(engine, 120, inflow={"in": 1200}, **controls)
        tally = run(engine, 1800, inflow={"in": 1200}, **controls)
        for i, share in enumerate(shares, 1):
            assert tally.entered[:, i].sum() == about_share(share, tally.left[:, 0].sum())


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"speeds_kmh": {"l0": 0}}, "speeds_kmh of link 'l0'"),
        ({"meters_vph": {"l0": math.nan}}, "meters_vph of link 'l0'"),
        ({"shares": {"l0": {"l0": 1}}}, "no turn leads from 'l0' to 'l0'"),
        ({"shares": {"l0": {"l1": 1.5}}}, "no more than 1"),
        ({"plans": {"n1": Signal(phases_s=(30, 30))}}, "needs a signal"),
    ],
)
def test_a_bad_control_is_refused_and_changes_nothing(start, controls, message):
    engine, untouched = start(road(300, 300)), start(road(300, 300))
    with pytest.raises(InputError, match=message):
        run(engine, 60, inflow={"l0": 900}, **controls)
    assert_identical(run(engine, 60, inflow={"l0": 900}), run(untouched, 60, inflow={"l0": 900}))
