"""Tables of numbers that travel whole: by reference within a process, and as base64 in JSON."""

import math
from base64 import b64decode, b64encode
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

Floats = NDArray[np.float64]


def to_text(array: Floats) -> dict[str, Any]:
    return {"shape": array.shape, "base64": b64encode(array.astype("<f8", copy=False).tobytes()).decode()}


def from_text(given: Any) -> Floats:
    if isinstance(given, np.ndarray):
        return given.astype(float, copy=False)
    match given:
        case {"shape": [*shape], "base64": str(text)} if len(shape) < 4 and all(type(n) is int for n in shape):
            data = b64decode(text, validate=True)
            if min(shape, default=0) < 0 or len(data) != 8 * math.prod(shape):
                raise ValueError(f"{len(data)} bytes are not 8 for each number of the shape {shape}")
            return np.frombuffer(data, "<f8").reshape(shape)
    raise ValueError("an array has a `shape` of up to three whole numbers, and its bytes as `base64`")


_SCHEMA = {
    "type": "object",
    "description": "Little-endian 64-bit floats, with the last index running fastest.",
    "properties": {"shape": {"type": "array", "items": {"type": "integer"}}, "base64": {"type": "string"}},
    "required": ["shape", "base64"],
}
Array = Annotated[
    Floats, PlainValidator(from_text), PlainSerializer(to_text, when_used="json"), WithJsonSchema(_SCHEMA)
]
"""Neither side changes one after it has been sent."""
