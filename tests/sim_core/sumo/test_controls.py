"""Counts may be off by four standard deviations: sqrt(n) if Poisson, sqrt(n p (1 - p)) for a share."""

from contextlib import closing

import pytest

from sim_core.area import Area
from sim_core.controller import Controller
from sim_core.engines.base import Inputs
from sim_core.engines.sumo import SumoEngine, SumoScenario
from sim_core.engines.sumo.plan import stages
from sim_core.network import Actuation, Entry, Signal, Turn
from sim_core.network.controls import Closure, Diversion, Meter, SignalPlan, SpeedLimit
from tests.sim_core.bypass import bypass
from tests.sim_core.roadworks import assert_identical, junction, road, speed_kmh
from tests.sim_core.sumo.town import needs_sumo, write_town

pytestmark = needs_sumo


def run(engine, seconds, *controls):
    inputs = Inputs.usual(engine.area, engine.time_s)
    return Controller(engine.area).advance(engine, engine.time_s + seconds, inputs, controls)


def busy(network, flow_vph):
    return network.replace(entries=[Entry(link=network.links[0].id, flow_vph=[(0, flow_vph)])])


def test_a_plan_takes_over_and_the_usual_one_returns_in_step_also_in_a_replay():
    network = busy(road(300, 300, signal=Signal(phases_s=(60, 40), offset_s=20), lights="rG"), 1200)
    plan = SignalPlan(node="n1", phases_s=(20, 80), offset_s=0, start=100, end=300)
    with closing(SumoEngine(Area(network), replications=2, start_s=-80)) as engine:
        run(engine, 285, plan)
        snapshot, replays = engine.snapshot(), []
        for _ in range(2):
            engine.restore(snapshot)
            replays.append([run(engine, seconds, plan) for seconds in (15, 55, 50, 55, 40)])
            assert [tally.entered[:, 1].all() for tally in replays[-1]] == [False, True, True, False, True]
        for first, second in zip(*replays, strict=True):
            assert_identical(first, second)


def test_a_meter_a_speed_limit_and_a_closed_lane_hold_and_are_lifted():
    with closing(SumoEngine(Area(busy(road(400, 400, 400, lanes=2), 3000)))) as engine:
        run(engine, 120, meter := Meter(link="l0", rate_vph=600))
        slow = run(engine, 600, meter, SpeedLimit(link="l2", speed_kmh=20))
        assert slow.left[0, 0] == pytest.approx(100, abs=3)
        assert 15 < speed_kmh(slow)[2] < 22
        run(engine, 60, closure := Closure(link="l1", lanes=1))
        snapshot = engine.snapshot()
        run(engine, 10)
        engine.restore(snapshot)
        narrow, free = run(engine, 300, closure), run(engine, 300)
        assert 1200 < 12 * narrow.entered[0, 1] < 2400 < 12 * free.entered[0, 1]
        assert speed_kmh(free)[2] > 35


def test_a_lane_that_a_turn_needs_stays_open_and_the_capacity_falls_instead():
    turns = [Turn(source="in", target=target, share=0.5, lanes=[lane]) for lane, target in enumerate("ab")]
    with closing(SumoEngine(Area(busy(junction(["in"], "ab", turns, lanes=2), 3000)))) as engine:
        tally = run(engine, 600, Closure(link="in", lanes=1))
        assert tally.entered[0, 0] == pytest.approx(1900 / 6, rel=0.05)
        assert tally.entered[0, 1:].min() > 100


def test_drivers_go_round_a_closure_and_come_back():
    with closing(SumoEngine(Area(bypass()))) as engine:
        bc, bu = (engine.area.index[link] for link in ("bc", "bu"))
        run(engine, 100)
        closed, reopened = run(engine, 300, Closure(link="bc")), run(engine, 300)
        assert closed.entered[0, bu] == closed.left[0, 0] > 25 and not closed.entered[0, bc]
        assert reopened.entered[0, bc] == reopened.left[0, 0] > 25


def test_a_scenario_takes_a_plan_on_its_own_clock(tmp_path):
    flow = '<flow id="f" from="in" to="out" begin="1010" end="9000" period="4"/>'
    with closing(SumoScenario(write_town(tmp_path, flow, options='<begin value="1010"/>'), start_s=-60)) as world:
        plan = SignalPlan(node="x", phases_s=(100, 100), offset_s=0)
        passed = [run(world, seconds, plan).entered[0, world.area.index["mid"]] for seconds in (162, 98, 100)]
        assert passed[0] > 15 and passed[1] == 0 and passed[2] > 25


def test_a_closure_holds_a_scenarios_own_vehicles_where_they_set_out(tmp_path):
    with closing(
        SumoScenario(write_town(tmp_path, '<flow id="f" from="mid" to="out" end="9000" period="10"/>'))
    ) as world:
        mid = world.area.index["mid"]
        closed, reopened = run(world, 200, Closure(link="mid")), run(world, 200)
        assert closed.left[0, mid] == 0 and closed.waiting[0, mid] >= 17
        assert reopened.left[0, mid] > 35


def test_a_scenarios_own_vehicles_divert_and_keep_their_destinations(shared_data, tmp_path):
    case = shared_data.parent / "cases/networks/closure-rerouter"
    (tmp_path / "open.sumocfg").write_text(
        f'<configuration><net-file value="{case}/net.net.xml"/><route-files value="{case}/r.rou.xml"/></configuration>'
    )
    with closing(SumoScenario(tmp_path / "open.sumocfg")) as world:
        ab, bc, bu, cd = (world.area.index[link] for link in ("ab", "bc", "bu", "cd"))
        run(world, 200)
        run(world, 5, Closure(link="bc"))
        closed, some = run(world, 600, Closure(link="bc")), run(world, 1800, Diversion(link="bc", share=0.3))
        assert not closed.entered[0, bc] and closed.entered[0, cd] == pytest.approx(closed.left[0, ab], abs=15)
        assert some.entered[0, bu] == pytest.approx(0.3 * some.left[0, ab], abs=4 * (300 * 0.3 * 0.7) ** 0.5)


def test_an_actuated_signal_gives_its_time_to_the_busy_road():
    actuation = Actuation(min_s=(5, 5), max_s=(60, 60), gap_s=(3, 3))
    signal = Signal(phases_s=(30, 30), actuation=actuation)
    with closing(SumoEngine(Area(busy(road(300, 300, signal=signal, lights="Gr"), 1500)))) as engine:
        # Half the time in green would pass at most 1,000 veh/h.
        assert run(engine, 900).entered[0, 1] * 4 > 1150


def test_two_rings_become_stages_that_meet_at_the_barrier():
    signal = Signal(phases_s=(10, 3, 20, 3, 15, 3, 10, 3), rings=(((0, 2),), ((4, 6),)))
    assert stages(signal) == [(10, (0, 4)), (3, (1, 4)), (2, (2, 4)), (3, (2, 5)), (15, (2, 6)), (3, (3, 7))]


def test_a_limit_holds_behind_a_link_shorter_than_a_car(shared_data):
    with closing(SumoScenario(shared_data / "networks/ingolstadt7/ingolstadt7.sumocfg")) as engine:
        inputs, closed = Inputs.usual(engine.area, 0), engine.area.index["201956821#0"]
        inputs.limit_vph[closed] = 0
        engine.advance(240, inputs._replace(inflow_vph=0 * inputs.inflow_vph))
        assert engine.observe().entered[0, closed] == 0
