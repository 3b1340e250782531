"""A Nagel-Schreckenberg cellular automaton for whole road networks."""

from sim_core.engines.ca.engine import CellularAutomaton

__all__ = ["CellularAutomaton"]
