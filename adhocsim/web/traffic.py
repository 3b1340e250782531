"""The routes that know about roads: incidents and travel times here, and the others from their own modules."""

import math
from typing import Annotated

from fastapi import APIRouter, Query, Request

from adhocsim.web import alerts, conditions, controls, geojson, gridlocks, jams, webhooks, what_ifs
from adhocsim.web.incidents import Incident
from adhocsim.web.networks import LONGEST_ROUTE, Networks, find_route
from adhocsim.web.travel import Speed, TravelTime, travel_time
from clients.traffic.posted_controls import FAMILY
from sim_core.network import Link
from stm_server.http.access import Role
from stm_server.http.routes import Key, World
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Name

ROLES: dict[str, Role] = {
    "POST /incidents": "sensor",
    "POST /controls": "operator",
    "POST /what-ifs": "operator",
    "DELETE /what-ifs": "operator",
    FAMILY: "operator",
}


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter(prefix="/v1/worlds/{world}")
    for part in (controls, geojson, gridlocks, what_ifs):
        router.include_router(part.routes(hub, networks))
    board, hooks = jams.JamBoard(hub, networks), webhooks.Webhooks(hub)
    watch = alerts.Watch(hub, networks, board, hooks)
    for more in (jams.routes(board), alerts.routes(watch), webhooks.routes(hooks, watch.messages)):
        router.include_router(more)

    @router.post("/incidents")
    async def post_incident(world: World, incident: Incident, request: Request, key: Key = None) -> replies.Measured:
        """Limit what a link lets in. It becomes a measurement of `capacity:<link>`; deleting that takes it back."""
        report = incident.report(await networks.need(world))
        return await hub.call(world, calls.Measure(items=[report]), key and f"incident {key}", request.state.caller)

    @router.get("/travel-time")
    async def get_travel_time(
        world: World,
        link: Annotated[
            list[Name],
            Query(
                min_length=1,
                max_length=LONGEST_ROUTE,
                description="The links of the route, in order.",
                openapi_examples={"corridor": {"value": ["eb0", "eb1", "eb2"]}},
            ),
        ],
        depart: Annotated[float | None, Query(allow_inf_nan=False, description="By default, now.")] = None,
    ) -> TravelTime:
        """Forecast the time along a route, taking each link at the speed that it will have on arrival."""
        network = await networks.need(world)
        links = find_route(network, link)
        state = await hub.call(world, calls.GetWorld())
        depart = state.now if depart is None else depart
        conditions.check_known("depart", depart, state)
        trip = travel_time([(item, await _speeds(hub, state, item, depart)) for item in links], depart)
        restrictions = await conditions.restrictions(hub, world, network)
        return trip.barred_by(lambda leg: leg.link in conditions.closed_at(leg.enter, restrictions))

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
