"""Runs a generator in a forked process, which sees all memory as it was at the fork, however this one goes on."""

import asyncio
import gc
import os
import signal
import socket
import warnings
from collections.abc import AsyncGenerator, Iterator
from contextlib import ExitStack
from typing import NoReturn

_LENGTH_BYTES = 8
_PATIENCE_S = 600
"""For one part. A child that needs a lock which another thread held at the fork would wait for ever."""


async def forked(parts: Iterator[bytes]) -> AsyncGenerator[bytes, None]:
    """The parts, of which none may be empty. Raises `OSError` unless all arrive.

    It forks before it awaits anything, so the parts are of the moment when the first is asked for.
    """
    if not hasattr(os, "fork"):
        raise OSError("this system cannot fork")
    # Not a pipe: uvloop closes a pipe's descriptor twice, and by then its number may be another's.
    source, sink = socket.socketpair()
    with ExitStack() as stack:
        stack.enter_context(source)
        # The warning is of other threads' locks, none of which the child takes.
        with sink, warnings.catch_warnings(action="ignore"):
            if not (child := os.fork()):
                _send(parts, sink.fileno())
        stack.callback(asyncio.get_running_loop().run_in_executor, None, os.waitpid, child, 0)
        stack.callback(os.kill, child, signal.SIGKILL)
        reader, writer = await asyncio.open_connection(sock=source.dup())
        stack.callback(writer.close)
        try:
            while length := int.from_bytes(await asyncio.wait_for(reader.readexactly(_LENGTH_BYTES), _PATIENCE_S)):
                yield await reader.readexactly(length)
        except asyncio.IncompleteReadError:
            raise OSError("the forked process ended early") from None


def _send(parts: Iterator[bytes], sink: int) -> NoReturn:
    try:
        gc.disable()
        signal.set_wakeup_fd(-1)
        # Otherwise it would keep the server's port and connections open after the server has died.
        os.closerange(0, sink)
        os.closerange(sink + 1, os.sysconf("SC_OPEN_MAX"))
        with os.fdopen(sink, "wb") as pipe:
            for part in parts:
                pipe.write(len(part).to_bytes(_LENGTH_BYTES) + part)
            pipe.write(bytes(_LENGTH_BYTES))
    finally:
        os._exit(0)
