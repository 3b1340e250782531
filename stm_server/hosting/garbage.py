"""Keeps Python's garbage collector from stalling a server. It takes a tenth of a second for each million objects."""

import gc
import threading
import time
from typing import Any

_SWEEP_EVERY_S = 3600


def collect_briefly() -> None:
    """What survives one collection is left out of the next. A world's state has no cycles, so it is freed all the same.

    The few requests that are under way at that moment may have some, so once an hour everything is looked at.
    """
    gc.freeze()
    gc.callbacks.append(_freeze)
    gc.enable()
    threading.Thread(target=_sweep, daemon=True).start()


def _freeze(phase: str, _: Any) -> None:
    if phase == "stop":
        gc.freeze()


def _sweep() -> None:
    while True:
        time.sleep(_SWEEP_EVERY_S)
        gc.unfreeze()
        gc.collect()
