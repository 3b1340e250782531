"""The road network and its usual demand, as every engine and file format sees them."""

from sim_core.network.model import (
    JAMMED_SHARE,
    LANE_CAPACITY_VPH,
    VEHICLE_SPACE_M,
    Detector,
    Entry,
    Link,
    Network,
    Node,
    Signal,
    Turn,
)

__all__ = [
    "JAMMED_SHARE",
    "LANE_CAPACITY_VPH",
    "VEHICLE_SPACE_M",
    "Detector",
    "Entry",
    "Link",
    "Network",
    "Node",
    "Signal",
    "Turn",
]
