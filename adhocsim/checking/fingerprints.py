"""Digests of an object's state, piece by piece, so that a difference can be named."""

import random
import types
from collections import deque
from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np

from sim_core.area import Area

_DEEPEST = 8
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType, Area)

Fingerprint = dict[str, str]
"""A digest of each piece of state, by the expression that reaches it."""


def fingerprint(value: Any, name: str) -> Fingerprint:
    return dict(_digests(value, name))


def with_shared_state(owner: object) -> Fingerprint:
    shared = {"Python's global random state": random.getstate(), "NumPy's global random state": np.random.get_state()}
    return fingerprint(owner, "self") | {name: _digest(repr(state).encode()) for name, state in shared.items()}


def differences(before: Fingerprint, after: Fingerprint) -> list[str]:
    return [path for path in before | after if before.get(path) != after.get(path)]


def _digest(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()


def _digests(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, str]]:
    if isinstance(value, _OPAQUE) or depth > _DEEPEST:
        return
    if isinstance(value, np.ndarray):
        yield path, _digest(value.tobytes())
    elif isinstance(value, np.random.Generator):
        yield path, repr(value.bit_generator.state)
    elif isinstance(value, random.Random | np.random.RandomState):
        yield path, _digest(repr(value.__getstate__() if hasattr(value, "get_state") else value.getstate()).encode())
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _digests(item, f"{path}[{key!r}]", depth + 1)
    elif isinstance(value, list | tuple | deque):
        parts = [digest for item in value for _, digest in _digests(item, "", depth + 1)]
        yield path, _digest(repr(parts).encode())
    elif names := [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]:
        for name in names:
            yield from _digests(getattr(value, name, None), f"{path}.{name}", depth + 1)
    else:
        yield path, repr(value)
