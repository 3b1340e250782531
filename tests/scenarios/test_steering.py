"""The closed loop, on the street of the bundled scenario. benchmarks/steering.py has both cases against SUMO."""

from itertools import pairwise

import pytest

import adhocsim
from clients.steering.responses import RampMeter, Signals
from sim_core.generators.suburb import suburb
from sim_core.network.controls import Meter, SignalPlan

STREET = {
    "engine": "queue",
    "real_world.engine": "queue",
    "duration": 3000,
    "horizon": 1200,
    "watch": [],
    "steering.meters": [],
    "demand": {"mw0": 0, "feeder": 0, "eb0": 300, "wb0": 300},
    "fleet": [{"nodes": ["x1", "x2", "x3"]}],
    "events": [{"time": 120, "until": 1500, "link": "eb0", "flow_vph": 1200}],
}


def test_it_applies_only_when_it_may_and_then_cuts_delay_without_flapping():
    advised, steered = (adhocsim.run("steering", STREET | {"steering.apply": may}).summary for may in (False, True))
    alone = adhocsim.run("steering", STREET | {"steering": None}).summary
    assert advised["steering"] and not any(item["applied"] for item in advised["steering"])
    assert advised["delay_veh_h"] == alone["delay_veh_h"] > steered["delay_veh_h"] / 0.85
    first, *later = steered["steering"]
    assert 120 < first["time"] <= 600 and first["delay_veh_h"]["high"] < 0
    assert len(later) <= 3 and later[-1]["title"] == "return the signals to their usual plans"
    assert all(b["time"] - a["time"] >= 300 for a, b in pairwise(steered["steering"]))


def test_without_a_surprise_it_does_nothing():
    assert adhocsim.run("steering", STREET | {"events": [], "duration": 900}).summary["steering"] == []


def demand(**flows_vph):
    return dict.fromkeys(suburb().link, 0.0) | flows_vph


def test_a_plan_shares_green_by_need_keeps_its_ambers_and_starts_as_the_running_cycle_ends():
    signals = Signals(suburb(), None)
    assert signals.responses(demand(eb0=500), [], 0) == []
    running = SignalPlan(node="x1", phases_s=(40, 4, 22, 4), offset_s=10)
    responses = signals.responses(demand(eb0=1200, **{"sb1-in": 400}), [running], 100)
    assert [[(plan.node, plan.phases_s, plan.start, plan.offset_s) for plan in r.controls] for r in responses] == [
        [("x1", phases_s, 150, 150)]
        for phases_s in (
            (39, 4, 13, 4),
            (pytest.approx(61.5, abs=0.5), 4, pytest.approx(20.5, abs=0.5), 4),
            (84, 4, 28, 4),
        )
    ]
    assert signals.responses(demand(eb0=1800), [], 0)[0].controls[0].phases_s == (45, 4, 7, 4)


def test_a_meter_is_tried_around_the_room_that_the_bottleneck_leaves():
    surge = demand(ramp=1200, slip=1200, mw3=2600, mw4=2600)
    responses = RampMeter(suburb(), "ramp").responses(surge, [Meter(link="ramp", rate_vph=900)], 0)
    assert [response.controls[0].rate_vph for response in responses] == [540, 600, 660, 780]


def test_a_meter_on_no_link_is_refused():
    with pytest.raises(adhocsim.InputError, match=r"steering\.meters: the network has no link 'nowhere'"):
        adhocsim.run("steering", {"steering.meters": ["nowhere"]})
