"""What forecasting holds of one world."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from stm_server.forecasting.health import Sensor
from stm_server.forecasting.outlook import Outlook
from stm_server.forecasting.pulse import Pulse
from stm_server.forecasting.skill import Margin, Scorecard
from stm_server.memory.world import family_of
from stm_server.protocol.replies import Forecast
from stm_server.protocol.settings import Settings

_NO_OUTLOOK = Outlook()


class Guess(NamedTuple):
    """What would have been forecast of a measured variable, had it had no sensor."""

    lead: int
    value: float
    half_width: float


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
    scorecards: dict[str, Scorecard] = field(default_factory=dict)
    margins: dict[str, dict[int, Margin]] = field(default_factory=dict)
    """By family and lead."""
    left_out: dict[int, dict[str, list[Guess]]] = field(default_factory=dict)
    """By the number of the interval, and by variable."""
    issued: Forecast | None = None
    """The latest forecast that counts towards the scores."""
    chances: dict[str, list[str]] = field(default_factory=dict)
    """Derived: the probabilities that are forecast along with each variable."""

    def outlook_of(self, name: str) -> Outlook:
        return self.outlooks.get(name, _NO_OUTLOOK)

    def leave_out(self, name: str, number: int, truth: float, tolerance: Callable[[float], float]) -> None:
        """Learn from a measurement how wide the bands of its family's unmeasured variables must be."""
        for lead, value, half_width in self.left_out.get(number, {}).pop(name, ()):
            if value:
                margins, first = self.margins.setdefault(family_of(name), {}), min(tolerance(value) / abs(value), 1.0)
                margins[lead] = margins.get(lead, Margin(first, first)).after(value, half_width, truth)
