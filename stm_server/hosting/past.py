"""Answers `GetPast` from the archive, where it reaches back further than the memory."""

import asyncio

from stm_server.forecasting.past import Tabulation
from stm_server.hosted import HostedWorld, Order
from stm_server.journal import Journal
from stm_server.journal.archive import Selection
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.protocol.calls import GetPast
from stm_server.protocol.replies import Past


async def with_archive(hosted: HostedWorld, call: GetPast, journal: Journal) -> Past:
    """Other calls get their turn between pages."""
    world = hosted.world
    past, end = hosted.apply(Order(call)), min(call.start + call.steps * call.step, world.now)
    if call.start >= world.now - MEMORY_S:
        return past.model_copy(update={"archived": True})
    table = Tabulation(call)
    for page in journal.measurements(Selection(world.name, None, call.start, end, max(call.step, HOUR))):
        for variable, a, b, value, count, _ in page:
            table.add(variable, [(a, min(b, end), value if count is None else count * HOUR / (b - a))])
        await asyncio.sleep(0)
    return past.model_copy(update={"archived": True, "values": table.means()})
