"""Servers in processes of their own."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import httpx
from prometheus_client.parser import text_string_to_metric_families

from adhocsim.running.connections import LISTENING

ADHOCSIM = (sys.executable, "-m", "adhocsim")
ECHO = (sys.executable, "-m", "benchmarks.serving.echo")


class Server:
    """`adhocsim serve` on a free port, which it keeps across restarts."""

    def __init__(self, *flags: str | Path, command: Sequence[str] = (*ADHOCSIM, "serve"), **popen: Any) -> None:
        self._command = [*command, "--log-level", "warning", *map(str, flags)]
        self._popen = popen
        self._port = "0"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        self.process = subprocess.Popen(
            [*self._command, "--port", self._port], stdout=subprocess.PIPE, text=True, **self._popen
        )
        assert self.process.stdout
        line = self.process.stdout.readline().strip()
        if not line.startswith(LISTENING):
            raise RuntimeError(f"the server did not start: {self.process.communicate()[1]}")
        self.url = line.removeprefix(LISTENING)
        self._port = self.url.rpartition(":")[2]

    def kill(self) -> None:
        """`kill -9`."""
        if self.process.poll() is None:
            self.process.kill()
            self.process.communicate()

    def metric(self, name: str) -> float:
        families = text_string_to_metric_families(httpx.get(f"{self.url}/metrics", timeout=60, trust_env=False).text)
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)
