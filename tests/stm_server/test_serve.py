"""`adhocsim serve` as a process."""

import json
import signal
import socket
import subprocess
import sys
import time

import httpx
import pytest

from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks.kills import TOLERANCE, final_vph, survive
from benchmarks.serving.servers import ADHOCSIM, Server

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def world_at(server, **options):
    return httpx.Client(base_url=f"{server.url}/v1/worlds/default", timeout=30, trust_env=False, **options)


def refusal(*flags):
    done = subprocess.run([*ADHOCSIM, "serve", "--port", "0", *flags], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and done.stderr.startswith("error: ") and done.stderr.count("\n") == 1, done.stderr
    return done.stderr


@posix_only
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_despite_a_listener_and_a_stalled_upload(tmp_path, stop):
    with (
        Server("--data", tmp_path, "--log-level", "debug", stderr=subprocess.PIPE) as server,
        world_at(server) as world,
    ):
        stalled = socket.create_connection((world.base_url.host, world.base_url.port))
        stalled.sendall(b"PUT /v1/worlds/default HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
        world.post("/measurements", json={"variable": "line\nbreak", "value": 1})
        with world.stream("GET", "/events?after=0") as events:
            lines = events.iter_lines()
            assert next(lines) == "id: 1"
            server.process.send_signal(stop)
            log = [json.loads(line) for line in server.process.communicate(timeout=30)[1].splitlines()]
        stalled.close()
    assert server.process.returncode == 0
    assert [line["message"] for line in log] == ["started", "measurement", *["request"] * 3, "stopped"]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["lock", "store.sqlite"]


def test_a_held_store_is_refused_and_a_killed_server_carries_on_where_it_was(tmp_path):
    with Server("--data", tmp_path) as server, world_at(server) as world:
        first = world.post("/measurements", json={"variable": "v", "value": 1}, headers={"Idempotency-Key": "k"})
        world.post("/processes", json={"name": "silent"})
        before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
        assert "another server holds" in refusal("--data", tmp_path)
        assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
        server.kill()
        server.start()
        again = world.post("/measurements", json={"variable": "v", "value": 1}, headers={"Idempotency-Key": "k"})
        assert again.json() == first.json()
        world.put(f"{server.url}/v1/worlds/default", json={"lease": 0.1})
        with world.stream("GET", "/events", headers={"Last-Event-ID": "1"}) as events:
            data = (json.loads(line[6:]) for line in events.iter_lines() if line.startswith("data: "))
            assert [next(data).get("state") for _ in range(3)] == ["joined", None, "left"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_with_no_room_it_answers_503_and_loses_nothing(tmp_path):
    import resource

    with Server("--data", tmp_path, stderr=subprocess.PIPE) as server, world_at(server) as world:
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
        batches = {f"v{n}": [{"variable": f"v{n}", "value": i, "start": i} for i in range(100)] for n in range(30)}
        status = {name: world.post("/measurements", json=batch).status_code for name, batch in batches.items()}
        assert set(status.values()) == {200, 503}
        acknowledged = [name for name in batches if status[name] == 200 for _ in range(100)]
        assert [item["variable"] for item in world.get("/measurements").json()["items"]] == acknowledged
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert world.post("/measurements", json={"variable": "later", "value": 1}).status_code == 200
        server.kill()
        server.start()
        exported = [line.split(",")[0] for line in world.get("/exports/measurements.csv").text.splitlines()[1:]]
        assert sorted(exported) == sorted([*acknowledged, "later"])


def test_beyond_loopback_it_needs_tokens_or_an_explicit_flag():
    assert "--tokens FILE, or --no-auth" in refusal("--host", "0.0.0.0")


def test_the_flags_reach_the_gate_and_numba_stays_out(tmp_path):
    (tmp_path / "tokens.toml").write_text('[root]\nrole = "admin"\ntoken = "root-0123456789abcdef"\n')
    flags = "--tokens", tmp_path / "tokens.toml", "--allow-host", "server", "--data", tmp_path
    command = sys.executable, "-X", "importtime", "-m", "adhocsim", "serve"
    headers = {"Authorization": "Bearer root-0123456789abcdef", "Host": "server:8000"}
    with (tmp_path / "imports").open("w") as imports, Server(*flags, command=command, stderr=imports) as server:
        world, configure = world_at(server, headers=headers), make_plan(load_scenario("influx", {})).configure
        assert httpx.get(f"{server.url}/v1/worlds", trust_env=False).status_code == 401
        for reply in (
            world.put(f"{server.url}/v1/worlds/default", content=configure.model_dump_json()),
            world.post("/measurements", content="time,detector,count\n0,eb0,3\n20,eb0,2\n"),
            world.post("/incidents", json={"link": "eb8", "lanes_closed": 1}),
            world.get("/travel-time?link=eb0"),
            world.get("/exports/measurements.csv"),
        ):
            assert reply.status_code == 200, reply.text
    imported = {line.rpartition("|")[2].strip() for line in (tmp_path / "imports").read_text().splitlines()}
    assert "fastapi" in imported and "numba" not in imported


def test_a_wall_clock_moves_by_itself(tmp_path):
    with Server("--data", tmp_path) as server, world_at(server) as world:
        world.put(f"{server.url}/v1/worlds/default", json={"clock": "wall", "origin": "2020-01-01T00:00:00Z"})
        with world.stream("GET", "/events?after=1") as events:
            now = next(json.loads(line[6:])["now"] for line in events.iter_lines() if line.startswith("data: "))
    assert now == pytest.approx(time.time() - 1_577_836_800, abs=60)


async def test_influx_survives_kills():
    """A smaller fleet and a shorter run than the benchmark's, so it is held to its own unbroken run, not to theory."""
    fleet = [{"clients": 1, "nodes": [f"x{i}" for i in half]} for half in (range(1, 6), range(6, 11))]
    # 256 replications of five minutes count about 8,000 vehicles, so two runs differ by 1.6% by chance.
    keys = {"seed": 1, "fleet": fleet, "duration": 1800, "horizon": 300, "replications": 256, "engine": "queue"}
    plan = make_plan(load_scenario("influx", keys))
    result = await survive(plan, kills=3)
    assert (result.lost, len(result.back_s)) == ([], 3) and result.acknowledged > 200
    assert result.forecast_vph == pytest.approx(final_vph(await run_plan(plan)), rel=TOLERANCE)
