"""Over Zenoh, on loopback."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import httpx
import pytest

from benchmarks.faults.hosts import certify
from stm_server.mesh.endpoints import Endpoints
from stm_server.mesh.hub import until
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError
from tests.adhocsim.commands import ADHOCSIM, eventually, running
from tests.mesh.linked import Memory

pytest.importorskip("zenoh", reason="linking memories needs the extra 'mesh'")

from adhocsim.running.mesh import free_endpoint
from adhocsim.running.own_memory import client_memory
from stm_server.mesh.carrier import carried


async def soon(memory, ready):
    await until([memory], ready, 60)
    assert ready()


def test_two_servers_share_writes_and_measurements_by_plain_http():
    endpoint, serve = free_endpoint(), (*ADHOCSIM, "serve", "--port", 0, "--log-level", "error")
    with (
        running(*serve, "--listen", endpoint, "--name", "west") as first,
        running(*serve, "--peer", endpoint) as second,
    ):
        urls = (f"{server.stdout.readline().split()[-1]}/v1/worlds/default" for server in (first, second))
        west, east = (httpx.Client(base_url=url, trust_env=False, timeout=90) for url in urls)
        with west, east:
            reader, writer = ({"process": name, "epoch": 0} for name in ("reader", "writer"))
            east.post("/processes", json={"name": "reader"})
            east.post("/reads", json=reader | {"variable": "x", "time": 30})
            west.post("/processes", json={"name": "writer"})
            written = west.post("/writes", json=writer | {"variable": "x", "value": 400, "start": 0, "end": 60}).json()
            assert east.get("/notices", params=reader | {"timeout": 60}).status_code == 409
            [rollback] = east.get("/rollbacks").json()["items"]
            assert (rollback["cause"], rollback["became"], rollback["origin"]["memory"]) == ("peer", 400, "west")
            assert list(west.get("/detail", params={"variable": "x"}).json()["estimates"]) == ["writer"]

            def value():
                return east.get("/values", params={"variable": "x", "time": 30}).json()

            west.delete(f"/writes/{written['id']}")
            eventually(lambda: value()["value"] is None)
            west.post("/measurements", json={"variable": "x", "value": 70})
            eventually(lambda: value() == {"value": 70, "source": "measurement", "stale": False})
            assert len(west.get("/measurements").json()["items"]) == 1
            assert west.get("/peers").json()["items"][0]["variables_in"] == 0

            west.post("/writes", json=writer | {"variable": "x", "value": 400, "start": -60, "end": 0})
            eventually(lambda: east.get("/values", params={"variable": "x", "time": -30}).json()["value"])
            first.kill()
            eventually(lambda: east.get("/values", params={"variable": "x", "time": -30}).json()["stale"])
    assert second.returncode == 0


async def test_zenoh_routes_past_a_memory_that_wants_nothing_and_a_first_read_waits_for_its_state():
    west, middle, east = memories = [Memory(name) for name in ("west", "a/*$?#", "east")]
    meeting = (free_endpoint(),)
    async with carried(middle, Endpoints(meeting)), carried(west, Endpoints((), meeting)):
        await west.write("writer", "x", 400)
        east.patience_s = 60
        async with carried(east, Endpoints((), meeting)):
            for memory in memories:
                await soon(memory, lambda own=memory: list(own.states.values()) == ["linked"] * 2)
            assert (await east.read("reader", "x")).value == 400
    assert "x" not in middle.world("default").variables


async def test_a_malformed_letter_is_logged_and_changes_nothing(caplog):
    west, east, meeting = Memory("west"), Memory("east"), (free_endpoint(),)
    async with carried(west, Endpoints(meeting)) as carrier, carried(east, Endpoints((), meeting)):
        await soon(east, lambda: east.states == {"west": "linked"})
        carrier._session.put("adhocsim/v1/letters/east", b'{"world": "default"}')
        await east.read("reader", "x")
        await west.write("writer", "x", 400)
        await soon(east, lambda: east.world("default").peek("x").estimates.by_writer)
    assert "a letter is refused: sender: Field required" in caplog.text


async def test_a_client_borrows_the_settings_of_a_peer_that_knows_it():
    lender, meeting = Memory("lender"), (free_endpoint(),)
    await lender.send(calls.Configure(interval=300, watch=["x"], document={"clients": {"own": {}}}))
    await lender.send(calls.SetClock(now=900))
    async with (
        carried(lender, Endpoints(meeting)),
        client_memory(Endpoints((), meeting), "default", "own", listed=True) as connect,
    ):
        async with asyncio.timeout(60):
            while (world := await connect("own").send(calls.GetWorld())).now < 900:
                await asyncio.sleep(0.05)
    assert (world.interval, world.watch) == (300, [])


@pytest.mark.skipif(not shutil.which("openssl"), reason="making certificates needs openssl")
async def test_only_a_memory_with_a_certificate_of_the_same_authority_is_let_in(tmp_path):
    certify(tmp_path / "ours", dict.fromkeys(["west", "east"], "127.0.0.1"))
    certify(tmp_path / "theirs", {"stranger": "127.0.0.1"})
    shutil.copy(tmp_path / "ours/ca.pem", tmp_path / "theirs/stranger")  # It trusts the west, which must not trust it.
    west, meeting = Memory("west"), (free_endpoint().replace("tcp", "tls"),)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(carried(west, Endpoints(meeting, tls=tmp_path / "ours/west")))
        for folder in (tmp_path / "theirs/stranger", tmp_path / "ours/east"):
            await stack.enter_async_context(carried(Memory(folder.name), Endpoints((), meeting, tls=folder)))
        await soon(west, lambda: "east" in west.states)
        await asyncio.sleep(1)
        assert west.states == {"east": "linked"}
    (tmp_path / "ours/west/key.pem").write_text("no key")
    with pytest.raises(InvalidError, match="must be a certificate and its key"):
        Endpoints(meeting, tls=tmp_path / "ours/west")


async def test_a_port_that_is_taken_is_named():
    endpoints = Endpoints((free_endpoint(),))
    async with carried(Memory("west"), endpoints):
        with pytest.raises(InvalidError, match=f"cannot listen on {endpoints.listen[0]}"):
            async with carried(Memory("east"), endpoints):
                pass


@pytest.mark.parametrize(
    ("endpoint", "cause"),
    [
        ("tcp/0.0.0.0:7447", "needs mutual TLS"),
        ("tcp/[::]:7447", "needs mutual TLS"),
        ("tcp/west.example:7447", "needs mutual TLS"),
        ("tls/127.0.0.1:7447", "needs certificates"),
        ("tcp/127.0.0.1:7447#iface=lo", "not an endpoint"),
        ("udp/127.0.0.1:7447", "not an endpoint"),
        ("127.0.0.1:7447", "not an endpoint"),
        ("tcp/127.0.0.1:70000", "not an endpoint"),
    ],
)
def test_an_unsafe_or_malformed_endpoint_is_refused_before_anything_is_opened(endpoint, cause):
    for side in ("listen", "peers"):
        with pytest.raises(InvalidError, match=cause):
            Endpoints(**{side: (endpoint,)})


def test_zenoh_neither_scouts_nor_listens_unless_told_to():
    config = Endpoints(peers=("tcp/west.example:7447",), no_tls=True).zenoh_config()
    assert (config["scouting"]["multicast"], config["scouting"]["gossip"]) == ({"enabled": False},) * 2
    assert config["listen"] == {"endpoints": []}
