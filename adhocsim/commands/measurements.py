"""`adhocsim measurements`, and the flags of every command that reads a detector file."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions, flag


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each field of `ReadOptions`. It receives them as its parameter `reading`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(f"reading_{name}") for name in ReadOptions.model_fields}
        try:
            reading = ReadOptions(**given)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{flag(str(first['loc'][0]))}: {cause}") from None
        command(**arguments, reading=reading)

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    parameters += [_parameter(name, field) for name, field in ReadOptions.model_fields.items()]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Values arrive as text, so that `ReadOptions` alone decides what is valid."""
    kind = next(iter(get_args(field.annotation)), bool)
    metavar = "|".join(get_args(kind)) if get_origin(kind) is Literal else "NUMBER" if kind is float else None
    option = typer.Option(flag(name), help=field.description, metavar=metavar, rich_help_panel="Reading detector files")
    annotation = Annotated[bool, option] if kind is bool else Annotated[str | None, option]
    return inspect.Parameter(
        f"reading_{name}", inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
    )


@with_reading_flags
def measurements(
    file: Annotated[Path, typer.Argument(help="A CSV, gzip, xlsx, Parquet, SUMO or DATEX II file.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a .csv or .parquet file instead.")] = None,
    site_table: Annotated[Path | None, typer.Option(metavar="FILE", help="The site table of a DATEX II file.")] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Print any detector file in the plain layout: time,detector,count,speed_kmh."""
    from sim_core.formats.detectors import read_measurements

    found = read_measurements(file, reading, site_table=site_table)
    for note in found.notes:
        typer.echo(f"note: {note}", err=True)
    if out:
        found.write(out)
        return
    # The plain layout is UTF-8, whatever the terminal's locale is.
    sys.stdout.buffer.writelines(chunk.encode(errors="replace") for chunk in found.plain_csv())
    sys.stdout.buffer.flush()
