"""Places for a world to live: in this process, in a server started for the purpose, at a given URL, or on a mesh."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from clients.transport import HttpTransport, MemoryTransport, Transport
from sim_core.errors import InputError, missing_extra
from stm_server.hub import Hub

if TYPE_CHECKING:
    from adhocsim.scenario.plan import Plan

Connect = Callable[[str], Transport]
"""Makes a transport for the named client."""

LISTENING = "Listening on "


@asynccontextmanager
async def in_memory() -> AsyncIterator[Connect]:
    hub = Hub()
    yield lambda _: MemoryTransport(hub.call)


@asynccontextmanager
async def over_http(url: str, world: str = "default", token: str | None = None) -> AsyncIterator[Connect]:
    async with AsyncExitStack() as stack:

        def connect(_: str) -> Transport:
            transport = HttpTransport(url, world, token)
            stack.push_async_callback(transport.close)
            return transport

        yield connect


@asynccontextmanager
async def own_server(port: int = 0, *options: str) -> AsyncIterator[str]:
    """Start `adhocsim serve` on loopback, and yield its URL. It ends with this process, however that ends.

    If it ends first, the body is cancelled and `InputError` raised, since its clients would wait for it forever.
    """
    server = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "adhocsim", "serve", "--port", str(port), "--as-child", *options),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,  # Ctrl-C must reach the clients first, so that they can leave.
        env={name: value for name, value in os.environ.items() if not name.startswith("ADHOCSIM_")},
    )
    assert server.stdin and server.stdout
    try:
        line = (await server.stdout.readline()).decode().strip()
        if not line.startswith(LISTENING):
            raise InputError("the server did not start")
        async with _while_running(server):
            yield line.removeprefix(LISTENING)
    finally:
        server.stdin.close()
        await server.wait()


def linked(plan: "Plan") -> AbstractAsyncContextManager[Connect]:
    """No server: the clients, or the scenario's regions, each have a memory of their own."""
    if not find_spec("zenoh"):
        raise missing_extra("mesh", "The transport 'mesh'")
    from adhocsim.running.mesh import on_mesh

    return on_mesh(plan)


@asynccontextmanager
async def _while_running(server: asyncio.subprocess.Process) -> AsyncIterator[None]:
    async def watch() -> None:
        await server.wait()
        deadline.reschedule(0)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(watch())
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if deadline.expired():
            raise InputError(f"the server has stopped, with the status {server.returncode}") from None
        raise


@asynccontextmanager
async def on_own_server() -> AsyncIterator[Connect]:
    async with own_server() as url, over_http(url) as connect:
        yield connect
