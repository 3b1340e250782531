"""The command that retimes signals."""

from typing import Annotated

import typer

from adhocsim.commands.batch import deliver
from adhocsim.commands.options import Out, Seed, Set, overrides


def advise(
    source: Annotated[str, typer.Argument(help="A scenario, or a .sumocfg.")],
    out: Out,
    duration: Annotated[float | None, typer.Option(help="Seconds that the plans are for.")] = None,
    seed: Seed = None,
    assignments: Set = None,
) -> None:
    """Search for signal cycles, splits and offsets that lose less time, and write them for SUMO too."""
    from adhocsim.running import advice

    keys = overrides(assignments, {"duration": duration, "seed": seed})
    deliver(out, lambda progress: advice.advise(source, keys, progress=progress))
