"""The report of `advise`: the promise, the network before and after, and a timing table for each junction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adhocsim.report import blocks
from adhocsim.report.page import Block, page
from adhocsim.running.records import LinkLog
from clients.steering.programs import Program
from sim_core.network import Network
from sim_core.network.controls import SignalPlan

_LONGEST_NAME = 48


def of_advice(
    summary: dict[str, Any],
    network: Network,
    programs: Sequence[Program],
    plans: Sequence[SignalPlan],
    logs: Sequence[LinkLog],
) -> str:
    """`logs` are runs under the usual plans and then, if they differ, under the new ones."""
    figures = {
        "promised change in time lost": f"{summary['promised_change']:.0%}".replace("-", "\N{MINUS SIGN}"),
        "s lost a trip, before": summary["lost_before_s"],
        "s lost a trip, after": summary["lost_after_s"],
        "signals retimed": sum(plan != program.usual for program, plan in zip(programs, plans, strict=True)),
        "plans tried": summary["trials"],
    }
    warnings = [f"Gridlock at {', '.join(lock['nodes'])} makes these figures unsure." for lock in summary["gridlocks"]]
    return page(
        summary,
        [
            blocks.tiles(figures),
            {"kind": "notes", "title": "Advice", "items": [summary["verdict"], *warnings], "wide": True},
            *(_map(title, network, log, len(logs) == 1) for title, log in zip(("Before", "After"), logs, strict=False)),
            *(_timing_table(network, program, plan) for program, plan in zip(programs, plans, strict=True)),
        ],
    )


def _map(title: str, network: Network, log: LinkLog, alone: bool) -> Block | None:
    """Speed comes first, since its colours mean the same on both maps."""
    quantities = {name: np.array(log.quantities[name]) for name in ("speed", "queue", "flow")}
    block = blocks.roads(title, network, quantities, log.edges)
    return block and block | {"wide": alone}


def _timing_table(network: Network, program: Program, plan: SignalPlan) -> Block | None:
    usual = program.usual
    rows = [
        *(
            (str(i + 1), _shown(network, program, i), before_s, after_s)
            for i, (before_s, after_s) in enumerate(zip(usual.phases_s, plan.phases_s, strict=True))
        ),
        ("Cycle", "", sum(usual.phases_s), sum(plan.phases_s)),
        ("Offset", "", usual.offset_s, plan.offset_s),
    ]
    name = program.name if len(program.name) <= _LONGEST_NAME else program.name[: _LONGEST_NAME - 1] + "…"
    text = "The offset is when phase 1 starts, counted from the start of the run."
    return blocks.table(f"Signal {name}", text, ("Phase", "Shows", ">Before, s", ">After, s"), rows)


def _shown(network: Network, program: Program, phase: int) -> str:
    """A green by the approaches that it serves, with their turns unless it serves them all."""
    if phase not in program.greens:
        return "amber" if set(program.states[phase]) & set("yYu") else "clearance"
    served = []
    for link in dict.fromkeys(turn.source for turn in program.turns):
        turns = [turn for turn in program.turns if turn.source == link]
        going = dict.fromkeys(turn.direction for turn in turns if turn.lights[phase] in "Gg")
        some = "" if all(turn.lights[phase] in "Gg" for turn in turns) else f" ({', '.join(going)})"
        served += [f"{network.link[link].name or link}{some}"] if going else []
    return f"green for {', '.join(dict.fromkeys(served))}"
