"""Reads a scenario, and says which key is wrong."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from adhocsim.scenario.schema import Scenario
from sim_core.errors import InputError
from sim_core.formats.text import read_text

_BUNDLED = files("adhocsim") / "scenarios"
_Record = TypeVar("_Record", bound=BaseModel)


def bundled_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _BUNDLED.iterdir() if file.name.endswith(".toml"))


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a sentence that offers the nearest match, if there is one."""
    spellings = {name.lower(): name for name in known}
    matches = get_close_matches(word.lower(), spellings, n=1)
    return f"; did you mean {spellings[matches[0]]!r}?" if matches else ""


def load_scenario(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A bundled scenario or a TOML file. `overrides` reach any key, as `real_world.engine` or `fleet.0.clients`."""
    name, path = str(source), Path(source)
    if name in bundled_names():
        text = (_BUNDLED / f"{name}.toml").read_text(encoding="utf-8")
    elif path.exists() or path.suffix:
        text = read_text(path)
    else:
        hint = suggest(name, bundled_names()) or f". The bundled ones are {', '.join(bundled_names())}."
        raise InputError(f"{name!r} is neither a file nor a bundled scenario{hint}")
    try:
        keys = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name}: is not valid TOML: {error}") from None
    return build_scenario({"title": path.stem} | keys, overrides or {}, name, path.parent)


def build_scenario(keys: dict[str, Any], overrides: Mapping[str, Any], name: str, folder: Path) -> Scenario:
    for key, value in overrides.items():
        _override(keys, key, value)
    return build_record(Scenario, keys, name, folder)


def build_record(kind: type[_Record], keys: Mapping[str, Any], name: str, folder: Path = Path()) -> _Record:
    """A scenario, or one of its tables. `name` begins each line of a complaint."""
    try:
        return kind.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        raise InputError("\n".join(f"{name}: {_explain(problem)}" for problem in error.errors()[:5])) from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is TOML if it can be, and else text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as coupled=false")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            overrides[key.strip()] = text
    return overrides


def _override(keys: dict[str, Any], dotted: str, value: Any) -> None:
    table: Any = keys
    *parents, last = dotted.split(".")
    try:
        for part in parents:
            table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
        table[int(last) if isinstance(table, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(
            f"--set {dotted}: the scenario has no such place. Lists count from 0, as in fleet.0.clients"
        ) from None


def _explain(problem: Any) -> str:
    place = [part for part in problem["loc"] if "[" not in str(part) and not str(part).startswith("constrained-")]
    key = ".".join(map(str, place))
    if problem["type"] == "extra_forbidden":
        paths = list(_key_paths(Scenario))
        table = [part for part in place[:-1] if isinstance(part, str)]
        beside = [
            path[-1] for path in paths if (path[:-1] and table and path[-2] == table[-1]) or not path[:-1] + table
        ]
        elsewhere = [".".join(path) for path in paths if path[-1] == place[-1]]
        hint = f"; it belongs at {elsewhere[0]!r}" if elsewhere else suggest(place[-1], (path[-1] for path in paths))
        return f"unknown key {key!r}{suggest(place[-1], beside) or hint}"
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "literal_error":
        cause += suggest(str(problem["input"]), problem["ctx"]["expected"].split("'")[1::2])
    return f"{key}: {cause}" if key else str(cause)


def _key_paths(annotation: Any) -> Iterator[list[str]]:
    """Every key that may stand in or below a table of this type."""
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield [name]
            yield from ([name, *path] for path in _key_paths(field.annotation))
    for argument in get_args(annotation):
        yield from _key_paths(argument)
