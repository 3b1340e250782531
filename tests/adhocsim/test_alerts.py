"""Alerts as events, and as webhooks to a receiver on loopback."""

import asyncio
import base64
import hmac
import json
from contextlib import asynccontextmanager

import pytest

from adhocsim.web import alerts, webhooks
from adhocsim.web.jams import JamBoard
from adhocsim.web.networks import Networks
from stm_server.hub import Hub
from stm_server.journal import Journal
from tests.adhocsim.roads import Roads
from tests.stm_server.http_client import WORLD

KEY = b"a key that is long enough"


@pytest.fixture(autouse=True)
def without_pauses(monkeypatch):
    monkeypatch.setattr(alerts, "_REST_S", 0.0)
    monkeypatch.setattr(alerts, "_REST_PER_WORK", 0)
    monkeypatch.setattr(webhooks, "_FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(webhooks, "_LONGEST_PAUSE_S", 0.02)


def reviewer(hub):
    """Returns a function that reviews the world, and gives the states of the alerts that this announced."""
    networks = Networks(hub)
    watch = alerts.Watch(hub, networks, JamBoard(hub, networks), webhooks.Webhooks(hub))

    async def review():
        seen = hub.world("default").last_event
        await watch.review("default")
        return [event.data["state"] for event in hub.world("default").events if event.id > seen]

    return review


class Receiver:
    def __init__(self):
        self.status, self.requests = 200, asyncio.Queue()

    @asynccontextmanager
    async def listening(self):
        async with await asyncio.start_server(self._answer, "127.0.0.1", 0) as server:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/s3cret"

    async def _answer(self, reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")[1:]
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
        self.requests.put_nowait((self.status, headers, await reader.readexactly(int(headers["content-length"]))))
        writer.write(b"HTTP/1.1 %d Whatever\r\nContent-Length: 0\r\n\r\n" % self.status)
        writer.close()

    async def next(self, status):
        async with asyncio.timeout(30):
            while (request := await self.requests.get())[0] != status:
                pass
        return request[1:]


async def test_rollbacks_that_move_a_jam_do_not_repeat_its_alert_and_one_that_cancels_it_withdraws_it():
    roads = await Roads.of()
    review = reviewer(roads.hub)
    await roads.predict({"eb4": [100] * 10 + [20]})
    assert await review() == ["raised"]
    [alert] = (await roads.call("GET", "/alerts"))["items"]
    assert alert["text"] == "Jam expected on eb4 in 10 min, 99% likely: 600 m, 1 min of delay."
    for speeds in ({"eb4": [100] * 15 + [55]}, {"eb3": [100, 10], "eb4": [100, 10]}, {"eb3": [100, 10]}):
        await roads.predict(speeds)
        assert await review() == []
    await roads.predict({"eb3": [100]})
    assert await review() == ["withdrawn"]
    assert roads.hub.world("default").events[-1].data["id"] == alert["id"]
    assert (await roads.call("GET", "/alerts"))["items"] == []


async def test_a_jam_that_comes_and_goes_is_raised_updated_and_after_a_lull_cleared():
    roads = await Roads.of()
    review, told = reviewer(roads.hub), []
    for minute in range(0, 20, 2):
        await roads.call("PUT", "/clock", now=60 * minute)
        await roads.predict({"eb4": [100] * 4 + [20] * 6 + [100]})
        told += [(minute, state) for state in await review()]
    assert told == [(0, "raised"), (4, "updated"), (16, "cleared")]


async def test_a_jam_that_each_rollback_brings_or_cancels_is_raised_again_only_once_it_stays():
    roads = await Roads.of()
    review, told = reviewer(roads.hub), []
    for minute, kmh in enumerate([20, 100] * 3 + [20] * 6):
        await roads.call("PUT", "/clock", now=60 * minute)
        await roads.predict({"eb4": [100] * 20 + [kmh]})
        told += [(minute, state) for state in await review()]
    assert told == [(0, "raised"), (1, "withdrawn"), (11, "raised")]


async def test_a_feed_that_stops_is_raised_once_and_cleared_when_it_is_back():
    roads = await Roads.of()
    review, told = reviewer(roads.hub), []
    for minute in (1, 2, 3, 30, 31, 32):
        await roads.call("PUT", "/clock", now=(now := 60 * minute))
        if minute not in (30, 31):
            await roads.call("POST", "/measurements", variable="flow:eb0", count=9, start=now - 60, end=now)
        told += [(minute, state) for state in await review()]
    assert told == [(30, "raised"), (32, "cleared")]


async def test_a_jam_whose_reading_is_taken_back_is_withdrawn_not_cleared():
    roads = await Roads.of()
    review = reviewer(roads.hub)
    [wrong] = (await roads.call("POST", "/measurements", variable="speed:eb4", value=5))["ids"]
    await roads.call("PUT", "/clock", now=600)
    assert await review() == ["raised"]
    await roads.call("DELETE", f"/measurements/{wrong}")
    assert await review() == ["withdrawn"]


async def test_a_webhook_is_retried_across_a_crash_in_order_and_signed(tmp_path, caplog):
    receiver, journal = Receiver(), Journal(tmp_path)
    async with receiver.listening() as url:
        roads, receiver.status = await Roads.of(hub=Hub(journal)), 503
        async with roads.http.app.router.lifespan_context(roads.http.app):
            await roads.call("POST", "/webhooks", url=url, secret=f"whsec_{base64.b64encode(KEY).decode()}")
            await roads.predict({"eb4": [20]})
            refused, again = [(await receiver.next(503))[0]["webhook-id"] for _ in range(2)]
            [hook] = (await roads.call("GET", "/webhooks"))["items"]
            assert (refused, hook["waiting"], hook["failure"]) == (again, 1, "it answered 503")
        journal._store.close()

        with Journal(tmp_path) as journal:
            roads, receiver.status = Roads(Hub(journal)), 200
            async with roads.http.app.router.lifespan_context(roads.http.app):
                headers, body = await receiver.next(200)
                await roads.predict({"eb4": [100]})
                raised, withdrawn = json.loads(body), json.loads((await receiver.next(200))[1])
    assert (headers["webhook-id"], raised["state"], withdrawn["state"]) == (refused, "raised", "withdrawn")
    assert raised["id"] == withdrawn["id"] and raised["jam"]["route"] == ["eb4"]
    signature = hmac.digest(KEY, f"{refused}.{headers['webhook-timestamp']}.".encode() + body, "sha256")
    assert headers["webhook-signature"] == f"v1,{base64.b64encode(signature).decode()}"
    failures = [vars(record) for record in caplog.records if record.message == "webhook failing"]
    assert len(failures) == 1 and "s3cret" not in str(failures)


async def test_a_new_webhook_hears_of_open_alerts_and_a_deleted_one_leaves_nothing_behind():
    receiver, roads = Receiver(), await Roads.of()
    await roads.predict({"eb4": [20]})
    await reviewer(roads.hub)()
    async with receiver.listening() as url:
        receiver.status = 302
        first, second = [await roads.call("POST", "/webhooks", url=url) for _ in range(2)]
        assert (first["id"], first["waiting"]) == (second["id"], second["waiting"]) == (first["id"], 1)
        assert json.loads((await receiver.next(302))[1])["state"] == "raised"
        await roads.call("DELETE", f"/webhooks/{first['id']}")
    assert [name.partition(":")[0] for name in roads.hub.notes("default")] == ["alert"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"url": "mailto:desk"}, "url"),
        ({"url": "http:///alerts"}, "url: it is not an address"),
        ({"url": "http://127.0.0.1:99999/"}, "url: it is not an address"),
        ({"url": "http://127.0.0.1/a\r\nb"}, "url"),
        ({"url": "http://127.0.0.1/", "secret": "whsec_not*base64*at*all"}, "secret: what follows"),
    ],
)
async def test_a_bad_webhook_is_refused_with_its_cause(body, cause):
    roads = await Roads.of()
    reply = await roads.http.post(f"{WORLD}/webhooks", json=body)
    assert reply.status_code == 422 and cause in reply.json()["detail"] and not roads.hub.notes("default")
