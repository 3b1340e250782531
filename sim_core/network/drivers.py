"""The physical parameters of vehicles and their drivers. The defaults are those that SUMO documents for a car."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from sim_core.record import Record

Share = Annotated[float, Field(ge=0, le=1)]


class VehicleClass(Record):
    weight: PositiveFloat = 1.0
    """How common it is, against the others of its fleet."""
    length_m: Annotated[float, Field(ge=1, le=100)] = 5.0
    min_gap_m: Annotated[float, Field(ge=0, le=100)] = 2.5
    """To the vehicle ahead, when both stand."""
    accel_ms2: Annotated[float, Field(ge=0.1, le=100)] = 2.6
    decel_ms2: Annotated[float, Field(ge=0.1, le=100)] = 4.5
    reaction_s: Annotated[float, Field(ge=0.1, le=100)] = 1.0
    """The time gap that its driver keeps, on top of `min_gap_m`."""
    dawdling: Share = 0.5
    """In each second the driver falls short by a random part of this share of `accel_ms2`."""
    speed_factor: PositiveFloat = 1.0
    """The speed that its drivers want, over the limit."""
    speed_spread: NonNegativeFloat = 0.1
    """The standard deviation of that factor between drivers."""
    top_speed_kmh: PositiveFloat = 200.0


class Drivers(Record):
    """What all drivers have in common."""

    gap_margin_s: NonNegativeFloat = 1.0
    """The time that one who gives way leaves between clearing the junction and the next vehicle's arrival."""
    sight_m: PositiveFloat = 4.5
    """How near to the line one who gives way must be to see whether the road is clear."""
    patience_s: PositiveFloat = 180.0
    """After standing this long, a driver forces a way in, or takes another way out."""
    closure_diverting_share: Share = 1.0
    """The share that go round a closed link, where there is a way."""
    jam_diverting_share: Share = 0.0
    """The share that go round a long jam, where that is quicker."""
