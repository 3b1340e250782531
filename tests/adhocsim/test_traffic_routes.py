"""Incidents, travel times and the dashboard's files, without a browser."""

import subprocess
import sys

import httpx
import pytest

from adhocsim.web.app import create_app
from sim_core.generators.motorway import motorway
from stm_server.hub import Hub
from tests.sim_core.test_gridlock import BLOCK, RING

FREE_S = 21.6
"""600 m at 100 km/h."""
HALF_VPH = motorway().link["eb8"].saturation_vph / 2


def briefing(network):
    return {"document": {"network": network.model_dump(mode="json")}}


@pytest.fixture
async def http():
    transport = httpx.ASGITransport(create_app(Hub()))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost/v1/worlds/default") as client:
        await configure(client, briefing(motorway()))
        yield client


async def configure(http, settings):
    (await http.put(str(http.base_url).rstrip("/"), json=settings)).raise_for_status()


async def predict(http, speeds, spread=0, quantity="speed"):
    """Publish speeds by link, a minute each from time 0."""
    await http.post("/processes", json={"name": "p"})
    values = {f"{quantity}:{link}": series for link, series in speeds.items()}
    steps = len(next(iter(values.values())))
    call = {"process": "p", "epoch": 0, "serial": 1, "start": 0, "step": 60, "steps": steps, "values": values}
    reply = await http.post("/series/writes", json=call | {"spreads": dict.fromkeys(values, [spread] * steps)})
    reply.raise_for_status()


async def trip(http, *links, **query):
    return (await http.get("/travel-time", params={"link": links, **query})).raise_for_status().json()


async def capacity(http, time):
    return (await http.get("/values", params={"variable": "capacity:eb8", "time": time})).json()["value"]


@pytest.mark.parametrize(
    ("given", "vph"), [({"lanes_closed": 1}, HALF_VPH), ({"lanes_closed": 2}, 0), ({"capacity_vph": 700}, 700)]
)
async def test_an_incident_limits_its_link_rolls_readers_back_and_can_be_taken_back(http, given, vph):
    await http.post("/processes", json={"name": "p"})
    await http.post("/reads", json={"process": "p", "epoch": 0, "variable": "capacity:eb8", "time": 90})
    reply = (await http.post("/incidents", json={"link": "eb8", "start": 60, "end": 600, **given})).json()
    assert [(rollback["process"], rollback["cause"]) for rollback in reply["rollbacks"]] == [("p", "sensor")]
    assert [await capacity(http, time) for time in (59, 60, 599)] == [None, vph, vph]
    await http.delete(f"/measurements/{reply['ids'][0]}")
    assert await capacity(http, 90) is None


async def test_a_repeated_incident_counts_once_though_the_clock_has_moved(http):
    def post():
        return http.post("/incidents", json={"link": "eb8", "lanes_closed": 1}, headers={"Idempotency-Key": "k"})

    first = await post()
    await http.put("/clock", json={"now": 60})
    assert (await post()).json() == first.json()
    assert len((await http.get("/measurements")).json()["items"]) == 1


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"link": "nowhere", "lanes_closed": 1}, "no link 'nowhere'"),
        ({"link": "eb8"}, "either capacity_vph or lanes_closed"),
        ({"link": "eb8", "lanes_closed": 1, "capacity_vph": 5}, "either capacity_vph or lanes_closed"),
        ({"link": "eb8", "lanes_closed": 3}, "has only 2"),
        ({"link": "eb8", "capacity_vph": -1}, "capacity_vph"),
        ({"link": "eb8", "capacity_vph": 5, "start": 9, "end": 3}, "must be after start"),
        ({"link": "eb8", "capacity_vph": 5, "end": -3}, "must be after start"),
    ],
)
async def test_a_bad_incident_is_refused_with_its_cause(http, body, cause):
    reply = await http.post("/incidents", json=body)
    assert reply.status_code == 422 and cause in reply.json()["detail"]
    assert (await http.get("/measurements")).json()["items"] == []


async def test_a_vehicle_meets_each_link_at_the_speed_that_it_has_on_arrival(http):
    # 600 m at 24 km/h take 90 s. Then 30 s at 36 km/h cover 300 m, and the rest takes 15 s at 72 km/h.
    await predict(http, {"eb0": [24, 24, 24], "eb1": [1, 36, 72]})
    found = await trip(http, "eb0", "eb1")
    assert [leg["leave"] for leg in found["legs"]] == pytest.approx([90, 135])
    assert found["free_flow_seconds"] == pytest.approx(2 * FREE_S)
    assert not any(leg["free_speed"] for leg in found["legs"])
    assert (await trip(http, "eb1", depart=120))["seconds"] == pytest.approx(30)


async def test_the_band_is_the_time_at_the_edges_of_the_speeds_band(http):
    await predict(http, {"eb0": [60, 60]}, spread=10)
    found = await trip(http, "eb0")
    assert [found[key] for key in ("low", "seconds", "high")] == pytest.approx([2160 / 76.45, 36, 2160 / 43.55])


async def test_gaps_and_the_end_of_a_standstill_fall_back_to_free_speed_and_say_so(http):
    await predict(http, {"eb1": [0, 0], "eb2": [100, 100]})
    await http.put("/clock", json={"now": 10})
    legs = (await trip(http, "eb0", "eb1"))["legs"]
    assert [leg["leave"] for leg in legs] == pytest.approx([10 + FREE_S, 120 + FREE_S])
    assert [leg["free_speed"] for leg in legs] == [True, True]
    assert (await trip(http, "eb2"))["legs"][0]["free_speed"] is False


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({}, "link"),
        ({"link": ["eb0", "eb2"]}, "'eb2' does not start where 'eb0' ends"),
        ({"link": "eb0", "depart": 1801}, "from -1200 to 1800"),
        ({"link": "eb0", "depart": "nan"}, "depart"),
    ],
)
async def test_a_bad_route_is_refused_with_its_cause(http, query, cause):
    reply = await http.get("/travel-time", params=query)
    assert reply.status_code == 422 and cause in reply.json()["detail"]


async def test_a_new_document_replaces_the_cached_network(http):
    assert (await http.get("/travel-time?link=eb12")).status_code == 422
    await configure(http, briefing(motorway(12)))
    assert (await trip(http, "eb12"))["seconds"] == pytest.approx(FREE_S)
    await configure(http, {"document": ["a river"]})
    assert "has no road network" in (await http.get("/travel-time?link=eb0")).json()["detail"]


async def test_the_examples_in_the_api_description_work(http):
    description = (await http.get("http://localhost/openapi.json")).json()
    [incident] = description["components"]["schemas"]["Incident"]["examples"]
    assert (await http.post("/incidents", json=incident)).is_success
    parameters = description["paths"]["/v1/worlds/{world}/travel-time"]["get"]["parameters"]
    [route] = next(item for item in parameters if item["name"] == "link")["examples"].values()
    assert (await trip(http, *route["value"]))["length_m"] == 1800


@pytest.mark.parametrize("path", ["/", "/docs", "/static/live/main.js", "/static/swagger/swagger-ui-bundle.js"])
async def test_pages_may_load_nothing_from_elsewhere(http, path):
    policy = (await http.get(f"http://localhost{path}")).raise_for_status().headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_the_server_starts_and_reads_uploads_without_numba():
    code = """
import sys, adhocsim.web.app, adhocsim.web.uploads, stm_server.protocol.settings as settings
assert adhocsim.web.uploads.read_upload(b"time,detector,count\\n0,a,1\\n60,a,2\\n", {}, settings.Settings())
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


LIMIT = {"kind": "speed_limit", "link": "eb8", "speed_kmh": 60}


async def controls(http):
    return [item["control"] for item in (await http.get("/controls")).json()["items"]]


async def test_controls_start_now_are_listed_as_posted_and_can_be_taken_back(http):
    await http.put("/clock", json={"now": 70})
    ids = [(await http.post("/controls", json=LIMIT | {"speed_kmh": kmh})).json()["ids"][0] for kmh in (80, 60)]
    assert await controls(http) == [LIMIT | {"speed_kmh": kmh, "start": 70, "end": None} for kmh in (80, 60)]
    await http.delete(f"/measurements/{ids[1]}")
    assert [control["speed_kmh"] for control in await controls(http)] == [80]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (LIMIT | {"link": "nowhere"}, "link: the network has no link 'nowhere'"),
        (LIMIT | {"speed_kmh": 0}, "speed_kmh: Input should be greater than or equal to 1"),
        (LIMIT | {"speed_kmh": "60"}, "speed_kmh"),
        (LIMIT | {"end": 0}, "must be after start, which is now"),
        ({"kind": "plan", "node": "x1", "phases_s": [30, 30]}, "node: 'x1' has no signal"),
        ({"kind": "closure", "link": "eb1", "lanes": 3}, "lanes: link 'eb1' has only 2"),
        ({"link": "eb1"}, "kind"),
    ],
)
async def test_a_bad_control_is_refused_with_its_cause(http, body, cause):
    reply = await http.post("/controls", json=body)
    assert reply.status_code == 422 and cause in reply.json()["detail"]
    assert (await http.get("/measurements")).json()["items"] == []


async def test_a_simulator_that_reads_no_controls_is_named(http):
    await predict(http, {"eb8": [20]}, quantity="density")
    assert (await http.post("/controls", json=LIMIT)).json()["notes"] == ["p reads no controls."]


async def test_a_forecast_gridlock_is_listed_unless_a_closure_explains_it(http):
    await configure(http, briefing(BLOCK))
    await http.post("/processes", json={"name": "p"})
    series = {"speed": [30] * 10 + [0] * 20, "queue": [0] * 10 + [12] * 20}
    values = {f"{quantity}:{link}": series[quantity] for quantity in series for link in RING}
    call = {"process": "p", "epoch": 0, "serial": 1, "start": 0, "step": 60, "steps": 30, "values": values}
    await http.post("/series/writes", json=call)
    [gridlock] = (await http.get("/gridlocks")).json()["items"]
    assert gridlock == {"start": 660, "end": None, "nodes": ["c", "d", "e"], "links": sorted(RING)}
    await http.post("/incidents", json={"link": "cz", "capacity_vph": 0})
    assert (await http.get("/gridlocks")).json()["items"] == []
