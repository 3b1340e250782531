import asyncio
import math
import os
import random
import shutil
import sys
import time

import numpy as np
import pandas as pd
import pytest

import adhocsim
from clients.process import LogicalProcess
from clients.transport import MemoryTransport
from sim_core.engines.queue import QueueEngine
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.errors import UnavailableError
from tests.adhocsim import commands
from tests.adhocsim.commands import ROOT, eventually, running, server


class Tank(adhocsim.Model):
    def __init__(self):
        self.inputs = {"inflow": 1.0}
        self.level = np.zeros(1)

    def advance(self, start, end, inputs):
        self.level += inputs["inflow"]

    def observe(self):
        return {"level": float(self.level[0])}

    def snapshot(self):
        return self.level.copy()

    def restore(self, snapshot):
        self.level = snapshot.copy()


class OwnDice(Tank):
    def __init__(self):
        super().__init__()
        self.dice, self.last = np.random.default_rng(0), 0.0

    def advance(self, start, end, inputs):
        self.last = inputs["inflow"]
        self.level += self.dice.random()


class GlobalDice(Tank):
    def advance(self, start, end, inputs):
        self.level += random.random()


class SharesItsSnapshot(Tank):
    def snapshot(self):
        return self.level


class AdoptsItsSnapshot(Tank):
    def restore(self, snapshot):
        self.level = snapshot


class Bursts(Tank):
    """Only an inflow that `breaks` it sets the flag."""

    burst = False

    def breaks(self, inflow):
        return inflow > 500

    def advance(self, start, end, inputs):
        self.burst |= self.breaks(inputs["inflow"])
        self.level += 0 if self.burst else inputs["inflow"]


class Resonates(Bursts):
    def breaks(self, inflow):
        return 41.5 < inflow < 42.5


class RunsDry(Bursts):
    def breaks(self, inflow):
        return inflow == 0


class WarnsOnce(Bursts):
    """The flag shows only under the input that sets it."""

    def advance(self, start, end, inputs):
        self.level += inputs["inflow"] > 500 and not self.burst
        self.burst |= inputs["inflow"] > 500


class RefusesTheAbsurd(Tank):
    def advance(self, start, end, inputs):
        self.level += math.sqrt(inputs["inflow"])


class PublishesNan(Tank):
    def observe(self):
        return {"level": math.nan}


class PublishesNanWhenDry(Tank):
    def advance(self, start, end, inputs):
        self.level += np.float64(inputs["inflow"]) / inputs["inflow"]


class DividesByItsInput(Tank):
    def advance(self, start, end, inputs):
        self.level += 1 / inputs["inflow"]


class PublishesANegativeSpread(Tank):
    def observe(self):
        return {"level": (1.0, -1.0)}


class PublishesNothing(Tank):
    def observe(self):
        return {"level": None}


@pytest.mark.parametrize(
    ("model", "blame"),
    [
        (Tank, []),
        (RefusesTheAbsurd, []),
        *((model, ["the snapshot misses self.burst"]) for model in (Bursts, Resonates, RunsDry, WarnsOnce)),
        (PublishesNan, ["observe()['level'] is nan, and must be a finite number"]),
        (PublishesNothing, ["observe()['level'] is None, and must be a finite number"]),
        (PublishesNanWhenDry, ["with inflow = 0, observe()['level'] is nan, and must be a finite number"]),
        (DividesByItsInput, ["with inflow = 0, the model raises ZeroDivisionError('float division by zero')"]),
        (
            PublishesANegativeSpread,
            ["observe()['level'] is (1.0, -1.0), and must be a value with a standard deviation of 0 or more"],
        ),
        (OwnDice, ["the snapshot misses self.dice"]),
        (GlobalDice, ["the snapshot misses Python's global random state"]),
        (SharesItsSnapshot, ["advance changed snapshot: a snapshot must be a copy, not the state itself"]),
        (AdoptsItsSnapshot, ["advance changed snapshot after restore: restore must copy from the snapshot"]),
    ],
)
def test_check_engine_names_what_the_snapshot_missed(model, blame):
    assert [problem for problem in adhocsim.check_engine(model()) if "of a replay" not in problem] == blame


def test_check_engine_tries_an_engine_with_a_closure():
    class Remembers(QueueEngine):
        closed = False

        def advance(self, until_s, inputs):
            self.closed |= not inputs.limit_vph.all()
            super().advance(until_s, inputs._replace(inflow_vph=inputs.inflow_vph * (not self.closed)))

    symptom, *culprits = adhocsim.check_engine(Remembers)
    assert symptom.endswith("after a run with eb1 closed was undone")
    assert "the snapshot misses self.closed" in culprits


def test_check_engine_exits_with_1_and_says_why():
    done = commands.adhocsim("check-engine", "tests.adhocsim.test_own_model:OwnDice", cwd=ROOT)
    assert (done.returncode, "self.dice" in done.stdout) == (1, True)


def test_a_sandbox_rolls_a_model_back_and_its_results_load_into_pandas():
    with adhocsim.Sandbox({"tank": Tank()}, threshold=0.5, horizon=300) as world:
        world.measure("inflow", np.int64(3), start=120)
        assert pd.DataFrame(world.forecast("level"))["value"].tolist() == [1, 2, 5, 8, 11]
        with pytest.raises(adhocsim.InputError, match="must be after start"):
            world.measure("inflow", 1, start=60, end=0)


@pytest.mark.parametrize(("observed", "words"), [({"inflow": 1}, "confirm itself"), ({"x": float("nan")}, "finite")])
def test_a_model_that_echoes_or_observes_nonsense_is_told_so(observed, words):
    model = Tank()
    model.observe = lambda: observed
    with pytest.raises(adhocsim.InputError, match=words):
        adhocsim.Sandbox({"tank": model})


async def test_a_sandbox_works_inside_a_running_event_loop():
    with adhocsim.Sandbox({"tank": Tank()}) as world:
        assert world.value("level", 90) == 2


async def test_the_lease_survives_a_long_computation():
    class Slow(Tank):
        def begin(self, *_):
            time.sleep(3)

    hub = Hub()
    await hub.call("default", calls.Configure(lease=1, horizon=60))
    process = LogicalProcess("slow", Slow(), MemoryTransport(hub.call))
    await process.join()
    tasks = [asyncio.create_task(work) for work in (hub.keep_time(), process.run())]
    assert (await hub.call("default", calls.GetWorld(settle=30))).settled
    assert [event.data["state"] for event in hub.world("default").events if event.kind == "process"] == [
        "joined",
        "published",
    ]
    for task in tasks:
        task.cancel()


async def test_a_client_adds_a_stride_at_a_time_and_never_falls_short_of_the_horizon():
    hub = Hub()
    await hub.call("default", calls.Configure(horizon=1800))
    process = LogicalProcess("tank", Tank(), MemoryTransport(hub.call), threaded=False)
    await process.join()
    task = asyncio.create_task(process.run())
    for now in range(0, 420, 60):
        await hub.call("default", calls.SetClock(now=now))
        assert (await hub.call("default", calls.GetWorld(settle=30))).settled
    task.cancel()
    events = hub.world("default").events
    assert [event.data["ahead_to"] for event in events if "ahead_to" in event.data] == [1800, 1980, 2160]


async def test_a_client_that_is_cut_off_simulates_on_and_reconciles_afterwards():
    hub, cut_off = Hub(), False

    async def flaky(*arguments):
        reply = None if cut_off else await hub.call(*arguments)
        if cut_off:
            raise UnavailableError("in a tunnel")
        return reply

    async def until(ready):
        async with asyncio.timeout(30):
            while not ready():
                await asyncio.sleep(0.01)

    await hub.call("default", calls.Configure(horizon=300, threshold=0.5))
    process = LogicalProcess("van", Tank(), MemoryTransport(flaky), threaded=False)
    task = asyncio.create_task(process.run())
    world = hub.world("default")
    await until(lambda: world.processes and world.settled)
    await hub.call("default", calls.SetClock(now=60))
    await until(lambda: world.settled)
    cut_off = True
    await hub.call("default", calls.Measure(items=[calls.Report(variable="inflow", value=3, start=120)]))
    await until(lambda: 540 in process.predictions)
    assert process.predictions[540] == {"level": 10}
    cut_off = False
    await until(lambda: world.settled)
    assert (await hub.call("default", calls.GetValue(variable="level", time=300))).value == 2 + 3 * 4
    task.cancel()


def test_an_engine_of_another_package_is_found_by_its_entry_point(tmp_path):
    (tmp_path / "theirs.py").write_text("from sim_core.engines.queue import QueueEngine as Theirs")
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[adhocsim.engines]\ntheirs = theirs:Theirs\n")
    arguments = "simulate", "influx", "--engine", "theirs", "--duration", 60, "--out", tmp_path
    assert commands.adhocsim(*arguments).returncode == 1
    assert commands.adhocsim(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}).returncode == 0


def test_the_river_example_is_short_and_floods_through_a_server():
    river = ROOT / "examples/river.py"
    assert len(river.read_text().splitlines()) < 60
    with (
        server() as (url, world),
        running(sys.executable, river, url, "upper"),
        running(sys.executable, river, url, "lower"),
    ):
        world.post("/measurements", json={"variable": "flow:gauge", "value": 400, "start": 0})
        eventually(lambda: (world.get("/values?variable=flow:mouth&time=1700").json()["value"] or 0) > 350)


@pytest.mark.skipif(not shutil.which("curl"), reason="this needs curl")
def test_the_curl_example_predicts_and_rolls_back():
    with server() as (url, world), running("sh", ROOT / "examples/curl_client.sh", url) as client:
        assert client.stdout.readline() == "predicted to 600 in epoch 0\n"
        world.post("/measurements", json={"variable": "rain", "value": 200, "start": 300})
        assert [client.stdout.readline() for _ in "12"] == ["rolled back to 240\n", "predicted to 600 in epoch 1\n"]
        values = [world.get(f"/values?variable=runoff&time={time}").json()["value"] for time in (300, 360)]
        assert values == [0, 100]
