"""`adhocsim init`."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Any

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
    sites: Annotated[Path | None, typer.Option(metavar="FILE", help="Each detector's link, or its position.")] = None,
    history: Annotated[Path | None, typer.Option(metavar="FILE", help="Earlier days, to learn from.")] = None,
    counts: Annotated[Path | None, typer.Option(metavar="FILE", help="Link counts to fit the demand to.")] = None,
    turns: Annotated[Path | None, typer.Option(metavar="FILE", help="Turning counts to fit it to.")] = None,
    left_hand: Annotated[bool, typer.Option("--left-hand", help="Traffic keeps left.")] = False,
    areas: Annotated[int | None, typer.Option(min=1, help="How many areas to divide the network into.")] = None,
    regions: Annotated[
        int | None, typer.Option(min=2, help="How many linked servers to share the areas out to.")
    ] = None,
    length_unit: LengthUnit = None,
    *,
    reading: ReadOptions,
) -> None:
    """Write a commented scenario file for a network, and fit its demand to counts."""
    from adhocsim.checkup import write_checkup
    from adhocsim.scenario.estimates import fit_counts
    from adhocsim.scenario.loading import build_scenario
    from adhocsim.scenario.networks import read_network
    from adhocsim.scenario.plan import make_plan
    from adhocsim.scenario.template import scenario_text
    from sim_core.estimation.demand import current_notes
    from sim_core.formats.detectors.sites import locate_sites

    if out.exists():
        raise InputError(f"{out}: exists already. Remove it, or name another file with --out")
    if regions and areas and areas < regions:
        raise InputError(f"--areas: {areas} would leave some of the {regions} regions without a client")
    given = {"network": network, "measurements": measurements, "sites": sites, "history": history}
    given |= {"counts": counts, "turns": turns}
    files = {key: _seen_from(out.parent, path) for key, path in given.items() if path}
    options: dict[str, Any] = {"length_unit": length_unit, "left_hand": left_hand}
    options["reading"] = reading.model_dump(mode="json", exclude_defaults=True)
    roads = read_network(network, length_unit=length_unit, left_hand=left_hand or None)
    text = scenario_text(roads, network.resolve().name, files, options, areas, regions)
    checkup = out.with_name(f"{out.stem}.check")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # Whatever is wrong with the files shows now, before a scenario that cannot run is written.
        scenario = build_scenario(tomllib.loads(text), {}, str(out), out.parent)
        counted = scenario.estimate and (scenario.estimate.counts or scenario.estimate.turns)
        plan = make_plan(scenario.model_copy(update={"estimate": None}) if counted else scenario)
        fitted = fit_counts(scenario, plan.network) if counted else None
        located = locate_sites(sites, roads) if sites else []
        located = located if any(site.point for site in located) else []
        notes = [*plan.notes, *(fitted.notes if fitted else ())]
        if fitted or located:
            notes += write_checkup(checkup, scenario.title, roads, located, fitted.estimate if fitted else None)
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be written: {error.strerror}") from None
    if counted and counted == scenario.real_world.measurements:
        notes.append(
            "A forecast may not see the future, so only `simulate` uses this fit. Give --counts an earlier day."
        )
    for note in dict.fromkeys(current_notes(notes) if counted else notes):
        typer.echo(f"note: {note}", err=True)
    if fitted or located:
        typer.echo(f"Check {'the fit' if fitted else 'the detectors'} in {checkup / 'index.html'}")
    typer.echo(f"Wrote {out}. Watch it with: adhocsim demo {out}")
    if regions:
        typer.echo("Its [regions] table says how to give each region a server.")


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.resolve().as_posix()
