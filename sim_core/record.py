"""The base of every description that users write or that travels as JSON."""

from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_Value = TypeVar("_Value")

Id = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
"""Of a node or a link. Where ids are numbers, users leave the quotation marks out."""


class Record(BaseModel):
    """Immutable, finite, and intolerant of unknown keys, so that a misspelling is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def unless_set(default: _Value) -> _Value:
    """A field's default, at which it is left out of JSON. Released clients refuse keys that they do not know."""
    return Field(default, exclude_if=lambda value: value == default)
