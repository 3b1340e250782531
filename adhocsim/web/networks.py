"""The road network in a world's document, parsed once."""

from collections.abc import Sequence
from itertools import pairwise

from fastapi.concurrency import run_in_threadpool
from pydantic import JsonValue, ValidationError

from sim_core.network import Link, Network
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError

LONGEST_ROUTE = 500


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


def find_route(network: Network, names: Sequence[str], field: str = "link") -> list[Link]:
    """Links that follow one another."""
    for name in names:
        if name not in network.link:
            raise InvalidError(f"{field}: the network has no link {name!r}; GET /document lists them")
    links = [network.link[name] for name in names]
    for before, after in pairwise(links):
        if before.target != after.source:
            raise InvalidError(f"{field}: {after.id!r} does not start where {before.id!r} ends; list every link")
    return links


def _parse(document: JsonValue) -> Network | None:
    try:
        return Network.model_validate(document.get("network") if isinstance(document, dict) else None)
    except ValidationError:
        return None
