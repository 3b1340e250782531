"""`adhocsim init`."""

import os
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from adhocsim.commands.measurements import with_reading_flags
from adhocsim.commands.options import LengthUnit
from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions


@with_reading_flags
def init(
    network: Annotated[Path, typer.Argument(help="A .sumocfg, .net.xml, .osm or GMNS folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The scenario file to write.")] = Path("scenario.toml"),
    measurements: Annotated[Path | None, typer.Option(metavar="FILE", help="A detector file to replay.")] = None,
    sites: Annotated[Path | None, typer.Option(metavar="FILE", help="A table of detector and link.")] = None,
    history: Annotated[Path | None, typer.Option(metavar="FILE", help="Earlier days, to learn from.")] = None,
    areas: Annotated[int | None, typer.Option(min=1, help="How many areas to divide the network into.")] = None,
    length_unit: LengthUnit = None,
    *,
    reading: ReadOptions,
) -> None:
    """Write a commented scenario file for a network."""
    from adhocsim.scenario.loading import build_scenario
    from adhocsim.scenario.networks import read_network
    from adhocsim.scenario.plan import make_plan
    from adhocsim.scenario.template import scenario_text

    if out.exists():
        raise InputError(f"{out}: exists already. Remove it, or name another file with --out")
    given = {"network": network, "measurements": measurements, "sites": sites, "history": history}
    files = {key: _seen_from(out.parent, path) for key, path in given.items() if path}
    options = {"length_unit": length_unit, "reading": reading.model_dump(mode="json", exclude_defaults=True)}
    text = scenario_text(read_network(network, length_unit=length_unit), network.resolve().name, files, options, areas)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # Whatever is wrong with the files shows now, before a scenario that cannot run is written.
        plan = make_plan(build_scenario(tomllib.loads(text), {}, str(out), out.parent))
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    for note in plan.notes:
        typer.echo(f"note: {note}", err=True)
    typer.echo(f"Wrote {out}. Watch it with: adhocsim demo {out}")


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.resolve().as_posix()
