"""A scenario's [radio] table."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from sim_core.radio.options import RadioOptions, Share
from sim_core.record import Id

_OF_MESSAGES = ("direction", "traffic", "light_factor", "messages", "send_from_s", "send_until_s")


class Radio(RadioOptions):
    """With a `source` and a `destination` it carries test messages. Without, it carries the clients' states."""

    source: Id | None = None
    destination: Id | None = None
    direction: Literal["downstream", "upstream"] = "downstream"
    """Upstream swaps the two ends."""
    traffic: Literal["heavy", "light"] = "heavy"
    """Heavy is the scenario's own demand."""
    light_factor: Annotated[float, Field(gt=0, le=1)] = 0.1
    messages: Annotated[int, Field(gt=0, le=10_000)] = 100
    send_from_s: NonNegativeInt | None = None
    send_until_s: NonNegativeInt | None = None
    """By default messages are spread over the middle half of the run."""
    penetrations: Annotated[tuple[Share, ...], Field(max_length=6)] | None = None
    """Those that `compare` tries. By default fewer with clients, since each is then a whole run."""

    def tried(self, compare: bool) -> list[float]:
        """The penetrations to run, in order."""
        usual = (0.0, 0.3, 1.0) if self.source is None else (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
        others = usual if self.penetrations is None else self.penetrations
        return sorted({self.penetration, *(others if compare else ())})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.source is None) != (self.destination is None):
            raise ValueError("give both a source and a destination, or neither")
        if self.source is None and (stray := [key for key in _OF_MESSAGES if key in self.model_fields_set]):
            raise ValueError(f"{stray[0]} is for test messages, which need a source and a destination")
        if self.source is not None and self.source == self.destination:
            raise ValueError("the source and the destination are the same link")
        return self
