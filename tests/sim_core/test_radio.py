"""The radio layer, on vehicles that the tests place themselves."""

import heapq
import math

import numpy as np
import pytest

from clients.feeds.realities import Script
from sim_core.area import Area
from sim_core.engines.base import Engine, Inputs
from sim_core.engines.micro import MicroEngine
from sim_core.engines.positions import Positions
from sim_core.errors import InputError
from sim_core.generators.corridor import corridor
from sim_core.network import Link, Network, Node
from sim_core.radio.air import Air, Station
from sim_core.radio.options import Place, RadioOptions
from sim_core.radio.watching import Watch


def roads(**shapes):
    """An area with a link along each line."""
    nodes = [
        Node(id=f"{name}{end}", x_m=line[end][0], y_m=line[end][1]) for name, line in shapes.items() for end in (0, -1)
    ]
    links = [
        Link(id=name, source=f"{name}0", target=f"{name}-1", length_m=sum(map(math.dist, line, line[1:])), shape_m=line)
        for name, line in shapes.items()
    ]
    return Area(Network(nodes=nodes, links=links))


def at(along_m, link=0, ids=None):
    along_m = np.array(along_m, float)
    ids = np.arange(len(along_m)) if ids is None else ids
    return Positions(np.array(ids, np.uint64), np.zeros(len(along_m), np.int64) + link, along_m)


def air_to(area, *places, seed=0, **options):
    stations = [Station(Place(link=link, at_m=at_m)) for link, at_m in places]
    return Air(area, RadioOptions(**{"penetration": 1} | options), stations, seed=seed)


STRAIGHT = roads(east=[(0, 0), (20_000, 0)], west=[(20_000, 20), (0, 20)])


@pytest.mark.parametrize(("per_km", "penetration", "range_m"), [(4, 1, 250), (40, 0.2, 250), (30, 1, 100)])
def test_an_unbroken_chain_covers_what_theory_says(per_km, penetration, range_m):
    runs, rate, random = 1500, per_km * penetration / 1000, np.random.default_rng(1)
    air, covered_m = air_to(STRAIGHT, ("west", 0), penetration=penetration, range_m=range_m, hop_delay_s=0), []
    for run in range(runs):
        along_m = np.append(0, np.sort(random.uniform(0, 15_000, random.poisson(15 * per_km))))
        air.send(run, vehicle=10_000 * run)
        air.step(run, at(along_m, ids=10_000 * run + np.arange(len(along_m))))
        radios = air.radios()
        covered_m.append(radios["x"][radios["told_us"] >= 0].max(initial=0) + range_m)
        air.drop(run)
    # The chain is the busy period of an M/D/∞ queue, whose variance is known too.
    load = rate * range_m
    deviation_m = math.sqrt(math.exp(2 * load) - 2 * load * math.exp(load) - 1) / rate
    assert np.mean(covered_m) == pytest.approx(math.expm1(load) / rate, abs=3.5 * deviation_m / math.sqrt(runs))


def first_arrivals(frames, sender, sent_s, range_m, hop_us):
    """When each radio first holds a message, by trying every pair. A frame holds the radios' points in one second."""
    told = {sender: sent_s * 10**6}
    for second, points in list(enumerate(frames))[sent_s:]:
        holders = sorted((max(us, second * 10**6), radio) for radio, us in told.items() if radio in points)
        while holders and holders[0][0] < (second + 1) * 10**6:
            us, radio = heapq.heappop(holders)
            for other in points.keys() - told.keys():
                if abs(points[radio] - points[other]) <= range_m:
                    told[other] = us + hop_us
                    heapq.heappush(holders, (us + hop_us, other))
    return told


@pytest.mark.parametrize("hop_delay_s", [0.004, 0.3, 2.5])
def test_many_messages_on_bent_roads_arrive_when_a_search_of_all_pairs_says(hop_delay_s):
    shapes = {
        "hairpin": [(0, 0), (600, 0), (600, 90), (0, 90)],
        "down": [(300, 700), (300, -300)],
        "slant": [(-100, -200), (500, 600)],
    }
    area, random = roads(**shapes), np.random.default_rng(2)
    link, speed, enters_s = random.integers(0, 3, 70), random.uniform(10, 30, 70), random.uniform(-40, 60, 70)
    places = ("hairpin", 1290), ("down", 0)

    def point(i, along_m):
        line = np.array(area.links[i].shape_m) @ [1, 1j]
        return complex(np.interp(along_m, np.append(0, abs(np.diff(line)).cumsum()), line))

    air, frames, sent, arrived = air_to(area, *places, range_m=110, hop_delay_s=hop_delay_s), [], [], {}
    for second in range(80):
        along_m = (second - enters_s) * speed
        here = np.flatnonzero((along_m >= 0) & (along_m < np.array([road.length_m for road in area.links])[link]))
        frames.append({i: point(link[i], along_m[i]) for i in here.tolist()})
        frames[-1] |= {-1 - k: point(area.index[name], at_m) for k, (name, at_m) in enumerate(places)}
        for sender in random.choice(here, 4 * (second < 50)):
            air.send(len(sent), vehicle=sender)
            sent.append((sender, second))
        arrived |= {(d.message, d.station): d.received_s for d in air.step(second, at(along_m[here], link[here], here))}

    expected = {
        (number, -1 - radio): us / 1e6
        for number, message in enumerate(sent)
        for radio, us in first_arrivals(frames, *message, 110, round(hop_delay_s * 1e6)).items()
        if radio < 0
    }
    assert 100 < len(expected) < 2 * len(sent)
    assert arrived == expected


def test_a_lossy_hop_is_tried_again_each_second():
    air, waits, second = air_to(STRAIGHT, ("east", 100), loss=0.75), [], 0
    for message in range(600):
        air.send(message, vehicle=0)
        sent_s = second
        while air.under_way:
            air.step(second, at([0]))
            second += 1
        waits.append(second - sent_s)
    # The tries are geometric, with mean 1/p and variance (1 - p)/p².
    assert np.mean(waits) == pytest.approx(4, abs=3.5 * math.sqrt(12 / 600))


@pytest.mark.parametrize(("oncoming", "hops"), [(True, [3]), (False, [])])
def test_an_oncoming_vehicle_bridges_a_gap_only_if_it_may(oncoming, hops):
    air = air_to(STRAIGHT, ("east", 600), oncoming=oncoming)
    air.send(0, vehicle=0)
    assert [delivery.hops for delivery in air.step(0, at([0, 19_800, 400], [0, 1, 0]))] == hops


@pytest.mark.parametrize(("wired", "hops"), [(True, [3]), (False, [])])
def test_wired_units_are_one_hop_apart(wired, hops):
    air = air_to(STRAIGHT, ("west", 100), units=["east", "west"], wired=wired)
    air.send(0, vehicle=0)
    assert [delivery.hops for delivery in air.step(0, at([100]))] == hops


def test_a_unit_keeps_a_message_for_one_who_comes_later():
    air = air_to(STRAIGHT, ("east", 5000), units=["east"])
    air.send(0, vehicle=0)
    frames = at([0]), at([]), at([0], ids=[1]), at([5000], ids=[1])
    assert [d[2:] for second, frame in enumerate(frames) for d in air.step(second, frame)] == [(3.01, 3)]


def test_a_sender_without_equipment_relays_nothing():
    air = air_to(STRAIGHT, ("east", 400), penetration=0)
    for vehicle in (0, 1):
        air.send(vehicle, vehicle=vehicle)
    assert [delivery.message for delivery in air.step(0, at([0, 200]))] == [1]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (None, "gives no positions"),
        (([1], [2], [0]), "link that its area"),
        (([1], [-1], [0]), "link that"),
        (([1], [0], []), "one length"),
    ],
)
def test_an_engine_whose_positions_are_missing_or_wrong_is_named(given, words):
    class Foreign(Engine):
        advance = observe = snapshot = restore = None
        if given:

            def positions(self):
                return given

    with pytest.raises(InputError, match=f"'foreign'.*{words}"):
        Watch(Foreign(STRAIGHT), "foreign", None)


def test_the_positions_that_micro_tapes_are_those_that_it_gives_second_by_second():
    area = Area(corridor(2, flow_vph=700))
    taped, stepped = (MicroEngine(area, replications=2) for _ in range(2))
    watch = Watch(taped, "micro", Script(taped).advance)
    for second in range(1, 120):
        stepped.advance(second, Inputs.usual(area, 0))
        if second > 50:
            assert all(map(np.array_equal, watch.at(second), stepped.positions()))
    assert len(stepped.positions().link) > 20
