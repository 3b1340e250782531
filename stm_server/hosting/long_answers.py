"""Queries whose answers may take long. Other calls get their turn meanwhile."""

import asyncio
from functools import singledispatch
from typing import Any

from stm_server.forecasting.issuing import forecast, forecast_names
from stm_server.forecasting.past import Tabulation
from stm_server.hosted import HostedWorld, Order
from stm_server.hosting.slices import slices
from stm_server.journal import Journal
from stm_server.journal.archive import Selection
from stm_server.memory.measurements import HOUR, MEMORY_S
from stm_server.protocol.base import MAX_FORECAST_ROWS, Message
from stm_server.protocol.calls import Call, GetForecast, GetPast, GetScores, GetTable
from stm_server.protocol.errors import LimitError
from stm_server.protocol.replies import Forecast, Past, Scores, Table

_WHOLE_ROWS = 4000

SLICED = (GetForecast, GetTable, GetScores)


@singledispatch
async def in_slices(call: Call[Any], hosted: HostedWorld) -> Message:
    """Answer one of `SLICED`. Each variable is as it stands when its turn comes."""
    raise NotImplementedError(type(call))


@in_slices.register
async def _table(call: GetTable, hosted: HostedWorld) -> Table:
    if len(call.variables) * call.steps <= _WHOLE_ROWS:
        return hosted.apply(Order(call))
    whole = Table(values={}, sources={})
    async for part in slices(call.variables):
        table = hosted.apply(Order(call.model_copy(update={"variables": part})))
        whole.values.update(table.values)
        whole.sources.update(table.sources)
    return whole


@in_slices.register
async def _scores(call: GetScores, hosted: HostedWorld) -> Scores:
    scores, whole = hosted.forecasts.scores, Scores(items=[])
    if call.variable or len(scores.rows) * scores.leads <= _WHOLE_ROWS:
        return hosted.apply(Order(call))
    async for part in slices(list(scores.rows)):
        for name in part:
            whole.items.extend(hosted.apply(Order(GetScores(variable=name))).items)
    return whole


@in_slices.register
async def _forecast(call: GetForecast, hosted: HostedWorld) -> Forecast:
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
