"""Follows a growing file, or every file of a folder. A file is known by its inode, so it may be renamed."""

import asyncio
import json
import os
import re
import stat
import time
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from clients.feeds.feed import Complain
from clients.feeds.spool import Delivery, Spool
from sim_core.errors import InputError
from sim_core.formats.detectors.pieces import header_lines
from sim_core.formats.detectors.records import is_json
from sim_core.formats.read_options import ReadOptions
from sim_core.formats.text import MAX_BYTES, is_xml

_EVERY_S = 1.0
_CHUNK_BYTES = 2**20
_HEAD_BYTES = 2**17
_CHECKED_BYTES = 2**16
"""Before the place up to which a file has been read. If they change, it has been written anew."""
_SETTLED_S = 1.0
"""A file that can only be read whole is left alone until it has not changed for this long."""
_UNENDED_S, _UNENDED_GROWING_S = 5.0, 600.0
"""Likewise a last line without its line break. In a file that has been seen to grow, that is most likely half a row."""
_UNFINISHED = re.compile(r"^[.~]|(~|\.(tmp|temp|part|partial|filepart|crdownload|swp|lock))$", re.IGNORECASE)
_NOT_TEXT = (b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\xff\xfe", b"\xfe\xff")


class _Place(NamedTuple):
    version: str = ""
    """The size and the time of the file, once all of it has been delivered."""
    offset: int = 0
    lines: int = 0
    checksum: int = 0
    first_size: int = -1


class Files:
    def __init__(self, path: Path, options: ReadOptions, every_s: float | None, skipped: Collection[Path] = ()) -> None:
        if not (path.exists() or path.absolute().parent.is_dir()):
            raise InputError(f"{path}: there is no such file or folder")
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: is a pipe or a device. Have its lines written to a file, and follow that")
        self._path, self._options, self._every_s = path, options, every_s or _EVERY_S
        self._skipped = {each.absolute() for each in skipped}

    async def run(self, spool: Spool, complain: Complain) -> None:
        while True:
            began = time.monotonic()
            found = await asyncio.to_thread(self._changed, dict(spool.places))
            # A folder of a year's files takes a while to list.
            pause_s = max(self._every_s, 10 * (time.monotonic() - began))
            if not self._path.exists():
                complain(f"{self._path}: there is no such file or folder. Waiting for it.")
            else:
                spool.forget(found.gone & spool.places.keys())
            for path in found.paths:
                try:
                    while self._deliver(path, spool):
                        await asyncio.sleep(0)
                        while spool.has_backlog:
                            await asyncio.sleep(0.05)
                except FileNotFoundError:
                    pass
                except (OSError, InputError) as error:
                    complain(f"{path}: cannot be read: {getattr(error, 'strerror', error)}")
            await asyncio.sleep(pause_s)

    def _changed(self, places: dict[str, list[Any]]) -> "_Scan":
        """Oldest first. A file that has been rotated away is still read to its end."""
        if self._path.is_dir():
            files = dict(_stats(self._in_folder()))
        else:
            files = dict(_stats([self._path]))
            if places.keys() - {_key(path, status) for path, status in files.items()}:
                beside = _stats(self._path.absolute().parent.glob("*"))
                files |= {path: status for path, status in beside if _goes_on(path, places.get(_key(path, status)))}
        keys = {path: _key(path, status) for path, status in files.items()}
        changed = [path for path, status in files.items() if places.get(keys[path], [""])[0] != _version(status)]
        return _Scan(sorted(changed, key=lambda path: (files[path].st_mtime_ns, path)), places.keys() - keys.values())

    def _in_folder(self) -> Iterator[Path]:
        for folder, inner, names in os.walk(self._path):
            skipped = {path.name for path in self._skipped if path.parent == Path(folder).absolute()}
            inner[:], names = (
                [n for n in each if n not in skipped and not _UNFINISHED.search(n)] for each in (inner, names)
            )
            yield from (Path(folder, name) for name in names)

    def _deliver(self, path: Path, spool: Spool) -> bool:
        """Store the next part of a file, if one is ready."""
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            key, head = _key(path, status), file.read(_HEAD_BYTES)
            place = _Place(*spool.places.get(key, ()))
            if place.version == _version(status):
                return False
            if _is_lines(head):
                body, skipped, place = self._next_lines(file, status, head, place)
            elif _quiet_s(status) > _SETTLED_S:
                if status.st_size > MAX_BYTES:
                    raise InputError(f"it is over the limit of {MAX_BYTES >> 20} MiB")
                body, skipped, place = head + file.read(), 0, _Place(_version(status))
            else:
                return False
        delivery = Delivery(str(path), body, path.name, written_s=status.st_mtime, skipped_lines=skipped)
        if body or list(place) != list(spool.places.get(key, ())):
            spool.add(delivery if body else None, {key: place})
        return bool(body)

    def _next_lines(
        self, file: BinaryIO, status: os.stat_result, head: bytes, place: _Place
    ) -> tuple[bytes, int, _Place]:
        """The header and the new lines, how many lines lie between those, and the place after them."""
        same_size = place.version.startswith(f"{status.st_size} ")
        if same_size or place.first_size < 0 or _checksum(file, place.offset) != place.checksum:
            place = _Place(first_size=status.st_size)
        file.seek(place.offset)
        chunk = file.read(min(_CHUNK_BYTES, max(status.st_size - place.offset, 0)))
        at_end = place.offset + len(chunk) >= status.st_size
        # A line that fills a whole chunk is no row, and is passed on to be refused.
        lines = chunk[: chunk.rfind(b"\n") + 1] or (b"" if at_end else chunk)
        header = self._header(head, place.lines)
        offset, skipped = place.offset + len(lines), place.lines - header.count(b"\n")
        place = _Place("", offset, place.lines + lines.count(b"\n"), _checksum(file, offset), place.first_size)
        patience_s = _UNENDED_S if status.st_size == place.first_size else _UNENDED_GROWING_S
        if at_end and (lines == chunk or _quiet_s(status) > patience_s):
            lines, place = chunk, place._replace(version=_version(status))
        # A power cut may leave zeros where rows were about to be written.
        return header + lines.replace(b"\0", b"") if lines else b"", skipped, place

    def _header(self, head: bytes, lines_read: int) -> bytes:
        if not lines_read or is_json(head):
            return b""
        lines, count = head.splitlines(keepends=True), 1
        with suppress(InputError):
            count = header_lines(b"".join(lines[: max(len(lines) - 1, 1)][:100]).replace(b"\0", b""), self._options)
        return b"".join(lines[: min(count, lines_read)])


class _Scan(NamedTuple):
    paths: list[Path]
    gone: set[str]


def _stats(paths: Iterator[Path] | list[Path]) -> Iterator[tuple[Path, os.stat_result]]:
    for path in paths:
        with suppress(OSError):
            if stat.S_ISREG((status := path.stat()).st_mode):
                yield path, status


def _key(path: Path, status: os.stat_result) -> str:
    return str(status.st_ino or ascii(path))


def _version(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns}"


def _quiet_s(status: os.stat_result) -> float:
    """A file server's clock may be ahead."""
    return abs(time.time() - status.st_mtime)


def _checksum(file: BinaryIO, offset: int) -> int:
    file.seek(max(offset - _CHECKED_BYTES, 0))
    return zlib.crc32(file.read(min(offset, _CHECKED_BYTES)))


def _goes_on(path: Path, saved: list[Any] | None) -> bool:
    """Whether this is the file that was read up to that place, and not another that has been given its inode."""
    if saved and (place := _Place(*saved)).offset:
        with suppress(OSError), path.open("rb") as file:
            return _checksum(file, place.offset) == place.checksum
    return False


def _is_lines(head: bytes) -> bool:
    """Whether the file is delimited text or JSON lines, in which each line can be read once it has ended."""
    if head.startswith(_NOT_TEXT) or b"\0" in head[:4] or is_xml(head) or b"\n" not in head:
        return False
    if not is_json(head):
        return True
    try:
        json.loads(head[: head.index(b"\n")])
    except (RecursionError, ValueError):
        return False
    return True
