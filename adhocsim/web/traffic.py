"""The routes that know about roads: incidents and travel times here, and the others from their own modules."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

from fastapi import APIRouter, Query, Request
from pydantic import ConfigDict, Field, model_validator

from adhocsim.web import controls, gridlocks
from adhocsim.web.networks import Networks
from adhocsim.web.travel import Speed, TravelTime, travel_time
from sim_core.network import Link
from stm_server.http.routes import Key, World
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message, Name, Number, Size
from stm_server.protocol.errors import InvalidError

_LONGEST_ROUTE = 500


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

    def capacity_of(self, link: Link) -> float | None:
        if self.lanes_closed is None:
            return self.capacity_vph
        if self.lanes_closed > link.lanes:
            raise InvalidError(f"lanes_closed: link {link.id!r} has only {link.lanes}")
        return link.saturation_vph * (link.lanes - self.lanes_closed) / link.lanes


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds/{world}")
    for part in (controls, gridlocks):
        router.include_router(part.routes(hub, networks))

    async def find_links(world: str, names: Sequence[str]) -> list[Link]:
        network = await networks.need(world)
        for name in names:
            if name not in network.link:
                raise InvalidError(f"link: the network has no link {name!r}; GET /document lists them")
        return [network.link[name] for name in names]

    @router.post("/incidents")
    async def post_incident(world: World, incident: Incident, request: Request, key: Key = None) -> replies.Measured:
        """Limit what a link lets in. It becomes a measurement of `capacity:<link>`; deleting that takes it back."""
        [link] = await find_links(world, [incident.link])
        report = calls.Report(
            variable=f"capacity:{link.id}", value=incident.capacity_of(link), start=incident.start, end=incident.end
        )
        return await hub.call(world, calls.Measure(items=[report]), key and f"incident {key}", request.state.caller)

    @router.get("/travel-time")
    async def get_travel_time(
        world: World,
        link: Annotated[
            list[Name],
            Query(
                min_length=1,
                max_length=_LONGEST_ROUTE,
                description="The links of the route, in order.",
                openapi_examples={"corridor": {"value": ["eb0", "eb1", "eb2"]}},
            ),
        ],
        depart: Annotated[float | None, Query(allow_inf_nan=False, description="By default, now.")] = None,
    ) -> TravelTime:
        """Forecast the time along a route, taking each link at the speed that it will have on arrival."""
        links = await find_links(world, link)
        for before, after in pairwise(links):
            if before.target != after.source:
                raise InvalidError(f"link: {after.id!r} does not start where {before.id!r} ends; list every link")
        state = await hub.call(world, calls.GetWorld())
        depart = state.now if depart is None else depart
        earliest, latest = state.now - state.max_lateness, state.now + state.horizon
        if not earliest <= depart <= latest:
            raise InvalidError(f"depart: speeds are known from {earliest:g} to {latest:g}; choose a time in between")
        return travel_time([(item, await _speeds(hub, state, item, depart)) for item in links], depart)

    return router


async def _speeds(hub: Hub, state: replies.WorldState, link: Link, depart: float) -> list[Speed]:
    """What is known of a link's speed from `depart` on. Intervals that have begun have no band."""
    variable, step = f"speed:{link.id}", state.interval
    rows = (await hub.call(state.name, calls.GetForecast(variable=variable))).items
    speeds = []
    first, forecast_from = math.floor(depart / step), round(rows[0].start / step)
    if first < forecast_from:
        call = calls.GetTable(variables=[variable], start=first * step, step=step, steps=forecast_from - first)
        for number, value in enumerate((await hub.call(state.name, call)).values[variable], first):
            if value is not None:
                speeds.append(Speed(number * step, (number + 1) * step, value, value, value))
    for row in rows:
        if row.value is not None and row.low is not None and row.high is not None:
            speeds.append(Speed(row.start, row.end, row.value, row.low, row.high))
    return speeds
