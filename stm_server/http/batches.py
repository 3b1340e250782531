"""Large JSON bodies, piece by piece. Even in a thread, one call of a parser or a regex would hold up all requests."""

import re
from collections.abc import Iterator
from contextlib import suppress

from pydantic import ValidationError

from stm_server.protocol.calls import Measure, Report

_PIECE_BYTES = 1 << 15
_BETWEEN_OBJECTS = re.compile(rb"\}\s*,(?=\s*\{)")
_OPENING = re.compile(rb'\[|\{\s*"items"\s*:\s*\[')


def pieces(body: bytes) -> Iterator[bytes]:
    """They end at what looks like the comma between two objects, but may be within a string."""
    start = 0
    while cut := _BETWEEN_OBJECTS.search(body, start + _PIECE_BYTES):
        yield body[start : cut.end()]
        start = cut.end()
    yield body[start:]


def parse_batch(body: bytes) -> list[Report]:
    """A list of reports, bare or as `items`."""
    bare = body.startswith(b"[")
    if len(body) > _PIECE_BYTES and (opening := _OPENING.match(body)):
        *inner, last = pieces(body[opening.end() :])
        # A piece that is cut in the wrong place is no JSON. Then, as for any error, the whole tells what is wrong.
        with suppress(ValidationError):
            reports = [report for piece in inner for report in _items(b'{"items":[%b]}' % piece[:-1])]
            return reports + _items(b'{"items":[' + last + b"}" * bare)
    return _items(b'{"items":%b}' % body if bare else body)


def _items(text: bytes) -> list[Report]:
    return Measure.model_validate_json(text).items
