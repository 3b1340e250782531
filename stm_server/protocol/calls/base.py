"""What all calls have in common."""

from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import ConfigDict, Field

from stm_server.protocol.base import (
    MAX_CELLS,
    MAX_STEPS,
    Message,
    Name,
    Serial,
)

Reply = TypeVar("Reply", bound=Message)
Steps = Annotated[int, Field(ge=1, le=MAX_STEPS)]


def example(**body: Any) -> ConfigDict:
    """A body's example and field descriptions for OpenAPI. Reading those from the source is too slow for all."""
    return ConfigDict(json_schema_extra={"examples": [body]}, use_attribute_docstrings=True)


def check_span(start: float | None, end: float | None) -> None:
    if start is not None and end is not None and end <= start:
        raise ValueError(f"end ({end:g}) must be after start ({start:g})")


def check_cells(series: int, steps: int) -> None:
    if series * steps > MAX_CELLS:
        raise ValueError(f"{series} series of {steps} intervals are over the limit of {MAX_CELLS} values")


class Call(Message, Generic[Reply]):
    route: ClassVar[str]
    """The HTTP method, and the path under /v1/worlds/{world}."""
    mutates: ClassVar[bool] = True

    @classmethod
    def reply_type(cls) -> type[Reply]:
        bound = next(base for base in cls.__mro__ if getattr(base, "__pydantic_generic_metadata__", {}).get("args"))
        reply: type[Reply] = bound.__pydantic_generic_metadata__["args"][0]  # type: ignore[attr-defined]
        return reply


class Query(Call[Reply], Generic[Reply]):
    mutates = False


class ProcessCall(Call[Reply], Generic[Reply]):
    """A call that only a process in its present epoch may make."""

    process: Name
    epoch: Serial
