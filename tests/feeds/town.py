"""A small live world, and the server that it is on, without a socket."""

import time
from datetime import UTC, datetime

from benchmarks.feeding.inside import transport_to
from sim_core.generators.corridor import corridor
from sim_core.network import Detector
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.settings import Prior
from tests.stm_server.http_client import WORLD, client_of

PLACES = {"A": "eb0", "left": "eb5", "right": "eb5", "Süd": "eb3"}
NETWORK = corridor().replace(detectors=[Detector(id=name, link=link) for name, link in PLACES.items()])
NOON_S = 43200


class Town:
    """It is between noon and five past. Its origin is made to fit, so that no test depends on the time of day."""

    def __init__(self, access=None):
        self.hub = Hub()
        self.http = client_of(self.hub, access=access)
        self.rewind()

    def rewind(self):
        self.origin_s = time.time() // 300 * 300 - NOON_S

    async def set_up(self, **settings):
        settings = {
            "clock": "wall",
            "origin": datetime.fromtimestamp(self.origin_s, UTC),
            "timezone": "Asia/Tokyo",
            "document": {"network": NETWORK.model_dump(mode="json")},
            "priors": {f"flow:{link}": Prior(sensor=link) for link in PLACES.values()},
        } | settings
        await self.hub.call("default", calls.Configure(**settings))
        await self.clock(NOON_S)
        return self

    async def clock(self, now):
        await self.hub.call("default", calls.SetClock(now=now, force=True))

    def iso(self, after_noon_s):
        return datetime.fromtimestamp(self.origin_s + NOON_S + after_noon_s, UTC).isoformat()

    def csv(self, *rows, header="time,detector,count,speed_kmh"):
        return "".join(f"{line}\n" for line in [header, *(self.row(*row) for row in rows)])

    def row(self, after_noon_s, *cells):
        return ",".join(map(str, (self.iso(after_noon_s), *cells)))

    def measured(self):
        """By variable and seconds from noon."""
        return {
            (item.variable, item.start - NOON_S, item.end and item.end - NOON_S): (item.count, item.value)[
                item.count is None
            ]
            for item in self.hub.world("default").measurements.values()
        }

    async def get(self, path, **query):
        return (await self.http.get(WORLD + path, params=query)).raise_for_status().json()

    async def post(self, body, **query):
        given = {"content": body, "headers": {"content-type": "text/csv"}} if isinstance(body, str) else {"json": body}
        return await self.http.post(f"{WORLD}/measurements", params=query, **given)

    async def faults(self):
        return {fault["kind"]: fault for fault in (await self.get("/feed"))["faults"]}

    def transport(self, token=None):
        return transport_to(self.http.app, token)
