"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A bundled scenario's name, or a TOML file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the output files.")]
Parquet = Annotated[bool, typer.Option("--parquet", help="Write each table as Parquet too.")]
Seed = Annotated[int | None, typer.Option(min=0, help="The random seed.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the scenario.")]
Speed = Annotated[float, typer.Option(min=0.001, help="World seconds per second.")]
Url = Annotated[
    str, typer.Argument(metavar="URL", envvar="ADHOCSIM_URL", help="The server, such as http://127.0.0.1:8000.")
]
World = Annotated[str, typer.Option(help="The world's name.")]
Token = Annotated[str | None, typer.Option(envvar="ADHOCSIM_TOKEN", help="The access token, if the server needs one.")]
LengthUnit = Annotated[str | None, typer.Option(help="The true unit of a GMNS network's link lengths, such as foot.")]


def overrides(assignments: list[str] | None, flags: dict[str, Any]) -> dict[str, Any]:
    """The scenario keys that `--set` and the flags that were given stand for."""
    from adhocsim.scenario.loading import parse_overrides

    return {key: value for key, value in flags.items() if value is not None} | parse_overrides(assignments or ())
