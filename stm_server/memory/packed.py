"""Estimates as plain bytes. A world holds millions, and a rollback copies all those of the variables it touches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from struct import Struct
from typing import overload

import numpy as np

from stm_server.protocol.arrays import Floats

Estimate = tuple[float, float, float, float]
"""Value, spread, weight, and the id of the write, or 0."""

_ROW = Struct("<dddd")


@dataclass(slots=True)
class Packed:
    """As much of a list of estimates as a timeline needs. No place in it counts from the end."""

    data: bytes = b""

    @classmethod
    def of(cls, estimates: Iterable[Estimate]) -> "Packed":
        return cls(b"".join(starmap(_ROW.pack, estimates)))

    @classmethod
    def series(cls, values: Floats, spreads: Floats, weight: float) -> list["Packed"]:
        """One for each row of two [variable, step] tables."""
        table = np.zeros((*values.shape, 4), "<f8")
        table[..., 0], table[..., 1], table[..., 2] = values, spreads, weight
        return [cls(row.tobytes()) for row in table]

    @property
    def table(self) -> Floats:
        """A row for each estimate."""
        return np.frombuffer(self.data, "<f8").reshape(-1, 4)

    def __iter__(self) -> Iterator[Estimate]:
        return _ROW.iter_unpack(self.data)

    @overload
    def __getitem__(self, place: int) -> Estimate: ...
    @overload
    def __getitem__(self, place: slice) -> "Packed": ...
    def __getitem__(self, place: int | slice) -> "Estimate | Packed":
        if isinstance(place, slice):
            return Packed(self.data[place.start and place.start * _ROW.size : place.stop and place.stop * _ROW.size])
        return _ROW.unpack_from(self.data, place * _ROW.size)

    def __setitem__(self, place: slice, estimates: Iterable[Estimate]) -> None:
        new = estimates.data if isinstance(estimates, Packed) else b"".join(starmap(_ROW.pack, estimates))
        self.data = self.data[: (place.start or 0) * _ROW.size] + new + self.data[place.stop * _ROW.size :]
