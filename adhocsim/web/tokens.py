"""Reads the file of access tokens."""

import tomllib
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from sim_core.errors import InputError
from sim_core.formats.text import read_text
from stm_server.http.access import Token
from stm_server.http.app import explain
from stm_server.protocol.base import Name

_LAYOUT = 'Give each holder a table, such as [van-17], with role = "simulator" and token = "16 or more characters"'


def read_tokens(path: Path) -> dict[str, Token]:
    """By their holder's name. No message repeats a secret."""
    try:
        tables = tomllib.loads(read_text(path))
        tokens = TypeAdapter(dict[Name, Token]).validate_python(tables)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not TOML: {error}. {_LAYOUT}") from None
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error.errors())}. {_LAYOUT}") from None
    if not tokens:
        raise InputError(f"{path}: holds no token. {_LAYOUT}")
    holders: dict[str, str] = {}
    for name, held in tokens.items():
        if holders.setdefault(held.token, name) != name:
            raise InputError(f"{path}: {holders[held.token]!r} and {name!r} have the same token. Give each its own")
    return tokens
