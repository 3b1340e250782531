"""Reads SUMO's signal programs: static, actuated and NEMA."""

from collections.abc import Iterable
from typing import NamedTuple

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import Movement
from sim_core.network.signals import Actuation, Signal, most_open

# "s" is a turn on red after a stop, "u" is red and yellow, and "o" and "O" are a signal that is off.
_LIGHTS = {"G": "G", "O": "G", "g": "g", "o": "g", "s": "g", "y": "y", "Y": "y", "r": "r", "u": "r"}
_SHORTEST_S = 1.0
"""SUMO's step. An actuated phase that may last no time at all still lasts one."""


class _Phase(NamedTuple):
    element: Element
    state: str
    duration_s: float
    min_s: float
    max_s: float
    gap_s: float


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
        self._programs: dict[str, tuple[Signal, list[_Phase]]] = {}
        for name, logic in running.items():
            signal, phases = _nema(logic, notes) if logic.text("type", "") == "NEMA" else _sequence(logic, notes)
            offset_s = 0 if logic.text("offset", "") == "begin" else logic.seconds("offset", 0) - begin_s
            self._programs[name] = signal.model_copy(update={"offset_s": offset_s, "controller": name}), phases

    def states(self, controller: str) -> list[str]:
        """SUMO's letters for each phase of a controller's signal."""
        return [phase.state for phase in self._programs[controller][1]]

    def control(self, movement: Movement) -> tuple[Signal, str] | None:
        """A movement's signal and lights. Where its lanes differ, it shows the most open of their lights."""
        lit = [way.element for way in movement.connections if way.element.text("tl", "") in self._programs]
        if not lit:
            return None
        signal, phases = self._programs[lit[0].text("tl")]
        indexes = [connection.index("linkIndex") for connection in lit]
        lights = (most_open(_light(phase, i) for i in indexes) for phase in phases)
        return signal, "".join(lights)


def _sequence(logic: Element, notes: Notes) -> tuple[Signal, list[_Phase]]:
    kind, settings = logic.text("type", "static"), _settings(logic)
    adapts = kind in ("actuated", "delay_based")
    notes["Signals that adapt to delay, read as actuated by gaps"] += kind == "delay_based"
    notes["Signals of other types, read as fixed-time"] += kind != "static" and not adapts
    notes["Signals with conditions of their own, which are ignored"] += bool(logic.find("condition"))
    phases = []
    for element in _cycle(logic, notes):
        duration_s = element.seconds("duration")
        min_s = max_s = duration_s
        if adapts and ("minDur" in element or "maxDur" in element):
            min_s = max(element.seconds("minDur", duration_s), _SHORTEST_S)
            max_s = max(element.seconds("maxDur", 1e9), min_s)
        if duration_s > 0:
            gap_s = max(settings.number("max-gap", 3, least=0), _SHORTEST_S)
            phases.append(_Phase(element, element.text("state"), duration_s, min_s, max_s, gap_s))
    if not phases:
        logic.fail("has no phase that lasts")
    adapts = any(phase.min_s < phase.max_s for phase in phases)
    actuation = _actuation(phases, setback_s=settings.number("detector-gap", 2, least=0)) if adapts else None
    return Signal(phases_s=tuple(phase.duration_s for phase in phases), actuation=actuation), phases


def _cycle(logic: Element, notes: Notes) -> list[Element]:
    """The phases that recur, following `next` from the first."""
    phases, order, at = logic.find("phase"), list[int](), 0
    notes["Signals that choose among next phases, which take the first"] += any(
        len(phase.words("next")) > 1 for phase in phases
    )
    while at not in order:
        order.append(at)
        phase, stated = phases[at], phases[at].words("next")
        at = int(phase.parse("next", stated[0], 0)) if stated else (at + 1) % len(phases)
        if at >= len(phases):
            phase.fail(f"is followed by phase {at}, but its program has only {len(phases)}")
    return [phases[i] for i in order[order.index(at) :]]


def _nema(logic: Element, notes: Notes) -> tuple[Signal, list[_Phase]]:
    """Each of NEMA's phases becomes a green, a yellow and a red."""
    settings = _settings(logic)
    notes["Coordinated NEMA signals, read as running free"] += settings.is_on("coordinate-mode")
    phases: list[_Phase] = []
    green: dict[str, int] = {}
    for element in logic.find("phase"):
        green[element.text("name")], state = len(phases), element.text("state")
        max_s = max(element.seconds("maxDur", element.seconds("duration")), _SHORTEST_S)
        min_s = min(max(element.seconds("minDur", max_s), _SHORTEST_S), max_s)
        if element.text("name") in _listed(settings, "maxRecall"):
            min_s = max_s
        gap_s = max(element.seconds("vehext", 2), _SHORTEST_S)
        phases.append(_Phase(element, state, max_s, min_s, max_s, gap_s))
        for name, letters in (("yellow", "yy"), ("red", "rr")):
            if (clear_s := element.seconds(name, 0)) > 0:
                phases.append(_Phase(element, state.translate(str.maketrans("Gg", letters)), *[clear_s] * 4))
    barriers = {*_listed(settings, "barrierPhases"), *_listed(settings, "barrier2Phases")}
    barriers |= {*_listed(settings, "coordinatePhases")}
    rings = tuple(_ring(logic, _listed(settings, key), barriers, green) for key in ("ring1", "ring2"))
    recalled = {*_listed(settings, "minRecall", "1,2,3,4,5,6,7,8"), *_listed(settings, "maxRecall")}
    recall = tuple(
        phase for ring in rings for side in ring for phase in side if phases[phase].element.text("name") in recalled
    )
    detector_m = settings.number("detector-length", 20, least=0)
    actuation = _actuation(phases, setback_s=0, detector_m=detector_m, recall=recall)
    return Signal(phases_s=tuple(phase.duration_s for phase in phases), actuation=actuation, rings=rings), phases


def _ring(logic: Element, names: list[str], barriers: set[str], green: dict[str, int]) -> tuple[tuple[int, ...], ...]:
    """A ring's greens, parted after each phase that a barrier follows."""
    sides: list[list[int]] = [[]]
    for name in (name for name in names if name != "0"):
        if name not in green:
            logic.fail(f"has phase {name} in a ring, but no <phase> of that name")
        sides[-1].append(green[name])
        if name in barriers:
            sides.append([])
    if len(sides) != 3:
        logic.fail("needs the parameters ring1 and ring2, each with a phase of barrierPhases and one of barrier2Phases")
    return (*sides[2], *sides[0]), tuple(sides[1])


def _actuation(phases: list[_Phase], **detection: object) -> Actuation:
    times = {name: [getattr(phase, name) for phase in phases] for name in ("min_s", "max_s", "gap_s")}
    return Actuation.model_validate(times | detection)


def _settings(logic: Element) -> Element:
    """A program's parameters, as attributes."""
    values = {param.text("key"): param.text("value", "") for param in logic.find("param")}
    return Element(logic.tag, {"id": logic.text("id")} | values, logic.path, logic.line)


def _listed(settings: Element, key: str, default: str = "") -> list[str]:
    return settings.text(key, default).replace(",", " ").split()


def _light(phase: _Phase, index: int) -> str:
    letter = phase.state[index : index + 1]
    if letter not in _LIGHTS:
        phase.element.fail(f"needs one of {''.join(_LIGHTS)} at position {index} of its state")
    return _LIGHTS[letter]
