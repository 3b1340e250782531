"""How fast news travels from car to car."""

import json
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from adhocsim.running import jobs
from adhocsim.running.messages import study
from adhocsim.scenario.loading import load_scenario
from sim_core.errors import InputError
from sim_core.generators.dual_carriageway import MILE_M

SHORT = {"compare": False, "duration": 1800, "radio.send_from_s": 600, "radio.send_until_s": 1300}


@cache
def studied(**radio):
    keys = {f"radio.{key}": value for key, value in radio.items()} | {"compare": "penetrations" in radio}
    scenario = load_scenario("v2v", SHORT | keys)
    return study(scenario, scenario.radio)


def swept():
    return studied(penetrations=(0, 0.05, 0.2, 1))


def delays_s(messages):
    return np.array([(message.received or np.inf) - message.sent for message in messages])


def test_with_nobody_to_relay_the_delay_is_the_driving_time():
    links = jobs.simulate("v2v", SHORT)["links"]
    driven = links[np.isin(links["link"], [f"eb{k}" for k in range(1, 7)]) & (links["start"] >= 600)]
    alone = swept().cases["heavy", 0]
    assert {message.hops for message in alone} == {1}
    # The receiver hears the sender a range early. Trips spread by 5%, and a platoon shares its luck.
    assert delays_s(alone).mean() == pytest.approx((6 * MILE_M - 250) / (driven["speed"].mean() / 3.6), rel=0.02)


def test_with_everyone_equipped_in_heavy_traffic_the_delay_is_that_of_the_hops():
    messages = swept().cases["heavy", 1]
    assert delays_s(messages) == pytest.approx([0.01 * message.hops for message in messages])
    assert all(6 * MILE_M / 250 <= message.hops <= 1.1 * 6 * MILE_M / 250 for message in messages)


@pytest.mark.parametrize("traffic", ["heavy", "light"])
def test_no_message_is_slower_for_more_radios_and_most_are_faster(traffic):
    by_share = [delays_s(sent) for (kind, _), sent in swept().cases.items() if kind == traffic]
    assert all((more <= fewer).all() and more.mean() < fewer.mean() for fewer, more in pairwise(by_share))


def test_light_traffic_is_slower_and_a_part_equipped_road_has_a_long_tail():
    heavy, light = (delays_s(swept().cases[traffic, 0.2]) for traffic in ("heavy", "light"))
    assert np.median(light) > 10 * np.median(heavy)
    assert np.quantile(heavy, 0.95) > 3 * np.median(heavy)


def test_oncoming_traffic_shortens_the_delay():
    helped, alone = delays_s(swept().messages), delays_s(studied(oncoming=False).messages)
    assert (helped <= alone).all()
    assert helped.mean() < alone.mean() / 2


def test_upstream_a_message_rides_with_oncoming_traffic():
    sent = studied(direction="upstream", penetration=0.03)
    assert sent.summary["messages"]["received"] > 0.9 * 200
    assert studied(direction="upstream", penetration=0.03, oncoming=False).summary["messages"]["received"] == 0


def test_the_traced_way_is_unbroken_and_is_that_of_the_first_message():
    first, trace = swept().messages[0], swept().trace
    legs = trace.legs()
    assert sum(leg.jumps for leg in legs) == first.hops
    assert legs[-1].points[-1] == pytest.approx((first.received - first.sent, 6 * MILE_M))
    assert all(a.points[-1] == pytest.approx(b.points[0], abs=1) for a, b in pairwise(legs))
    steps = [(leg.jumps, b[0] - a[0], abs(b[1] - a[1])) for leg in legs for a, b in pairwise(leg.points)]
    assert {jumps for jumps, _, _ in steps} == {True, False}
    assert all(metres <= (250 if jumps else 45) for jumps, _, metres in steps)


def test_a_run_is_a_pure_function_of_scenario_and_seed(tmp_path):
    def files(name, seed):
        keys = {"compare": False, "duration": 500, "network.size": 1, "radio.destination": "eb2", "seed": seed}
        keys |= {"radio.loss": 0.5, "radio.penetration": 0.05, "radio.send_until_s": 490}
        jobs.run("v2v", keys).write(tmp_path / name)
        return {file.name: file.read_text() for file in (tmp_path / name).iterdir()}

    first = files("first", 1)
    assert first == files("again", 1)
    assert first["messages.csv"] != files("other", 2)["messages.csv"]
    header, *rows = first["messages.csv"].splitlines()
    assert header == "id,sent,received,hops"
    assert (
        sum(not row.endswith(",,") for row in rows) == json.loads(first["summary.json"])["messages"]["received"] < 200
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"radio.penetration": 1.5}, "radio.penetration: .* less than or equal to 1"),
        ({"radio.penetration": -0.1}, "radio.penetration: .* greater than or equal to 0"),
        ({"radio.range_m": 0}, "radio.range_m: .* greater than 0"),
        ({"radio.range": 100}, "did you mean 'range_m'"),
        ({"engine": "queue"}, "the engine 'queue' gives no positions"),
        ({"real_world.engine": "san"}, "the engine 'san' gives no positions"),
        ({"radio.source": "eb11"}, "radio.source: the network has no link 'eb11'"),
        ({"radio.units": [{"link": "eb1", "at_m": 2000}]}, "radio.units.0.at_m: link 'eb1' is only 1609.34 m"),
        ({"radio.send_from_s": 4000}, "radio.send_from_s: 4000 s is not before the end"),
        ({"demand.eb0": 0, "duration": 60}, "no vehicle entered link 'eb1'"),
        ({"real_world.source": "live"}, "only a simulated road network"),
    ],
)
def test_an_error_names_the_key_and_the_cause(keys, words):
    with pytest.raises(InputError, match=words):
        jobs.run("v2v", keys)
