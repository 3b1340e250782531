"""Files, HTTP and MQTT deliver what is new, once."""

import asyncio
import gzip
import json
import os
import sys
from contextlib import asynccontextmanager

import httpx
import pytest

from clients.feeds.feed import Feed
from clients.feeds.sources import open_source
from clients.feeds.sources.polling import Address
from clients.feeds.sources.site_tables import SiteTables
from clients.feeds.spool import Spool
from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions
from stm_server.protocol.errors import UnavailableError
from tests.feeds.test_feed import flows
from tests.sim_core.formats import test_datex as datex

HEADER = "time,detector,count\n"


@asynccontextmanager
async def following(town, source, state=None, **options):
    with Spool(state) as spool:
        reading = ReadOptions(**options)
        task = asyncio.create_task(
            Feed(open_source(str(source), reading, every_s=0.02), spool, town.transport(), reading).run()
        )

        async def until(probe):
            async with asyncio.timeout(120):
                while not (await found if asyncio.iscoroutine(found := probe()) else found):
                    assert not task.done(), task.result()
                    await asyncio.sleep(0.02)

        try:
            yield until
        finally:
            task.cancel()
            await asyncio.wait([task])


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def lines(town, *rows):
    return "".join(town.row(at, "A", count) + "\n" for at, count in rows)


async def test_a_file_is_followed_through_half_rows_restarts_rotation_and_rewriting(town, tmp_path):
    path, state = tmp_path / "counts.csv", tmp_path / "state"
    async with following(town, path, state) as until:
        path.write_text("Counts of the town\n" + HEADER + lines(town, (-2100, 1), (-1800, 2)))
        await until(lambda: town.measured() == flows(1, 2, last=-1500))
        append(path, lines(town, (-1500, 3), (-1200, 456))[:-2])
        await until(lambda: len(town.measured()) > 2)
        assert town.measured() == flows(1, 2, 3, last=-1200)
    append(path, "6\n" + lines(town, (-900, "many"), (-900, 5)))
    path.rename(tmp_path / "counts.csv.1")
    path.write_text(HEADER + lines(town, (-600, 6)))
    async with following(town, path, state) as until:
        await until(lambda: town.measured() == flows(1, 2, 3, 456, 5, 6, None))
        path.write_text(HEADER + lines(town, (-600, 8), (-300, 7)))
        await until(lambda: town.measured() == flows(1, 2, 3, 456, 5, 8, 7))
    assert "line 7" in (await town.faults())["unreadable"]["detail"]


async def test_a_neighbour_that_inherits_a_replaced_file_s_inode_is_not_read(town, tmp_path):
    path, state = tmp_path / "counts.csv", tmp_path / "state"
    path.write_text(HEADER + lines(town, (-900, 1)))
    async with following(town, path, state, interval_s=300) as until:
        await until(town.measured)
    path.rename(tmp_path / "other.csv").write_text(HEADER + lines(town, (-600, 99)))
    path.write_text(HEADER + lines(town, (-300, 3)))
    async with following(town, path, state, interval_s=300) as until:
        await until(lambda: town.measured() == flows(1, None, 3))


async def test_a_site_table_is_waited_for_and_the_last_one_outlasts_an_outage(monkeypatch):
    replies, complaints = [httpx.Response(503), httpx.Response(200, content=datex.table(2)), httpx.Response(503)], []
    answering = httpx.MockTransport(lambda _: replies.pop(0))
    monkeypatch.setattr(Address, "client", lambda _: httpx.AsyncClient(transport=answering))
    for name in ("_RETRY_S", "_FETCHED_EVERY_S"):
        monkeypatch.setattr(f"clients.feeds.sources.site_tables.{name}", 0)
    tables = SiteTables("http://127.0.0.1:1/sites.xml", {})
    with pytest.raises(UnavailableError):
        await tables.latest(complaints.append)
    assert [list(await tables.latest(complaints.append)) for _ in range(2)] == [["A"], ["A"]] and len(complaints) == 2


async def test_a_folder_s_files_are_read_whatever_their_kind_and_again_for_a_new_world(town, tmp_path):
    (tmp_path / "day").mkdir()
    report = {"variable": "flow:eb0", "count": 3, "start": town.iso(-600), "end": town.iso(-300)}
    files = {
        "a.csv.gz": gzip.compress((HEADER + lines(town, (-1200, 1), (-900, 2))).encode()),
        "day/b.json": json.dumps([report], indent=1).encode(),
        "A.csv": f"time,count\n{town.iso(-300)},4".encode(),
        "c.csv.part": (HEADER + lines(town, (-1500, 9))).encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (town.origin_s, town.origin_s))
    async with following(town, tmp_path) as until:
        await until(lambda: town.measured() == flows(1, 2, 3, 4))
        town.hub.remove("default")
        await town.set_up(threshold=51)
        (tmp_path / "empty.csv").write_text(HEADER)  # Spares the test the wait for the feed's next glance.
        await until(lambda: town.measured() == flows(1, 2, 3, 4))


async def test_an_address_is_asked_conditionally_and_its_errors_are_survived(town, monkeypatch):
    first, second = (HEADER + lines(town, (-900, 1), (-600, 2), *more) for more in ([], [(-300, 3)]))
    stamps = {"etag": '"one"', "last-modified": "Mon, 04 Jan 2027 07:00:00 GMT"}
    replies = [
        httpx.Response(200, text=first, headers=stamps),
        httpx.Response(304),
        httpx.Response(429, headers={"retry-after": "77"}),
        httpx.Response(408),
        httpx.Response(200, html="<!DOCTYPE html><p>Back soon", headers={"etag": '"page"'}),
        httpx.Response(200, html=second),
    ]
    asked, pauses, sleep = [], [], asyncio.sleep

    def answer(request):
        asked.append((request.headers.get("if-none-match"), request.headers.get("if-modified-since")))
        return replies.pop(0) if replies else httpx.Response(304)

    async def hurried(seconds):
        pauses.append(seconds)
        await sleep(min(seconds, 0.02))

    monkeypatch.setattr(Address, "client", lambda _: httpx.AsyncClient(transport=httpx.MockTransport(answer)))
    monkeypatch.setattr(asyncio, "sleep", hurried)
    async with following(town, "http://user:secret@127.0.0.1:1/counts?key=secret") as until:
        await until(lambda: town.measured() == flows(1, 2, 3))
        await until(lambda: counted(town, "source", 3))
    assert asked[:6] == [(None, None), *[tuple(stamps.values())] * 5] and 77 in pauses
    assert "secret" not in (await town.faults())["source"]["detail"]


async def counted(town, kind, count):
    return (await town.faults()).get(kind, {}).get("count") == count


async def test_a_subscription_outlasts_its_own_restart_and_the_broker_s(town, tmp_path):
    pytest.importorskip("aiomqtt", reason="needs the extra mqtt")
    from benchmarks.feeding.broker import MOSQUITTO, Broker

    if not MOSQUITTO:
        pytest.skip("needs mosquitto")

    def message(at, count):
        return "counts/A/5min", json.dumps({"time": town.iso(at), "count": count})

    async with Broker() as broker:
        source = f"mqtt://127.0.0.1:{broker.port}/counts/+/5min"
        async with following(town, source, tmp_path / "state") as until:
            await broker.await_subscription()
            await broker.publish([message(-1200, 1), message(-900, 2)])
            await until(lambda: town.measured() == flows(1, 2, None, None))
        await broker.publish([message(-600, 3)])
        async with following(town, source, tmp_path / "state") as until:
            await until(lambda: town.measured() == flows(1, 2, 3, None))
            await broker.kill_and_restart()
            await broker.publish([message(-300, 4)])
            await until(lambda: town.measured() == flows(1, 2, 3, 4))
            await until(lambda: town.faults())
    assert set(await town.faults()) == {"source"}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("ftp://127.0.0.1/counts", "is not known"),
        ("no/such/folder", "no such file"),
        ("http://", "needs a host"),
        ("mqtt://user:secret@127.0.0.1:port/a", "write a broker|extra 'mqtt'"),
        ("mqtt://127.0.0.1/a/#/b", "write a broker|extra 'mqtt'"),
    ],
)
def test_a_source_that_cannot_be_one_is_refused(source, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        open_source(source, ReadOptions())
    assert "secret" not in str(refusal.value)


def test_mqtt_without_its_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiomqtt", None)
    monkeypatch.delitem(sys.modules, "clients.feeds.sources.mqtt", raising=False)
    with pytest.raises(InputError, match=r"pip install '\.\[mqtt\]'"):
        open_source("mqtt://127.0.0.1:1", ReadOptions())
