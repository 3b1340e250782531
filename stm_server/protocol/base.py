"""The base of all messages, the field types that they share, and the limits on both."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

MAX_BATCH = 100_000
"""Measurements, inputs or series in one call."""
MAX_STEPS = 2_000
"""Intervals in one series."""
MAX_EXTENSION = 3
"""Intervals that a client adds at once. It may be nearly twice as far past the horizon, drafts included."""
SERIAL_LEAP = 1_000_000
"""Past any call that a crashed process of the same name may still have on its way."""
MAX_SPAN = MAX_STEPS - 2 * MAX_EXTENSION
"""Intervals from the committed time to the horizon, so that the longest rollback fits in one series."""
MAX_CELLS = 2_000_000
"""Series times intervals in one call."""
MAX_FORECAST_ROWS = 500_000
"""Variables times intervals in one forecast that a server gives or archives."""
MAX_ISSUED_STEPS = 240
"""Intervals of a forecast that are archived and scored."""
MAX_SCORED_CELLS = 8_000_000
"""Forecasts of one variable for one interval that a world keeps for scoring."""
MAX_VARIABLES = 1_000_000
MAX_PROCESSES = 20_000
MAX_WORLDS = 1_000

LARGEST = 1e12

Name = Annotated[str, Field(min_length=1, max_length=512)]
WorldName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$")]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST, strict=True)]
Size = Annotated[float, Field(ge=0, le=LARGEST, strict=True)]
Duration = Annotated[float, Field(ge=0.001, le=LARGEST, strict=True)]
Serial = Annotated[int, Field(ge=0, le=2**53)]

Moment = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
"""A time in a query, where it arrives as text."""

_Item = TypeVar("_Item")
# Checking stops at the first bad item, or a large body of them would take minutes to refuse.
Batch = Annotated[list[_Item], Field(max_length=MAX_BATCH, fail_fast=True)]
Row = Annotated[list[_Item], Field(max_length=MAX_STEPS, fail_fast=True)]
ByName = Annotated[dict[Name, _Item], Field(max_length=MAX_BATCH, fail_fast=True)]

Source = Literal["measurement", "composite", "outlook", "none"]
View = Literal["all", "sensors", "measured", "usual"]
"""What a read may draw on: everything, all but estimates, measurements alone, or the usual profile alone."""


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def unless_set(default: Any = None) -> Any:
    """A reply's field that is left out of JSON at its default. Released clients refuse keys that they do not know."""
    return Field(default, exclude_if=lambda value: value is default)
