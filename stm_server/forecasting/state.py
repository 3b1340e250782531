"""What forecasting holds of one world."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stm_server.forecasting.health import Sensor
from stm_server.forecasting.outlook import Outlook
from stm_server.forecasting.pulse import Pulse
from stm_server.forecasting.scores import Scores
from stm_server.protocol.arrays import Floats
from stm_server.protocol.settings import Prior, Settings

_NO_OUTLOOK = Outlook()


class Issue(NamedTuple):
    """A forecast that counts towards the scores. Only its time outlasts a restart: the rest goes to the archive."""

    issued_at: float
    variables: Sequence[str] = ()
    edges: Sequence[float] = ()
    bands: Floats | None = None
    """[value, low or high; variable; lead]."""


@dataclass
class State:
    interval: float = Settings().interval
    """That of the scores."""
    started: float | None = None
    """The first time that the clock was set to. No sensor could have reported before."""
    pulse: Pulse = field(default_factory=Pulse)
    """Of all readings together."""
    pulses: dict[str, Pulse] = field(default_factory=dict)
    """By sensor."""
    outlooks: dict[str, Outlook] = field(default_factory=dict)
    sensors: dict[str, Sensor] = field(default_factory=dict)
    scored: set[str] = field(default_factory=set)
    """The measured variables, whose forecasts are scored."""
    scores: Scores = field(default_factory=Scores)
    issued: Issue | None = None
    """The latest."""

    # Derived.
    priors: dict[str, Prior] = field(default_factory=dict)
    """Those of the settings, on local time."""
    chances: dict[str, list[str]] = field(default_factory=dict)
    """The probabilities that are forecast along with each variable."""

    def outlook_of(self, name: str) -> Outlook:
        return self.outlooks.get(name, _NO_OUTLOOK)
