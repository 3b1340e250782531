"""Translates the snapshots of format 1. The numbers and the orders of fields here are that format's, and stay."""

import math
from typing import Any

Json = dict[str, Any]

_SHARES = ("1.0", "0.75", "0.5", "0.3", "0.15", "0.0")
_NORMAL_WIDTH = 1.645


def upgrade(head: Json) -> Json:
    """In place. Returns what `upgrade_variable` needs, by variable."""
    world = head["world"]
    for counted in (world, *world["processes"].values()):
        counted["cascade"] = counted["era"]
    head["forecasting"] = {
        "interval": world["settings"]["interval"],
        "sensors": {name: _sensor(sensor["fault"]) for name, sensor in world["sensors"].items()},
        "started": 0 if world["now"] else None,
        "issued": world["issued"],
    }
    forecasters: Json = world["forecasters"]
    return forecasters


def _table(names: str, rows: list[Any]) -> Json:
    return dict(zip(names.split(), zip(*rows, strict=True), strict=False))


def _sensor(fault: Json | None) -> Json:
    """A fault without end came from the priors, which are still there."""
    return {"findings": [{"time": -math.inf, "fault": fault}] if fault and fault["until"] < math.inf else []}


def upgrade_variable(variable: Json, forecaster: Json | None) -> None:
    for line in (variable["measured"]["values"], variable["measured"]["counts"]) if variable["measured"] else ():
        line["items"] = _table("value kind spread", line["items"])
    if old := variable["outlook"]:
        # Only the newest level was kept, so every sample gets that.
        rows = [(*row, old["level"], old["error"], old["changed_at"], old["dispersion"]) for row in old["samples"]]
        samples = _table("start end value usual level error changed_at dispersion", rows)
        forgotten = {"start": -math.inf, "end": -math.inf, "value": 0, "usual": 0, "changed_at": old["changed_at"]}
        level = {"samples": samples, "forgotten": forgotten, "counted": old["counted"], "fresh": bool(rows)}
        variable["outlook"] = {"level": level}
    if forecaster:
        skills = {
            lead: skill
            | {"losses": dict(zip(_SHARES, skill["losses"], strict=True)), "widening": skill["width"] / _NORMAL_WIDTH}
            for lead, skill in forecaster["skills"].items()
        }
        issued = {
            number: _table(
                "lead value low high composite outlook persistence usual",
                [(lead, value, value - half, value + half, *rest) for lead, value, half, *rest in rows],
            )
            for number, rows in forecaster["pending"].items()
        }
        variable["scorecard"] = {"skills": skills, "committed": skills, "issued": issued}
