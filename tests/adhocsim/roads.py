"""A world with roads behind the whole app, whose simulator and clock the test plays by hand."""

from functools import cache

from sim_core.generators.motorway import motorway
from stm_server.hub import Hub
from tests.stm_server.http_client import WORLD, client_of


class Roads:
    def __init__(self, hub):
        self.hub, self.http = hub, client_of(hub)

    @classmethod
    async def of(cls, network=None, hub=None, **settings):
        roads = cls(hub) if hub else _shared()
        roads.hub.remove("default")
        await roads.call("PUT", "", document={"network": (network or motorway()).model_dump(mode="json")}, **settings)
        return roads

    async def call(self, method, path, **fields):
        reply = await self.http.request(method, WORLD + path, **{"params" if method == "GET" else "json": fields})
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    async def predict(self, speeds, spread=0, start=0):
        """Publish speeds by link, a minute each. The last of each holds to the horizon."""
        joined = await self.call("POST", "/processes", name="p")
        steps = 30 + max(round((self.hub.world("default").now - start) / 60), 0)
        values = {f"speed:{link}": (series + series[-1:] * steps)[:steps] for link, series in speeds.items()}
        series = {"process": "p", "epoch": joined["epoch"], "serial": joined["serial"] + 1}
        spreads = dict.fromkeys(values, [spread] * steps)
        await self.call(
            "POST", "/series/writes", **series, start=start, step=60, steps=steps, values=values, spreads=spreads
        )

    async def jams(self):
        return (await self.call("GET", "/jams"))["items"]


@cache
def _shared():
    """Putting an app together takes longer than most tests."""
    return Roads(Hub())
