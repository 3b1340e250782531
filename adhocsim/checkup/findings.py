"""How well a demand meets its counts, and what they leave open."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sim_core.estimation.contradictions import Contradiction, contradictions
from sim_core.estimation.coverage import INFORMED_SHARE, best_additions, seen_share
from sim_core.estimation.demand import Estimate
from sim_core.estimation.roads import Floats, Place


class Compared(NamedTuple):
    place: Place
    hour: int
    count_vph: float
    model_vph: float
    geh: float


class Findings(NamedTuple):
    estimate: Estimate
    mean_vph: Floats
    seen_share: Floats
    contradictions: list[Contradiction]
    additions: dict[str, float]

    @classmethod
    def of(cls, estimate: Estimate) -> "Findings":
        mean_vph = estimate.flow_vph[:, : estimate.roads.size].mean(axis=0)
        return cls(estimate, mean_vph, seen_share(estimate), contradictions(estimate), best_additions(estimate))

    @property
    def uninformed(self) -> list[int]:
        """The links' numbers, the busiest first."""
        return [i for i in np.argsort(-self.mean_vph).tolist() if self.seen_share[i] < INFORMED_SHARE]

    def counts(self) -> Iterator[Compared]:
        estimate = self.estimate
        values = np.stack([estimate.count_vph, estimate.model_vph, estimate.geh], axis=-1)
        for column, row in np.argwhere(~np.isnan(estimate.count_vph.T)).tolist():
            yield Compared(estimate.places[column], int(estimate.hours[row]), *values[row, column].tolist())


def name_of(place: Place) -> str:
    return place if isinstance(place, str) else " → ".join(place)


def clock_text(hour: int) -> str:
    return f"{hour:02}:00"
