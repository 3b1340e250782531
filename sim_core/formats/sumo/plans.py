"""Writes signal plans as SUMO programs, which take over from a scenario's own when their file is loaded."""

from collections.abc import Iterable, Sequence
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from sim_core.formats.sumo.config import read_all, read_config
from sim_core.formats.sumo.elements import Notes
from sim_core.formats.sumo.signals import Programs
from sim_core.network import Turn
from sim_core.network.controls import SignalPlan


class Phase(NamedTuple):
    state: str
    min_s: float | None = None


class StatedPrograms:
    """What a SUMO scenario says of its signals, beyond what a network holds. Without a file it says nothing."""

    def __init__(self, path: Path | None, controllers: Iterable[str]) -> None:
        self.phases: dict[str, list[Phase]] = {}
        """Those of the program that each controller runs, in the order of the network's signal."""
        self._begin_s, self._taken = 0.0, set[str]()
        if path is None:
            return
        config = read_config(path)
        logics = [item for item in read_all((config.net, *config.additional, *config.routes)) if item.tag == "tlLogic"]
        self._begin_s, self._taken = config.begin_s, {logic.text("programID", "") for logic in logics}
        programs = Programs(logics, config.begin_s, Notes())
        running = {logic.text("id"): logic.find("phase") for logic in logics if logic.find("phase")}
        for name in controllers:
            minima_s = {phase.text("state"): phase.seconds("minDur") for phase in running[name] if "minDur" in phase}
            self.phases[name] = [Phase(state, minima_s.get(state)) for state in programs.states(name)]

    def write(self, plans: Iterable[tuple[str, SignalPlan, Sequence[Turn]]]) -> str:
        """An additional file, from each controller's name, its plan, and the turns that it lights.

        A controller that no SUMO file describes gets a light for each turn, which its parameters name.
        """
        names = chain(["adhocsim"], (f"adhocsim-{number}" for number in count(2)))
        program = next(name for name in names if name not in self._taken)
        root = ElementTree.Element("additional")
        for name, plan, turns in plans:
            offset_s = ((plan.offset_s or 0) + self._begin_s) % sum(plan.phases_s)
            logic = ElementTree.SubElement(root, "tlLogic", id=name, type="static", programID=program)
            logic.set("offset", _seconds(offset_s))
            own = (Phase("".join(lights)) for lights in zip(*(turn.lights for turn in turns), strict=True))
            for (state, min_s), seconds in zip(self.phases.get(name, own), plan.phases_s, strict=True):
                phase = ElementTree.SubElement(logic, "phase", duration=_seconds(seconds), state=state)
                if min_s is not None:
                    phase.set("minDur", _seconds(min(min_s, seconds)))
            for i, turn in enumerate(() if name in self.phases else turns):
                ElementTree.SubElement(logic, "param", key=f"light {i}", value=f"{turn.source} to {turn.target}")
        ElementTree.indent(root, "    ")
        return ElementTree.tostring(root, encoding="unicode", xml_declaration=False) + "\n"


def _seconds(value: float) -> str:
    return f"{value:.3f}".rstrip("0").rstrip(".")
