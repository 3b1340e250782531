"""The road network in a world's document, parsed once."""

from fastapi.concurrency import run_in_threadpool
from pydantic import JsonValue, ValidationError

from sim_core.network import Network
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError


class Networks:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._parsed: dict[str, tuple[JsonValue, Network | None]] = {}

    async def of(self, world: str) -> Network | None:
        """None if the world is not about roads."""
        document = (await self._hub.call(world, calls.GetDocument())).document
        entry = self._parsed.get(world)
        if entry is None or entry[0] is not document:
            entry = document, await run_in_threadpool(_parse, document)
            alive = self._hub.worlds
            self._parsed = {name: kept for name, kept in self._parsed.items() if name in alive} | {world: entry}
        return entry[1]

    async def need(self, world: str) -> Network:
        network = await self.of(world)
        if network is None:
            raise InvalidError(f"world {world!r} has no road network; give it one with `adhocsim real-world`")
        return network


def _parse(document: JsonValue) -> Network | None:
    try:
        return Network.model_validate(document.get("network") if isinstance(document, dict) else None)
    except ValidationError:
        return None
