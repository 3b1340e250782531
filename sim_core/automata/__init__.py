"""Stochastic automata networks: declare a Markov chain in parts, and simulate it by uniformization."""

from sim_core.automata.choice import ChoiceMethod, sample
from sim_core.automata.model import Automaton, Event, Function, Model
from sim_core.automata.simulation import Method, Trace, simulate

__all__ = ["Automaton", "ChoiceMethod", "Event", "Function", "Method", "Model", "Trace", "sample", "simulate"]
