"""A run with no server, in which memories exchange states only as the simulated radio carries them.

Each client has a memory, and each detector has one at the roadside. In every step of the real world, each writes to
all the others, and reads what has reached it. The runner alone looks into all, to set their clocks and take notes.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from adhocsim.running.memories import WORLD, Memories
from adhocsim.running.post import Post, Whereabouts
from adhocsim.running.records import Record
from adhocsim.running.runner import Progress, run_on
from adhocsim.scenario.plan import Plan
from clients.feeds.realities import Simulation
from clients.forecaster.client import NAME as FORECASTER
from clients.traffic.document import Assignment
from clients.transport import MemoryTransport, Transport
from sim_core.engines.base import Tally
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.radio.options import Place, RadioOptions
from sim_core.radio.propagation import Message
from sim_core.radio.watching import Watch
from stm_server.mesh import LinkedHub
from stm_server.protocol import calls
from stm_server.protocol.calls import Call
from stm_server.protocol.peers import Letter

_MOST_MEMORIES = 100
"""Each writes to every other, so the work grows with the square of their number."""


@dataclass(frozen=True)
class RadioRun:
    record: Record
    """Its forecasts are those of the first client that is present."""
    on_board: list[Record]
    """For each client, the forecasts of its own memory."""
    messages: list[Message]


async def run_by_radio(plan: Plan, radio: RadioOptions | None, progress: Progress | None = None) -> RadioRun:
    """Without a radio the memories exchange nothing."""
    reality = plan.reality()
    assert isinstance(reality, Simulation)
    try:
        memories = _ByRadio(plan, reality, radio)
    except BaseException:
        reality.close()
        raise
    record = await run_on(plan, memories.connect, progress, threaded=False, reality=reality)
    for own in memories.on_board.values():
        own.links = record.links
    return RadioRun(record, list(memories.on_board.values()), memories.post.messages if memories.post else [])


class _ByRadio(Memories):
    """The runner's transport."""

    def __init__(self, plan: Plan, reality: Simulation, radio: RadioOptions | None) -> None:
        self._plan, self._clients, self._now = plan, plan.document.clients, 0
        self._whereabouts = dict(_stations(plan))
        if not self._clients:
            raise InputError("radio: there is no client to link. For test messages, give a source and a destination")
        if (count := len(self._whereabouts)) > _MOST_MEMORIES:
            raise InputError(f"radio: it links at most {_MOST_MEMORIES} clients and detectors, and there are {count}")
        super().__init__(map(LinkedHub, self._whereabouts), self._clients)
        for hub in self.hubs.values():
            hub.roams = True
        self.on_board = {name: Record(plan, links=None) for name in self._clients}
        # Older news rolls nobody back. Until then a letter is carried, and what it said is kept.
        self._lease_s = plan.configure.max_lateness
        self.post: Post | None = None
        self._arrived: list[Letter] = []
        if radio:
            script = reality.script
            self.post = Post(script.engine.area, radio, self._whereabouts, self._lease_s, plan.scenario.seed)
            self._watch = Watch(script.engine, plan.scenario.real_world.engine, script.advance)
            reality.advance = self._advance

    def connect(self, name: str) -> Transport:
        return self if name == "runner" else MemoryTransport(self._home_of(name).call)

    async def send(self, call: Call[Any], key: str | None = None) -> Any:
        present = [name for name, part in self._clients.items() if part.is_present(self._now)]
        first = self.hubs[(present or list(self._clients))[0]]
        match call:
            case calls.Configure():
                return await self._configure(call)
            case calls.SetClock() if call.now is not None:
                return await self._set_clocks(call, call.now)
            case calls.Measure():
                return await self._measure(call)
            case calls.GetWorld():
                worlds = [await hub.call(WORLD, call) for hub in self.hubs.values()]
                return worlds[0].model_copy(update={"settled": all(world.settled for world in worlds)})
            case calls.GetForecast():
                for name in present:
                    self.on_board[name].add_forecast(await self.hubs[name].call(WORLD, call))
        return await self.answer(call, first)

    def _home_of(self, process: str) -> LinkedHub:
        """The forecaster stands at the roadside, if any memory does."""
        return self.hubs.get(process) or list(self.hubs.values())[-1]

    async def _configure(self, whole: calls.Configure) -> Any:
        for name, hub in self.hubs.items():
            changes: dict[str, Any] = {"lease": self._lease_s}
            changes |= {} if name in self._clients else {"watch": []}
            changes |= {} if hub is self._home_of(FORECASTER) else {"history": None}
            reply = await hub.call(WORLD, whole.model_copy(update=changes))
        return reply

    async def _measure(self, call: calls.Measure) -> Any:
        by_memory = defaultdict(list)
        for report in call.items:
            by_memory[_roadside(report.variable.partition(":")[2])].append(report)
        for name, reports in by_memory.items():
            reply = await self.hubs[name].call(WORLD, calls.Measure(items=reports))
        return reply

    def _advance(self, until_s: float) -> Tally:
        """The real world's step. The memories have settled, and their letters travel while the vehicles do."""
        assert self.post
        on_air = dict.fromkeys(name for name, place_at in self._whereabouts.items() if place_at(self._now))
        for name in on_air:
            hub = self.hubs[name]
            for peer in on_air:
                if name in self._clients or peer in self._clients:
                    hub.greet(peer)
            self.post.send(name, [letter for letter in hub.letters(late=True) if letter.to in on_air], self._now)
        start = self._watch.at(self._now)
        tally, frames = self._watch.advance(until_s)
        self._arrived = self.post.carry({self._now: start} | {s: frames[s] for s in frames if s < until_s})
        return tally

    async def _set_clocks(self, call: calls.SetClock, now: float) -> Any:
        self._now, arrived, self._arrived = round(now), self._arrived, []
        for hub in self.hubs.values():
            reply = await hub.call(WORLD, call)
        for letter in arrived:
            await self.hubs[letter.to].deliver(letter, now)
        for hub in self.hubs.values():
            await hub.tick(now)
        return reply


def _roadside(link: str) -> str:
    return f"roadside {link}"


def _stations(plan: Plan) -> Iterator[tuple[str, Whereabouts]]:
    """The clients, and then a memory at the start of each link from which the real world reports anything."""
    for name, part in plan.document.clients.items():
        yield name, _whereabouts(plan, part)
    detected = [detector.link for detector in plan.network.detectors if detector.link not in plan.hidden]
    for link in (*detected, *(event.link for event in plan.scenario.events if event.announced and event.link)):
        yield _roadside(link), _standing_at(link)


def _whereabouts(plan: Plan, part: Assignment) -> Whereabouts:
    """A client stays on the air for one step after it leaves, to withdraw its estimates."""
    network, step_s = plan.network, plan.scenario.real_world.interval
    place_at = partial(part.journey.place_at, network) if part.journey else _standing_at(_middle(network, part.nodes))
    return lambda time_s: place_at(time_s) if part.is_present(time_s) or part.is_present(time_s - step_s) else None


def _standing_at(link: str) -> Whereabouts:
    place = Place(link=link)
    return lambda _: place


def _middle(network: Network, nodes: Sequence[str]) -> str:
    """The link that starts nearest to the middle of an area."""
    points = {node.id: (node.x_m, node.y_m) for node in network.nodes}
    middle = np.mean([points[name] for name in nodes], axis=0)
    return min(network.links, key=lambda link: math.dist(points[link.source], middle)).id
