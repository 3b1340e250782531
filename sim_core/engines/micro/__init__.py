"""A car-following engine, with lanes, routes and the paths through junctions."""

from sim_core.engines.micro.engine import MicroEngine

__all__ = ["MicroEngine"]
