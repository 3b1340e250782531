"""The route that gives the links and their forecast to a GIS."""

import asyncio
import json
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response

from adhocsim.web import conditions
from adhocsim.web.conditions import Grid
from adhocsim.web.networks import Networks
from sim_core.engines.base import Floats
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.network.places import line_of, to_degrees
from stm_server.http.routes import World
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError

_UNPLACED = {
    "note": "This network has no projection. Its coordinates are its own, in metres, not longitude and latitude.",
    # GeoJSON has dropped this member. GDAL still reads it, and would otherwise take metres for degrees.
    "crs": {"type": "name", "properties": {"name": 'LOCAL_CS["Network coordinates",UNIT["metre",1]]'}},
}


class _GeoJson(Response):
    media_type = "application/geo+json"


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    @router.get(
        "/links.geojson",
        response_class=_GeoJson,
        responses={200: {"content": {_GeoJson.media_type: {"schema": {"type": "object"}}}}},
    )
    async def get_links(
        world: World, time: Annotated[float | None, Query(allow_inf_nan=False, description="By default, now.")] = None
    ) -> _GeoJson:
        """Get every link as a line, with its forecast for the interval that holds `time`."""
        network, state = await networks.need(world), await hub.call(world, calls.GetWorld())
        time = state.now if time is None else time
        conditions.check_known("time", time, state)
        grid = Grid(
            min(time, state.frontier(state.now) - state.interval) // state.interval * state.interval, state.interval, 1
        )
        columns: dict[str, Floats] = {}
        for quantity in ("flow", "speed", "density", "queue"):
            columns[quantity] = await conditions.table(hub, world, quantity, network.links, grid)
        for quantity in ("flow", "speed"):
            value, low, high, _ = await conditions.forecasts(hub, world, quantity, network.links, grid)
            columns[quantity] = np.where(np.isnan(value), columns[quantity], value)
            columns |= {f"{quantity}_low": low, f"{quantity}_high": high}
        closed = conditions.closed_at(time, await conditions.restrictions(hub, world, network))
        head = {"type": "FeatureCollection", "name": world, "start": grid.start, "end": grid.end}
        head |= {} if network.projection else _UNPLACED
        try:
            return _GeoJson(await asyncio.to_thread(_text, head, _features(network, columns, closed)))
        except InputError as error:
            raise InvalidError(str(error)) from None

    return router


def _text(head: Mapping[str, Any], features: Iterator[dict[str, Any]]) -> str:
    """A feature at a time, since one long `dumps` would keep every other thread waiting."""
    return json.dumps(head)[:-1] + ', "features": [\n' + ",\n".join(map(json.dumps, features)) + "\n]}\n"


def _features(network: Network, columns: Mapping[str, Floats], closed: set[str]) -> Iterator[dict[str, Any]]:
    for number, link in enumerate(network.links):
        values = {name: float(column[number, 0]) for name, column in columns.items()}
        if link.id in closed:
            values |= dict.fromkeys(("speed", "speed_low", "speed_high"), math.nan)
        values["speed_share"] = values["speed"] / link.speed_kmh
        values["travel_time_s"] = 3.6 * link.length_m / values["speed"] if values["speed"] > 0 else math.nan
        properties = {
            "link": link.id,
            "name": link.name,
            "from_node": link.source,
            "to_node": link.target,
            "length_m": link.length_m,
            "lanes": link.lanes,
            "free_speed": link.speed_kmh,
            "closed": link.id in closed,
        }
        properties |= {name: round(value, 2) if math.isfinite(value) else None for name, value in values.items()}
        yield {
            "type": "Feature",
            "geometry": _geometry(network, np.array(line_of(network, link))),
            "properties": properties,
        }


def _geometry(network: Network, points_m: Floats) -> dict[str, Any] | None:
    """Both to about a centimetre. A link that the projection cannot hold has none."""
    points = (
        np.transpose(to_degrees(network.projection, *points_m.T)).round(7) if network.projection else points_m.round(2)
    )
    return {"type": "LineString", "coordinates": points.tolist()} if np.isfinite(points).all() else None
