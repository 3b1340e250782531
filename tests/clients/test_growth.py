"""Loops at the corridor's entries, which usually count 300 veh/h each."""

import pytest

from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks import measures
from clients.traffic.growth import GROWTH, GrowthReview
from sim_core.area import Area
from sim_core.generators.corridor import corridor
from sim_core.network import Detector

SIDE_STREETS = [f"sb{k}-in" for k in range(1, 11)]
EDGES = [300.0 * k for k in range(7)]


def reviewed(links, measured_vph, speed_kmh=None, **options):
    area = Area(corridor().replace(detectors=[Detector(id=link, link=link) for link in links]))
    review = GrowthReview(area, **options)
    rows = [measured_vph(name.removeprefix("flow:")) for name in review.variables]
    usual, speeds = ([[value] * 6] * len(rows) for value in (300, speed_kmh))
    return review.revise(EDGES, rows, usual, speeds), review.inputs_at(1800)[GROWTH]


def test_a_rise_that_no_one_loop_could_prove_is_dated_and_measured_by_ten():
    assert reviewed(SIDE_STREETS, lambda _: [300] * 4 + [390] * 2) == (1200, pytest.approx(1.3))


@pytest.mark.parametrize(("count_vph", "speed_kmh", "growth"), [(200, 45, 2 / 3), (200, 8, 1), (450, 8, 1.5)])
def test_low_counts_in_a_jam_are_no_fall_of_demand(count_vph, speed_kmh, growth):
    assert reviewed(SIDE_STREETS, lambda _: [count_vph] * 6, speed_kmh)[1] == pytest.approx(growth)


def test_what_is_counted_while_empty_roads_fill_is_no_fall_of_demand():
    def measured_vph(_):
        return [100, 200] + [300] * 4

    assert reviewed(SIDE_STREETS, measured_vph)[1] < 1
    assert reviewed(SIDE_STREETS, measured_vph, filled_s=600) == (None, 1)


def test_a_surge_at_one_entry_says_nothing_of_the_others():
    assert reviewed(SIDE_STREETS, lambda link: [1500 if link == "sb3-in" else 300] * 6) == (None, 1)


def test_a_loop_in_a_local_jam_does_not_hide_the_surge():
    _, growth = reviewed(SIDE_STREETS, lambda link: [0 if link == "sb3-in" else 450] * 6)
    assert growth == pytest.approx(1.5, rel=0.01)


def test_two_entries_cannot_outvote_each_other():
    counts_vph = {"eb0": 1500, "eb5": 1500, "wb0": 300, "wb5": 300}
    assert reviewed(counts_vph, lambda link: [counts_vph[link]] * 6) == (None, 1)


def test_vehicles_that_pass_several_loops_are_evidence_once():
    def measured_vph(link):
        return [300 + 1200 * 0.95 ** int(link[2:])] * 6

    assert reviewed([f"eb{k}" for k in range(8)], measured_vph) == (None, 1)


async def test_entries_without_a_loop_follow_the_surge_that_the_others_count():
    keys = {"engine": "queue", "compare": False, "duration": 1200, "interval": 300, "watch": ["nb5-in", "nb5-out"]}
    keys |= {"fleet": [{}], "detectors.links": SIDE_STREETS, "events": [{"time": 300, "factor": 2}]}
    record = await run_plan(make_plan(load_scenario("influx", keys)))
    # The loops have counted 500 vehicles since the surge, so three standard errors are 13%.
    assert measures.level(record, "flow:nb5-in") == pytest.approx(200, rel=0.14)
    assert measures.level(record, "flow:nb5-out") == pytest.approx(200, rel=0.2)
