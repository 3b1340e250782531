"""Runs, undoes and replays a model, and names the state that its snapshot missed, or the output that is no number."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from adhocsim.checking.engines import EngineOnCorridor
from adhocsim.checking.fingerprints import Fingerprint, differences, fingerprint, with_shared_state
from adhocsim.checking.trials import STEPS, Trial, defaults, unusual, usual
from clients.model import Model
from sim_core.engines.base import Engine


def check_engine(subject: Model | type[Engine], *, interval: float = 60.0) -> list[str]:
    """What keeps a model or a traffic engine from being rolled back, a sentence each. Empty if nothing does."""
    model = subject if isinstance(subject, Model) else EngineOnCorridor(subject)
    try:
        model.begin(0.0, interval, defaults(model.initial))
        # Once from the start, and once from where that has left it.
        _Bench(model, 0, interval).check([usual(model, variation=1)])
        detours = model.events() if isinstance(model, EngineOnCorridor) else unusual(model)
        _Bench(model, STEPS, interval).check([usual(model, variation=1), *detours])
    except _FaultError as fault:
        return list(fault.args)
    finally:
        model.close()
    return []


class _FaultError(Exception):
    """Its arguments are the sentences that describe the fault."""


class _Bench:
    """Runs a model again and again from one snapshot."""

    def __init__(self, model: Model, first: int, interval: float) -> None:
        self._model, self._first, self._interval = model, first, interval
        self._owner = model.engine if isinstance(model, EngineOnCorridor) else model
        self._snapshot = model.snapshot()
        self._saved, self._at_snapshot = fingerprint(self._snapshot, "snapshot"), with_shared_state(self._owner)

    def check(self, detours: list[Trial]) -> None:
        """Each detour is a cancelled future, such as a rollback leaves behind. It must leave no trace."""
        ordinary = usual(self._model)
        original, at_end = self._run(ordinary), with_shared_state(self._owner)
        self._check_snapshot("advance changed {}: a snapshot must be a copy, not the state itself")
        for detour in detours:
            self._model.restore(self._snapshot)
            first, after_detour = self._run(detour), with_shared_state(self._owner)
            self._check_snapshot("advance changed {} after restore: restore must copy from the snapshot")
            self._replay(ordinary, original, at_end, detour.label)
            self._replay(detour, first, after_detour, detour.label)

    def _run(self, trial: Trial) -> list[Fingerprint]:
        observed = []
        with suppress(*() if trial.likely else (Exception,)), np.errstate(all="ignore"):
            for number, inputs in enumerate(trial.steps, self._first):
                observation = self._step(number, inputs, trial)
                observed.append(fingerprint(observation, ""))
                if trial.likely:
                    _check_numbers(observation, trial)
        return observed

    def _step(self, number: int, inputs: Mapping[str, float], trial: Trial) -> dict[str, Any]:
        try:
            self._model.advance(number * self._interval, (number + 1) * self._interval, inputs)
            return dict(self._model.observe())
        except Exception as error:
            if not trial.label:
                raise  # It does not run at all, and its author needs the traceback.
            raise _FaultError(f"with {trial.label}, the model raises {error!r}") from None

    def _check_snapshot(self, complaint: str) -> None:
        if changed := differences(self._saved, fingerprint(self._snapshot, "snapshot")):
            raise _FaultError(*map(complaint.format, changed))

    def _replay(self, trial: Trial, expected: list[Fingerprint], at_end: Fingerprint, undone: str) -> None:
        self._model.restore(self._snapshot)
        unrestored = differences(self._at_snapshot, with_shared_state(self._owner))
        for step, (before, again) in enumerate(zip(expected, self._run(trial), strict=False), 1):
            if differing := differences(before, again):
                # What is merely worked out afresh in each step also differs after a restore, but is not to blame.
                lasting = [path for path in unrestored if path in differences(at_end, with_shared_state(self._owner))]
                culprits = [f"the snapshot misses {path}" for path in lasting or unrestored]
                symptom = f"in step {step} of a replay, observe(){differing[0]} differs from the first run"
                raise _FaultError(
                    f"{symptom}, after a run with {undone} was undone" if undone else symptom,
                    *(culprits or ["the state that it misses is outside the object, or hidden from Python"]),
                )


def _check_numbers(observation: Mapping[str, Any], trial: Trial) -> None:
    for name, value in observation.items():
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
            wanted = "a finite number"
        elif isinstance(value, tuple) and (len(value) != 2 or value[1] < 0):
            wanted = "a value with a standard deviation of 0 or more"
        else:
            continue
        shown = f"an array that holds {numbers.sum()}" if isinstance(value, np.ndarray) else repr(value)
        condition = f"with {trial.label}, " if trial.label else ""
        raise _FaultError(f"{condition}observe()[{name!r}] is {shown}, and must be {wanted}")
