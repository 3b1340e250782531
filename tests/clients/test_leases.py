"""A model that hangs, and two processes with one name."""

import asyncio
import signal
import subprocess
import sys
import threading

import pytest

from clients.process import LogicalProcess
from clients.transport import MemoryTransport
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.errors import DuplicateError
from tests.adhocsim.commands import ROOT
from tests.adhocsim.test_own_model import Tank


class Hangs(Tank):
    def __init__(self):
        super().__init__()
        self.stuck, self.freed = threading.Event(), threading.Event()

    def advance(self, start, end, inputs):
        self.stuck.set()
        self.freed.wait()
        super().advance(start, end, inputs)


@pytest.fixture(autouse=True)
def _claim_once(monkeypatch):
    monkeypatch.setattr("clients.process._CLAIM_PAUSES_S", ())


async def until(ready):
    async with asyncio.timeout(60):
        while not ready():
            await asyncio.sleep(0.02)


async def test_a_model_that_hangs_leaves_loudly_and_joins_again_if_it_returns(caplog):
    hub, model = Hub(), Hangs()
    await hub.call("default", calls.Configure(lease=0.2, horizon=60))
    process, world = LogicalProcess("stuck", model, MemoryTransport(hub.call)), hub.world("default")
    await process.join()
    task = asyncio.create_task(process.run())
    await until(lambda: model.stuck.is_set() and not world.processes)
    assert "stuck hangs" in caplog.text
    assert "self.freed.wait()" in caplog.text
    model.freed.set()
    await until(lambda: world.processes and world.settled)
    task.cancel()


HANGING = """
from adhocsim.running.live import until_stopped
from clients.model import Model
from clients.process import LogicalProcess
from clients.transport import MemoryTransport
from stm_server.hub import Hub

class Spins(Model):
    snapshot = restore = observe = lambda *_: None

    def advance(self, *_):
        print("spinning", flush=True)
        self.close()

    def close(self):
        while True:
            pass

async def work():
    process = LogicalProcess("spins", Spins(), MemoryTransport(Hub().call))
    try:
        await process.run()
    finally:
        await process.leave()

until_stopped(work())
"""


def test_a_process_whose_model_hangs_obeys_sigterm():
    with subprocess.Popen([sys.executable, "-c", HANGING], stdout=subprocess.PIPE, text=True, cwd=ROOT) as program:
        try:
            assert program.stdout.readline() == "spinning\n"
            program.send_signal(signal.SIGTERM)
            assert program.wait(60) == 0
        finally:
            program.kill()


@pytest.mark.parametrize("busy", [False, True])
async def test_a_second_process_of_one_name_is_refused_and_leaves_the_first_alone(busy):
    hub, model = Hub(), Hangs()
    first, second = (LogicalProcess("twin", own, MemoryTransport(hub.call)) for own in (model, Tank()))
    if not busy:
        model.freed.set()
    task = asyncio.create_task(first.run())
    await until(model.stuck.is_set)
    with pytest.raises(DuplicateError, match="'twin' is already running"):
        await second.run()
    await second.leave()
    model.freed.set()
    await until(lambda: hub.world("default").settled)
    assert list(hub.world("default").processes) == ["twin"]
    assert not task.done()
    task.cancel()


async def test_a_restart_takes_the_name_over():
    hub = Hub()
    crashed, restarted = (LogicalProcess("twin", Tank(), MemoryTransport(hub.call)) for _ in range(2))
    await crashed.join()
    await restarted.join()
    task = asyncio.create_task(restarted.run())
    assert (await hub.call("default", calls.GetWorld(settle=30))).settled
    with pytest.raises(DuplicateError, match="'twin'"):
        await crashed.run()
    task.cancel()
