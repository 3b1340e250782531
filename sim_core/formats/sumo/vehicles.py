"""Reads what SUMO's vehicle types say about how they drive."""

import re
from collections.abc import Mapping

from pydantic import ValidationError

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.network import VehicleClass

_ATTRIBUTES = {
    "length": "length_m",
    "minGap": "min_gap_m",
    "accel": "accel_ms2",
    "decel": "decel_ms2",
    "tau": "reaction_s",
    "sigma": "dawdling",
    "speedDev": "speed_spread",
}
_HEAVY = {"decel_ms2": 4.0, "speed_spread": 0.05, "top_speed_kmh": 130.0}
_DEFAULTS: dict[str, dict[str, float]] = {
    "taxi": {"speed_spread": 0.05},
    "delivery": {"length_m": 6.5, "speed_spread": 0.05},
    "truck": _HEAVY | {"length_m": 7.1, "accel_ms2": 1.3},
    "trailer": _HEAVY | {"length_m": 16.5, "accel_ms2": 1.1},
    "bus": _HEAVY | {"length_m": 12.0, "accel_ms2": 1.2, "speed_spread": 0.0, "top_speed_kmh": 100.0},
    "coach": _HEAVY | {"length_m": 14.0, "accel_ms2": 2.0, "top_speed_kmh": 100.0},
    "motorcycle": {"length_m": 2.2, "accel_ms2": 6.0, "decel_ms2": 10.0},
    "moped": {"length_m": 2.1, "accel_ms2": 1.1, "decel_ms2": 7.0, "top_speed_kmh": 60.0},
    "emergency": {"length_m": 6.5, "speed_spread": 0.0},
    **{name: {"speed_spread": 0.0} for name in ("authority", "army", "ignoring")},
}
"""Where SUMO's defaults for a vehicle class differ from those of a car."""
_NORMAL = re.compile(r"normc?\(([^,()]+),([^,()]+)(,[^()]*)?\)")


class Fleets:
    """Each type, and each distribution of types, is a fleet. Those that drive alike share the name of the first."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._types: dict[str, VehicleClass] = {}
        self._names: dict[tuple[VehicleClass, ...], str] = {}
        self._known: dict[str, str] = {}
        self.classes: dict[str, tuple[VehicleClass, ...]] = {}

    def add(self, element: Element) -> None:
        """Take in a <vType>."""
        self._types[element.text("id")] = self._read(element)

    def of(self, label: str, shares: Mapping[str, float]) -> str:
        """The name of the fleet with these shares of types, which `label` stands for. Built-in types are cars."""
        if label not in self._known:
            classes = tuple(
                self._types.get(name, VehicleClass()).model_copy(update={"weight": share / sum(shares.values())})
                for name, share in shares.items()
            )
            self._known[label] = self._names.setdefault(classes, label)
            self.classes[self._known[label]] = classes
        return self._known[label]

    def _read(self, element: Element) -> VehicleClass:
        nested = [child for child in element.children if child.tag.startswith("carFollowing-")]
        model = element.text("carFollowModel", nested[0].tag.partition("-")[2] if nested else "Krauss")
        self._notes["Vehicle types with another car-following model, which follow Krauss's"] += model != "Krauss"
        values = dict(_DEFAULTS.get(element.text("vClass", ""), {}))
        if normal := _NORMAL.fullmatch(element.text("speedFactor", "").replace(" ", "")):
            values["speed_factor"], values["speed_spread"] = (element.parse("speedFactor", normal[i]) for i in (1, 2))
        else:
            values["speed_factor"] = element.number("speedFactor", 1)
        for source in (element, *nested):
            values |= {field: source.number(name) for name, field in _ATTRIBUTES.items() if name in source}
        if limits_ms := [element.number(name) for name in ("maxSpeed", "desiredMaxSpeed") if name in element]:
            values["top_speed_kmh"] = 3.6 * min(limits_ms)
        values["length_m"] = min(max(values.get("length_m", VehicleClass().length_m), 1), 100)  # Of walkers and trains.
        try:
            return VehicleClass(**values)
        except ValidationError as error:
            problem = error.errors()[0]
            element.fail(f"gives its vehicles a {problem['loc'][0]} of {problem['input']:g}: {problem['msg'].lower()}")
