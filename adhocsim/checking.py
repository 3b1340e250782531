"""Runs, undoes and replays a model, and names the state that its snapshot missed."""

import random
import types
from collections import deque
from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import Any

import numpy as np

from clients.model import Model, as_inputs
from sim_core.area import Area
from sim_core.engines.base import Engine, Inputs
from sim_core.generators.corridor import corridor

_STEPS = 6
_DEEPEST = 8
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType, Area)

Fingerprint = dict[str, str]
"""A digest of each piece of state, by the expression that reaches it."""


def check_engine(subject: Model | type[Engine], *, interval: float = 60.0) -> list[str]:
    """What keeps a model or a traffic engine from being rolled back, a sentence each. Empty if nothing does."""
    model = subject if isinstance(subject, Model) else _EngineOnCorridor(subject)
    owner = model.engine if isinstance(model, _EngineOnCorridor) else model
    try:
        model.begin(0.0, interval, _inputs(model.initial, 0))
        return next(filter(None, (_check_from(model, owner, first, interval) for first in (0, _STEPS))), [])
    finally:
        model.close()


def _check_from(model: Model, owner: object, first: int, interval: float) -> list[str]:
    def run(variation: int = 0) -> list[Fingerprint]:
        observed = []
        for step in range(first, first + _STEPS):
            model.advance(step * interval, (step + 1) * interval, _inputs(model.inputs, step + variation))
            observed.append(dict(_digests(dict(model.observe()), "")))
        return observed

    snapshot, at_snapshot = model.snapshot(), _fingerprint(owner)
    saved = dict(_digests(snapshot, "snapshot"))
    original, at_end = run(), _fingerprint(owner)
    if changed := _differences(saved, dict(_digests(snapshot, "snapshot"))):
        return [f"advance changed {path}: a snapshot must be a copy, not the state itself" for path in changed]
    # The detour is a cancelled future, such as a rollback leaves behind.
    model.restore(snapshot)
    run(variation=1)
    if changed := _differences(saved, dict(_digests(snapshot, "snapshot"))):
        return [f"advance changed {path} after restore: restore must copy from the snapshot" for path in changed]
    model.restore(snapshot)
    unrestored = _differences(at_snapshot, _fingerprint(owner))
    for step, (before, again) in enumerate(zip(original, run(), strict=True), 1):
        if differing := _differences(before, again):
            # What is merely worked out afresh in each step also differs after a restore, but is not to blame.
            lasting = [path for path in unrestored if path in _differences(at_end, _fingerprint(owner))]
            culprits = [f"the snapshot misses {path}" for path in lasting or unrestored]
            symptom = f"in step {step} of a replay, observe(){differing[0]} differs from the first run"
            return [symptom, *(culprits or ["the state that it misses is outside the object, or hidden from Python"])]
    return []


def _inputs(declared: Any, step: int) -> dict[str, float]:
    """Values around the defaults, which vary from step to step."""
    factor = 1 + 0.25 * (step % 3)
    return {name: factor * (item.default or 1.0) for name, item in as_inputs(declared).items() if not item.family}


def _fingerprint(owner: object) -> Fingerprint:
    shared = {"Python's global random state": random.getstate(), "NumPy's global random state": np.random.get_state()}
    return dict(_digests(owner, "self")) | {name: _digest(repr(state).encode()) for name, state in shared.items()}


def _differences(before: Fingerprint, after: Fingerprint) -> list[str]:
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


class _EngineOnCorridor(Model):
    """A traffic engine, on a busy stretch of the corridor."""

    inputs = {"demand": 4.0}

    def __init__(self, kind: type[Engine]) -> None:
        self.engine = kind(Area(corridor(crossings=2)), seed=1)

    def advance(self, start: float, end: float, inputs: Mapping[str, float]) -> None:
        usual = Inputs.usual(self.engine.area, start)
        self.engine.advance(end, usual._replace(inflow_vph=usual.inflow_vph * inputs["demand"]))

    def observe(self) -> Any:
        return self.engine.observe()._asdict()

    def snapshot(self) -> Any:
        return self.engine.snapshot()

    def restore(self, snapshot: Any) -> None:
        self.engine.restore(snapshot)

    def close(self) -> None:
        self.engine.close()
