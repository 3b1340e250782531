"""The list of jams, closed roads, and the links as GeoJSON."""

from statistics import NormalDist

import pytest

from sim_core.generators.corridor import corridor
from sim_core.generators.motorway import motorway
from sim_core.network import Projection
from tests.adhocsim.roads import Roads
from tests.stm_server.http_client import WORLD

FREE = {f"eb{number}": [100] for number in range(11)}
"""Each link is 600 m, so 21.6 s at its free speed and 108 s at 20 km/h."""
UTM_32 = Projection(crs="EPSG:25832", offset_m=(-500_000, -5_538_630.70))
"""The origin is at 9° east, 50° north."""


def named(network):
    links = [link.model_copy(update={"name": "A 66"}) for link in network.links]
    side = links[0].model_copy(update={"id": "side", "name": "Mill Lane", "target": network.link["eb4"].target})
    return network.replace(links=(*links, side), projection=UTM_32)


def fields(item, *names):
    return tuple(item[name] for name in names)


async def test_a_present_jam_has_its_street_length_delay_start_and_end():
    roads = await Roads.of(named(motorway()))
    await roads.call("PUT", "/clock", now=600)
    queue = {"eb4": [100] * 3 + [20] * 19 + [100], "eb3": [100] * 8 + [20] * 10 + [100]}
    await roads.predict(FREE | queue | {"eb2": [100] * 13 + [20] * 2 + [100]})
    [jam] = await roads.jams()
    assert fields(jam, "street", "whereabouts", "state") == ("A 66", "eastbound, to Mill Lane", "present")
    assert fields(jam, "route", "length_m", "delay_s", "speed_kmh") == (["eb3", "eb4"], 1200, round(2 * 86.4), 20)
    assert fields(jam, "start", "began_earlier", "end", "usual", "cause") == (180, False, 22 * 60, None, None)
    assert fields(jam["worst"], "time", "length_m", "delay_s") == (13 * 60, 1800, round(3 * 86.4))


async def test_present_jams_come_first_and_a_forecast_one_is_as_likely_as_its_band_says():
    roads = await Roads.of()
    await roads.predict(FREE | {"eb1": [45], "eb5": [30], "eb9": [100] * 10 + [50], "eb7": [100, 5, 100]}, spread=10)
    jams = await roads.jams()
    assert [fields(jam, "street", "state", "start", "end") for jam in jams] == [
        ("eb5", "present", 0, None),
        ("eb1", "present", 0, None),
        ("eb9", "forecast", 600, None),
    ], "a slow minute is no jam"
    assert jams[2]["probability"] == pytest.approx(NormalDist(50, 10).cdf(60), abs=0.01)


async def test_a_gap_in_space_or_time_does_not_make_two_jams_of_one():
    roads = await Roads.of()
    await roads.predict(FREE | {"eb2": [20, 20, 90, 90, 20], "eb4": [20, 20, 90, 90, 20]})
    assert [fields(jam, "route", "end") for jam in await roads.jams()] == [(["eb2", "eb3", "eb4"], None)]


async def test_a_jam_that_a_worse_one_swallows_lasts_but_does_not_grow():
    roads = await Roads.of()
    await roads.predict(FREE | {"eb1": [30], "eb6": [10]} | {f"eb{number}": [100] * 9 + [10] for number in range(2, 6)})
    found = [(jam["street"], jam["end"], jam["worst"]["length_m"]) for jam in await roads.jams()]
    assert found == [("eb6", None, 3600), ("eb1", None, 600)]


async def test_an_unnamed_road_is_placed_by_the_nearest_name():
    network = motorway()
    links = [link.model_copy(update={"name": "A 66"}) if link.id == "eb7" else link for link in network.links]
    roads = await Roads.of(network.replace(links=links))
    await roads.predict({"eb4": [20]})
    assert [jam["street"] for jam in await roads.jams()] == ["Near A 66"]


async def test_the_wait_at_a_signal_is_no_jam_but_a_queue_that_outlasts_its_cycles_is():
    network = corridor()
    link, cycle_s = network.link["eb3"], network.node[network.link["eb3"].target].signal.cycle_s

    def kmh(delay_s):
        return link.length_m / (link.length_m / link.speed_kmh + delay_s / 3.6)

    roads = await Roads.of(network)
    await roads.predict(
        {f"eb{number}": [kmh(cycle_s / 2)] for number in range(9)} | {"wb3": [1, 50, 50] * 10, "wb6": [1, 50] * 15}
    )
    assert await roads.jams() == []
    await roads.predict({"eb3": [kmh(3 * cycle_s)]})
    assert [fields(jam, "route", "delay_s") for jam in await roads.jams()] == [(["eb3"], 3 * cycle_s)]


@pytest.mark.parametrize(("usual_kmh", "usual"), [(25, True), (90, False)])
async def test_detectors_alone_find_a_jam_and_history_says_whether_it_is_usual(usual_kmh, usual):
    roads = await Roads.of(priors={"speed:eb4": {"usual": {"starts": [0], "values": [usual_kmh]}}})
    for minute in range(1, 6):
        await roads.call("PUT", "/clock", now=60 * minute)
        await roads.call(
            "POST", "/measurements", variable="speed:eb4", value=20, start=60 * minute - 60, end=60 * minute
        )
    [jam] = await roads.jams()
    assert fields(jam, "state", "probability", "usual") == ("present", 1, usual)
    assert jam["usual_delay_s"] == round(2160 / usual_kmh - 21.6)


async def test_a_forecaster_s_probability_tells_of_a_jam_that_its_speeds_do_not():
    roads = await Roads.of(priors={"jam:eb4": {"chance_of": {"variable": "speed:eb4", "level": 60}}})
    await roads.call("POST", "/processes", name="f")
    values = {"speed:eb4": [70] * 30, "jam:eb4": [0.1] * 10 + [0.4] * 10 + [0.1] * 10}
    await roads.call("POST", "/outlooks", process="f", epoch=0, serial=1, start=0, step=60, steps=30, values=values)
    assert [fields(jam, "state", "start", "end", "probability") for jam in await roads.jams()] == [
        ("forecast", 600, 1200, 0.4)
    ]


@pytest.mark.parametrize(("path", "closure"), [("/incidents", {"lanes_closed": 2}), ("/controls", {"kind": "closure"})])
async def test_a_closed_road_has_no_travel_time_and_is_the_cause_of_its_queue(path, closure):
    roads = await Roads.of()
    await roads.predict(FREE | {"eb4": [20]})
    await roads.call("POST", path, link="eb5", start=0, end=300, **closure)
    listed = await roads.call("GET", "/jams")
    assert fields(listed["items"][0]["cause"], "link", "open_share") == ("eb5", 0)
    assert [fields(item, "street", "start", "end") for item in listed["restrictions"]] == [("eb5", 0, 300)]
    barred, later = [await roads.call("GET", "/travel-time", link=["eb4", "eb5"], depart=time) for time in (0, 200)]
    assert fields(barred, "seconds", "low", "high", "closed") == (None, None, None, "eb5")
    assert fields(later, "seconds", "closed") == (pytest.approx(108 + 21.6), None), "it is open again on arrival"
    for time, expected in ((0, (True, None, None)), (300, (False, 100, 21.6))):
        links = {
            f["properties"]["link"]: f["properties"]
            for f in (await roads.call("GET", "/links.geojson", time=time))["features"]
        }
        assert fields(links["eb5"], "closed", "speed", "travel_time_s") == expected


async def test_a_later_incident_reopens_a_road_for_its_own_time_only():
    roads = await Roads.of()
    await roads.call("POST", "/incidents", link="eb5", capacity_vph=0, start=0)
    await roads.call("POST", "/incidents", link="eb5", capacity_vph=9000, start=60, end=120)
    listed = (await roads.call("GET", "/jams"))["restrictions"]
    assert [fields(item, "start", "end") for item in listed] == [(0, 60), (120, None)]


async def test_links_lie_in_their_place_on_the_globe_with_their_forecast():
    network = named(motorway())
    roads = await Roads.of(network)
    await roads.predict({"eb0": [100, 100, 40]}, spread=10)
    reply = await roads.http.get(f"{WORLD}/links.geojson", params={"time": 130})
    collection = reply.json()
    assert reply.headers["content-type"] == "application/geo+json" and not {"crs", "note"} & collection.keys()
    assert len(collection["features"]) == len(network.links)
    first, second = collection["features"][:2]
    # A degree of longitude is 71,696 m there, and UTM shrinks it by 0.9996.
    start, end = first["geometry"]["coordinates"]
    assert [*start, *end] == pytest.approx([9, 50, 9 + 600 / 0.9996 / 71_696, 50], abs=1e-5)
    expected = ("A 66", 23.55, 40, 56.45, 0.4)
    assert fields(first["properties"], "name", "speed_low", "speed", "speed_high", "speed_share") == expected
    assert second["properties"]["speed"] is None


async def test_a_network_without_a_projection_keeps_its_metres_and_says_so():
    roads = await Roads.of()
    collection = await roads.call("GET", "/links.geojson")
    assert collection["features"][0]["geometry"]["coordinates"] == [[0, 0], [600, 0]]
    assert "no projection" in collection["note"]
    assert "time: speeds are known from" in (await roads.http.get(f"{WORLD}/links.geojson?time=9999")).json()["detail"]
