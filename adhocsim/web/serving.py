"""Runs the server in this process."""

import socket
import sys
import threading

import uvicorn

from adhocsim.web.app import create_app
from sim_core.errors import InputError
from stm_server.hub import Hub


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, hub: Hub) -> None:
        super().__init__(config)
        self._hub = hub

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._hub.close()
        await super().shutdown(sockets)


def serve_until_stopped(host: str, port: int, *, as_child: bool = False) -> None:
    hub = Hub()
    config = uvicorn.Config(
        create_app(hub), log_level="warning", access_log=False, timeout_graceful_shutdown=2, timeout_keep_alive=75
    )
    server = _Server(config, hub)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise InputError(f"cannot listen on {host} port {port}: {error.strerror}. Choose another with --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if as_child:
        threading.Thread(target=_stop_with_parent, args=(server,), daemon=True).start()
    address = f"[{host}]" if ":" in host else host
    print(f"Listening on http://{address}:{listener.getsockname()[1]}", flush=True)
    server.run([listener])


def _stop_with_parent(server: uvicorn.Server) -> None:
    sys.stdin.read()
    server.should_exit = True
