"""The commands that end in output files: run, backtest and simulate."""

from collections.abc import Callable
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adhocsim.commands.measurements import with_reading_flags
from adhocsim.commands.options import LengthUnit, Out, Parquet, ScenarioName, Seed, Set, overrides
from sim_core.errors import missing_extra
from sim_core.formats.read_options import ReadOptions

if TYPE_CHECKING:
    from adhocsim.running.results import Results


class Transport(StrEnum):
    MEMORY = "memory"
    HTTP = "http"
    MESH = "mesh"


def run(
    scenario: ScenarioName,
    out: Out,
    seed: Seed = None,
    transport: Annotated[
        Transport, typer.Option(help="How clients reach the memory. With mesh, each has its own.")
    ] = Transport.MEMORY,
    assignments: Set = None,
    parquet: Parquet = False,
) -> None:
    """Run a scenario as fast as it goes, and write its forecasts, rollbacks and report."""
    from adhocsim.running import jobs

    keys = overrides(assignments, {"seed": seed})
    deliver(
        out, lambda progress: jobs.run(scenario, keys, transport=transport.value, progress=progress), parquet=parquet
    )


@with_reading_flags
def backtest(
    data_dir: Annotated[Path, typer.Argument(help="Holds network/, detectors.csv, measurements.csv, history.csv.")],
    out: Out,
    seed: Seed = None,
    length_unit: LengthUnit = None,
    assignments: Set = None,
    parquet: Parquet = False,
    *,
    reading: ReadOptions,
) -> None:
    """Replay recorded measurements, forecasting after each interval, and score the forecasts."""
    from adhocsim.running import jobs

    flags = {"seed": seed, "network.length_unit": length_unit, "detectors.reading": reading.model_dump()}
    deliver(
        out, lambda progress: jobs.backtest(data_dir, overrides(assignments, flags), progress=progress), parquet=parquet
    )


def simulate(
    source: Annotated[str, typer.Argument(help="A scenario, or a .sumocfg.")],
    out: Out,
    engine: Annotated[str | None, typer.Option(help="micro, ca, san, queue, sumo, or an installed one.")] = None,
    duration: Annotated[float | None, typer.Option(help="Seconds to simulate.")] = None,
    seed: Seed = None,
    parallel: Annotated[
        bool, typer.Option("--parallel", help="Under mpiexec, split the queue engine's network.")
    ] = False,
    assignments: Set = None,
    parquet: Parquet = False,
) -> None:
    """Run a whole network in one engine, and write what each link carried."""
    from adhocsim.running import jobs

    keys = overrides(assignments, {"engine": engine, "duration": duration, "seed": seed})
    if not parallel:
        return deliver(out, lambda progress: jobs.simulate(source, keys, progress=progress), parquet=parquet)
    from adhocsim.parallel import all_ranks_or_none
    from adhocsim.running.parallel_job import simulate_on_ranks

    with all_ranks_or_none():
        if results := simulate_on_ranks(source, keys):
            deliver(out, lambda _: results, parquet=parquet)
    return None


def deliver(out: Path, job: Callable[[Callable[[float], None]], "Results"], *, parquet: bool = False) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from adhocsim.running.results import prepare
    from clients.steering.recommendation import Recommendation
    from sim_core.gridlock import Gridlock

    if parquet and not find_spec("pyarrow"):
        raise missing_extra("parquet", "--parquet")
    prepare(out)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        results = job(lambda done: bar.update(task, completed=done))
    results.write(out, parquet=parquet)
    summary = results.summary
    for note in summary.get("notes", ()):
        typer.echo(f"note: {note}", err=True)
    if verdict := summary.get("verdict"):
        typer.echo(verdict)
    for fault in summary.get("faults", ()):
        typer.echo(f"detector {fault['sensor']} is {fault['status']} from t = {fault['since']:g}: {fault['reason']}")
    for recommendation in summary.get("steering", ()):
        typer.echo(str(Recommendation(**recommendation)))
    for gridlock in summary.get("gridlocks", ()):
        typer.echo(f"warning: {Gridlock(**gridlock)}", err=True)
    if rollbacks := summary.get("rollbacks"):
        sensor, peer = rollbacks["by_cause"].values()
        typer.echo(f"{summary['clients']} clients were rolled back {sensor} times by sensors and {peer} by peers.")
    typer.echo(f"Wrote {out}. Open {out / 'report.html'} in a browser.")
