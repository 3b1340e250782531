"""Past measurements arranged by local day, and the usual days that they add up to."""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clients.forecaster.calendar import DAY_S, Calendar, DayType
from sim_core.record import Record

Floats = NDArray[np.float64]

QUANTITIES = ("flow", "speed")
FLOW, SPEED = 0, 1

MOST_DAYS = 56
_MOST_VALUES = 8_000_000
_MOST_STUDIED = 800_000
"""Limits on what is kept and studied, which bound the size of a world's settings and the time to learn."""
_SMOOTHING_S = 900
"""The half-width of the triangle that smooths a profile."""
_ROUNDS = 3
_LEAST_REPEATED = 200
"""Fewer intervals and stations than this have fewer examples than the networks have inputs and outputs."""


class _Packed(Record):
    calendar: Calendar
    links: tuple[str, ...]
    interval_s: float
    days: tuple[int, ...]
    values: str
    """Little-endian 32-bit floats, compressed by zlib, in base 64."""


@dataclass(frozen=True)
class History:
    calendar: Calendar
    links: tuple[str, ...]
    interval_s: float
    """It divides a day."""
    days: tuple[int, ...]
    """Ordinals, rising."""
    values: Floats
    """[day, interval of the day, station, quantity], in veh/h and km/h, and NaN where missing."""

    @classmethod
    def blank(cls, calendar: Calendar, links: Sequence[str], interval_s: float) -> Self:
        return cls(calendar, tuple(links), interval_s, (), np.empty((0, round(DAY_S / interval_s), len(links), 2)))

    @classmethod
    def unpack(cls, document: Any) -> Self:
        packed = _Packed.model_validate(document)
        try:
            values = np.frombuffer(zlib.decompress(base64.b64decode(packed.values)), "<f4").astype(float)
        except zlib.error as error:
            raise ValueError(error) from None
        shape = len(packed.days), round(DAY_S / packed.interval_s), len(packed.links), 2
        return cls(packed.calendar, packed.links, packed.interval_s, packed.days, values.reshape(shape))

    def pack(self) -> Any:
        """As JSON, for a world's settings."""
        values = base64.b64encode(zlib.compress(self.values.astype("<f4").tobytes(), 1)).decode()
        layout = {"calendar": self.calendar, "links": self.links, "interval_s": self.interval_s, "days": self.days}
        return _Packed.model_validate(layout | {"values": values}).model_dump(mode="json")

    @property
    def room_days(self) -> int:
        return int(np.clip(_MOST_VALUES // max(math.prod(self.values.shape[1:]), 1), 2, MOST_DAYS))

    def with_readings(self, clock_s: Floats, readings: Floats) -> Self:
        """File [time, station, quantity] by the local clock at their start. Those of one interval are averaged."""
        measured = ~np.isnan(readings).all(axis=(1, 2))
        ordinals = (clock_s // DAY_S).astype(int)
        days = sorted({*self.days, *ordinals[measured].tolist()})[-self.room_days :]
        kept, old = measured & np.isin(ordinals, days), np.isin(self.days, days)
        place = np.searchsorted(days, ordinals[kept]), (clock_s[kept] % DAY_S // self.interval_s).astype(int)
        total, number = np.zeros((2, len(days), *self.values.shape[1:]))
        np.add.at(total, place, np.nan_to_num(readings[kept]))
        np.add.at(number, place, ~np.isnan(readings[kept]))
        values = np.full(total.shape, np.nan)
        values[np.isin(days, self.days)] = self.values[old]
        return replace(self, days=tuple(days), values=np.divide(total, number, out=values, where=number > 0))

    @cached_property
    def _usual(self) -> dict[DayType, Floats]:
        return {}

    @cached_property
    def day_types(self) -> list[DayType]:
        return [self.calendar.day_type(day) for day in self.days]

    def stand_in(self, wanted: DayType, without: int | None = None) -> DayType:
        """The nearest type of which there is a day, other than day number `without`."""
        had = {kind for number, kind in enumerate(self.day_types) if number != without}
        return min(had, key=lambda kind: (abs(kind - wanted), -kind), default=wanted)

    def usual(self, day_type: DayType, without: int | None = None) -> Floats:
        """[interval, station, quantity]. Days of other types only fill in what those of this type never measured."""
        weights = np.where(np.equal(self.day_types, self.stand_in(day_type, without)), 1.0, 1e-6)
        if without is not None:
            weights[without] = 0
        reach = max(round(_SMOOTHING_S / self.interval_s), 1)
        kernel = {shift: reach - abs(shift) for shift in range(1 - reach, reach)}
        trust, values = weights[:, None, None, None] * ~np.isnan(self.values), np.nan_to_num(self.values)
        usual = _smoothed(kernel, (trust * values).sum(axis=0), trust.sum(axis=0))
        # One day's incident should not dent every later forecast, so a flow weighs less the further it is from
        # usual, once that is more than counting noise. This is Huber's mean.
        noise = np.sqrt(usual[..., FLOW] * 3600 / self.interval_s + 1)
        trust, flow = trust[..., FLOW], values[..., FLOW]
        for _ in range(_ROUNDS):
            robust = trust * noise / np.fmax(np.abs(flow - usual[..., FLOW]), noise)
            robust = np.nan_to_num(robust)
            usual[..., FLOW] = _smoothed(kernel, (robust * flow).sum(axis=0), robust.sum(axis=0))
        if without is not None:  # A guess at a time that no other day has measured would teach nothing true.
            usual[np.isnan(np.delete(self.values, without, axis=0)).all(axis=0)] = np.nan
        return usual

    def usual_at(self, clock_s: Floats, calendar: Calendar | None = None) -> Floats:
        """[time, station, quantity] for the intervals that start then, or nearest to then."""
        days, slots = np.divmod(np.round(clock_s / self.interval_s).astype(int), self.values.shape[1])
        usual = np.empty((len(days), *self.values.shape[2:]))
        for day in np.unique(days).tolist():
            kind = self.stand_in((calendar or self.calendar).day_type(day))
            if kind not in self._usual:
                self._usual[kind] = self.usual(kind)
            usual[days == day] = self._usual[kind][slots[days == day]]
        return usual

    def caveat(self, days: Iterable[int]) -> str | None:
        """Says so if any of these days is of a type of which there is none."""
        missing = sorted({kind for kind in map(self.calendar.day_type, days) if self.stand_in(kind) != kind})
        swaps = [f"{kind.plural} are forecast from {self.stand_in(kind).plural}" for kind in missing]
        return f"The history lacks a type of day, so {', and '.join(swaps)}." if swaps else None

    @property
    def latest_days(self) -> range:
        """The numbers of those that give examples. Earlier ones count only towards the usual day."""
        return range(len(self.days))[-max(_MOST_STUDIED // max(math.prod(self.values.shape[1:]), 1), 3) :]

    def is_enough(self) -> bool:
        """Whether there is something to learn: recent traffic at times of day that another day has had some too."""
        busy = self.values[..., FLOW] > 0
        return bool((busy[self.latest_days.start :].any(axis=0) & (busy.sum(axis=0) > 1)).sum() >= _LEAST_REPEATED)

    def no_finer_than(self, interval_s: float) -> Self:
        coarse = self.blank(self.calendar, self.links, dividing_a_day(interval_s, self.interval_s))
        clock_s = np.add.outer(np.array(self.days) * DAY_S, np.arange(0, DAY_S, self.interval_s)).ravel()
        return coarse.with_readings(clock_s, self.values.reshape(len(clock_s), len(self.links), 2))

    def free_kmh(self) -> Floats:
        """Each station's median speed while it flows freely. NaN if it has no speeds."""
        free = np.full(len(self.links), np.nan)
        for i, speeds in enumerate(self.values[..., SPEED].reshape(-1, len(self.links)).T):
            if (moving := speeds[speeds > 0]).size:
                free[i] = np.median(moving[moving >= 0.85 * np.percentile(moving, 85)])
        return free


def dividing_a_day(least_s: float, unit_s: float) -> float:
    """The shortest multiple of the unit, which divides a day, that does so too and is at least that long."""
    multiples = (unit_s * n for n in range(math.ceil(least_s / unit_s), round(DAY_S / unit_s)))
    return next((seconds for seconds in multiples if DAY_S % seconds == 0), float(DAY_S))


def _smoothed(kernel: Mapping[int, int], total: Floats, weight: Floats) -> Floats:
    """A weighted mean over nearby times of day. Those never measured are interpolated, unless none ever was."""
    total, weight = (
        np.sum([k * np.roll(part, shift, axis=0) for shift, k in kernel.items()], axis=0) for part in (total, weight)
    )
    day: Floats = np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0)
    slots = np.arange(len(day))
    for column in day.reshape(len(day), -1).T:
        if (seen := ~np.isnan(column)).any() and not seen.all():
            column[:] = np.interp(slots, slots[seen], column[seen], period=len(day))
    return day
