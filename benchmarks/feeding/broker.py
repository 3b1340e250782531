"""A mosquitto of its own on a free loopback port, which keeps its sessions when it is killed."""

import asyncio
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import aiomqtt

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
_SETTINGS = """\
listener {port} 127.0.0.1
allow_anonymous true
user {user}
max_queued_messages 0
set_tcp_nodelay true
log_dest file {folder}/subscriptions.log
log_type subscribe
persistence true
persistence_location {folder}/
autosave_on_changes true
autosave_interval 1
"""


class Broker:
    async def __aenter__(self) -> Self:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        # It saves after every message, so where there is a disk in memory it gets that.
        self._folder = tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
        self._log = Path(self._folder.name, "subscriptions.log")
        self._settings = Path(self._folder.name, "mosquitto.conf")
        self._settings.write_text(_SETTINGS.format(port=self.port, user=getpass.getuser(), folder=self._folder.name))
        await self._start()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._kill()
        self._folder.cleanup()

    async def kill_and_restart(self) -> None:
        self._kill()
        await self._start()

    async def publish(self, messages: Iterable[tuple[str, str]]) -> None:
        """Topics and payloads, each acknowledged before the next."""
        async with aiomqtt.Client("127.0.0.1", self.port, timeout=60) as client:
            for topic, payload in messages:
                await client.publish(topic, payload, qos=1)

    async def await_subscription(self) -> None:
        """What is published before the first is lost."""
        async with asyncio.timeout(60):
            while not (self._log.exists() and self._log.stat().st_size):
                await asyncio.sleep(0.02)

    async def _start(self) -> None:
        self._process = subprocess.Popen([str(MOSQUITTO), "-c", self._settings], stderr=subprocess.DEVNULL)
        for _ in range(3000):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            await asyncio.sleep(0.02)
        self._kill()
        raise TimeoutError("mosquitto did not start")

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()
