"""The road network and its usual demand, as every engine and file format sees them."""

from sim_core.network.drivers import Drivers, VehicleClass
from sim_core.network.model import (
    JAMMED_SHARE,
    LANE_CAPACITY_VPH,
    VEHICLE_SPACE_M,
    Detector,
    Direction,
    Entry,
    Link,
    Network,
    Node,
    Projection,
    Route,
    Rule,
    Turn,
)
from sim_core.network.signals import Actuation, Signal

__all__ = [
    "JAMMED_SHARE",
    "LANE_CAPACITY_VPH",
    "VEHICLE_SPACE_M",
    "Actuation",
    "Detector",
    "Direction",
    "Drivers",
    "Entry",
    "Link",
    "Network",
    "Node",
    "Projection",
    "Route",
    "Rule",
    "Signal",
    "Turn",
    "VehicleClass",
]
