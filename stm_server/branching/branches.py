"""The branches of one world: who serves them, how many there may be, and for how long."""

import time
from itertools import count
from typing import Any

from stm_server.branching.rounds import Rounds
from stm_server.memory.world import World
from stm_server.protocol import branches
from stm_server.protocol.base import Message
from stm_server.protocol.errors import LimitError, NotFoundError

MOST_RUNNING = 16
MOST_KEPT = 64
"""Beyond this many, the oldest that has finished expires early."""
DEADLINE_S = 300.0
LIFETIME_S = 900.0
"""Both are wall-clock seconds from its opening."""


class Branches:
    def __init__(self) -> None:
        self._branches: dict[int, tuple[float, str | None, Rounds]] = {}
        """When each was opened, and with which idempotency key."""
        # Counting from the clock keeps the id of a branch that was lost in a restart from naming another.
        self._numbers = count(time.time_ns() // 1_000_000)
        self._serving: set[str] = set()

    def has_task(self, process: str) -> bool:
        return any(process in rounds.due for *_, rounds in self._branches.values())

    def kept(self, world: World) -> list[int]:
        self.review(world)
        return list(self._branches)

    def is_running(self, number: int) -> bool:
        return number in self._branches and self._branches[number][2].state == "running"

    def enlist(self, process: str) -> None:
        """Only a process that has asked for tasks is given any."""
        self._serving.add(process)

    def dismiss(self, process: str) -> None:
        """Whoever joins under a name has yet to say that it serves branches."""
        self._serving.discard(process)

    def answer(self, call: branches.BranchCall[Any], world: World, key: str | None = None) -> Message:
        self.review(world)
        match call:
            case branches.OpenBranch():
                return self._open(call, world, key).describe()
            case branches.GetBranch():
                branch = self._find(call.id).describe()
                return branch if call.variables else branch.model_copy(update={"variables": {}})
            case branches.GetTask():
                self.enlist(world.process(call.process).name)
                waiting = (rounds for *_, rounds in self._branches.values() if call.process in rounds.due)
                return branches.NextTask.model_construct(task=next((r.task(call.process) for r in waiting), None))
            case branches.FinishTask() if call.id in self._branches:
                self._find(call.id).hand_in(call)
            case branches.CloseBranch():
                del self._branches[self._find(call.id).id]
        return branches.Done()

    def review(self, world: World) -> list[str]:
        """Do what the passing of time, or the leaving of a process, makes necessary. Returns who has a task."""
        now = time.monotonic()
        for number, (opened, _, rounds) in list(self._branches.items()):
            if now - opened > LIFETIME_S:
                del self._branches[number]
            elif rounds.due and now - opened > DEADLINE_S:
                rounds.fail(f"{min(rounds.due)} did not finish within {DEADLINE_S:g} s.")
            elif rounds.due:
                rounds.review()
        return sorted({process for *_, rounds in self._branches.values() for process in rounds.due})

    def _find(self, number: int) -> Rounds:
        if number not in self._branches:
            kept = f"a world keeps its latest {MOST_KEPT} for {LIFETIME_S / 60:g} minutes"
            raise NotFoundError(f"what-if {number} is unknown, or has expired: {kept}")
        return self._branches[number][2]

    def _open(self, call: branches.OpenBranch, world: World, key: str | None) -> Rounds:
        for _, used, rounds in self._branches.values():
            if key and used == key:
                return rounds
        if sum(map(self.is_running, self._branches)) >= MOST_RUNNING:
            raise LimitError(f"a world runs at most {MOST_RUNNING} what-ifs at once; wait for one, or delete it")
        self._serving &= world.processes.keys()
        rounds = Rounds(next(self._numbers), call, world, self._serving)
        if len(self._branches) >= MOST_KEPT:
            del self._branches[next(number for number in self._branches if not self.is_running(number))]
        self._branches[rounds.id] = time.monotonic(), key, rounds
        return rounds
