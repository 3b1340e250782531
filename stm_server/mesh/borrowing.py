"""A memory that nobody sets up, such as a client's own or a centre, takes a world's settings from a peer."""

import asyncio
import logging
from collections.abc import Callable

from stm_server.mesh.carrier import Carrier
from stm_server.mesh.hub import LinkedHub
from stm_server.protocol.calls import Configure
from stm_server.protocol.errors import StmError
from stm_server.protocol.settings import Settings

_log = logging.getLogger(__name__)

_GLANCE_S = 0.25
_REVIEW_S = 2.0


async def borrow_settings(
    hub: LinkedHub, carrier: Carrier, world: str, fit: Callable[[Settings], Settings | None] = lambda given: given
) -> None:
    """Follow the first peer whose settings `fit` accepts, as it returns them. This ends once others are given here."""
    lender, own, seen = None, Settings(), dict[str, int]()
    try:
        while world not in hub.worlds or hub.world(world).settings == own:
            for memory in [lender] if lender and lender in carrier.memories else carrier.memories:
                if not (offer := await carrier.ask_settings(memory, world, seen.get(memory))):
                    continue
                seen[memory] = offer.digest
                if (fitted := fit(offer.settings)) and (world not in hub.worlds or hub.world(world).settings == own):
                    carrier.borrowed.add(world)
                    await hub.call(world, Configure.model_construct(**dict(fitted)))
                    lender, own = memory, hub.world(world).settings
                    break
            await asyncio.sleep(_REVIEW_S if lender else _GLANCE_S)
    except StmError as error:
        _log.error("cannot take a peer's settings", extra={"world": world, "cause": str(error)})
    carrier.borrowed.discard(world)
