"""An area on a motorway, fed by hand with what its detectors say."""

import pytest

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from clients.traffic.document import Assignment

USUAL_VPH = 2400


class Motorway:
    def __init__(self, guides=()):
        briefing = make_plan(load_scenario("incident")).briefing.model_copy(update={"guides": dict.fromkeys(guides, 1)})
        self.model, self.now = briefing.model("test", Assignment(nodes=tuple(briefing.network.node), engine="queue")), 0
        self.model.begin(0, 300, self.inputs(self.model.initial, {}, {}))

    def inputs(self, declared, measured, outlooks):
        def value(item):
            usual = USUAL_VPH if item.variable.startswith("flow:") else None
            views = {"usual": usual, "measured": measured.get(item.variable)}
            found = views.get(item.view, measured.get(item.variable, outlooks.get(item.variable, usual)))
            return None if item.spread else item.default if found is None else found

        return {name: value(item) for name, item in declared.items() if value(item) is not None}

    def run(self, steps, measured=None, outlooks=None):
        """Five minutes a step. Returns the last estimates."""
        for _ in range(steps):
            self.model.advance(self.now, self.now + 300, self.inputs(self.model.inputs, measured or {}, outlooks or {}))
            self.now += 300
        return {name: value for name, (value, _) in self.model.observe().items()}


def test_what_appears_between_stations_is_carried_forward_as_a_ramp():
    road = Motorway()
    road.run(6, {"flow:eb0": 2400, "flow:eb2": 2400, "flow:eb4": 3200})
    ahead = road.run(1)
    assert ahead["flow:eb1"] == pytest.approx(2400, rel=0.05)
    assert ahead["flow:eb7"] == pytest.approx(3200, rel=0.07)


def test_a_speed_and_a_flow_put_a_jam_on_the_road_and_a_bottleneck_at_its_head():
    road = Motorway()
    road.run(1, {"flow:eb4": 1500, "speed:eb4": 10, "flow:eb6": 1500, "speed:eb6": 95})
    assert road.model.states.vehicles[road.model.area.index["eb4"]] == pytest.approx(1500 / 10 * 0.6)
    ahead = road.run(3)
    assert ahead["flow:eb9"] == pytest.approx(1500, rel=0.05)
    assert ahead["queue:eb5"] > 50


def test_a_bottleneck_is_given_up_when_its_station_falls_silent():
    road = Motorway()
    road.run(1, {"flow:eb4": 1500, "speed:eb4": 10, "flow:eb6": 1500, "speed:eb6": 95})
    assert road.run(8, {"flow:eb0": 2400})["flow:eb9"] == pytest.approx(2400, rel=0.05)


def test_links_between_guiding_stations_follow_their_outlooks():
    ahead = Motorway(guides=["eb2", "eb6"]).run(2, outlooks={"flow:eb2": 2400, "flow:eb6": 3200})
    assert ahead["flow:eb4"] == pytest.approx(2800, rel=0.03)
