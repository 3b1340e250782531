"""How long messages take from one place to another. Several trials can share one run of the traffic."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.radio.air import Air, Station
from sim_core.radio.options import Place, RadioOptions


class Message(NamedTuple):
    id: int
    sent: float
    received: float | None = None
    hops: int | None = None


class Trial:
    """The next vehicle to enter `source` sends each message that is due, to a receiver where `destination` starts."""

    def __init__(
        self, area: Area, options: RadioOptions, source: str, destination: str, due_s: Sequence[int], *, seed: int = 0
    ) -> None:
        self.messages: list[Message] = []
        self._air = Air(area, options, [Station(Place(link=destination))], seed=seed)
        self._source = area.index[source]
        self._due_s = deque(due_s)
        self._on_source: set[int] = set()

    @property
    def next_s(self) -> float:
        """When it next needs to see the vehicles. To tell who has entered, that is a second before a message is due."""
        if self._air.under_way:
            return -math.inf
        return self._due_s[0] - 1 if self._due_s else math.inf

    def step(self, now_s: int, vehicles: Positions) -> None:
        if self._due_s and self._due_s[0] - 1 <= now_s:
            self._send(now_s, vehicles)
        if self._air.under_way:
            self._relay(now_s, vehicles)

    def _send(self, now_s: int, vehicles: Positions) -> None:
        before, self._on_source = self._on_source, set(vehicles.vehicle[vehicles.link == self._source].tolist())
        entered = self._on_source - before
        while entered and self._due_s and self._due_s[0] <= now_s:
            self._due_s.popleft()
            self._air.send(len(self.messages), vehicle=min(entered))
            self.messages.append(Message(len(self.messages), now_s))

    def _relay(self, now_s: int, vehicles: Positions) -> None:
        for number, _, received_s, hops in self._air.step(now_s, vehicles):
            self.messages[number] = self.messages[number]._replace(received=received_s, hops=hops)


def propagate(trials: Sequence[Trial], positions_at: Callable[[int], Positions], end_s: int) -> None:
    """Step the trials from time 0. Seconds in which no message is under way or due are passed over."""
    now_s = 0
    while (next_s := max(now_s + 1, min(trial.next_s for trial in trials))) < end_s:
        now_s = int(next_s)
        vehicles = positions_at(now_s)
        for trial in trials:
            trial.step(now_s, vehicles)
