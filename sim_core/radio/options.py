"""The radios themselves, whatever they are used for."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, model_validator

from sim_core.record import Id, Record

Share = Annotated[float, Field(ge=0, le=1)]


class Place(Record):
    """A point on a link. The name of a link alone means its start."""

    link: Id
    at_m: NonNegativeFloat = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, keys: Any) -> Any:
        return {"link": keys} if type(keys) in (str, int) else keys


class RadioOptions(Record):
    penetration: Share = 0.1
    """The share of vehicles that have a radio."""
    range_m: Annotated[float, Field(gt=0, le=100_000)] = 250.0
    hop_delay_s: Annotated[float, Field(ge=0, le=3600)] = 0.01
    loss: Share = 0.0
    """The chance that one radio does not hear another during a second."""
    oncoming: bool = True
    """Whether vehicles that drive in opposite directions relay to each other."""
    units: Annotated[tuple[Place, ...], Field(max_length=10_000)] = ()
    """Roadside units, which relay as vehicles do."""
    wired: bool = False
    """Whether every roadside unit is one hop from every other."""
