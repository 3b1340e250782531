"""Reads SUMO's signal programs as fixed-time plans."""

from collections.abc import Iterable

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import Movement
from sim_core.network import Signal

# "s" is a turn on red after a stop, "u" is red and yellow, and "o" and "O" are a signal that is off.
_LIGHTS = {"G": "G", "O": "G", "g": "g", "o": "g", "s": "g", "y": "y", "Y": "y", "r": "r", "u": "r"}
_MOST_OPEN_FIRST = "Ggyr"


class Programs:
    """The program that each traffic light runs. As in SUMO, that is the last one loaded."""

    def __init__(self, logics: Iterable[Element], begin_s: float, notes: Notes) -> None:
        loaded: dict[tuple[str, str], Element] = {}
        running: dict[str, Element] = {}
        for logic in logics:
            key = name, program = logic.text("id"), logic.text("programID", "")
            if program == "off":
                running.pop(name, None)
            elif logic.find("phase"):
                loaded[key] = running[name] = logic
            elif key in loaded:
                loaded[key].attributes["offset"] = logic.text("offset", "0")
            else:
                logic.fail("has no phases")
        self._phases = {name: _phases(logic, notes) for name, logic in running.items()}
        self._signals = {
            name: Signal(
                phases_s=tuple(phase.seconds("duration") for phase in self._phases[name]),
                offset_s=0 if logic.text("offset", "") == "begin" else logic.seconds("offset", 0) - begin_s,
            )
            for name, logic in running.items()
        }

    def control(self, movement: Movement) -> tuple[Signal, str] | None:
        """A movement's signal and lights. Where its lanes differ, it shows the most open of their lights."""
        lit = [connection for connection in movement.connections if connection.text("tl", "") in self._signals]
        if not lit:
            return None
        name = lit[0].text("tl")
        indexes = [connection.index("linkIndex") for connection in lit]
        lights = (min((_light(phase, i) for i in indexes), key=_MOST_OPEN_FIRST.index) for phase in self._phases[name])
        return self._signals[name], "".join(lights)


def _phases(logic: Element, notes: Notes) -> list[Element]:
    phases = [phase for phase in logic.find("phase") if phase.seconds("duration") > 0]
    if not phases:
        logic.fail("has no phase that lasts")
    adaptive = logic.text("type", "static") != "static" or any("next" in phase for phase in phases)
    notes["Signals that adapt or skip phases, read as fixed-time with the stated order and durations"] += adaptive
    return phases


def _light(phase: Element, index: int) -> str:
    letter = phase.text("state")[index : index + 1]
    if letter not in _LIGHTS:
        phase.fail(f"needs one of {''.join(_LIGHTS)} at position {index} of its state")
    return _LIGHTS[letter]
