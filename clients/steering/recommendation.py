"""What a steering client concludes."""

from clients.traffic.costs import verdict
from sim_core.network.controls import Control
from sim_core.record import Record
from stm_server.protocol.branches import Total


class Recommendation(Record):
    time: float
    title: str
    controls: tuple[Control, ...]
    delay_veh_h: Total
    """Within the horizon, against going on as before."""
    applied: bool

    def __str__(self) -> str:
        verb = "applied" if self.applied else "advice"
        return f"t = {self.time:<6.0f} {verb}: {self.title}; {verdict(self.delay_veh_h)}"
