"""Published outlooks, who has the say, bands that no sensor checks, and what a retraction leaves behind."""

import math
from datetime import UTC, datetime

import numpy as np
import pytest

from stm_server.protocol import calls
from stm_server.protocol.settings import Below, Prior, Profile, Rule
from tests.stm_server.memory_rig import Rig

USUAL = Prior(usual=Profile(starts=[0], values=[1200]))


def test_a_published_outlook_hides_the_prior_until_its_publisher_leaves():
    rig = Rig(priors={"x": USUAL})
    rig.read_series("r", "x", steps=3)
    assert [r.process for r in rig.expect("f", "x", [1210, 900], reach=100).rollbacks] == ["r"]
    assert rig.read_series("r", "x", steps=3) == [1210, 900, 1200]
    assert rig.read_series("other", "x", steps=3, view="usual") == [1200] * 3
    assert [(row.low, row.value, row.high, row.source) for row in rig.forecast("x")[1:2]] == [
        (800, 900, 1000, "outlook")
    ]
    assert [r.process for r in rig.call(calls.Leave(process="f")).rollbacks] == ["r"]
    assert rig.value("x", 90).value == 1200


def test_the_world_is_not_settled_until_the_outlooks_have_followed_the_last_measurement():
    rig = Rig(horizon=60)
    rig.expect("f", "x", [1], revision=0)
    states = [rig.world.settled]
    rig.measure("y", 1)
    states.append(rig.world.settled)
    rig.expect("f", "x", [1], revision=rig.call(calls.GetPast(variables=[], start=0, step=60)).revision)
    assert [*states, rig.world.settled] == [True, False, True]


def test_an_event_gives_simulators_the_say_only_where_and_while_they_claim_an_effect():
    rig = Rig(horizon=180, rules={"flow:*": Rule(effect="effect:"), "capacity:*": Rule(persists=False)})
    for link in ("near", "far"):
        rig.expect(f"forecaster of {link}", f"flow:{link}", [5000] * 3, reach=500)
        rig.publish(f"simulator of {link}", f"flow:{link}", [1000] * 3)
    rig.measure("capacity:near", 1000)
    rig.publish("physics", "effect:near", [0, 1, 0.5])
    assert [row.value for row in rig.forecast("flow:near")] == [5000, 1000, 3000]
    assert [row.value for row in rig.forecast("flow:far")] == [5000] * 3


def test_simulators_that_claim_nothing_get_the_say_where_an_event_takes_them_out_of_the_band():
    rig = Rig(horizon=120, rules={"closure": Rule(persists=False)})
    rig.expect("f", "x", [5000] * 2, reach=500)
    rig.publish("w", "x", [4800, 1000])
    assert [row.value for row in rig.forecast("x")] == [5000, 5000]
    rig.measure("closure", 1)
    assert [row.value for row in rig.forecast("x")] == [5000, 1000]


@pytest.mark.parametrize(("simulated", "share"), [(1004, 0), (1040, 1)])
def test_beside_a_forecaster_simulators_earn_a_share_only_by_more_than_chance(simulated, share):
    rig = Rig(horizon=60, threshold=1e6)
    for minute in range(205):
        rig.call(calls.PublishOutlooks(**rig._series("f", 60 * minute, 1), values={"x": [1000]}))
        rig.call(calls.WriteSeries(**rig._series("w", 60 * minute, 1), values={"x": [simulated]}))
        (row,) = rig.forecast("x")
        rig.clock(60 * minute + 60)
        rig.measure("x", 1100, start=60 * minute, end=60 * minute + 60)
    assert row.weight == share


def test_the_interval_under_way_is_forecast_whole():
    rig = Rig(priors={"x": USUAL}, threshold=1e6)
    rig.publish("w", "x", [600] * 30)
    rig.count(20, x=50)
    assert [(row.start, row.value) for row in rig.forecast("x")[:2]] == [(0, 600), (60, 600)]


def test_under_the_wall_clock_a_forecast_is_issued_once_the_last_interval_has_been_reported():
    rig, issued = Rig(clock="wall", origin=datetime(2030, 1, 1, tzinfo=UTC), interval=300), set()
    for now in range(10, 1000, 10):
        rig.clock(now)
        if now > 300 and now % 300 == 40:
            rig.measure("x", count=9, start=now - 340, end=now - 40)
        issued.add(rig.world.forecasting.issued.issued_at)
    assert sorted(issued)[2:] == [640, 940]


def test_a_chance_follows_from_the_band_unless_a_forecaster_gives_it():
    rig = Rig(horizon=180, watch=["speed"], priors={"jam": Prior(chance_of=Below(variable="speed", level=60))})
    rig.expect("f", "speed", [60, 76.45, 110], reach=16.45)
    assert [row.value for row in rig.forecast("jam")] == pytest.approx([0.5, 0.05, 0], abs=1e-3)
    rig.expect("g", "jam", [0.7, 0.2, 0.01])
    rows = [row for row in rig.call(calls.GetForecast()).items if row.variable == "jam"]
    assert [(row.low, row.value, row.high) for row in rows] == [(0, 0.7, 1), (0, 0.2, 1), (0, 0.01, 0.01)]


def test_a_band_that_no_sensor_checks_is_learned_from_those_that_one_does():
    rig, random = Rig(horizon=60, rules={"speed:*": Rule(threshold=10)}), np.random.default_rng(0)
    names, hits = [f"speed:{number}" for number in range(5)], []
    for minute in range(400):
        values = {name: [100] for name in names}
        rig.call(calls.WriteSeries(**rig._series("w", 60 * minute, 1), values=values, spreads={names[0]: [0.6]}))
        (row,) = rig.forecast(names[0])
        assert minute or (row.low, row.high) == (90, 110), "a new world's band is as wide as the threshold"
        hidden, *seen = (105 - random.exponential(20, len(names))).tolist()
        hits.append(row.low <= hidden <= row.high)
        rig.clock(60 * minute + 60)
        span = {"start": 60 * minute, "end": 60 * minute + 60}
        rig.call(
            calls.Measure(
                items=[calls.Report(variable=n, value=v, **span) for n, v in zip(names[1:], seen, strict=True)]
            )
        )
    assert abs(np.mean(hits[50:]) - 0.9) < 3 * math.sqrt(0.9 * 0.1 / 350)


@pytest.mark.parametrize("wrong", [0, 60, 5000])
def test_a_count_that_is_taken_back_leaves_no_outlook_status_or_score_behind(wrong):
    prior = USUAL.model_copy(update={"sensor": "loop", "maximum": 9000})
    rig, twin = (Rig(priors={"x": prior}, horizon=120) for _ in range(2))
    for count in np.random.default_rng(0).poisson(20, 30):
        for either in (rig, twin):
            either.count(60, x=count)
    twin.clock(1860)
    (posted,) = rig.count(60, x=wrong).ids
    queries = calls.GetForecast(), calls.GetSensors(), calls.GetScores()
    assert [rig.call(query) for query in queries] != [twin.call(query) for query in queries]
    rig.call(calls.Retract(id=posted))
    assert [rig.call(query) for query in queries] == [twin.call(query) for query in queries]


def test_a_sensor_is_not_silent_before_it_could_have_reported():
    rig, statuses = Rig(priors={"x": Prior(sensor="loop")}), []
    for now in (21600, 22500, 22501):
        rig.clock(now)
        statuses += [sensor.status for sensor in rig.call(calls.GetSensors()).items]
    assert statuses == ["ok", "ok", "silent"]
