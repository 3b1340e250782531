"""Road traffic as a stochastic automata network, simulated by uniformization."""

from sim_core.engines.san.engine import SanEngine
from sim_core.engines.san.fleet import VehicleType

__all__ = ["SanEngine", "VehicleType"]
