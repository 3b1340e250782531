"""Turns a few days of history into examples of many more kinds of day.

Readings are never altered, so the traffic in every example did happen. What is varied is what the learner knows
beforehand: the usual day, which rain or a school holiday can make wrong, and which of the feeds are up.
"""

from collections.abc import Iterator

import numpy as np

from clients.forecaster.features import SPANS, Scene
from clients.forecaster.history import FLOW, SPEED, Floats

_SHOWINGS = ((0, 0.0), (0, 0.5), (1, 0.0), (1, 0.0), (1, 0.5), (1, 0.0), (2, 0.0), (2, 0.0), (2, 0.5))
"""For each time that history is shown: how strongly the usual day misleads, and the share of feeds that are down."""
_LEVEL = 0.03
_JAMS = 0.5
_SHIFT = 1 / 144
"""Standard deviations by which a misleading day is off: in flow, in the depth of its jams, and in time, of a day."""
_SPELLS = 8
"""Each of those is drawn anew this often in a day."""


def showings(scene: Scene, free_kmh: Floats, per_day: int, random: np.random.Generator) -> Iterator[Scene]:
    times, stations, _ = scene.readings.shape
    for strength, down in _SHOWINGS:
        # Feeds fail for hours at a time.
        outage = 2 * SPANS[-1]
        withheld = (random.random((times // outage + 1, stations, 1)) < down).repeat(outage, axis=0)[:times]
        shown = _misleading(scene, free_kmh, per_day, strength, random) if strength else scene
        yield shown._replace(readings=np.where(withheld, np.nan, scene.readings))


def _misleading(scene: Scene, free_kmh: Floats, per_day: int, strength: float, random: np.random.Generator) -> Scene:
    steps = np.arange(len(scene.usual))

    def drift(deviation: float, spells: float = _SPELLS) -> Floats:
        knots = np.arange(-random.random(), len(steps) * spells / per_day + 1) * per_day / spells
        return np.interp(steps, knots, random.normal(0, strength * deviation, len(knots)))

    shift = drift(_SHIFT, 2)
    whole, part = np.divmod(np.clip(steps + per_day * shift, 0, len(steps) - 2)[:, None, None], 1)
    before = whole.ravel().astype(int)
    usual = (1 - part) * scene.usual[before] + part * scene.usual[before + 1]
    own = np.transpose([drift(_LEVEL / 2) for _ in free_kmh])
    usual[..., FLOW] *= np.exp(drift(_LEVEL)[:, None] + own)
    slowed = (usual[..., SPEED] / free_kmh) ** np.exp(drift(_JAMS))[:, None]
    usual[..., SPEED] = free_kmh * slowed * np.exp(drift(_LEVEL / 3))[:, None]
    return Scene(scene.readings, usual, (scene.day_share + shift[: len(scene.day_share)]) % 1)
