"""An incident, as it is posted."""

from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from adhocsim.web.networks import find_route
from sim_core.network import Network
from stm_server.protocol.base import Message, Name, Number, Size
from stm_server.protocol.calls import Report
from stm_server.protocol.errors import InvalidError


class Incident(Message):
    """A limit on what a link lets in."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"link": "eb8", "lanes_closed": 1}]})
    link: Name
    capacity_vph: Size | None = None
    lanes_closed: Annotated[int, Field(ge=1, strict=True)] | None = None
    """Takes away that share of the link's capacity."""
    start: Number | None = None
    """By default, now."""
    end: Number | None = None
    """Without one, it holds until it is taken back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.capacity_vph is None) == (self.lanes_closed is None):
            raise ValueError("give either capacity_vph or lanes_closed")
        return self

    def report(self, network: Network) -> Report:
        [link], capacity_vph = find_route(network, [self.link]), self.capacity_vph
        if self.lanes_closed:
            if self.lanes_closed > link.lanes:
                raise InvalidError(f"lanes_closed: link {link.id!r} has only {link.lanes}")
            capacity_vph = link.saturation_vph * (link.lanes - self.lanes_closed) / link.lanes
        return Report(variable=f"capacity:{link.id}", value=capacity_vph, start=self.start, end=self.end)
