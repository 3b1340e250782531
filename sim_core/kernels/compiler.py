"""Compiles kernels, keeps them on disk for as long as their sources stand, and says so while the user waits."""

import logging
import sys
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted, register_jitable

_log = logging.getLogger(__name__)
_Function = TypeVar("_Function", bound=Callable[..., Any])

UNCOUNTED = {"_nrt": False}
"""The option for code that allocates nothing, and so need not count references. See Numba's `register_jitable`."""
_REPORT_EVERY_S = 3.0

_helpers: set[int] = set()


def compiled(function: _Function, **options: bool) -> _Function:
    """Numba's cache watches a kernel's own file only. So its name there gets a digest of all the others."""
    function.__qualname__ += f"_{_digest(function.__module__):08x}"
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))


def inlined(function: _Function, **options: bool) -> _Function:
    """It gets no wrapper for Python, which would take longer to compile than the function."""
    _helpers.add(id(function))
    return cast(_Function, register_jitable(error_model="numpy", forceinline=True, **options)(function))


def _digest(module: str) -> int:
    """Of the modules whose compiled code a module can reach, and of the constants that any of them imports."""
    reached, digest = [module], 0
    for name in reached:
        for key, value in vars(sys.modules[name]).items():
            if isinstance(value, int | float) and key.isupper():
                digest = zlib.crc32(repr(value).encode(), digest)
            elif (id(value) in _helpers or is_jitted(value)) and value.__module__ not in reached:
                reached.append(value.__module__)
    return zlib.crc32(repr([_source(name) for name in reached[1:]]).encode(), digest)


@cache
def _source(module: str) -> int:
    file = getattr(sys.modules[module], "__file__", None)
    return zlib.crc32(Path(file).read_bytes()) if file else 0


class _Progress(event.Listener):  # type: ignore[misc]
    """Hears of each function that is compiled, and of none that comes from the disk."""

    _done = 0
    _reported_s: float | None = None

    def on_start(self, _event: Any) -> None:
        if self._reported_s is None:
            _log.info("Compiling the simulation for this machine. Later runs start at once.")
            self._reported_s = time.monotonic()

    def on_end(self, _event: Any) -> None:
        self._done += 1
        if time.monotonic() - (self._reported_s or 0.0) >= _REPORT_EVERY_S:
            _log.info("  %d functions compiled", self._done)
            self._reported_s = time.monotonic()


event.register("numba:compile", _Progress())
