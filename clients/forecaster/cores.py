"""Keeps the numerical libraries to one core.

Their threads spin while they wait for each other, once for every tree. Beside busy simulators they seldom run at the
same moment, and a forecast then takes a hundred times as long.
"""

from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController


def on_one_core() -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _pools().limit(limits=1)
    return limit


@cache
def _pools() -> ThreadpoolController:
    import_module("sklearn.ensemble")  # The controller sees only what is loaded.
    return ThreadpoolController()
