"""Streams SUMO's XML as elements that know their place, so that every error can name it."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from sim_core.errors import InputError
from sim_core.formats.text import decode, read_bytes

_CHUNK = 1 << 16
_MAX_DEPTH = 32
_MAX_NUMBER = 1e12
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


class Notes(Counter[str]):
    """How many times each thing was ignored or assumed."""

    def sentences(self) -> list[str]:
        return [f"{what}: {count}." for what, count in self.items() if count]


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    path: Path
    line: int
    children: list["Element"] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.attributes

    def fail(self, problem: str) -> NoReturn:
        name = f" {self.attributes['id']!r}" if "id" in self else ""
        raise InputError(f"{self.path}, line {self.line}: <{self.tag}>{name} {problem}")

    def find(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def text(self, name: str, default: str | None = None) -> str:
        value = self.attributes.get(name, default)
        if value is None:
            self.fail(f"lacks the attribute {name!r}")
        return value

    def words(self, name: str) -> list[str]:
        return self.text(name, "").split()

    def is_on(self, name: str) -> bool:
        return self.text(name, "").strip().lower() in ("true", "1", "yes", "on", "x", "t")

    def number(self, name: str, default: float | None = None, *, least: float = -_MAX_NUMBER) -> float:
        if default is not None and name not in self:
            return default
        return self.parse(name, self.text(name), least)

    def index(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default, least=0)
        if value % 1:
            self.fail(f"has {name}={self.text(name)!r}, which is not a whole number")
        return int(value)

    def seconds(self, name: str, default: float | None = None) -> float:
        """A time, in seconds or as [days:]hours:minutes:seconds."""
        parts = self.text(name, "").split(":")
        if len(parts) not in (3, 4):
            return self.number(name, default)
        return sum(self.parse(name, part) * unit for part, unit in zip(parts[::-1], _CLOCK_UNITS_S, strict=False))

    def points(self, name: str) -> tuple[tuple[float, float], ...]:
        points = [word.split(",") for word in self.words(name)]
        if any(len(point) not in (2, 3) for point in points):
            self.fail(f"has a {name} that is not a list of x,y points")
        return tuple((self.parse(name, point[0]), self.parse(name, point[1])) for point in points)

    def parse(self, name: str, text: str, least: float = -_MAX_NUMBER) -> float:
        """A number that is all or part of the attribute `name`."""
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value <= _MAX_NUMBER:
            self.fail(f"has {text!r} in {name!r}, which needs a number from {least:g} to {_MAX_NUMBER:g}")
        return value


def read_xml(path: Path) -> str:
    """A file's text, in the encoding that it marks or declares, without the declaration."""
    data = read_bytes(path, str(path))
    declared = re.match(rb"<\?xml[^>]*encoding\s*=\s*['\"]([\w.-]+)", data)
    encoding = declared[1].decode() if declared else None
    try:
        text = decode(data, str(path), encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"{path} declares the unknown encoding {encoding!r}; save it as UTF-8") from None
    if not text.strip():
        raise InputError(f"{path} is empty")
    return re.sub(r"\A<\?xml\s[^>]*>", "", text)


def read_elements(path: Path) -> Iterator[Element]:
    """The root, without children, and then each of its children in full. Entities are refused."""
    parser = expat.ParserCreate()
    open_: list[Element] = []
    ready: list[Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, path, parser.CurrentLineNumber)
        if len(open_) > _MAX_DEPTH:
            element.fail(f"is nested more than {_MAX_DEPTH} deep")
        if len(open_) != 1:
            (open_[-1].children if open_ else ready).append(element)
        open_.append(element)

    def end(_tag: str) -> None:
        element = open_.pop()
        if len(open_) == 1:
            ready.append(element)

    def refuse(*_declaration: object) -> None:
        place = f"{path}, line {parser.CurrentLineNumber}"
        raise InputError(f"{place}: a <!DOCTYPE> and its entities are not read; remove it and write them out")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse
    data = read_xml(path)
    for at in range(0, len(data) + 1, _CHUNK):
        try:
            parser.Parse(data[at : at + _CHUNK], at + _CHUNK > len(data))
        except (expat.ExpatError, UnicodeError) as error:
            raise InputError(f"{path} is not well-formed XML: {error}") from None
        yield from ready
        ready.clear()
