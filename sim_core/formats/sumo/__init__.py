"""Reads a SUMO scenario or network. SUMO itself is not needed."""

from sim_core.formats.sumo.reader import read_sumo

__all__ = ["read_sumo"]
