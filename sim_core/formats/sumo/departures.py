"""Reads when the vehicles of a SUMO <vehicle>, <trip> or <flow> depart."""

import math
from typing import NamedTuple

from sim_core.formats.sumo.config import Config
from sim_core.formats.sumo.elements import Element

BIN_S = 300.0
"""Vehicles that are listed one by one are counted in intervals of this length."""

_DAY_S = 86400.0
_STEP_S = 1.0
WAITS = ("triggered", "containerTriggered", "split", "now")
"""In place of a time, these leave the departure to something that happens in the run."""


class Departures(NamedTuple):
    """So many vehicles over [start_s, end_s), where time 0 is the configuration's begin."""

    start_s: float
    end_s: float
    vehicles: float
    first_s: float | None = None
    """When the first departs, if they are evenly spaced."""
    period_s: float = 0.0

    def times_s(self) -> list[float]:
        first_s = self.first_s
        return [] if first_s is None else [first_s + i * self.period_s for i in range(round(self.vehicles))]


def of_vehicle(vehicle: Element, config: Config) -> Departures:
    depart_s = _time_s(vehicle, "depart", config) - config.begin_s
    start_s = depart_s // BIN_S * BIN_S
    return Departures(start_s, start_s + BIN_S, float(depart_s >= 0), depart_s)


def of_flow(flow: Element, config: Config, scale: float) -> Departures:
    """A flow without an end lasts until its number is reached, else to the configuration's end, else for a day.

    Its vehicles are yet to be multiplied by `scale`.
    """
    start_s = _time_s(flow, "begin", config) if "begin" in flow else config.begin_s
    period_s, even = _period_s(flow)
    if "probability" in flow and "end" not in flow:
        start_s = max(start_s, config.begin_s)  # Its dice are thrown only in the steps that are run.
    if "end" in flow:
        end_s = flow.seconds("end")
    elif period_s and "number" in flow:
        end_s = math.inf
    else:
        end_s = start_s + _DAY_S if config.end_s is None else max(config.end_s, start_s)
    if end_s < start_s:
        flow.fail("ends before it begins")
    if period_s is None:
        end_s = max(end_s, start_s + _STEP_S)
        period_s = (end_s - start_s) / flow.index("number") if flow.index("number") else math.inf
    elif "number" in flow:
        end_s = min(end_s, start_s + period_s * flow.index("number")) if period_s < math.inf else start_s
    start_s, end_s = start_s - config.begin_s, end_s - config.begin_s
    if end_s <= 0 or period_s == math.inf:
        return Departures(start_s, end_s, 0.0)
    if not even:
        return Departures(max(start_s, 0), end_s, (end_s - max(start_s, 0)) / period_s)
    skipped = _steps(max(-start_s, 0), period_s)
    first_s = start_s + period_s * skipped
    vehicles: float = max(_steps(end_s - first_s, period_s), 0)
    if skipped and scale not in (0, 1):
        # SUMO scales the flow's number, and then takes off the vehicles before its begin without scaling them.
        left = max(vehicles + skipped - skipped / scale, 0)
        open_ended = "end" not in flow and "number" in flow and _period_s(flow)[0] is not None
        if left < vehicles or open_ended:
            vehicles, end_s = left, first_s + left * period_s
    return Departures(max(start_s, 0), end_s, vehicles, first_s, period_s)


def _steps(span_s: float, period_s: float) -> int:
    return math.ceil(round(span_s / period_s, 6))


def _time_s(element: Element, name: str, config: Config) -> float:
    return config.begin_s if element.text(name) == "begin" else element.seconds(name)


def _period_s(flow: Element) -> tuple[float | None, bool]:
    """The mean time between vehicles if it is stated, and whether it is always the same."""
    for name, unit_s in (("vehsPerHour", 3600), ("perHour", 3600), ("probability", 1)):
        if name in flow:
            return _inverse(flow.number(name, least=0) / unit_s), name != "probability"
    if "period" not in flow:
        return None, True
    if flow.text("period").startswith("exp("):
        return _inverse(flow.parse("period", flow.text("period")[4:].removesuffix(")"), 0)), False
    if flow.seconds("period") < 0.001:
        flow.fail("needs a period of at least 0.001 s")
    return flow.seconds("period"), True


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 1e-12 else math.inf
