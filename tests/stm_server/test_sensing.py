"""Counts, outlooks, sensor health, bands and scores."""

import math
from statistics import median

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stm_server.protocol import calls
from stm_server.protocol.settings import Gate, Prior, Profile, Rule, Term, Trend
from tests.stm_server.memory_rig import Rig


def usually(value, **more):
    return Prior(usual=Profile(starts=[0], values=[value]), **more)


def watch_counts(rates_vph, seed, usual):
    """A reader that keeps reading the outlook, while 20 s counts arrive. Returns the rig."""
    rig, random = Rig(priors={"x": usually(usual)}), np.random.default_rng(seed)
    for rate in rates_vph:
        process = rig.world.processes.get("r")
        start = process.restores[-1][1] // 60 * 60 if process and process.recovering else rig.world.now // 60 * 60
        if not process or process.recovering or rig.world.now % 600 == 0:
            rig.read_series("r", "x", start=start, steps=45)
            rig.publish("r", "y", [0], start=start)
        rig.count(20, x=random.poisson(rate / 180))
    return rig


def test_steady_counts_rarely_look_like_a_change():
    # By Ville's inequality each start time gives a false alarm with odds of at most exp(-8) for a known rate:
    # 0.06 an hour for 180 starts, or twice that for a rise and a fall. 20 hours should see at most 2.4 + 3 sd.
    alarms = sum(any(r.rule == "change" for r in watch_counts([500] * 180, s, 500).world.rollbacks) for s in range(20))
    assert alarms <= 7


def test_an_influx_is_found_soon_and_dated():
    firsts = [watch_counts([100] * 50 + [500] * 30, seed, 100).world.rollbacks[0] for seed in range(15)]
    assert median(first.at - 1000 for first in firsts) <= 120
    assert median(abs(first.time - 1000) for first in firsts) <= 40


def test_the_outlook_keeps_the_new_level_and_refines_it():
    levels = [watch_counts([100] * 50 + [500] * 130, seed, 100).value("x", 5000).value for seed in range(10)]
    # 2600 s of counts fix each level to sqrt(500 × 3600 / 2600) = 26 veh/h.
    assert abs(np.mean(levels) - 500) < 3 * 26 / math.sqrt(10)


def test_platoons_are_not_a_change():
    rig = Rig(priors={"x": usually(900)})
    rig.read_series("r", "x", steps=60)
    for count in [22, 6, 2, 0, 0, 0] * 25:
        rig.count(20, x=count)
    assert rig.rollbacks() == []


def test_a_measurement_in_the_future_is_an_event_and_not_a_level():
    rig = Rig(priors={"x": usually(100)})
    rig.measure("x", 900, start=600, end=660)
    assert (rig.world.now, rig.value("x", 630).value, rig.value("x", 700).value) == (0, 900, 100)
    rig.clock(660)
    assert rig.value("x", 700).value == 900


def test_an_event_that_has_ended_does_not_persist_where_its_rule_says_so():
    rig = Rig(rules={"x": Rule(persists=False)})
    rig.measure("x", 900, start=0, end=60)
    rig.clock(120)
    assert rig.value("x", 200).value is None


def test_counts_refute_the_writers_that_are_wrong_and_no_others():
    rig = Rig()
    rig.publish("wrong", "x", [100] * 30)
    rig.publish("right", "x", [1800] * 30)
    while not rig.world.rollbacks and rig.world.now < 900:
        rig.count(60, x=30)
    assert [(r.process, r.rule) for r in rig.world.rollbacks] == [("wrong", "refuted")]


def test_a_repeating_profile_wraps_and_averages():
    rig = Rig(priors={"x": Prior(usual=Profile(starts=[0, 90], values=[10, 50], period=120))})
    assert rig.read_series("r", "x", start=1230, steps=3) == [10, 30, 10]


def test_a_trend_draws_on_a_neighbour_and_changes_with_its_gate():
    trend = Trend(
        step=60,
        terms=[Term(variable="y", smoothing=1)],
        weights=([[0.5, 0], [0.25, 0]], [[1, 0], [1, 0]]),
        gate=Gate(variable="y", low=0, high=40),
    )
    rig = Rig(priors={"x": usually(100, trend=trend), "y": usually(60)})
    rig.clock(60)
    rig.measure("x", 100, start=0, end=60)
    rig.measure("y", 100, start=0, end=60)
    assert rig.read_series("r", "x", start=60, steps=3) == [120, 110, 110]
    assert [r.process for r in rig.measure("y", 0, start=0, end=60).rollbacks] == ["r"]
    assert rig.value("x", 90).value == 40


@pytest.mark.parametrize(
    ("status", "faulty"),
    [
        ("stuck", lambda _: 77),
        ("dead", lambda _: 0),
        ("implausible", lambda true: true // 4),
        ("implausible", lambda true: true * 100),
        ("ok", lambda true: int(0.7 * true)),
    ],
)
def test_a_faulty_sensor_is_named_and_distrusted(status, faulty):
    middle = usually(1200, sensor="middle", maximum=9000, neighbours=["up", "down"])
    rig, random = Rig(priors={"x": middle, "speed": Prior(sensor="middle")}), np.random.default_rng(0)
    for _ in range(30):
        up, true, down = random.poisson(100, 3)
        rig.count(300, up=up, x=faulty(true), down=down)
    rig.measure("speed", 50, start=0)
    (sensor,) = rig.call(calls.GetSensors()).items
    assert (sensor.status, bool(sensor.reason)) == (status, status != "ok")
    sources = rig.value("x", 8900).source, rig.value("speed", 8900).source
    assert sources == (("measurement",) * 2 if status == "ok" else ("outlook", "none"))


def test_a_closed_road_is_not_a_dead_sensor_and_silence_is_shown():
    rig = Rig(priors={"x": usually(1200, sensor="middle", neighbours=["up", "down"])})
    for _ in range(10):
        rig.count(300, up=100, x=0, down=0)
    assert rig.call(calls.GetSensors()).items[0].status == "ok"
    rig.clock(9000)
    assert rig.call(calls.GetSensors()).items[0].status == "silent"


@pytest.mark.parametrize(("simulated", "weight"), [(lambda true: true, 1), (lambda _: 3000, 0)])
def test_the_blend_follows_skill_and_the_band_holds_nine_in_ten(simulated, weight):
    rig, random = Rig(priors={"x": usually(1200)}, horizon=60, threshold=1e6), np.random.default_rng(1)
    for minute in range(600):
        rate = 1200 + 600 * (-1) ** minute
        rig.publish("w", "x", [simulated(rate)], start=60 * minute)
        rig.count(60, x=random.poisson(rate / 60))
    (score,) = rig.call(calls.GetScores()).items
    assert score.weight <= 0.15 if weight == 0 else score.weight == 1
    assert score.error < score.persistence
    assert abs(score.in_band - 0.9) < 3 * math.sqrt(0.9 * 0.1 / 600)

    rig.call(calls.Configure(rules={"closure": Rule(persists=False)}))
    rig.publish("w", "x", [5], start=36000)
    rig.measure("closure", 1)
    assert rig.call(calls.GetForecast(variable="x")).items[0].value == 5


@given(
    st.lists(st.tuples(st.sampled_from(["count", "value", "retract", "clock"]), st.integers(-6, 3), st.integers(1, 70)))
)
def test_outlooks_and_health_follow_from_the_measurements_that_stand(actions):
    prior = Prior(usual=Profile(starts=[0, 200], values=[5, 9], period=500), sensor="loop", maximum=3000)
    rig, twin = Rig(priors={"x": prior}), Rig(priors={"x": prior})
    for action, shift, size in actions:
        start = rig.world.now + 20 * shift
        if action == "clock":
            rig.clock(min(rig.world.now + 5 * size, 3000))
        elif action == "retract":
            if posted := list(rig.world.measurements):
                rig.call(calls.Retract(id=posted[size % len(posted)]))
        else:
            amount = {"count" if action == "count" else "value": size}
            rig.measure("x", **amount, start=start, end=start + size)
    twin.clock(rig.world.now)
    measured = rig.world.peek("x").measured
    standing = [calls.Report(**m.model_dump(exclude={"id"})) for m in (measured.posted.values() if measured else ())]
    twin.call(calls.Measure(items=standing))
    for query in (calls.GetValue(variable="x", time=rig.world.now + 200), calls.GetSensors()):
        assert rig.call(query) == twin.call(query)


@pytest.mark.parametrize(("late_s", "rows_at_once"), [(0, 1), (600, 1), (4000, 1), (0, 6)])
def test_a_sensor_that_is_always_late_is_silent_only_once_it_stops(late_s, rows_at_once):
    rig, statuses, every_s = Rig(priors={"x": Prior(sensor="loop")}), [], 300 * rows_at_once
    for now in range(9000, 27000, 20):
        rig.clock(now)
        if now <= 18000 and now % every_s == 0:
            for end in range(now - late_s, now - late_s - every_s, -300):
                rig.measure("x", count=30 + end % 7, start=end - 300, end=end)
        statuses += [(now, sensor.status) for sensor in rig.call(calls.GetSensors()).items]
    learned_at = 9000 + 2 * every_s
    assert next(now for now, status in statuses if now >= learned_at and status != "ok") == 18020 + 3 * every_s


@pytest.mark.parametrize(
    ("origin", "days", "hours"), [("2027-03-27T00:00:00+01:00", 2, 6), ("2026-10-24T00:00:00", 2, 8)]
)
def test_a_daily_profile_keeps_to_the_local_clock(origin, days, hours):
    peak = Profile(starts=[0, 7 * 3600, 8 * 3600], values=[100, 900, 100], period=86400)
    rig = Rig(priors={"x": Prior(usual=peak)}, origin=origin, timezone="Europe/Berlin")
    for day, expected in ((0, 7), (days, hours)):
        assert [hour for hour in range(24) if rig.value("x", day * 86400 + hour * 3600).value == 900] == [expected]
