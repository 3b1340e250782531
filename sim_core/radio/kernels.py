"""One second of flooding. Radios stand still within it, and messages hop on for as long as it lasts."""

import numpy as np

from sim_core.engines.positions import Positions
from sim_core.kernels.jit import scrambled
from sim_core.kernels.machine import bare_kernel, helper
from sim_core.kernels.records import Row
from sim_core.radio.grid import Grid
from sim_core.radio.state import NONE, SECOND_US, WORD, Fleet, Messages
from sim_core.radio.tracking import as_share, row_of, track

_MOST_HOPS = np.iinfo(np.uint16).max
_MODULUS = 67
_BIT_OF = np.zeros(_MODULUS, np.int64)
"""Which bit a power of two is, by its remainder. All 64 leave different ones."""
_BIT_OF[[pow(2, bit, _MODULUS) for bit in range(WORD)]] = range(WORD)


@bare_kernel
def open_slot(fleet: Fleet, messages: Messages, slot: int, station: int, vehicle: np.uint64) -> None:
    """Wipe what is left of a slot's last message, and give a new one to a station, or if NONE to a vehicle."""
    word, bit, counts = slot // WORD, np.uint64(1) << np.uint64(slot % WORD), fleet.counts[0]
    for row in range(counts.used):
        messages.told[row, word] &= ~bit
        messages.held[row, word] &= ~bit
    for place in range(counts.head, counts.tail):
        hop = _queued(messages, place)
        if hop.word == word:
            hop.messages &= ~bit
    row = row_of(fleet, messages, vehicle, True) if station == NONE else station
    messages.told[row, word] |= bit
    messages.held[row, word] |= bit
    messages.live[word] |= bit
    messages.hops[slot, row] = fleet.radios[row].told_us = 0


@bare_kernel
def begin(grid: Grid, fleet: Fleet, messages: Messages, stations: Positions, vehicles: Positions, now_us: int) -> None:
    """Move the radios. Those that hold what a cell nearby lacks go to the head of the queue, to send it at once."""
    track(grid, fleet, messages, stations, vehicles, now_us)
    bounds, counts, words = fleet.first_member, fleet.counts[0], np.uint64(len(messages.live))
    for cell in range(len(grid.cells)):
        messages.missed[cell].word = NONE
        for word in range(words):
            lacking = holding = np.uint64(0)
            for i in range(bounds[cell], bounds[cell + 1] if messages.live[word] else 0):
                member = fleet.members[np.uint64(i)]
                lacking |= ~messages.told[member.radio, word] if member.listens else np.uint64(0)
                holding |= messages.held[member.radio, word]
            messages.lacking[cell, word], messages.holding[cell, word] = lacking & messages.live[word], holding
    for cell, box in enumerate(grid.cells):
        for word in range(words):
            holding, wanted = messages.holding[cell, word] & messages.live[word], np.uint64(0)
            for i in range(box.first_near, box.end_near if holding else 0):
                wanted |= messages.lacking[grid.near[np.uint64(i)], word] & holding
            for i in range(bounds[cell], bounds[cell + 1] if wanted else 0):
                row = fleet.members[np.uint64(i)].radio
                news = messages.held[row, word] & wanted
                if news:
                    counts.head -= 1
                    _book(fleet, _queued(messages, counts.head), row, word, news, now_us)


@bare_kernel
def flood(grid: Grid, fleet: Fleet, messages: Messages, now_us: int) -> bool:
    """Work off the hops that end within this second. Returns False if the queue must grow first."""
    counts = fleet.counts[0]
    while counts.head < counts.tail and _queued(messages, counts.head).due_us < now_us + SECOND_US:
        if counts.tail - counts.head + counts.on_air >= len(messages.queue):
            return False
        hop = _queued(messages, counts.head)
        sender = fleet.radios[hop.radio]
        if sender.id == hop.id:  # Else it has left, and another has its row.
            messages.held[hop.radio, hop.word] |= hop.messages
            if sender.cell != NONE:
                _broadcast(grid, fleet, messages, hop, now_us)
        counts.head += 1
    return True


@helper
def _broadcast(grid: Grid, fleet: Fleet, messages: Messages, hop: Row, now_us: int) -> None:
    sender, settings, word = fleet.radios[hop.radio], fleet.settings[0], hop.word
    x, y, reach, carried = sender.x, sender.y, settings.range_m**2, hop.messages & messages.live[word]
    if not carried:
        return
    for row in range(settings.stations if sender.wired else 0):
        news = carried & ~messages.told[row, word]
        if news and fleet.radios[row].wired:
            _tell(fleet, messages, hop, row, news)
    home = grid.cells[sender.cell]
    for i in range(home.first_near, home.end_near):
        cell = grid.near[np.uint64(i)]
        wanted, box = messages.lacking[cell, word] & carried, messages.missed[cell]
        if wanted:
            known = box.word == word and not wanted & ~box.messages
            if (_away(box, x, y) if known else _away(grid.cells[cell], x, y)) <= reach:
                _search(fleet, messages, hop, cell, wanted, now_us)


@helper
def _away(box: Row, x: float, y: float) -> float:
    """The square of the distance to a box."""
    return float(max(box.west - x, x - box.east, 0.0) ** 2 + max(box.south - y, y - box.north, 0.0) ** 2)


@helper
def _search(fleet: Fleet, messages: Messages, hop: Row, cell: int, carried: np.uint64, now_us: int) -> None:
    """Tell those in a cell who are in range, and note who is left."""
    sender, settings, word = fleet.radios[hop.radio], fleet.settings[0], hop.word
    x, y, reach, left = sender.x, sender.y, settings.range_m**2, np.uint64(0)
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    for i in range(fleet.first_member[cell], fleet.first_member[cell + 1]):
        member = fleet.members[np.uint64(i)]
        news = carried & ~messages.told[member.radio, word]
        if not (news and member.listens):
            continue
        near = (member.x - x) ** 2 + (member.y - y) ** 2 <= reach
        if near and not _is_lost(settings, sender, fleet.radios[member.radio], now_us):
            _tell(fleet, messages, hop, member.radio, news)
        else:
            left |= news
            west, south, east, north = (
                min(west, member.x),
                min(south, member.y),
                max(east, member.x),
                max(north, member.y),
            )
    messages.lacking[cell, word] &= left | ~carried
    box = messages.missed[cell]
    box.messages, box.word, box.west, box.south, box.east, box.north = carried, word, west, south, east, north


@helper
def _is_lost(settings: Row, sender: Row, receiver: Row, now_us: int) -> bool:
    """A draw for the pair and the second alone, so that no message's fate depends on another's."""
    if settings.loss == 0:
        return False
    draw = scrambled(scrambled(scrambled(settings.key + np.uint64(now_us)) + sender.id) + receiver.id)
    return bool(as_share(draw) < settings.loss)


@helper
def _tell(fleet: Fleet, messages: Messages, hop: Row, row: int, news: np.uint64) -> None:
    receiver, counts, due_us = fleet.radios[row], fleet.counts[0], hop.due_us + fleet.settings[0].hop_us
    receiver.told_by, receiver.told_us = hop.id, due_us
    messages.told[row, hop.word] |= news
    _book(fleet, _queued(messages, counts.tail), row, hop.word, news, due_us)
    counts.tail += 1
    while news:
        bit = news & (~news + np.uint64(1))
        news ^= bit
        slot = np.uint64(hop.word * WORD + _BIT_OF[bit % np.uint64(_MODULUS)])
        messages.hops[slot, row] = min(messages.hops[slot, hop.radio] + 1, _MOST_HOPS)
        if receiver.addressed:
            messages.received_us[row, slot] = due_us
            messages.awaited[slot] -= 1
            counts.delivered += 1
            if not messages.awaited[slot]:
                messages.live[hop.word] &= ~bit


@helper
def _book(fleet: Fleet, hop: Row, row: int, word: int, news: np.uint64, due_us: int) -> None:
    hop.due_us, hop.id, hop.radio, hop.word, hop.messages = due_us, fleet.radios[row].id, row, word, news


@helper
def _queued(messages: Messages, place: int) -> Row:
    return messages.queue[np.uint64(place & len(messages.queue) - 1)]
