"""What a steering client may do."""

from pydantic import NonNegativeFloat

from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.record import Id, Record


class SteeringOptions(Record):
    apply: bool = False
    """Whether it may post what it recommends."""
    signals: tuple[Id, ...] | None = None
    """The nodes whose signals it may retime. By default, all that run one fixed-time sequence."""
    meters: tuple[Id, ...] = ()
    """The links that have a meter at their end."""
    hold: NonNegativeFloat = 300.0
    """Seconds for which it leaves the signals, or a meter, alone after a change."""
    least_gain_veh_h: NonNegativeFloat = 2.0
    """A response must save at least this much delay within the horizon."""

    def check(self, network: Network) -> None:
        for link in self.meters:
            if link not in network.link:
                raise InputError(f"steering.meters: the network has no link {link!r}")
        for name in self.signals or ():
            signal = network.node[name].signal if name in network.node else None
            if signal is None or signal.rings:
                raise InputError(f"steering.signals: {name!r} is not a node whose signal runs one sequence of phases")
