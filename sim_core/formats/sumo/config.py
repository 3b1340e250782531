"""Reads which files a `.sumocfg` names, and the options that change their meaning."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from sim_core.formats.sumo.elements import Element, read_elements

_SYNONYMS = {
    **dict.fromkeys(("n", "net"), "net-file"),
    **dict.fromkeys(("r", "routes"), "route-files"),
    **dict.fromkeys(("a", "additional"), "additional-files"),
    "b": "begin",
    "e": "end",
}
_MAX_INCLUDES = 1000
_UNHEEDED = re.compile(
    r"load-state|weight-files|weights|w|max-num-vehicles|max-depart-delay|random-depart-offset|time-to-teleport\.remove"
    r"|weights\..*|device\.rerouting\.(probability|explicit|period)|device\.taxi\.(probability|explicit)|mesosim"
)


@dataclass(frozen=True)
class Config:
    net: Path
    additional: tuple[Path, ...]
    routes: tuple[Path, ...]
    begin_s: float
    scale: float
    options: dict[str, Element]
    """Every option by its full name. Its text is in the attribute `value`."""

    @property
    def end_s(self) -> float | None:
        end_s = self.options["end"].seconds("value") if "end" in self.options else -1
        return end_s if end_s >= 0 else None

    def is_on(self, option: str) -> bool:
        return option in self.options and self.options[option].is_on("value")

    def unheeded(self) -> list[str]:
        """The options that are set, change how many vehicles go where, and are not modelled."""
        usual = ("", "false", "0", "-1")
        return [
            name
            for name, option in self.options.items()
            if _UNHEEDED.fullmatch(name) and option.text("value").strip().lower() not in usual
        ]


def read_config(path: Path) -> Config:
    """A `.sumocfg`, or the configuration that names only this `.net.xml`."""
    elements = read_elements(path)
    root = next(elements)
    if root.tag == "net":
        return Config(path, (), (), 0.0, 1.0, {})
    options = {_SYNONYMS.get(option.tag, option.tag): option for option in _options(elements)}
    nets = files(options.get("net-file"))
    if len(nets) != 1:
        root.fail("is neither a SUMO network nor a configuration with one <net-file>; give a .net.xml or .sumocfg")
    return Config(
        net=nets[0],
        additional=files(options.get("additional-files")),
        routes=files(options.get("route-files")),
        begin_s=options["begin"].seconds("value") if "begin" in options else 0.0,
        scale=options["scale"].number("value", least=0) if "scale" in options else 1.0,
        options=options,
    )


def files(option: Element | None, attribute: str = "value") -> tuple[Path, ...]:
    """The files that an option lists, which are relative to the file that it stands in."""
    if option is None:
        return ()
    listed = re.sub(r"\$\{(\w+)\}", lambda name: os.environ.get(name[1], name[0]), option.text(attribute))
    names = [unquote(name.strip()).replace("\\", "/") for name in listed.split(",") if name.strip()]
    paths = tuple(option.path.parent / name for name in names)
    for path in paths:
        if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
            option.fail(f"names {str(path)!r}, which is not a file")
    return paths


def read_all(paths: Iterable[Path]) -> Iterator[Element]:
    """The top-level elements of route or additional files, with each <include> replaced by its own."""
    reading = [_children(path) for path in paths][::-1]
    included = 0
    while reading:
        element = next(reading[-1], None)
        if element is None:
            reading.pop()
        elif element.tag != "include":
            yield element
        elif (included := included + 1) > _MAX_INCLUDES:
            element.fail(f"is one of more than {_MAX_INCLUDES}; does a file include itself?")
        else:
            reading += map(_children, files(element, "href"))


def _children(path: Path) -> Iterator[Element]:
    elements = read_elements(path)
    next(elements)
    yield from elements


def _options(elements: Iterable[Element]) -> Iterator[Element]:
    for element in elements:
        if "v" in element:
            element.attributes.setdefault("value", element.text("v"))
        if "value" in element:
            yield element
        yield from _options(element.children)
