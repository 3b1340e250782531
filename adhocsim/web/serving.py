"""Runs the server in this process."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import uvicorn

from adhocsim.web.app import create_app
from adhocsim.web.listening import url_of
from adhocsim.web.tokens import read_tokens
from adhocsim.web.traffic import ROLES
from sim_core.errors import InputError
from sim_core.formats.export import csv_chunks
from stm_server.http.access import Access
from stm_server.http.logs import JsonFormatter
from stm_server.hub import Hub
from stm_server.journal import Journal, StoreError

_log = logging.getLogger(__name__)
_DAY_S = 86400
_GRACE_S = 2


class _Server(uvicorn.Server):
    def __init__(self, hub: Hub, access: Access) -> None:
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
        self._hub = hub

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
    log_level: str,
    as_child: bool,
) -> None:
    access = Access(read_tokens(tokens) if tokens else None, hosts, ROLES)
    _log_as_json("warning" if as_child else log_level)
    gc.disable()  # Loading a store makes no garbage, and takes twice as long with the collector looking for some.
    with _open(data, retention_days) as journal:
        server = _Server(Hub(journal), access)
        # Uvicorn raises the signal again once it has stopped, which must not keep the journal from closing.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.stop)
        if as_child:
            threading.Thread(target=server.stop_with_parent, daemon=True).start()
        url = url_of(listener)
        print(f"Listening on {url}", flush=True)
        if not as_child:
            print(f"Dashboard: {url.replace('//0.0.0.0:', '//127.0.0.1:').replace('//[::]:', '//[::1]:')}/", flush=True)
        _log.info("started", extra={"url": url, "data": data, "tokens": access.needs_tokens})
        gc.freeze()  # What is loaded by now stays, so collections need not visit it.
        gc.enable()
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
