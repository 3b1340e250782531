"""What the memory knows of a variable over some interval."""

from typing import Literal, NamedTuple

from stm_server.protocol.base import Source

Kind = Literal["value", "count", "composite", "published", "outlook", "none"]
"""An outlook is `published` if a process gave it."""


class Reading(NamedTuple):
    value: float
    kind: Kind
    spread: float = 0.0
    """The standard deviation of an outcome or, of the kind `outlook`, the standard error of its level."""
    writers: float = 1.0
    """How many estimates a composite is made of."""

    @property
    def source(self) -> Source:
        if self.kind == "value" or self.kind == "count":
            return "measurement"
        return "outlook" if self.kind == "published" else self.kind
