"""Turns `Controls`, which go by name, into the arrays that the built-in engines run under."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import accumulate
from typing import ClassVar, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.engines.arrays import ArrayEngine
from sim_core.engines.base import ControlKind, Controls, Floats, Inputs
from sim_core.engines.signals import Signals, lay_out_signals
from sim_core.errors import InputError
from sim_core.network import Signal
from sim_core.network.movements import movements


class Settings(NamedTuple):
    """How an area is run. Arrays follow `Area.links`, and are never changed in place."""

    signals: Signals
    speed_kmh: Floats
    open_lanes: NDArray[np.int64]
    meter_s: Floats
    """The least time between two vehicles that pass the link's end. Infinite if none may."""
    share_so_far: Floats
    """For each of `Area.turns`: its share, plus those of its link's earlier turns."""


class ControlledEngine(ArrayEngine):
    """An engine that obeys every kind of control. A subclass writes `follow`, which is told when they change."""

    obeys: ClassVar[frozenset[ControlKind]] = frozenset(get_args(ControlKind))

    def __init__(self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0) -> None:
        super().__init__(area, seed=seed, replications=replications, start_s=start_s)
        self._movements = movements(area.network, area.turns)
        turns = [area.network.turns_from[link.id] for link in area.links[: area.simulated]]
        self._first_turn = list(accumulate(map(len, turns), initial=0))
        self._usual = self._settings = Settings(
            lay_out_signals(area, self._movements, {}),
            np.array([link.speed_kmh for link in area.links]),
            np.array([link.lanes for link in area.links]),
            np.zeros(len(area.links)),
            np.array([share for out in turns for share in accumulate(turn.share for turn in out)]),
        )
        self._controls = Controls()
        self._planned: tuple[Mapping[str, Signal], Signals] = {}, self._usual.signals

    @abstractmethod
    def follow(self, settings: Settings) -> None:
        """Rewrite the tables that the kernels read. Vehicles are left alone: controls are no part of the state."""

    def advance(self, until_s: float, inputs: Inputs) -> None:
        self._check_advance(until_s, inputs)
        self._obey(inputs.controls)
        if inputs.controls.lanes_closed:
            inputs = inputs._replace(limit_vph=np.where(self._settings.open_lanes > 0, inputs.limit_vph, 0.0))
        super().advance(until_s, inputs)

    def _obey(self, controls: Controls) -> None:
        """`populate` calls this with no controls, or its result would depend on those of an undone `advance`."""
        if controls != self._controls:
            self._settings = self._under(controls)
            self._controls = replace(deepcopy(replace(controls, plans={})), plans=dict(controls.plans))
            self.follow(self._settings)

    def _under(self, controls: Controls) -> Settings:
        signals, arrays = self._usual.signals, deepcopy(self._usual[1:])
        speed_kmh, open_lanes, meter_s, share_so_far = arrays
        if controls.plans:
            if controls.plans != self._planned[0]:
                self._planned = dict(controls.plans), lay_out_signals(self.area, self._movements, controls.plans)
            signals = self._planned[1]
        for i, limit_kmh in self._in_area("speeds_kmh", controls.speeds_kmh, least=0.1):
            speed_kmh[i] = min(limit_kmh, 1000)
        for i, closed in self._in_area("lanes_closed", controls.lanes_closed, least=0):
            open_lanes[i] = max(open_lanes[i] - closed, 0)
        for i, rate_vph in self._in_area("meters_vph", controls.meters_vph, least=0):
            meter_s[i] = 3600 / rate_vph if rate_vph > 1e-6 else math.inf
        for link, shares in controls.shares.items():
            if (i := self.area.index.get(link, self.area.simulated)) < self.area.simulated:
                share_so_far[self._first_turn[i] : self._first_turn[i + 1]] = self._shares_so_far(link, shares)
        return Settings(signals, speed_kmh, open_lanes, meter_s, share_so_far)

    def _in_area(self, kind: str, values: Mapping[str, float], least: float) -> Iterator[tuple[int, float]]:
        for link, value in values.items():
            if not value >= least:
                raise InputError(f"{kind} of link {link!r} is {value:g}, and must be at least {least:g}")
            if link in self.area.index:
                yield self.area.index[link], value

    def _shares_so_far(self, link: str, shares: Mapping[str, float]) -> list[float]:
        targets = [turn.target for turn in self.area.network.turns_from[link]]
        if unknown := shares.keys() - targets:
            raise InputError(f"shares: no turn leads from {link!r} to {min(unknown)!r}")
        if not all(share >= 0 for share in shares.values()) or sum(shares.values()) > 1 + 1e-6:
            raise InputError(f"the shares out of link {link!r} must be from 0 up, and sum to no more than 1")
        return list(accumulate(shares.get(target, 0.0) for target in targets))
