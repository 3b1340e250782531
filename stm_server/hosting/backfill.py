"""A `Measure` that is too large for one turn. It is checked and stored whole, and then carried out in slices.

So a refusal still changes nothing, and after a crash the server finishes the call by itself.
"""

import asyncio
import zlib
from collections import defaultdict
from collections.abc import Awaitable, Callable
from itertools import chain
from typing import Any

from stm_server.hosted import Order
from stm_server.hosting.host import Host
from stm_server.hosting.slices import slices
from stm_server.journal import Journal
from stm_server.memory.posting import check_reports
from stm_server.protocol import calls
from stm_server.protocol.errors import NotFoundError, UnavailableError
from stm_server.protocol.replies import Measured

WHOLE = 200
"""A call with no more reports than this is carried out in one piece."""
_RETRY_S = 0.25

Submit = Callable[[Order[Any]], Awaitable[Any]]
"""Stores and carries out an order, but wakes nobody: processes would start over after every slice."""


async def backfill(
    host: Host, order: Order[Measured], submit: Submit, journal: Journal | None, number: int | None = None
) -> Measured:
    """`number` is the backlog's, if the call is stored already."""
    assert isinstance(order.call, calls.Measure)
    reports = order.call.items
    try:
        async with host.backfilling:
            if number is None:
                if reply := host.hosted.first_reply(order):
                    return reply
                reports = await _checked(host, order, reports)
                if journal:
                    body = await _compressed(reports)
                    if host.removed:
                        raise NotFoundError(f"world {host.world.name!r} has been deleted")
                    number = journal.open_backlog(host.world.name, order, body)
            try:
                reply = await _carry_out(host, order, reports, submit)
            except Exception:
                _close(journal, number)  # Or every start would try it again. A shutdown is no `Exception`.
                raise
            _close(journal, number)
            return reply
    finally:
        host.wake_all()


async def _checked(host: Host, order: Order[Any], reports: list[calls.Report]) -> list[calls.Report]:
    """With the start that each has now, since the clock may move on."""
    now, dated, names = host.world.now, list[calls.Report](), set[str]()
    async for part in slices(reports):
        check_reports(part, now, len(dated))
        host.hosted.check_posters(order._replace(call=calls.Measure.model_construct(items=part)))
        dated += [report.model_copy(update={"start": now}) if report.start is None else report for report in part]
        names.update(report.variable for report in part)
    host.world.check_room(names)
    return dated


async def _compressed(reports: list[calls.Report]) -> bytes:
    packer, pieces = zlib.compressobj(level=1), list[bytes]()
    async for part in slices(reports):
        text = calls.Measure.model_construct(items=part).model_dump_json(exclude_unset=True).encode()
        # The items go on from those of the part before.
        pieces.append(packer.compress(b"," + text[text.index(b"[") + 1 : -2] if pieces else text[:-2]))
    return b"".join([*pieces, packer.compress(b"]}"), packer.flush()])


async def _carry_out(host: Host, order: Order[Measured], reports: list[calls.Report], submit: Submit) -> Measured:
    """Variable by variable, since a late reading has all the later ones of its variable looked at again."""
    by_variable = defaultdict[str, list[int]](list)
    async for places in slices(range(len(reports))):
        for place in places:
            by_variable[reports[place].variable].append(place)
    whole = Measured.model_construct(ids=[0] * len(reports), archived=[], rollbacks=[])
    async for places in slices(list(chain(*by_variable.values())), clock=lambda: host.backfilled_s):
        call = calls.Measure.model_construct(items=[reports[place] for place in places])
        reply = await _insist(submit, Order(call, None, order.caller))
        for place, number in zip(places, reply.ids, strict=True):
            whole.ids[place] = number
        whole.archived.extend(reply.archived)
        whole.rollbacks.extend(reply.rollbacks)
    if order.key:
        await _insist(submit, Order(calls.Conclude(reply=whole.model_dump_json()), order.key, order.caller))
    return whole


async def _insist(submit: Submit, order: Order[Any]) -> Any:
    """It is too late to refuse, so a full disk can only hold the call up."""
    while True:
        try:
            return await submit(order)
        except UnavailableError:
            await asyncio.sleep(_RETRY_S)


def _close(journal: Journal | None, number: int | None) -> None:
    if journal and number is not None:
        journal.close_backlog(number)
