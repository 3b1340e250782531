"""Opens users' files: gzip, encodings, byte-order marks and XML, each within a limit."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

from sim_core.errors import InputError

MAX_BYTES = 256 * 2**20
"""The most that a file may hold after decompression."""

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class EncodingError(InputError):
    """The bytes are not text in the encoding that was marked, given or assumed."""


def read_text(path: Path) -> str:
    """A file's text, gzipped or not, in UTF-8, UTF-16 or UTF-32. Every line ends in a line feed."""
    return decode(read_bytes(path, str(path)), str(path))


def read_bytes(source: Path | bytes, name: str, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a file or an upload, decompressed if it is gzip, whatever its name says."""
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            data = read_at_most(file.read, max_bytes, name)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)).read, max_bytes, name)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: the gzip data is damaged or cut short ({error})") from None


def read_at_most(read: Callable[[int], bytes], max_bytes: int, name: str) -> bytes:
    """Drain a stream in pieces, so that a compression bomb is refused before it is unpacked."""
    data = io.BytesIO()
    while piece := read(2**20):
        data.write(piece)
        if data.tell() > max_bytes:
            raise InputError(
                f"{name}: holds more than the limit of {max_bytes / 2**20:.4g} MiB once unpacked. Split it."
            )
    return data.getvalue()


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text from bytes. A byte-order mark outranks `encoding`, which outranks UTF-8."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise EncodingError(
            f"{name}, line {line}: the byte 0x{data[error.start]:02x} is not valid in the encoding "
            f"{encoding.upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{name}: is not text, since it holds NUL bytes")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_encoding(data: bytes) -> str:
    """UTF-16 without a mark gives itself away by the zero bytes of its first ASCII characters."""
    zeros = [byte == 0 for byte in data[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def is_xml(data: bytes) -> bool:
    return data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def xml_document(data: bytes, name: str, encoding: str | None = None) -> str | bytes:
    """The bytes as they are where the parser can be left to decode them, else the text."""
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf-?(16|32))", data, re.IGNORECASE)
    return data if declared and not encoding else decode(data, name, encoding).lstrip()


def scan_xml(
    document: str | bytes,
    name: str,
    on_element: Callable[[str, dict[str, str]], None] | None = None,
    on_end: Callable[[str], None] | None = None,
    on_text: Callable[[str], None] | None = None,
) -> None:
    """Check a document, passing on each element's tag and attributes. No entity is ever expanded."""

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{name}: declares an XML entity, which is not allowed. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler, parser.EndElementHandler = on_element, on_end
    parser.CharacterDataHandler, parser.buffer_text = on_text, True
    try:
        parser.Parse(document, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{name}: the XML is damaged or cut short ({error})") from None
