"""Clients that speak the whole protocol but simulate nothing, so that the server is what gets measured."""

import asyncio
import random
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode, urlsplit
from uuid import uuid4

from pydantic_core import from_json, to_json

from stm_server.protocol.errors import RolledBackError, error_from
from stm_server.protocol.replies import frontier

INTERVAL_S, HORIZON_S = 60, 1800


class Line:
    """One kept-alive HTTP connection to the default world, at a tenth of httpx's cost."""

    @classmethod
    async def to(cls, url: str) -> "Line":
        address = urlsplit(url)
        return cls(*await asyncio.open_connection(address.hostname, address.port))

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def send(self, route: str, body: bytes = b"") -> Any:
        method, path = route.split(" ")
        head = f"{method} /v1/worlds/default{path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
        self._writer.write(f"{head}Idempotency-Key: {uuid4().hex}\r\n\r\n".encode() + body)
        reply = (await self._reader.readuntil(b"\r\n\r\n")).lower()
        status, length = int(reply.split()[1]), int(reply.partition(b"content-length:")[2].split()[0])
        content = from_json(await self._reader.readexactly(length))
        if status != 200:
            raise error_from(status, content)
        return content

    async def call(self, route: str, **fields: Any) -> Any:
        if route.startswith(("POST", "PUT")):
            return await self.send(route, to_json(fields))
        return await self.send(f"{route}?{urlencode(fields)}")

    async def settle(self) -> None:
        while not (await self.call("GET ", settle=30))["settled"]:
            pass

    def close(self) -> None:
        self._writer.close()


class LightClient:
    """Publishes noise around the mean of its inputs, keeps to the horizon, and rolls back when told."""

    def __init__(self, line: Line, name: str, reads: Sequence[str], writes: Sequence[str]) -> None:
        self.noticed_at = 0.0
        self.published = 0
        self._line, self._name, self._writes = line, name, writes
        self._inputs = {variable: {"variable": variable, "default": 300} for variable in reads}
        self._noise = random.Random(name)
        self._epoch = self._serial = 0

    async def join(self) -> None:
        await self._line.call("POST /processes", name=self._name)

    async def run(self) -> None:
        now = ahead_to = 0.0
        try:
            while True:
                try:
                    if ahead_to < (goal := frontier(now, INTERVAL_S, HORIZON_S)):
                        await self._publish(ahead_to, round((goal - ahead_to) / INTERVAL_S))
                        ahead_to = goal
                    until = goal - HORIZON_S + INTERVAL_S
                    now = (await self._call("GET /notices", until=until, timeout=20))["now"]
                except RolledBackError as notice:
                    self.noticed_at = time.perf_counter()
                    now, self._epoch = notice.now, notice.epoch
                    ahead_to = min(ahead_to, notice.time // INTERVAL_S * INTERVAL_S)
        finally:
            self._line.close()

    async def _publish(self, start: float, firm: int) -> None:
        span, steps = {"start": start, "step": INTERVAL_S, "steps": firm + 1, "drafts": 1}, firm + 1
        self._serial += 2
        read = (await self._call("POST /series/reads", serial=self._serial - 1, inputs=self._inputs, **span))["values"]
        # Half of a change passes on, so that a cascade fades as it does on roads.
        levels = [150 + sum(step) / len(step) / 2 for step in zip(*read.values(), strict=True)] or [300.0] * steps
        values = {name: [round(level + self._noise.uniform(-20, 20), 2) for level in levels] for name in self._writes}
        spreads = dict.fromkeys(values, [12.5] * steps)
        await self._call("POST /series/writes", serial=self._serial, values=values, spreads=spreads, **span)
        self.published += steps * len(values)

    async def _call(self, route: str, **fields: Any) -> Any:
        return await self._line.call(route, process=self._name, epoch=self._epoch, **fields)
