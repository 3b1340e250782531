"""The forecaster on a made-up road, with models that are cut down to learn quickly."""

import asyncio
import csv
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import adhocsim
from adhocsim.running.fleet import Fleet
from adhocsim.running.live import run_clients
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import build_scenario
from adhocsim.scenario.plan import make_plan
from clients.feeds.real_world import RealWorld
from clients.forecaster.calendar import DAY_S, Calendar, DayType, country_of
from clients.forecaster.history import FLOW, History
from clients.forecaster.screening import screened
from clients.forecaster.stations import surroundings
from clients.forecaster.trees import Trees
from clients.transport import MemoryTransport
from sim_core.network import Link, Network, Node, Turn
from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.protocol import calls

STEP_S = 1800
MONDAY = datetime(2027, 3, 1)


@pytest.fixture(autouse=True)
def small_models(monkeypatch):
    monkeypatch.setattr("clients.forecaster.perceptron._STEPS", 100)
    monkeypatch.setattr("clients.forecaster.predictor._MEMBERS", 1)
    monkeypatch.setattr("clients.forecaster.trees._OPTIONS", {"max_iter": 2})


def usual_vph(moment):
    """A sharp morning peak, on working days only."""
    return 3000 if moment.weekday() < 5 and 7 <= moment.hour < 9 else 600


def write_days(path, first, days, *, dated=True):
    random = np.random.default_rng(first.toordinal())
    with path.open("w") as file:
        table = csv.writer(file)
        table.writerow(["time", "detector", "count", "speed_kmh"])
        for seconds in range(0, round(days * DAY_S), STEP_S):
            moment = first + timedelta(seconds=seconds)
            for link in ("eb0", "eb1", "eb2", "wb1", "wb2"):
                count, speed = random.poisson(usual_vph(moment) / 2), random.normal(48 - usual_vph(moment) / 100)
                table.writerow([moment.isoformat() if dated else seconds, link, count, round(speed, 1)])
    return path


def plan_of(folder, first, days, history_days=0, *, dated=(True, True), **keys):
    past = write_days(folder / "past.csv", MONDAY, history_days, dated=dated[0]) if history_days else None
    keys = {
        "network": {"generator": "corridor", "size": 3},
        "detectors": {"history": past, "links": ["eb0", "eb1", "eb2", "wb1", "wb2"]},
        "real_world": {"source": "replay", "measurements": write_days(folder / "now.csv", first, days, dated=dated[1])},
        "horizon": 2 * STEP_S,
        "simulators": False,
    } | keys
    return make_plan(build_scenario(keys, {}, "road", folder))


async def replay(plan, hub, until, *, forecaster=True):
    """The forecasts of eb1's next flow and jam at that time."""
    transport = MemoryTransport(hub.call)
    await transport.send(plan.configure)
    real_world = RealWorld(plan.reality(), transport, threaded=False)
    await real_world.resume()
    async with Fleet(plan.document, lambda _: transport, threaded=False, forecaster=forecaster) as fleet:
        await fleet.update(real_world.now)
        await settle(transport)
        while real_world.now < until:
            await real_world.tick()
            await settle(transport)
        return [(await transport.send(calls.GetForecast(variable=f"{q}:eb1"))).items[0].value for q in ("flow", "jam")]


def is_near(forecast, vph):
    return abs(forecast - vph) < (3000 - 600) / 4


async def test_it_foresees_the_peak_and_its_jam_and_the_priors_serve_without_it(tmp_path):
    plan, hub = plan_of(tmp_path, MONDAY + timedelta(3), 1, history_days=3), Hub()
    flow, jam = await replay(plan, hub, 7 * 3600)
    assert is_near(flow, 3000) and jam > 0.5
    assert hub.world("default").processes == {}
    assert is_near((await hub.call("default", calls.GetForecast(variable="flow:eb1"))).items[0].value, 3000)


async def test_a_world_without_a_history_gathers_one(tmp_path):
    plan = plan_of(tmp_path, MONDAY, 3)
    assert is_near((await replay(plan, Hub(), DAY_S + 7 * 3600))[0], 600)
    assert is_near((await replay(plan, Hub(), 2 * DAY_S + 7 * 3600))[0], 3000)


async def test_a_forecaster_that_starts_late_learns_from_the_archive(tmp_path):
    plan = plan_of(tmp_path, MONDAY, 3)
    with Journal(tmp_path / "data") as journal:
        hub = Hub(journal)
        before, after = [await replay(plan, hub, 2 * DAY_S + 7 * 3600, forecaster=runs) for runs in (False, True)]
    assert is_near(before[0], 600) and is_near(after[0], 3000)


async def test_a_holiday_is_a_sunday_and_a_missing_type_of_day_is_named(tmp_path):
    holiday = plan_of(tmp_path, MONDAY + timedelta(7), 1, history_days=7, holidays=["2027-03-08"])
    assert is_near((await replay(holiday, Hub(), 7 * 3600))[0], 600)
    assert not any("lacks" in note for note in holiday.notes)
    sunday = plan_of(tmp_path, MONDAY + timedelta(6), 1, history_days=3)
    assert "The history lacks a type of day, so Sundays and holidays are forecast from working days." in sunday.notes


@pytest.mark.parametrize("dated", [(False, False), (False, True), (True, False), (True, True)])
def test_nothing_is_learned_from_a_history_that_is_the_recording_itself(tmp_path, dated):
    plan = plan_of(tmp_path, MONDAY, 3, history_days=3, dated=dated)
    assert History.unpack(plan.configure.history).days == ()
    assert any("may not see the future" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("key", "value"), [("timezone", "Mars/Olympus"), ("holidays", ["XX"]), ("holidays", ["2027-13"])]
)
def test_an_unknown_zone_or_region_is_refused_by_its_key(tmp_path, key, value):
    with pytest.raises(adhocsim.InputError, match=f"^{key}: "):
        plan_of(tmp_path, MONDAY, 0.1, **{key: value})


@pytest.mark.parametrize(("first", "hours_to_noon"), [(date(2027, 3, 27), 35), (date(2027, 10, 30), 37)])
def test_noon_stays_noon_across_a_change_of_daylight_saving(first, hours_to_noon):
    calendar = Calendar(origin=datetime(first.year, first.month, first.day), timezone="Europe/Berlin")
    assert calendar.clock_s(hours_to_noon * 3600) == (first.toordinal() + 1.5) * DAY_S


def test_a_zone_implies_its_country_s_holidays():
    calendar = Calendar(origin=datetime.now(UTC), holidays=(country_of("America/Denver"),))
    days = date(2027, 11, 24), date(2027, 11, 25), date(2027, 11, 27)
    assert [calendar.day_type(day.toordinal()) for day in days] == [
        DayType.WORKING_DAY,
        DayType.SUNDAY,
        DayType.SATURDAY,
    ]


def road_with_ramps():
    ends = {"a": "01", "b": "12", "c": "23", "on": "41", "off": "25"}
    links = [
        Link(id=name, source=source, target=target, length_m=500, lanes=4 if len(name) == 1 else 1)
        for name, (source, target) in ends.items()
    ]
    shares = [("a", "b", 1), ("on", "b", 1), ("b", "c", 0.86), ("b", "off", 0.14)]
    turns = [Turn(source=source, target=target, share=share) for source, target, share in shares]
    return Network(nodes=[Node(id=str(n), x_m=n, y_m=n % 2) for n in range(6)], links=links, turns=turns)


def test_neighbours_are_found_along_the_main_road_and_a_ramp_is_compared_with_none():
    network = road_with_ramps()
    comparable = {link: around.comparable for link, around in surroundings(network, network.link, network.link).items()}
    assert comparable == {"a": ["b"], "b": ["a", "c"], "c": ["b"], "on": [], "off": []}


def test_dead_stuck_and_impossible_readings_are_not_learned_from():
    readings = np.stack([np.random.default_rng(0).poisson(2000, (144, 3)), np.full((144, 3), 90)], axis=-1) * 1.0
    readings[20:26, 0, FLOW], readings[60:66, 1, FLOW], readings[100, 2, FLOW] = 0, 1999, 1e6
    blank = History.blank(Calendar(origin=MONDAY), "abc", STEP_S)
    history = blank.with_readings(blank.calendar.clocks_s(np.arange(144.0) * STEP_S), readings)
    left_out = np.argwhere(np.isnan(screened(history, road_with_ramps())[0].values[..., FLOW].reshape(144, 3)))
    assert left_out.tolist() == [*([t, 0] for t in range(20, 26)), *([t, 1] for t in range(60, 66)), [100, 2]]


async def test_a_fleet_follows_new_settings_and_a_new_network(tmp_path):
    def configure(size, horizon):
        keys = {"network": {"generator": "corridor", "size": size}, "engine": "queue", "replications": 1}
        return make_plan(build_scenario(keys | {"horizon": horizon, "fleet": [{}]}, {}, "road", tmp_path)).configure

    transport = MemoryTransport(Hub().call)
    fleet = asyncio.create_task(run_clients(lambda _: transport, lambda document: document.clients))
    async with asyncio.timeout(300):
        for size, horizon in ((2, 120), (2, 600), (4, 600)):
            await transport.send(configure(size, horizon))
            last = calls.GetValue(variable=f"density:eb{size - 1}", time=horizon - 1)
            while (await transport.send(last)).source != "composite":
                assert not fleet.done()
                await asyncio.sleep(0.02)
    (process,) = (await transport.send(calls.GetProcesses())).items
    assert process.epoch >= 1
    fleet.cancel()
    await asyncio.wait([fleet])


async def test_trees_learn_and_answer_on_one_core(tmp_path, monkeypatch):
    threads = []

    def watch(name):
        method = getattr(Trees, name)

        def watched(*arguments):
            threads.append((name, max(pool["num_threads"] for pool in threadpool_info())))
            return method(*arguments)

        monkeypatch.setattr(Trees, name, watched)

    watch("__init__")
    watch("departure")
    await replay(plan_of(tmp_path, MONDAY + timedelta(3), 1, history_days=3), Hub(), STEP_S)
    assert set(threads) == {("__init__", 1), ("departure", 1)}
