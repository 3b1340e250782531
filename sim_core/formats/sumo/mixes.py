"""Reads what SUMO's vehicle types say about how many vehicles there are, and where they may drive."""

from collections import defaultdict
from typing import NamedTuple

from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import MOTOR_CLASSES, OLD_CLASSES
from sim_core.formats.sumo.vehicles import Fleets

_BUILT_IN = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_TAXITYPE": "taxi",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_PEDTYPE": "pedestrian",
    "DEFAULT_RAILTYPE": "rail",
    "DEFAULT_CONTAINERTYPE": "container",
}


class VehicleType(NamedTuple):
    id: str
    vehicle_class: str
    scale: float = 1.0
    probability: float = 1.0
    """Its weight in a distribution that gives it none."""

    @property
    def is_motor(self) -> bool:
        return self.vehicle_class in MOTOR_CLASSES or self.vehicle_class == "ignoring"


Mix = dict[VehicleType, float]
"""The share of each type."""


class Mixes:
    """A type is a mix of one. A distribution is drawn by its probabilities."""

    def __init__(self, notes: Notes) -> None:
        self.fleets = Fleets(notes)
        self._mixes: dict[str, Mix] = {name: {VehicleType(name, kind): 1.0} for name, kind in _BUILT_IN.items()}

    def add(self, element: Element) -> None:
        """Take in a <vType> or a <vTypeDistribution>."""
        name = element.text("id")
        if element.tag == "vType":
            stated = element.text("vClass", _BUILT_IN.get(name, "passenger"))
            kind = element.attributes["vClass"] = OLD_CLASSES.get(stated, stated)
            weights = element.number("scale", 1, least=0), element.number("probability", 1, least=0)
            self._mixes[name] = {VehicleType(name, kind, *weights): 1.0}
            self.fleets.add(element)
            return
        mix: Mix = defaultdict(float)
        members = self._members(element)
        total = sum(weight for _, weight in members)
        if not total:
            element.fail("has no type with a probability above 0")
        for member, weight in members:
            for vehicle, share in member.items():
                mix[vehicle] += share * weight / total
        self._mixes[name] = dict(mix)

    def _members(self, distribution: Element) -> list[tuple[Mix, float]]:
        stated = (distribution.parse("probabilities", word, 0) for word in distribution.words("probabilities"))
        named = [(name, next(stated, None)) for name in distribution.words("vTypes")]
        for child in distribution.find("vType"):
            if "refId" not in child:
                self.add(child)
            weight = child.number("probability", least=0) if "probability" in child else None
            named.append((child.text("refId" if "refId" in child else "id"), weight))
        members = [(self.of(distribution, name), weight) for name, weight in named]
        return [(mix, _own_weight(mix) if weight is None else weight) for mix, weight in members]

    def of(self, user: Element, name: str) -> Mix:
        if name not in self._mixes:
            user.fail(f"has the type {name!r}, which nothing before it defines")
        return self._mixes[name]

    def types_named(self, names: list[str]) -> frozenset[str]:
        """The types that a rerouter or a loop lists, where a distribution stands for its members."""
        return frozenset(names) | {vehicle.id for name in names for vehicle in self._mixes.get(name, ())}

    def fleet(self, name: str, part: Mix) -> str:
        """The fleet of some members of the mix `name`."""
        first = next(iter(part)).id
        whole = name if len(part) == len(self._mixes[name]) else f"{name}: {first} and others"
        return self.fleets.of(
            first if len(part) == 1 else whole, {vehicle.id: share for vehicle, share in part.items()}
        )


def _own_weight(mix: Mix) -> float:
    return next(iter(mix)).probability if len(mix) == 1 else 1.0
