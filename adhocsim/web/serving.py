"""Runs the server in this process."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import threading
import zlib
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import uvicorn

from adhocsim.web.app import create_app
from adhocsim.web.listening import url_of
from adhocsim.web.tokens import read_tokens
from adhocsim.web.traffic import ROLES
from sim_core.errors import InputError
from sim_core.formats.export import csv_chunks
from stm_server.hosting.garbage import collect_briefly
from stm_server.http.access import Access
from stm_server.http.logs import JsonFormatter
from stm_server.hub import Hub
from stm_server.journal import Journal, StoreError
from stm_server.mesh import LinkedHub
from stm_server.mesh.endpoints import Endpoints

_log = logging.getLogger(__name__)
_DAY_S = 86400
_GRACE_S = 2


class Links(NamedTuple):
    endpoints: Endpoints
    name: str | None
    centre: bool

    def hub(self, journal: Journal | None, data: Path | None, port: int) -> LinkedHub:
        """A memory with no name is given one that is likely to outlast a restart."""
        if self.endpoints.listen:
            place = self.endpoints.listen[0].rpartition(":")[2]
        else:
            place = f"{zlib.crc32(bytes(data.resolve())):08x}" if data else str(port)
        return LinkedHub(self.name or f"{socket.gethostname()}:{place}", journal, centre=self.centre)

    @asynccontextmanager
    async def kept(self, hub: LinkedHub) -> AsyncIterator[None]:
        from stm_server.mesh.borrowing import borrow_settings
        from stm_server.mesh.carrier import carried

        async with carried(hub, self.endpoints) as carrier:
            borrowing = asyncio.create_task(borrow_settings(hub, carrier, "default")) if self.centre else None
            try:
                yield
            finally:
                if borrowing:
                    borrowing.cancel()


class _Server(uvicorn.Server):
    def __init__(self, hub: Hub, access: Access, links: Links | None, announce: Callable[[], None]) -> None:
        app = create_app(hub, access=access, write_csv=csv_chunks)
        super().__init__(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                ws="none",
                timeout_graceful_shutdown=2 * _GRACE_S,
                timeout_keep_alive=75,
            )
        )
        self._hub, self._links, self._announce = hub, links, announce

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        hub = self._hub
        async with self._links.kept(hub) if self._links and isinstance(hub, LinkedHub) else nullcontext():
            self._announce()
            await super().serve(sockets)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._hub.close()
        asyncio.get_running_loop().call_later(_GRACE_S, self._hang_up)
        await super().shutdown(sockets)

    def _hang_up(self) -> None:
        """A client that has stalled in the middle of a request or a reply must not hold the server up."""
        for connection in list(self.server_state.connections):
            connection.transport.abort()

    def stop(self, *_: object) -> None:
        self.should_exit = True

    def stop_with_parent(self) -> None:
        # Not through sys.stdin, whose lock a daemon thread must not hold when Python exits.
        while os.read(sys.stdin.fileno(), 1024):
            pass
        self.stop()


def serve_until_stopped(
    listener: socket.socket,
    *,
    data: Path | None,
    retention_days: float,
    tokens: Path | None,
    hosts: Sequence[str],
    links: Links | None,
    log_level: str,
    as_child: bool,
) -> None:
    access = Access(read_tokens(tokens) if tokens else None, hosts, ROLES)
    _log_as_json("warning" if as_child else log_level)

    def announce() -> None:
        url = url_of(listener)
        print(f"Listening on {url}", flush=True)
        if not as_child:
            print(f"Dashboard: {url.replace('//0.0.0.0:', '//127.0.0.1:').replace('//[::]:', '//[::1]:')}/", flush=True)
        _log.info("started", extra={"url": url, "data": data, "tokens": access.needs_tokens})

    gc.disable()  # Loading a store makes no garbage, and takes twice as long with the collector looking for some.
    with _open(data, retention_days) as journal:
        hub = links.hub(journal, data, listener.getsockname()[1]) if links else Hub(journal)
        server = _Server(hub, access, links, announce)
        # Uvicorn raises the signal again once it has stopped, which must not keep the journal from closing.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.stop)
        if as_child:
            threading.Thread(target=server.stop_with_parent, daemon=True).start()
        collect_briefly()
        # While a thread parses a large body, a request waits this long after each of its dozen system calls.
        sys.setswitchinterval(0.0004)
        server.run([listener])
    _log.info("stopped")


def _open(data: Path | None, retention_days: float) -> AbstractContextManager[Journal | None]:
    try:
        return Journal(data, retention_days * _DAY_S) if data else nullcontext()
    except StoreError as error:
        raise InputError(str(error)) from None


def _log_as_json(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, getattr(logging, level.upper())), force=True)
    for package in ("adhocsim", "stm_server"):
        logging.getLogger(package).setLevel(level.upper())
