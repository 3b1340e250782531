"""`adhocsim check-engine`."""

import runpy
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from sim_core.errors import InputError


def check_engine(
    target: Annotated[str, typer.Argument(help="An engine's name, or FILE.py:NAME or MODULE:NAME of a model.")],
    interval: Annotated[int, typer.Option(min=1, help="Seconds in one step.")] = 60,
) -> None:
    """Run, undo and replay a model, and name the state that its snapshot missed."""
    from adhocsim import checking
    from clients.model import Model
    from sim_core.engines import find_engine
    from sim_core.engines.base import Engine

    subject = _load(target) if ":" in target else find_engine(target)
    if not (isinstance(subject, type) and issubclass(subject, Engine)):
        try:
            subject = subject() if callable(subject) else subject
        except TypeError as error:
            raise InputError(f"{target}: {error}. Name a model, or something that makes one unaided") from None
        if not isinstance(subject, Model):
            raise InputError(f"{target}: is neither an adhocsim.Model nor a subclass of adhocsim.Engine")
    problems = checking.check_engine(subject, interval=interval)
    typer.echo("\n".join(problems) or f"{target} replays exactly after a restore.")
    raise typer.Exit(bool(problems))


def _load(target: str) -> Any:
    place, _, name = target.rpartition(":")
    if place.endswith(".py"):
        if not Path(place).is_file():
            raise InputError(f"{place}: there is no such file")
        sys.path.insert(0, str(Path(place).parent))
        names = runpy.run_path(place)
    else:
        sys.path.insert(0, "")
        try:
            names = vars(import_module(place))
        except (ModuleNotFoundError, ValueError, TypeError) as error:
            raise InputError(f"{target}: {error}") from None
    if name not in names:
        raise InputError(f"{place}: defines no {name!r}")
    return names[name]
