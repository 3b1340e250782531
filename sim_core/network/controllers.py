"""Signal controllers. One may switch the lights of several nodes."""

from dataclasses import dataclass, field

from sim_core.network.model import Network, Turn
from sim_core.network.signals import Signal


@dataclass(eq=False)
class SignalController:
    name: str
    """Its own, or else that of its only node."""
    signal: Signal
    nodes: list[str] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    """Those that it lights."""

    @property
    def is_fixed(self) -> bool:
        """Whether it runs one sequence of phases by the clock."""
        return not (self.signal.actuation or self.signal.rings)


def controllers_at(network: Network) -> dict[str, SignalController]:
    """The controller of each node that has a signal, in the order of the turns that they light."""
    lit = [(network.link[turn.source].target, turn) for turn in network.turns if turn.lights]
    found: dict[str, SignalController] = {}
    named: dict[str, SignalController] = {}
    for node in dict.fromkeys([*(node for node, _ in lit), *network.node]):
        if signal := network.node[node].signal:
            own = SignalController(signal.controller or node, signal)
            found[node] = named.setdefault(signal.controller, own) if signal.controller else own
            found[node].nodes.append(node)
    for node, turn in lit:
        found[node].turns.append(turn)
    return found


def controllers(network: Network) -> list[SignalController]:
    return list(dict.fromkeys(controllers_at(network).values()))
