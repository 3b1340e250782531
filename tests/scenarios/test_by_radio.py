"""Clients with their own memories, which hear of each other only by radio."""

from functools import cache

import numpy as np
import pytest

from adhocsim.running import jobs
from sim_core.errors import InputError

# The eastern client stands out of range of the western one, and of the only detector.
SMALL = {
    "network.size": 3,
    "duration": 900,
    "horizon": 300,
    "replications": 2,
    "watch": ["eb3"],
    "detectors.links": ["eb0"],
    "demand.wb0": 600,
    "events.0": {"time": 200, "link": "eb0", "flow_vph": 700},
    "fleet": [{"nodes": ["x2", "x3", "east"]}, {"nodes": ["west", "x1"]}],
}


@cache
def compared():
    return jobs.run("mobile", SMALL | {"compare": True, "radio.penetration": 1, "radio.penetrations": [0]})


def test_the_forecast_gains_from_a_radio_only_where_it_connects():
    nobody, everyone, central, silent = compared().summary["compared"]
    assert [case["exchange"] for case in (nobody, central, silent)] == ["radio", "a central server", "no exchange"]
    # With nobody to relay, only the western client and the detector beside it hear each other.
    assert nobody["received"] < 0.4 * nobody["sent"] < 0.8 * everyone["sent"] < everyone["received"]
    assert nobody["error_vph"] == pytest.approx(silent["error_vph"], rel=0.1)
    assert everyone["error_vph"] < (central["error_vph"] + silent["error_vph"]) / 2


def test_driving_out_of_range_is_worth_no_warning(caplog):
    jobs.run("mobile", {"duration": 180, "horizon": 300, "replications": 1, "radio.penetration": 0})
    assert not caplog.records


def test_no_memory_is_rolled_back_before_the_news_can_have_reached_it():
    rollbacks, messages = compared()["rollbacks"], compared()["messages"]
    first = {process: rollbacks[rollbacks["process"] == process][0] for process in ("client-01", "client-02")}
    assert (first["client-02"]["cause"], first["client-01"]["cause"]) == ("sensor", "peer")
    assert first["client-02"]["at"] < first["client-01"]["at"]
    assert np.nanmin(messages["received"] - messages["sent"]) == pytest.approx(0.01)


def test_a_run_by_radio_is_a_pure_function_of_scenario_and_seed():
    driving = {"route": [f"{way}{k}" for way in ("eb", "wb") for k in range(4)]}
    keys = SMALL | {
        "duration": 420,
        "radio": {"penetration": 0.6, "loss": 0.3},
        "fleet": [driving, driving | {"start_m": 900, "leaves": 360}],
    }
    first, again = (jobs.run("mobile", keys) for _ in range(2))
    assert first.summary == again.summary
    assert first["messages"].tobytes() == again["messages"].tobytes()
    assert np.array_equal(first["forecasts"]["value"], again["forecasts"]["value"], equal_nan=True)


@pytest.mark.parametrize(
    ("keys", "transport", "words"),
    [
        ({}, "http", "leave out --transport http"),
        ({"real_world.engine": "queue"}, "memory", "the engine 'queue' gives no positions"),
        ({"simulators": False}, "memory", "there is no client to link"),
        ({"fleet.0.clients": 200}, "memory", "at most 100 clients and detectors"),
        ({"radio.traffic": "light"}, "memory", "traffic is for test messages"),
        ({"steering": {}}, "memory", "neither steering nor regions"),
    ],
)
def test_what_a_radio_cannot_link_is_refused(keys, transport, words):
    with pytest.raises(InputError, match=words):
        jobs.run("mobile", SMALL | {"radio.penetration": 0.5} | keys, transport=transport)
