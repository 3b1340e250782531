"""What the memory knows of a variable over some interval."""

from typing import Literal, NamedTuple

from stm_server.protocol.base import Source

Kind = Literal["value", "count", "composite", "outlook", "none"]


class Reading(NamedTuple):
    value: float
    kind: Kind
    spread: float = 0.0
    """Of a composite, the standard deviation of an outcome. Of an outlook, the standard error of its level."""

    @property
    def source(self) -> Source:
        return "measurement" if self.kind == "value" or self.kind == "count" else self.kind
