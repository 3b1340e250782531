"""Estimates as plain bytes. A world holds millions, and a rollback copies all those of the variables it touches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from struct import Struct
from typing import overload

Estimate = tuple[float, float, float, int]
"""Value, spread, weight, and the id of the write, or 0."""

_ROW = Struct("dddq")


@dataclass(slots=True)
class Packed:
    """As much of a list of estimates as a timeline needs. No place in it counts from the end."""

    _data: bytearray

    @classmethod
    def of(cls, estimates: Iterable[Estimate] = ()) -> "Packed":
        return cls(bytearray().join(starmap(_ROW.pack, estimates)))

    def __iter__(self) -> Iterator[Estimate]:
        return _ROW.iter_unpack(self._data)

    @overload
    def __getitem__(self, place: int) -> Estimate: ...
    @overload
    def __getitem__(self, place: slice) -> "Packed": ...
    def __getitem__(self, place: int | slice) -> "Estimate | Packed":
        if isinstance(place, slice):
            return Packed(self._data[_in_bytes(place)])
        return _ROW.unpack_from(self._data, place * _ROW.size)

    def __setitem__(self, place: slice, estimates: Iterable[Estimate]) -> None:
        self._data[_in_bytes(place)] = b"".join(starmap(_ROW.pack, estimates))


def _in_bytes(place: slice) -> slice:
    return slice(place.start and place.start * _ROW.size, place.stop and place.stop * _ROW.size)
