"""What-ifs: on models of any kind in a sandbox, and on traffic over the API."""

import asyncio
from contextlib import asynccontextmanager

import httpx
import numpy as np
import pytest

from adhocsim import InputError, Model, Sandbox
from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from adhocsim.web.app import create_app
from adhocsim.web.traffic import ROLES
from clients.transport import MemoryTransport
from stm_server.branching import branches
from stm_server.http.access import Access, Token
from stm_server.hub import Hub


class Lag(Model):
    """Passes on twice what came in, one interval later."""

    def __init__(self, source, target):
        self.inputs, self.source, self.target = {source: 1.0}, source, target
        self.held, self.advances = 1.0, 0

    def advance(self, start, end, inputs):
        if inputs[self.source] < 0:
            raise ValueError("water does not flow uphill")
        self.out, self.held = 2 * self.held, inputs[self.source]
        self.advances += 1

    def observe(self):
        return {self.target: self.out}

    def snapshot(self):
        return self.held

    def restore(self, snapshot):
        self.held = snapshot


@pytest.fixture
def chain():
    models = {"one": Lag("a", "b"), "twin": Lag("a", "b"), "two": Lag("b", "c"), "far": Lag("x", "y")}
    with Sandbox(models, threshold=0.01, interval=10, horizon=60) as sandbox:
        yield sandbox, models


def test_a_change_reaches_those_who_read_it_and_nobody_else_computes(chain):
    sandbox, models = chain
    before, idle = sandbox.forecast("c"), models["far"].advances
    assert sandbox.what_if() == {}
    found = sandbox.what_if({"variable": "a", "value": 4, "start": 10, "end": 25})
    assert {name: rows["change"].tolist() for name, rows in found.items()} == {
        "b": [0, 0, 6, 3, 0, 0],
        "c": [0, 0, 0, 12, 6, 0],
    } | {"a": pytest.approx([np.nan] * 6, nan_ok=True)}
    assert found["c"]["changed"].tolist() == [2, 4, 4, 16, 10, 4]
    assert models["far"].advances == idle
    assert sandbox.forecast("c").tolist() == before.tolist()


def test_it_foretells_what_posting_the_change_then_does(chain):
    sandbox, _ = chain
    sandbox.set_clock(35)
    foretold = sandbox.what_if({"variable": "a", "value": 7, "start": 40})["c"]
    sandbox.measure("a", 7, start=40)
    assert [sandbox.value("c", time) for time in foretold["start"]] == foretold["changed"].tolist()


def test_a_model_that_fails_in_a_what_if_says_why_and_carries_on(chain):
    sandbox, _ = chain
    with pytest.raises(InputError, match="one cannot simulate it: ValueError: water does not flow uphill"):
        sandbox.what_if({"variable": "a", "value": -1})
    sandbox.set_clock(100)
    assert sandbox.value("c", 150) == 4


@asynccontextmanager
async def served(scenario="incident", overrides=None, access=None):
    """A world with its clients but no real world, and an HTTP client for it."""
    hub, plan = Hub(), make_plan(load_scenario(scenario, {"events": []} | (overrides or {})))
    transport = MemoryTransport(hub.call)
    await transport.send(plan.configure)
    app = httpx.ASGITransport(create_app(hub, access=access))
    async with (
        httpx.AsyncClient(transport=app, base_url="http://localhost/v1/worlds/default") as http,
        Fleet(plan.document, lambda _: transport, threaded=False) as fleet,
    ):
        await fleet.update(0)
        await settle(transport)
        yield http


async def what_if(http, *changes, **more):
    asked = (await http.post("/what-ifs", json={"changes": changes, **more})).raise_for_status().json()
    answer = (await http.get(f"/what-ifs/{asked['id']}", params={"wait": 60})).raise_for_status().json()
    assert answer["state"] == "done", answer["notes"]
    return answer


SMALL = {"fleet.0.clients": 1, "fleet.1.clients": 1, "replications": 4}
BLOCKAGE = {"link": "eb8", "capacity_vph": 1200, "end": 600}


async def test_no_change_differs_by_exactly_nothing():
    async with served(overrides=SMALL) as http:
        answer = await what_if(http)
    delay = answer["delay_veh_h"]
    assert (delay["change"], delay["low"], delay["high"], answer["links"], answer["computed"]) == (0, 0, 0, [], [])
    assert delay["base"] == delay["changed"] > 0


async def test_a_blockage_costs_what_queueing_theory_says_across_two_areas():
    async with served(overrides={"engine": "queue"}) as http:
        answer = await what_if(http, BLOCKAGE, routes=[[f"eb{k}" for k in range(11)]])
    # 200 vehicles gather in ten minutes, and leave at 4,400 less 2,400 veh/h in six more.
    assert answer["delay_veh_h"]["change"] == pytest.approx(200 * (16 / 60) / 2, rel=0.15)
    assert answer["delay_veh_h"]["low"] < answer["delay_veh_h"]["change"] < answer["delay_veh_h"]["high"]
    assert answer["summary"].startswith("adds 2")
    worst = answer["links"][0]
    assert worst["link"] == "eb7" and worst["queue"]["change"] > 50
    assert sum(link["delay_veh_h"]["change"] for link in answer["links"] if link["delay_veh_h"]) == pytest.approx(
        answer["delay_veh_h"]["change"], abs=0.02
    )
    # The vehicle that reaches the blockage after five minutes waits for five more.
    assert answer["routes"][0]["worst_seconds"]["change"] == pytest.approx(300, rel=0.3)


async def test_holding_vehicles_outside_is_no_cure():
    async with served(overrides=SMALL) as http:
        answer = await what_if(http, {"link": "eb0", "capacity_vph": 0})
    # 1,200 vehicles gather evenly over the half hour.
    assert answer["delay_veh_h"]["change"] == pytest.approx(300, rel=0.1)


async def test_the_live_world_goes_on_alike_with_and_without_what_ifs():
    async def history(*asked):
        async with served(overrides=SMALL) as http:
            for minute in range(1, 4):
                for change in asked:
                    await http.post("/what-ifs", json={"changes": [change]})
                    await asyncio.sleep(0)
                await http.put("/clock", json={"now": 60 * minute})
                await http.get("http://localhost/v1/worlds/default", params={"settle": 30})
                await http.post("/measurements", json={"variable": "flow:eb0", "value": 1500 + 400 * minute})
                await http.get("http://localhost/v1/worlds/default", params={"settle": 30})
            return [(await http.get(path)).json() for path in ("/forecast", "/rollbacks")]

    alone = await history()
    assert alone[1]["items"] and await history(BLOCKAGE) == alone


async def test_what_ifs_are_ranked_and_applying_one_posts_its_changes_from_then_on():
    async with served(overrides=SMALL) as http:
        limit = {"kind": "speed_limit", "link": "eb8", "speed_kmh": 50}
        await what_if(http, BLOCKAGE, title="blocked")
        slow = await what_if(http, limit, title="slow")
        await what_if(http, {"items": [{"variable": "flow:eb0", "value": 100}]}, title="quiet")
        assert [x["title"] for x in (await http.get("/what-ifs")).json()["items"]] == ["quiet", "slow", "blocked"]
        assert slow["computed"] == ["client-02"]
        assert (await http.get("/measurements")).json()["items"] == []

        await http.put("/clock", json={"now": 120})
        applied = (await http.post(f"/what-ifs/{slow['id']}/apply")).json()
        assert applied["rollbacks"] and applied["notes"] == []
        assert (await http.get("/controls")).json()["items"][0]["control"] == limit | {"start": 120, "end": None}
        await http.get("http://localhost/v1/worlds/default", params={"settle": 30})
        assert 40 < (await http.get("/values", params={"variable": "speed:eb8", "time": 900})).json()["value"] < 52
        await http.delete(f"/measurements/{applied['ids'][0]}")
        await http.get("http://localhost/v1/worlds/default", params={"settle": 30})
        assert (await http.get("/values", params={"variable": "speed:eb8", "time": 900})).json()["value"] > 80


async def test_a_bad_change_is_refused_whole_with_its_place_and_cause():
    bad = [
        ({"link": "eb99", "lanes_closed": 1}, "changes.1: link: the network has no link 'eb99'"),
        ({"link": "eb1", "lanes_closed": 3}, "changes.1: lanes_closed: link 'eb1' has only 2"),
        ({"link": "eb1", "capacity_vph": 5, "start": 9, "end": 3}, "changes.1: end (3) must be after start (9)"),
        ({"link": "eb1", "capacity_vph": 5, "start": 9000}, "changes.1: start (9000) must be before the horizon"),
        ({"link": "eb1", "capacity_vph": 5, "start": -90, "end": -30}, "changes.1: end (-30) must be after"),
        ({"variable": "flow:eb99", "value": 5}, "changes.1: variable: the network has no link 'eb99'"),
        ({"variable": "flow:eb0", "value": -5}, "changes.1: value: a flow is not negative"),
        ({"kind": "meter", "link": "eb1", "rate_vph": -1}, "changes.1.control.meter.rate_vph"),
        ({"kind": "plan", "node": "x1", "phases_s": [9]}, "changes.1: node: 'x1' has no signal"),
        ("close it", "changes.1"),
    ]
    async with served(overrides={"simulators": False}) as http:
        for change, words in bad:
            reply = await http.post("/what-ifs", json={"changes": [BLOCKAGE, change]})
            assert reply.status_code == 422 and words in reply.json()["detail"]
        reply = await http.post("/what-ifs", json={"changes": [], "routes": [["eb0", "eb2"]]})
        assert "routes.0: 'eb2' does not start where 'eb0' ends" in reply.json()["detail"]
        assert (await http.post("/what-ifs", json={"changes": [BLOCKAGE] * 201})).status_code == 422
        assert (await http.get("/what-ifs")).json()["items"] == []


async def test_they_are_limited_and_expire_and_name_whoever_does_not_serve_them(monkeypatch):
    async with served(overrides={"simulators": False}) as http:
        for name in ("old", "stalled"):
            await http.post("/processes", json={"name": name})
        await http.get("/tasks", params={"process": "stalled", "epoch": 0})
        monkeypatch.setattr("adhocsim.web.what_ifs._SETTLE_S", 0)
        replies = [await http.post("/what-ifs", json={"changes": []}) for _ in range(branches.MOST_RUNNING + 1)]
        assert [reply.status_code for reply in replies[-2:]] == [200, 413]
        first, second = (f"/what-ifs/{reply.json()['id']}" for reply in replies[:2])
        assert replies[0].json()["notes"] == ["old does not serve what-ifs."]
        assert (await http.delete(first)).status_code == 204 and (await http.get(first)).status_code == 404
        monkeypatch.setattr(branches, "DEADLINE_S", 0)
        assert (await http.get(second)).json()["summary"] == "failed: stalled did not finish within 0 s."
        monkeypatch.setattr(branches, "LIFETIME_S", 0)
        assert "has expired" in (await http.get(second)).json()["detail"]


async def test_asking_and_applying_take_an_operator_and_anyone_may_look():
    roles = ("viewer", "sensor", "simulator", "operator")
    access = Access({role: Token(role=role, token=role * 4) for role in roles}, roles=ROLES)
    async with served(overrides={"simulators": False}, access=access) as http:

        async def statuses(method, path, **body):
            replies = [
                await http.request(method, path, headers={"Authorization": f"Bearer {r * 4}"}, **body) for r in roles
            ]
            return [reply.status_code for reply in replies], replies[-1].json()

        codes, asked = await statuses("POST", "/what-ifs", json={"changes": [BLOCKAGE]})
        assert codes == [403, 403, 403, 200]
        assert (await statuses("POST", f"/what-ifs/{asked['id']}/apply"))[0] == [403, 403, 403, 200]
        assert (await statuses("POST", "/controls", json={"kind": "closure", "link": "eb1"}))[0] == [403, 403, 403, 200]
        assert (await statuses("GET", f"/what-ifs/{asked['id']}"))[0] == [200] * 4
