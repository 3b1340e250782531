"""The kinds of vehicle that a section counts apart."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from sim_core.record import Record


class VehicleType(Record):
    """One kind of vehicle. The defaults describe a car."""

    weight: PositiveFloat = 1.0
    """How common it is among new vehicles, relative to the other types of the fleet."""
    size: PositiveInt = 1
    """How many cars it counts for, in storage and in saturation flow."""
    top_speed_kmh: PositiveFloat | None = None
    shares: dict[str, dict[str, Annotated[float, Field(ge=0, le=1)]]] = Field(default_factory=dict)
    """Its own turn shares, as {link: {next link: share}}. Links not named keep the network's."""
