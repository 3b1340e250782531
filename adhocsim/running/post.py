"""Carries the letters of linked memories by radio. All that a memory writes at one time is one broadcast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.radio.air import Air, Delivery, Station
from sim_core.radio.options import Place, RadioOptions
from sim_core.radio.propagation import Message
from stm_server.protocol.peers import Letter

Whereabouts = Callable[[float], Place | None]
"""Where a memory is at a time, or None if it is off the air."""


@dataclass
class _Broadcast:
    sent_s: int
    waiting: dict[str, tuple[int, list[Letter]]]
    """By receiver, the number of its message, and its letters."""


class Post:
    def __init__(
        self, area: Area, radio: RadioOptions, memories: Mapping[str, Whereabouts], lifetime_s: float, seed: int
    ) -> None:
        self.messages: list[Message] = []
        """One for each broadcast and receiver."""
        self._memories, self._names, self._lifetime_s = memories, list(memories), lifetime_s
        self._air = Air(area, radio, [Station(None)] * len(memories), seed=seed)
        self._broadcasts: dict[int, _Broadcast] = {}
        self._last_hops: list[Delivery] = []

    def send(self, sender: str, letters: Sequence[Letter], now_s: int) -> None:
        number, waiting = len(self.messages), dict[str, tuple[int, list[Letter]]]()
        for letter in letters:
            if letter.to not in waiting:
                waiting[letter.to] = len(self.messages), []
                self.messages.append(Message(len(self.messages), now_s))
            waiting[letter.to][1].append(letter)
        if waiting:
            self._broadcasts[number] = _Broadcast(now_s, waiting)
            self._air.send(number, station=self._names.index(sender))

    def carry(self, frames: Mapping[int, Positions]) -> list[Letter]:
        """Play these seconds, and return what has arrived by their end.

        A memory's letters repeat whatever may not have arrived, so only its newest count.
        """
        for second, vehicles in frames.items():
            for station, place_at in enumerate(self._memories.values()):
                self._air.move(station, place_at(second))
            self._last_hops += self._air.step(second, vehicles)
        now_s, newest = max(frames) + 1, dict[tuple[str, str], list[Letter]]()
        arrived = sorted(hop for hop in self._last_hops if hop.received_s <= now_s)
        self._last_hops = [hop for hop in self._last_hops if hop.received_s > now_s]
        for number, station, received_s, hops in arrived:
            broadcast, receiver = self._broadcasts.get(number), self._names[station]
            if broadcast and receiver in broadcast.waiting:
                row, letters = broadcast.waiting.pop(receiver)
                self.messages[row] = self.messages[row]._replace(received=received_s, hops=hops)
                newest[letters[0].sender, receiver] = letters
        for number, broadcast in list(self._broadcasts.items()):
            if not broadcast.waiting or now_s - broadcast.sent_s >= self._lifetime_s:
                del self._broadcasts[number]
                self._air.drop(number)
        return [letter for letters in newest.values() for letter in letters]
