"""Callers that cost next to nothing, so that they do not blur what they measure."""

import asyncio
import time
from typing import Any
from urllib.parse import urlencode, urlsplit
from uuid import uuid4

from pydantic_core import from_json, to_json

from stm_server.protocol.errors import RolledBackError, error_from
from stm_server.protocol.replies import frontier

INTERVAL_S, HORIZON_S = 60, 1800


class Line:
    """One kept-alive HTTP connection to a world, at a tenth of httpx's cost."""

    @classmethod
    async def to(cls, url: str, world: str = "default") -> "Line":
        address = urlsplit(url)
        return cls(*await asyncio.open_connection(address.hostname, address.port), world)

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, world: str) -> None:
        self._reader, self._writer, self._world = reader, writer, world

    async def send(self, route: str, body: bytes = b"") -> Any:
        method, path = route.split(" ")
        head = f"{method} /v1/worlds/{self._world}{path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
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


class Probe:
    """A process that reads one variable and publishes nothing. It hears its notices as others do, and can say when."""

    def __init__(self, line: Line, name: str, variable: str) -> None:
        self.noticed_at = 0.0
        self._line, self._name = line, name
        self._inputs = {variable: {"variable": variable, "default": 300}}
        self._epoch = self._serial = 0

    async def join(self) -> None:
        await self._line.call("POST /processes", name=self._name)

    async def run(self) -> None:
        now = ahead_to = 0.0
        try:
            while True:
                try:
                    if ahead_to < (goal := frontier(now, INTERVAL_S, HORIZON_S)):
                        await self._run_ahead(ahead_to, round((goal - ahead_to) / INTERVAL_S))
                        ahead_to = goal
                    until = goal - HORIZON_S + INTERVAL_S
                    now = (await self._call("GET /notices", until=until, timeout=20))["now"]
                except RolledBackError as notice:
                    self.noticed_at = time.perf_counter()
                    now, self._epoch = notice.now, notice.epoch
                    ahead_to = min(ahead_to, notice.time // INTERVAL_S * INTERVAL_S)
        finally:
            self._line.close()

    async def _run_ahead(self, start: float, steps: int) -> None:
        span = {"start": start, "step": INTERVAL_S, "steps": steps}
        self._serial += 2
        await self._call("POST /series/reads", serial=self._serial - 1, inputs=self._inputs, **span)
        await self._call("POST /series/writes", serial=self._serial, **span)

    async def _call(self, route: str, **fields: Any) -> Any:
        return await self._line.call(route, process=self._name, epoch=self._epoch, **fields)
