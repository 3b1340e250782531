"""The forecasts that have been issued, and how they have turned out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stm_server.forecasting.skills import Issued, Skill, margin_after, untried
from stm_server.memory.variable import Variable
from stm_server.memory.world import family_of
from stm_server.protocol.arrays import Floats

Rows = NDArray[np.intp]


@dataclass(slots=True)
class Scores:
    """Until an interval is committed, its measurement may still change, and the skills with it."""

    rows: dict[str, int] = field(default_factory=dict)
    """The place of each variable in the tables."""
    skills: Floats = field(default_factory=lambda: untried(0, 1))
    committed: Floats = field(default_factory=lambda: untried(0, 1))
    """The same, without the intervals that are still in `issued`."""
    issued: dict[int, NDArray[np.float32]] = field(default_factory=dict)
    """[field, variable, lead], by the number of the interval."""
    truths: dict[int, Floats] = field(default_factory=dict)
    """What each variable was measured as in those intervals, or NaN."""
    margins: dict[str, Floats] = field(default_factory=dict)
    """[below or above, lead] by family, or NaN."""

    @property
    def leads(self) -> int:
        return int(self.skills.shape[2])

    def skill_of(self, names: Sequence[str], leads: int) -> Skill:
        """Beyond the leads that are scored, the last one's record holds."""
        table = untried(len(names), leads)
        known = [place for place, name in enumerate(names) if name in self.rows]
        table[:, known] = self.skills[:, [self.rows[names[place]] for place in known]][..., self._nearest(leads)]
        return Skill.of(table)

    def margins_of(self, names: Sequence[str], leads: int) -> Floats:
        """[below or above, variable, lead]."""
        unknown = np.full((2, self.leads), np.nan)
        table = np.array([self.margins.get(family_of(name), unknown) for name in names]).reshape(-1, 2, self.leads)
        return table.swapaxes(0, 1)[..., self._nearest(leads)]

    def arrange(self, names: Sequence[str], leads: int) -> None:
        """Keep tables for just these variables and leads."""
        if list(self.rows) == names and leads == self.leads:
            return
        new = [row for row, name in enumerate(names) if name in self.rows]
        old, both = [self.rows[names[row]] for row in new], slice(min(leads, self.leads))

        def moved(table: NDArray[Any], blank: NDArray[Any]) -> NDArray[Any]:
            blank[:, new, both] = table[:, old, both]
            return blank

        self.rows = {name: row for row, name in enumerate(names)}
        self.skills, self.committed = (moved(own, untried(len(names), leads)) for own in (self.skills, self.committed))
        for number, issued in self.issued.items():
            before = self.truths[number]
            self.open(number)
            moved(issued, self.issued[number])
            self.truths[number][new] = before[old]
        for family, margin in self.margins.items():
            self.margins[family] = np.full((2, leads), np.nan)
            self.margins[family][:, both] = margin[:, both]

    def open(self, number: int) -> None:
        """Give an interval blank tables."""
        self.issued[number] = np.zeros((len(Issued._fields), len(self.rows), self.leads), np.float32)
        self.truths[number] = np.full(len(self.rows), np.nan)

    def issue(self, first: int, issued: Issued) -> None:
        """Keep a forecast of all the variables, which begins with the interval of that number."""
        table = np.where(issued.said, issued, 0)
        for lead in range(self.leads):
            if first + lead not in self.issued:
                self.open(first + lead)
            self.issued[first + lead][..., lead] = table[..., lead]

    def score(self, changed: Sequence[tuple[Variable, float]], now: float, interval: float) -> None:
        """Bring the skills up to the measurements of variables that have each changed from some time on."""
        changed = [(variable, since) for variable, since in changed if variable.name in self.rows]
        numbers = sorted(number for number in self.issued if (number + 1) * interval <= now)
        if not (changed and numbers):
            return
        rows = np.array([self.rows[variable.name] for variable, _ in changed])
        old = np.array([self.truths[number][rows] for number in numbers])
        new, unknown = old.copy(), np.isnan(old)
        touched = np.greater.outer((np.array(numbers) + 1) * interval, [since for _, since in changed])
        for i, k in np.argwhere(unknown | touched).tolist():
            truth = changed[k][0].over(numbers[i] * interval, (numbers[i] + 1) * interval, "measured")
            new[i, k] = truth.value if truth else math.nan
        news = unknown & ~np.isnan(new)
        # Skills depend on the order of the intervals. So after a correction or a late reading they start over.
        revised = (~unknown & ((new != old) | np.logical_or.accumulate(news))).any(axis=0)
        self.skills[:, rows[revised]] = self.committed[:, rows[revised]]
        for i in np.flatnonzero(news.any(axis=1) | revised.any()).tolist():
            self.truths[numbers[i]][rows] = new[i]
            self._learn(self.skills, numbers[i], rows[news[i] | revised])
        for k, i in np.argwhere(news.T).tolist():
            self._leave_out(changed[k][0], numbers[i], new[i, k])

    def commit(self, before: float) -> None:
        """Let go of the intervals whose numbers are under this."""
        for number in sorted(number for number in self.issued if number < before):
            self._learn(self.committed, number, np.arange(len(self.rows)))
            del self.issued[number], self.truths[number]

    def _nearest(self, leads: int) -> Rows:
        return np.minimum(np.arange(leads), self.leads - 1)

    def _learn(self, skills: Floats, number: int, rows: Rows) -> None:
        rows = rows[~np.isnan(self.truths[number][rows])]
        issued, before = Issued(*self.issued[number][:, rows].astype(float)), skills[:, rows]
        # Rounded as the forecasts are, so that one which was exact stays so.
        truth = self.truths[number][rows, None].astype(np.float32).astype(float)
        skills[:, rows] = np.where(issued.said, Skill.of(before).after(issued, truth), before)

    def _leave_out(self, variable: Variable, number: int, truth: float) -> None:
        """Learn from a measurement how wide the bands of its family's unmeasured variables must be."""
        guess, half_width = self.issued[number][-2:, self.rows[variable.name]]
        if guess.any():
            family = family_of(variable.name)
            margin = self.margins[family] if family in self.margins else np.full((2, self.leads), np.nan)
            for lead in np.flatnonzero(np.isnan(margin[0]) & (guess != 0)).tolist():
                margin[:, lead] = min(variable.tolerance(guess[lead]) / abs(guess[lead]), 1.0)
            self.margins[family] = np.where(guess, margin_after(margin, guess, half_width, truth), margin)
            guess[:] = 0
