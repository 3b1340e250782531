"""An area on a motorway, fed by hand with what its detectors say."""

import pytest

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from clients.traffic.document import Assignment

USUAL_VPH = 2400


class Motorway:
    def __init__(self, usual=None):
        document, self.usual = make_plan(load_scenario("incident")).document, usual or {}
        document = document.model_copy(update={"opens_s": None})
        self.model, self.now = document.model("test", Assignment(nodes=tuple(document.network.node), engine="queue")), 0
        self.model.begin(0, 300, self.inputs(self.model.initial, {}, {}))

    def inputs(self, declared, measured, outlooks):
        def value(item):
            usual = self.usual.get(item.variable, USUAL_VPH) if item.variable.startswith("flow:") else None
            views = {"usual": usual, "measured": measured.get(item.variable)}
            found = views.get(item.view, measured.get(item.variable, outlooks.get(item.variable, usual)))
            return None if item.spread else item.default if found is None else found

        return {name: value(item) for name, item in declared.items() if value(item) is not None}

    def run(self, steps, measured=None, outlooks=None):
        """Five minutes a step. Returns the last estimates."""
        for _ in range(steps):
            self.model.advance(self.now, self.now + 300, self.inputs(self.model.inputs, measured or {}, outlooks or {}))
            self.now += 300
        return {name: said[0] if isinstance(said, tuple) else said for name, said in self.model.observe().items()}


def test_what_appears_between_stations_is_carried_forward_as_a_ramp():
    road = Motorway()
    road.run(6, {"flow:eb0": 2400, "flow:eb2": 2400, "flow:eb4": 3200})
    ahead = road.run(1)
    assert ahead["flow:eb1"] == pytest.approx(2400, rel=0.05)
    assert ahead["flow:eb7"] == pytest.approx(3200, rel=0.07)


def test_counts_that_scatter_no_more_than_chance_correct_nothing():
    road, deviation_vph = Motorway(), (USUAL_VPH * 12) ** 0.5
    road.run(1, {f"flow:eb{n}": USUAL_VPH + 0.5 * deviation_vph * (-1) ** n for n in range(2, 9)})
    assert not road.model.states.demand.correction_vph.any()


def test_a_speed_and_a_flow_put_a_jam_on_the_road_and_a_bottleneck_at_its_head():
    road = Motorway()
    road.run(1, {"flow:eb4": 1500, "speed:eb4": 10, "flow:eb6": 1500, "speed:eb6": 95})
    jam_vpkm = 2 * 1000 / 7.5
    queued_vpkm = jam_vpkm - 1500 / 4400 * (jam_vpkm - 4400 / 100)  # The triangular fundamental diagram.
    assert road.model.states.vehicles[road.model.area.index["eb4"]] == pytest.approx(queued_vpkm * 0.6)
    ahead = road.run(3)
    assert ahead["flow:eb9"] == pytest.approx(1500, rel=0.05)
    assert ahead["queue:eb5"] > 50


def test_a_bottleneck_is_given_up_when_its_station_falls_silent():
    road = Motorway()
    road.run(1, {"flow:eb4": 1500, "speed:eb4": 10, "flow:eb6": 1500, "speed:eb6": 95})
    assert road.run(8, {"flow:eb0": 2400})["flow:eb9"] == pytest.approx(2400, rel=0.05)


def test_a_flow_that_collapses_is_a_blockage_before_any_station_sees_its_queue():
    road = Motorway()
    road.run(2, {"flow:eb6": 2400, "flow:eb8": 2400})
    road.run(1, {"flow:eb6": 2400, "flow:eb8": 1200})
    ahead = road.run(2)
    assert ahead["flow:eb9"] == pytest.approx(1200, rel=0.05)
    assert ahead["queue:eb7"] > 50


def test_only_the_entry_follows_its_outlook():
    ahead = Motorway().run(3, outlooks={"flow:eb0": 1800, "flow:eb6": 3200, "speed:eb6": 30})
    assert ahead["flow:eb6"] == pytest.approx(1800, rel=0.03)
    assert ahead["speed:eb6"] > 95


def test_beyond_a_closure_the_on_ramps_are_flows_and_the_off_ramps_shares():
    """600 veh/h join at eb5, and a third of all leave at eb8."""
    road = Motorway({f"flow:eb{k}": 3000 if k < 8 else 2000 for k in range(5, 11)})
    ahead = road.run(3, {"capacity:eb3": 0})
    assert (ahead["flow:eb4"], ahead["flow:eb6"], ahead["flow:eb9"]) == pytest.approx((0, 600, 400), rel=0.05)


def test_a_queue_that_reaches_the_entry_keeps_traffic_outside():
    road = Motorway()
    assert road.run(1)["admitted:eb0"] == USUAL_VPH
    assert road.run(3, {"capacity:eb1": 600})["admitted:eb0"] == pytest.approx(600, rel=0.05)


def test_a_blockage_is_given_up_when_the_station_behind_it_sees_no_queue():
    road = Motorway()
    road.run(2, {"flow:eb6": 2400, "flow:eb8": 2400})
    road.run(12, {"flow:eb6": 2400, "speed:eb6": 100, "flow:eb8": 1200})
    ahead = road.run(2)
    assert ahead["flow:eb9"] < 1600
    assert sum(ahead[f"queue:eb{k}"] for k in range(10)) < 5


def affected(said):
    return {name.removeprefix("effect:") for name in said if name.startswith("effect:")}


def test_a_limit_has_an_effect_from_its_queue_downstream_until_that_has_cleared():
    road = Motorway()
    assert not affected(road.run(1, {"capacity:eb8": 4000}))
    assert affected(road.run(1, {"capacity:eb8": 1200})) == {"eb6", "eb7", "eb8", "eb9", "eb10"}
    assert "eb7" in affected(road.run(1))
    assert not affected(road.run(3))


def test_counts_that_are_low_from_the_start_show_less_demand_and_no_blockage():
    road = Motorway()
    road.run(4, {"flow:eb6": 1200, "flow:eb8": 1200})
    ahead = road.run(1)
    assert ahead["flow:eb9"] == pytest.approx(1200, rel=0.1)
    assert sum(ahead[f"queue:eb{k}"] for k in range(10)) < 5
