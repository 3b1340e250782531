"""The SAN engine against traffic theory. test_conformance.py checks the contract that all engines share."""

import math
from collections import Counter

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.san import SanEngine, VehicleType, layout
from sim_core.errors import InputError
from sim_core.generators.city import city
from sim_core.generators.corridor import corridor
from sim_core.network import Signal, Turn
from tests.sim_core.roadworks import assert_identical, junction, road, run, speed_kmh

CARS = (VehicleType(),)
BUS = VehicleType(size=2, top_speed_kmh=25)


def steady(network, warm_up_s=1200, seconds=3600, fleet=CARS, **changes):
    engine = SanEngine(Area(network), seed=1, replications=8, start_s=-warm_up_s, fleet=fleet)
    run(engine, warm_up_s, **changes)
    return run(engine, seconds, **changes)


def freeway():
    return road(700, 700, 700, 700, lanes=5, speed_kmh=115, capacity_vph=9500)


def test_the_number_of_iterations_is_poisson_at_the_clock_rate():
    engine = SanEngine(Area(corridor(1)))
    counts = []
    for _ in range(2000):
        run(engine, 2)
        counts.append(engine.iterations)
    mean = 2 * engine.clock_hz
    assert np.mean(counts) == pytest.approx(mean, abs=4 * math.sqrt(mean / 2000))
    assert np.var(counts) == pytest.approx(mean, rel=4 * math.sqrt(2 / 2000))


def test_a_section_empties_as_the_exact_transient_says():
    # Each of 3 vehicles is still on a 6 s section after 6 s with probability 1/e.
    engine = SanEngine(Area(road(90, lanes=4, speed_kmh=54)), replications=4000)
    engine.populate(np.array([3.0]), np.array([54.0]))
    left = run(engine, 6).vehicles
    assert left.mean() == pytest.approx(3 / math.e, abs=4 * math.sqrt(3 / math.e * (1 - 1 / math.e) / 4000))


@pytest.mark.parametrize("length_m", [0.2, 5, 40, 400, 3000])
def test_free_travel_takes_length_over_speed(length_m):
    tally = steady(road(200, length_m, 200, lanes=2, speed_kmh=54), inflow={"l0": 400})
    # 3200 trips, each at most exponential in its spread: four standard errors are 7%.
    assert tally.vehicle_seconds[:, 1].sum() / tally.left[:, 1].sum() == pytest.approx(length_m / 15, rel=0.07)
    assert speed_kmh(tally) == pytest.approx(54, rel=0.02)


@pytest.mark.parametrize("length_m", [0.2, 5, 12, 40])
def test_a_chain_of_short_links_carries_its_capacity(length_m):
    tally = steady(road(200, length_m, length_m, length_m, 200), inflow={"l0": 3000})
    assert tally.left[:, -1].mean() == pytest.approx(1900, rel=0.03)


def test_throughput_is_concave_and_follows_the_triangular_diagram():
    jam, critical = 1000 / 7.5, 1900 / 115
    free = [({"inflow": {"l0": flow}}, flow, flow / 5 / 115) for flow in (2000, 8000)]
    queued = [
        ({"inflow": {"l0": 9000}, "limit": {"l3": flow}}, flow, jam - flow / 9500 * (jam - critical))
        for flow in (8000, 6000, 3000)
    ]
    for changes, flow, density in free + queued:
        tally = steady(freeway(), seconds=1800, **changes)
        assert 2 * tally.left[:, 1].mean() == pytest.approx(flow, rel=0.045)  # Four deviations at 2000 veh/h.
        assert tally.vehicle_seconds[:, 1].mean() / 1800 / 3.5 == pytest.approx(density, rel=0.05)


def test_a_queue_grows_at_the_speed_of_its_shock_wave():
    network = road(*[500] * 12, lanes=5, speed_kmh=115, capacity_vph=9500)
    engine = SanEngine(Area(network), seed=1, replications=8)
    run(engine, 600, inflow={"l0": 7000})
    density = run(engine, 900, inflow={"l0": 7000}, limit={"l11": 4000}).vehicles.mean(0)[:11] / 0.5
    upstream, queue = 7000 / 115, 5000 / 7.5 - 4000 / 9500 * (5000 / 7.5 - 9500 / 115)
    reach_km = 3000 / (queue - upstream) / 4
    assert (density > (upstream + queue) / 2).sum() * 0.5 == pytest.approx(reach_km, abs=0.25)


@pytest.mark.parametrize("flow_vph", [100, 500, 1400])
def test_delay_at_a_signal_is_websters(flow_vph):
    network = road(400, 400, lanes=2, speed_kmh=54, signal=Signal(phases_s=(57, 3, 60)), lights="Gyr")
    tally = steady(network, seconds=14_400, inflow={"l0": flow_vph})
    green, flow_hz = 56 / 120, flow_vph / 3600  # The effective green is a second short, as in SUMO.
    degree = flow_vph / 3800 / green
    delay_s = (
        60 * (1 - green) ** 2 / (1 - green * degree)
        + degree**2 / (2 * flow_hz * (1 - degree))
        - 0.65 * (120 / flow_hz**2) ** (1 / 3) * degree ** (2 + 5 * green)
    )
    assert tally.queued_seconds[:, 0].sum() / tally.left[:, 0].sum() == pytest.approx(delay_s, rel=0.1)


def test_priority_falls_with_the_conflicting_flow_as_gap_acceptance_does():
    turns = [
        Turn(source="major", target="east", share=1),
        Turn(source="minor", target="north", share=1, yields_to=[("major", "east")]),
    ]
    network = junction(["major", "minor"], ["east", "north"], turns)
    for major_vph in (0, 300, 600, 1200):
        left = steady(network, inflow={"major": major_vph, "minor": 2000}).left.mean(0)
        # Siegloch's capacity, for a critical gap of 5 s and a follow-up time of 2.8 s.
        assert left[1] == pytest.approx(3600 / 2.8 * math.exp(-major_vph / 3600 * (5 - 1.4)), rel=0.25)
        assert left[0] == pytest.approx(major_vph, abs=4 * math.sqrt(major_vph / 8))


def test_four_queues_that_give_way_to_each_other_keep_moving():
    arms = "nwse"
    turns = [
        Turn(source=arm, target=arm.upper(), share=1, yields_to=[(right, right.upper())])
        for arm, right in zip(arms, "wsen", strict=True)
    ]
    tally = steady(junction(arms, arms.upper(), turns), inflow=dict.fromkeys(arms, 1500))
    assert (tally.left[:, :4] > 100).all()


def test_vehicle_types_have_their_own_speed_and_size():
    assert speed_kmh(steady(road(500), fleet=[BUS], inflow={"l0": 100})) == pytest.approx(25, rel=0.02)
    mixed = steady(road(500), fleet=[VehicleType(weight=3), BUS], inflow={"l0": 200})
    # 1600 trips of 36 or 72 s have a deviation of 26 s each: four standard errors are 6%.
    assert mixed.vehicle_seconds.sum() / mixed.left.sum() == pytest.approx(0.75 * 36 + 0.25 * 72, rel=0.06)
    long = [VehicleType(size=2)]
    assert steady(road(500), fleet=long, inflow={"l0": 2000}).left.mean() == pytest.approx(950, rel=0.03)
    full = steady(road(300, 300), fleet=long, inflow={"l0": 900}, limit={"l1": 0})
    assert full.vehicles[:, 0] == pytest.approx(20, abs=1)


def test_vehicle_types_have_their_own_turn_shares():
    turns = [Turn(source="in", target="town", share=1), Turn(source="in", target="depot", share=0)]
    fleet = [VehicleType(weight=4), VehicleType(shares={"in": {"depot": 0.5}})]
    entered = steady(junction(["in"], ["town", "depot"], turns), fleet=fleet, inflow={"in": 1000}).entered.sum(0)
    assert entered[1:] / entered[0] == pytest.approx([0.8, 0.1], abs=4 * math.sqrt(0.16 / 8000))


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        ([], "1 to 255"),
        ([VehicleType(shares={"nowhere": {}})], "unknown link 'nowhere'"),
        ([VehicleType(shares={"eb0": {"wb0": 1}})], "no turn leads"),
        ([VehicleType(shares={"eb0": {"eb1": 1, "nb1-out": 0.5}})], "more than 1"),
    ],
)
def test_a_bad_fleet_is_a_clear_error(fleet, message):
    with pytest.raises(InputError, match=message):
        SanEngine(Area(corridor(1)), fleet=fleet)


def test_arrays_of_the_wrong_length_are_refused():
    engine = SanEngine(Area(road(100, 100)))
    with pytest.raises(InputError, match="vehicles needs one value for each"):
        engine.populate(np.zeros(1), np.zeros(2))


def test_running_in_blocks_changes_neither_flows_nor_travel_times(monkeypatch):
    area = Area(corridor(4, 600))

    def hour():
        engine = SanEngine(area, seed=1, replications=8)
        engine.advance(3600, Inputs.usual(area, 0))
        tally, saved = engine.observe(), engine.snapshot()
        np.testing.assert_array_equal(tally.entered - tally.left, tally.vehicles)
        once = run(engine, 60)
        engine.restore(saved)
        assert_identical(once, run(engine, 60))
        return tally.left.sum(), tally.vehicle_seconds.sum() / tally.left.sum()

    whole = hour()
    monkeypatch.setattr(layout, "_CACHED_LINKS", 0)
    monkeypatch.setattr(layout, "_BLOCK_LINKS", 1)  # The worst case: every turn crosses a border.
    blocked = hour()
    assert blocked != whole
    assert blocked == pytest.approx(whole, rel=0.015)  # 48,000 trips: four standard errors of the difference.


@pytest.mark.parametrize("side", [1, 2, 4])
def test_the_city_has_the_papers_sections_inputs_and_lights(side):
    network = city(side)
    assert SanEngine(Area(network)).sections == len(network.links) == 88 * side**2
    assert {link.storage for link in network.links} == {25}
    assert len(network.entries) == sum(not turns for turns in network.turns_from.values()) == 18 * side
    assert sum(node.signal is not None for node in network.nodes) == 2 * side**2
    shares = Counter()
    for turn in network.turns:
        shares[turn.source] += turn.share
    assert list(shares.values()) == pytest.approx([1] * len(shares))


def test_the_city_gives_way_to_the_right():
    turns = {(turn.source, turn.target): turn for turn in city().turns}
    eastbound = turns["1.2>2.2", "2.2>3.2"], turns["2.2>3.2", "3.2>4.2"], turns["2.2>3.2", "3.2>3.3"]
    assert [turn.direction for turn in eastbound] == ["straight", "straight", "left"]
    assert eastbound[0].lights
    assert {source for turn in eastbound[1:] for source, _ in turn.yields_to} == {"3.1>3.2"}


def test_model_data_is_under_40_mb_at_the_papers_largest_size():
    # Size is linear in the sections, apart from fixed tables that only make this an overestimate.
    engine = SanEngine(Area(city(5)), fleet=[VehicleType(), BUS])
    assert engine.model_bytes / engine.sections * 90_112 < 40e6
