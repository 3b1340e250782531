"""Reads a large XML file one record at a time, in the memory that one record takes."""

import gzip
import io
import zlib
from collections.abc import Collection, Generator, Iterator
from contextlib import closing
from functools import lru_cache
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser
from xml.parsers import expat

from sim_core.errors import InputError
from sim_core.formats.text import decode, is_xml, read_bytes, xml_document

_CHUNK_BYTES = 2**15
_MOST_DEPTH = 100


@lru_cache(maxsize=4096)
def local(tag: str) -> str:
    return tag.rpartition("}")[2]


def xml_head(source: Path | bytes, name: str) -> str:
    """The first few thousand characters of a file, without their zero bytes. Empty if it is not XML."""
    with closing(_chunks(source, name, _CHUNK_BYTES)) as chunks:
        head = next(chunks, b"")
    return head.replace(b"\0", b"").decode("latin-1") if is_xml(head) else ""


def records(
    source: Path | bytes, name: str, tags: Collection[str], max_bytes: int, encoding: str | None = None
) -> Iterator[Element]:
    """The elements with these local names, each forgotten once it has been passed on. No entity is ever expanded."""
    builder = TreeBuilder()
    top, parser = builder.start("", {}), XMLParser(target=builder)
    try:
        # An event for each element, as `iterparse` gives, would cost half as much again as parsing does.
        for chunk in _without_entities(_document(source, name, max_bytes, encoding), name):
            parser.feed(chunk)
            unfinished, depth = top, 0
            while len(unfinished) and local(unfinished.tag) not in tags:
                yield from _among(unfinished[:-1], tags)
                del unfinished[:-1]
                unfinished, depth = unfinished[0], depth + 1
                if depth > _MOST_DEPTH:
                    raise InputError(f"{name}: the XML is nested deeper than the limit of {_MOST_DEPTH} levels")
        parser.close()
        yield from _among([top], tags)
    except InputError:
        raise
    except (ParseError, expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{name}: the XML is damaged or cut short ({error})") from None


def _among(finished: list[Element], tags: Collection[str]) -> Iterator[Element]:
    for element in finished:
        yield from [element] if local(element.tag) in tags else (e for e in element.iter() if local(e.tag) in tags)


def _document(source: Path | bytes, name: str, max_bytes: int, encoding: str | None) -> Iterator[str | bytes]:
    """What the parser cannot be left to decode is rare, and is read whole."""
    chunks = _chunks(source, name, max_bytes)
    head = next(chunks, b"")
    if not encoding and head[:1] == b"<" and b"\0" not in head[:4] and b"utf-16" not in head[:100].lower():
        return chain([head], chunks)
    chunks.close()
    data = read_bytes(source, name, max_bytes)
    text = decode(data, name, encoding).lstrip() if encoding else xml_document(data, name)
    return (text[first : first + _CHUNK_BYTES] for first in range(0, len(text), _CHUNK_BYTES))


def _chunks(source: Path | bytes, name: str, max_bytes: int) -> Generator[bytes, None, None]:
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            file = gzip.GzipFile(fileobj=raw) if packed else raw
            while chunk := file.read(_CHUNK_BYTES):
                if file.tell() > max_bytes:
                    raise InputError(
                        f"{name}: holds more than the limit of {max_bytes / 2**20:.4g} MiB once unpacked. Split it."
                    )
                yield chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name}: the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None


def _without_entities(chunks: Iterator[str | bytes], name: str) -> Iterator[str | bytes]:
    """Entities are declared before the first element, so a second parser looks at that much."""
    opened: list[str] = []

    def refuse(*_: object) -> None:
        raise InputError(f"{name}: declares an XML entity, which is not allowed. Remove its DOCTYPE.")

    guard = expat.ParserCreate()
    guard.EntityDeclHandler, guard.StartElementHandler = refuse, lambda tag, _: opened.append(tag)
    for chunk in chunks:
        if not opened:
            guard.Parse(chunk, False)
        yield chunk
