"""The base of every description that users write or that travels as JSON."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Immutable, finite, and intolerant of unknown keys, so that a misspelling is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
