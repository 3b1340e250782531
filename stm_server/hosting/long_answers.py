"""Queries whose answers may take long. Other calls get their turn meanwhile."""

import asyncio

from stm_server.forecasting.issuing import forecast, forecast_names
from stm_server.forecasting.past import Tabulation
from stm_server.hosted import HostedWorld, Order
from stm_server.hosting.slices import slices
from stm_server.journal import Journal
from stm_server.journal.archive import Selection
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.protocol.base import MAX_FORECAST_ROWS
from stm_server.protocol.calls import GetForecast, GetPast
from stm_server.protocol.errors import LimitError
from stm_server.protocol.replies import Forecast, Past

_WHOLE_ROWS = 4000


async def forecast_in_slices(hosted: HostedWorld, call: GetForecast) -> Forecast:
    """Each variable's rows are as they stand when its turn comes."""
    world = hosted.world
    names, whole = call.wanted or forecast_names(hosted.forecasts, world), Forecast(issued_at=world.now, items=[])
    if (rows := len(names) * world.settings.leads) <= _WHOLE_ROWS:
        return forecast(hosted.forecasts, world, names)
    if rows > MAX_FORECAST_ROWS:
        raise LimitError(
            f"{len(names)} variables over {world.settings.leads} intervals are more than the {MAX_FORECAST_ROWS} rows "
            "that a forecast may have. Ask for some at a time, with `variable` or `variables`"
        )
    async for part in slices(names):
        whole.items.extend(forecast(hosted.forecasts, world, part).items)
    return whole


async def past_with_archive(hosted: HostedWorld, call: GetPast, journal: Journal) -> Past:
    """What reaches back further than the memory comes from the archive."""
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
