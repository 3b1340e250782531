import asyncio
import csv
import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from stm_server.hosted import HostedWorld
from stm_server.http.limits import MAX_BODY_BYTES, MAX_NESTING
from stm_server.hub import Hub
from stm_server.journal import Journal, snapshot
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_BATCH
from stm_server.protocol.errors import NotFoundError, UnavailableError
from tests.stm_server.http_client import WORLD, client_of

WRITE = {"process": "p", "epoch": 0, "variable": "v", "value": 1, "start": 0, "end": 60}
REPORT = '{"variable": "v", "value": 1}'


@pytest.fixture(scope="module")
def shared():
    hub = Hub()
    return hub, client_of(hub)


@pytest.fixture
async def served(shared):
    hub, _ = shared
    for name in hub.worlds:
        hub.remove(name)
    await hub.call("default", calls.Join(name="p"))
    return shared


def contents(hub):
    return {name: list(snapshot.dump(HostedWorld(world))) for name, world in hub.worlds.items()}


def nested(levels):
    return '{"document":' + "[" * (levels - 1) + "]" * (levels - 1) + "}"


BAD = {
    "not JSON": ("POST /writes", "{", 422, "JSON"),
    "not UTF-8": ("POST /writes", b'{"process": "\xff"}', 422, "JSON"),
    "no body": ("POST /writes", "", 422, "process: Field required"),
    "unknown field": ("POST /writes", json.dumps(WRITE | {"vlaue": 1}), 422, "vlaue"),
    "NaN": ("POST /writes", json.dumps(WRITE | {"value": float("nan")}), 422, "value"),
    "text for a number": ("POST /writes", json.dumps(WRITE | {"value": "1"}), 422, "value"),
    "backwards": ("POST /writes", json.dumps(WRITE | {"end": -1}), 422, "after start"),
    "unknown process": ("POST /writes", json.dumps(WRITE | {"process": "q"}), 404, "'q'"),
    "stale epoch": ("POST /writes", json.dumps(WRITE | {"epoch": 3}), 409, "epoch"),
    "half a character": ("PUT ", '{"document": "\\ud800"}', 422, "JSON"),
    "bad item": ("POST /measurements", f'[{REPORT}, {{"variable": "v"}}]', 422, "items.1"),
    "bad CSV": ("POST /measurements", "time,detector,count\n0,a,3\n20,a,many\n", 422, "many"),
    "bad query": ("GET /values?variable=v&time=inf", "", 422, "time"),
    "bad id": ("DELETE /writes/x", "", 422, "id"),
    "bad name": ("PUT %20x", "", 422, "world"),
    "bad new world": ("PUT -new", '{"threshold": -1}', 422, "threshold"),
    "horizon": ("PUT ", '{"horizon": 1e9}', 422, "horizon"),
    "origin": ("PUT ", '{"clock": "wall", "origin": "0001-01-01T00:00:00"}', 422, "origin"),
    "nesting": ("PUT ", nested(MAX_NESTING + 1), 413, "nested"),
    "nesting elsewhere": ("POST /incidents", "[" * 1_000_000, 413, "nested"),
    "batch": ("POST /measurements", f"[{','.join([REPORT] * (MAX_BATCH + 1))}]", 413, str(MAX_BATCH)),
    "no archive": ("GET /exports/forecasts.csv", "", 404, "--data"),
}


@pytest.mark.parametrize("case", BAD)
async def test_a_bad_request_is_told_why_and_changes_nothing(served, case):
    (hub, client), (route, body, status, cause) = served, BAD[case]
    method, path = route.split(" ")
    before = contents(hub)
    reply = await client.request(method, WORLD + path, content=body)
    assert reply.status_code == status and cause in reply.json()["detail"]
    assert contents(hub) == before


async def test_brackets_in_text_are_not_nesting(served):
    for body in (nested(MAX_NESTING), json.dumps({"document": ["", '\\"' + "[" * 99, "\\", "{" * 99, [[]] * 99]})):
        assert (await served[1].put(WORLD, content=body)).status_code == 200


@pytest.mark.parametrize("declared", [True, False])
async def test_a_body_over_the_limit_is_not_read_to_its_end(served, declared):
    sent = []

    async def megabytes():
        for _ in range(2 * MAX_BODY_BYTES >> 20):
            sent.append(1)
            yield b" " * (1 << 20)

    headers = {"Content-Length": str(2 * MAX_BODY_BYTES)} if declared else {}
    assert (await served[1].post(f"{WORLD}/measurements", content=megabytes(), headers=headers)).status_code == 413
    assert len(sent) == (0 if declared else (MAX_BODY_BYTES >> 20) + 1)


@pytest.mark.parametrize(
    ("limit", "method", "path", "body"),
    [
        ("hub.MAX_WORLDS", "PUT", "-new", {}),
        ("memory.transitions.MAX_PROCESSES", "POST", "/processes", {"name": "q"}),
        ("memory.world.MAX_VARIABLES", "POST", "/measurements", [{"variable": v, "value": 1} for v in "ab"]),
    ],
)
async def test_worlds_processes_and_variables_are_limited(served, monkeypatch, limit, method, path, body):
    monkeypatch.setattr(f"stm_server.{limit}", 1)
    hub, client = served
    before, reply = contents(hub), await client.request(method, WORLD + path, json=body)
    assert reply.status_code == 413 and "at most 1 " in reply.json()["detail"]
    assert contents(hub) == before


@pytest.mark.parametrize("content_type", [None, "application/json", "application/x-www-form-urlencoded", "text/plain"])
async def test_json_needs_no_content_type(served, content_type):
    headers = {"Content-Type": content_type} if content_type else {}
    for path, body in (("/writes", json.dumps(WRITE)), ("/measurements", REPORT)):
        assert (await served[1].post(WORLD + path, content=body, headers=headers)).status_code == 200
    incident = await served[1].post(f"{WORLD}/incidents", content='{"link": "a", "lanes_closed": 1}', headers=headers)
    assert "no road network" in incident.json()["detail"]


async def test_the_openapi_examples_work_in_order_and_the_errors_are_described(tmp_path):
    with Journal(tmp_path) as journal:
        hub = Hub(journal)
        await hub.call("default", make_plan(load_scenario("influx", {})).configure)
        client = client_of(hub)
        description = (await client.get("/openapi.json")).json()
        operations = [
            (method, path, operation)
            for path, methods in description["paths"].items()
            for method, operation in methods.items()
            if path.startswith("/v1") and not path.endswith("/events")
        ]
        assert len(operations) > 25
        made = {}  # The id that the server chose, by collection.
        # What takes things away goes last, and the shortest path, which is the world's, last of all.
        for method, path, operation in sorted(operations, key=lambda o: (o[0] == "delete") * (999 - len(o[1]))):
            assert {"401", "403", "404", "413", "422", "503"} <= operation["responses"].keys()
            given = {p["name"]: example_of(p) for p in operation.get("parameters", ()) if p.get("required")}
            collection = path.partition("/{id}")[0]
            given |= {"id": made[collection]} if "id" in given and collection in made else {}
            query = {name: value for name, value in given.items() if f"{{{name}}}" not in path}
            for kind, content in operation.get("requestBody", {}).get("content", {"": {}}).items():
                body = example_of(content, description) if kind else ""
                body = json.dumps(body) if "json" in kind else body
                url, headers = path.format(**given), {"Content-Type": kind}
                reply = await client.request(method, url, params=query, content=body, headers=headers)
                assert reply.is_success, (method, path, reply.text)
                if method == "post" and "id" in reply.json():
                    made[path] = reply.json()["id"]
        assert "409" in description["paths"]["/v1/worlds/{world}/writes"]["post"]["responses"]


def example_of(item, description=None):
    if "example" in item or "examples" in item:
        return item["example"] if "example" in item else next(iter(item["examples"].values()))["value"]
    schema = item["schema"]
    if "$ref" in schema:
        schema = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    return schema["examples"][0]


async def test_exports_are_csv_in_which_names_are_not_formulas(tmp_path):
    with Journal(tmp_path) as journal:
        client = client_of(Hub(journal))
        await client.put(WORLD, json={"horizon": 60})
        reports = [{"variable": "=1+1", "value": -i, "start": -i - 1, "end": -i} for i in range(2500)]
        await client.post(f"{WORLD}/measurements", json=reports)
        await client.put(f"{WORLD}/clock", json={"now": 60})
        measured, forecast = [
            list(csv.DictReader((await client.get(f"{WORLD}/exports/{name}.csv")).text.splitlines()))
            for name in ("measurements", "forecasts")
        ]
    assert [row["value"] for row in measured] == [str(i) for i in range(-2499, 1)]
    assert {row["variable"] for row in measured} == {"'=1+1"}
    assert [(row["issued_at"], row["variable"], row["end"]) for row in forecast] == [("0", "'=1+1", "60")]


async def test_metrics_follow_a_cascade():
    hub = Hub()
    client = client_of(hub)

    async def metrics():
        families = text_string_to_metric_families((await client.get("/metrics")).text)
        return {
            s.name.removeprefix("adhocsim_") + s.labels.get("cause", ""): s.value for f in families for s in f.samples
        }

    async def publish(name, source, value):
        process = hub.world("default").processes[name]
        span = {"process": name, "epoch": process.epoch, "start": 0, "step": 60, "steps": 30}
        inputs = {"in": calls.Input(variable=source, default=100)}
        await hub.call("default", calls.ReadSeries(**span, serial=process.serial + 1, inputs=inputs))
        await hub.call("default", calls.WriteSeries(**span, serial=process.serial + 1, values={name: [value] * 30}))

    for name, source in (("west", "entry"), ("east", "west")):
        await hub.call("default", calls.Join(name=name))
        await publish(name, source, 100)
    await client.post(f"{WORLD}/measurements", json={"variable": "entry", "value": 500, "start": 600})
    assert (await metrics())["lag_seconds"] == 1200
    await publish("west", "entry", 500)
    assert (await metrics())["cascade_latency_seconds_count"] == 0
    await publish("east", "west", 500)
    found = await metrics()
    assert (found["rollbacks_totalsensor"], found["rollbacks_totalpeer"], found["lag_seconds"]) == (1, 1, 0)
    assert (found["wasted_simulation_seconds_total"], found["cascade_latency_seconds_count"]) == (1200 + 1800, 1)


@pytest.mark.parametrize(
    ("end", "error"), [(Hub.close, UnavailableError), (lambda h: h.remove("default"), NotFoundError)]
)
async def test_a_long_poll_ends_with_its_server_or_its_world(end, error):
    hub = Hub()
    await hub.call("default", calls.Join(name="p"))
    poll = asyncio.create_task(hub.call("default", calls.Wait(process="p", epoch=0, timeout=60)))
    await asyncio.sleep(0)
    end(hub)
    with pytest.raises(error):
        await asyncio.wait_for(poll, 5)


def test_every_schema_that_the_description_refers_to_is_in_it():
    description = client_of(Hub()).app.openapi()
    referred = set(re.findall(r"#/components/schemas/([^']+)'", str(description)))
    assert "Report" in referred and referred <= description["components"]["schemas"].keys()


async def test_a_live_world_refuses_a_unix_time_unless_it_is_forced():
    client = client_of(Hub())
    await client.put(WORLD, json={"clock": "wall"})
    refused, forced = [
        await client.put(f"{WORLD}/clock", json={"now": 1.9e9, "force": force}) for force in (False, True)
    ]
    assert (refused.status_code, forced.json()["now"]) == (422, 1.9e9)
    assert "seconds since its origin" in refused.json()["detail"]
