import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.adhocsim.commands import ADHOCSIM, ROOT, adhocsim, eventually, rows, running, server

SMALL = ["--set", "duration=240", "--set", "horizon=300", "--set", "fleet.0.clients=1", "--set", "fleet.1.clients=1"]


def test_run_writes_the_promised_files_and_repeats_exactly(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert adhocsim("run", "influx", "--out", tmp_path / name, "--seed", seed, *SMALL).returncode == 0
    headers = {path.name: path.read_text().partition("\n")[0] for path in (tmp_path / "a").glob("*.csv")}
    assert headers == {
        "forecasts.csv": "issued_at,variable,start,end,value,low,high",
        "rollbacks.csv": "id,at,process,time,cause,variable,parent",
        "links.csv": "link,start,end,flow,speed,density,queue",
    }
    a, b, c = (rows(tmp_path / name / "forecasts.csv") for name in "abc")
    assert a == b != c
    flows = [row for row in a if row["variable"].startswith("flow:")]
    assert len(flows) == 5 * 5 * 5  # Issues, intervals, and links measured or watched.
    assert all(float(row["low"]) <= float(row["value"]) <= float(row["high"]) for row in flows)
    assert json.loads((tmp_path / "a/summary.json").read_text())["clients"] == 2
    assert (tmp_path / "a/report.html").stat().st_size


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "inflx"], "did you mean 'influx'"),
        (["run", "influx", "--set", "engine=warp"], "unknown engine 'warp'"),
        (["run", "influx", "--set", "coupled"], "write KEY=VALUE"),
        (["simulate", "nowhere.sumocfg"], "nowhere.sumocfg: there is no such file"),
        (["simulate", "influx", "--duration", "-5"], "duration: Input should be greater than 0"),
        (["simulate", ROOT / "examples/bypass/network"], "has no demand"),
        (["backtest", "nowhere"], "nowhere: there is no such folder"),
    ],
)
def test_bad_input_is_one_clear_line_and_no_files(arguments, words, tmp_path):
    done = adhocsim(*arguments, "--out", tmp_path / "out")
    assert (done.returncode, words in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert list(tmp_path.glob("out/*")) == []


def test_an_unusable_output_folder_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot write results there" in adhocsim("run", "influx", "--out", tmp_path / "file/out").stderr


def test_parquet_holds_the_rows_of_the_csv(tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow", reason="this needs the extra parquet")
    assert adhocsim("simulate", "steady", "--duration", 120, "--out", tmp_path, "--parquet").returncode == 0
    pandas.testing.assert_frame_equal(
        pandas.read_parquet(tmp_path / "links.parquet"), pandas.read_csv(tmp_path / "links.csv"), check_dtype=False
    )


def test_toll_writes_its_queue(tmp_path):
    adhocsim("run", "toll", "--out", tmp_path, "--set", "toll.payment=2")
    # The queue grows by 0.5 a unit of time once cars arrive, after about 50, with a variance of 1.5 a unit.
    assert int(rows(tmp_path / "queue.csv")[-1]["vehicles"]) == pytest.approx(0.5 * 950, abs=4 * 1500**0.5)


@pytest.mark.parametrize("network", ["bologna-acosta/run.sumocfg", "gmns-interchange", "arizona_highways.osm"])
def test_init_writes_a_scenario_that_runs_and_overwrites_nothing(network, shared_data, tmp_path):
    if network.endswith(".osm"):
        pytest.importorskip("libsumo", reason="OpenStreetMap needs the extra sumo")
    init = ["init", shared_data / "networks" / network, "--out", tmp_path / "city.toml"]
    if network.startswith("gmns"):
        init += ["--length-unit", "ft"]
    else:
        assert "always in metres" in adhocsim(*init, "--length-unit", "ft").stderr
    assert adhocsim(*init).returncode == 0
    assert "exists already" in adhocsim(*init).stderr
    short = ["--set", "duration=60", "--set", "horizon=120", "--set", "replications=1", "--set", "engine=queue"]
    done = adhocsim("run", tmp_path / "city.toml", "--out", tmp_path, *short)
    assert done.returncode == 0, done.stderr
    assert any(float(row["value"] or 0) > 0 for row in rows(tmp_path / "forecasts.csv"))


def test_the_demo_tells_the_cascade_and_stops_cleanly_on_ctrl_c():
    command = [*ADHOCSIM, "demo", "--port", 0, "--speed", 1, *SMALL]
    with running(*command, stderr=subprocess.PIPE) as demo:
        url = next(found[0] for line in demo.stdout if (found := re.search(r"http://[\d.:]+", line)))
        assert "forecast for the next" in demo.stdout.readline()
        reading = {"variable": "flow:eb0", "value": 900, "start": 0}
        httpx.post(f"{url}/v1/worlds/default/measurements", json=reading, trust_env=False).raise_for_status()
        assert "sensor: flow:eb0 100 -> 900; client-01" in demo.stdout.readline()
        assert any("peer: flow:eb5" in line for line in demo.stdout)
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
        assert [line for line in demo.stderr if "ompil" not in line] == []
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"{url}/healthz", trust_env=False)


def names(world):
    return [process["name"] for process in world.get("/processes").json()["items"]]


def test_autonomous_parts_find_each_other_in_any_order_and_leave_on_sigterm():
    with server() as (url, world):
        with (
            running(*ADHOCSIM, "client", url, "--name", "client-01") as west,
            running(*ADHOCSIM, "client", url, "--name", "client-02"),
            running(*ADHOCSIM, "client", url, "--name", "mine", "--area", "x5,x6", "--engine", "queue"),
        ):
            assert adhocsim("real-world", url, "influx", "--speed", 500, "--wait", *SMALL).returncode == 0
            eventually(lambda: names(world) == ["client-01", "client-02", "mine"])
            eventually(lambda: world.get("/values?variable=flow:eb10&time=500").json()["source"] == "composite")
            assert "did you mean 'client-02'" in adhocsim("client", url, "--name", "clint-02").stderr
        assert (west.returncode, names(world)) == (0, [])


def test_mpiexec_spreads_a_fleet_over_its_ranks():
    if not (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent)):
        pytest.skip("this needs the extra mpi")
    with server() as (url, world), running(mpiexec, "-n", 2, *ADHOCSIM, "fleet", url):
        four = [*SMALL, "--set", "fleet.0.clients=2", "--set", "fleet.1.clients=2"]
        assert adhocsim("real-world", url, "influx", "--speed", 500, "--wait", *four).returncode == 0
        eventually(lambda: all(p["ahead_to"] == 540 for p in world.get("/processes").json()["items"]))
        assert len(names(world)) == 4


def test_a_live_world_follows_the_wall_clock_and_keeps_its_origin_when_set_up_again():
    with server() as (url, world):
        world.put(url + "/v1/worlds/default", json={"clock": "wall", "origin": "2020-01-06T00:00:00Z"})
        assert adhocsim("real-world", url, "steady", "--set", "real_world.source=live").returncode == 0
        state = world.get(url + "/v1/worlds/default").json()
        assert (state["origin"], "flow:eb10" in state["watch"]) == ("2020-01-06T00:00:00Z", True)
        eventually(lambda: world.get(url + "/v1/worlds/default").json()["now"] > state["now"])
