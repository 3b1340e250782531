"""Arrival laws, as users declare them. `sim_core.arrivals` draws from them."""

from typing import Literal

from sim_core.record import Record


class Exponential(Record):
    """Independent exponential headways: a Poisson process."""

    kind: Literal["exponential"] = "exponential"


Law = Exponential
