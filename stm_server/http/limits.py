"""The limits on a request's body. Those on what it says are in `protocol.base`."""

import re
from array import array
from collections.abc import Iterable
from itertools import accumulate, islice

from stm_server.protocol.base import MAX_BATCH
from stm_server.protocol.errors import LimitError

MAX_BODY_BYTES = 64 << 20
MAX_NESTING = 64

_OPENS_JSON = re.compile(rb"\s*[\[{]")
_REPORT = re.compile(rb'"variable"\s*:')
_ESCAPE = re.compile(rb"\\.")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEP_IN_DEPTH = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def looks_like_json(body: bytes) -> bool:
    return bool(_OPENS_JSON.match(body))


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_BODY_BYTES:
        raise LimitError(f"the body is over the limit of {MAX_BODY_BYTES >> 20} MiB. Send it in parts")


def check_batch(reports: Iterable[object]) -> None:
    if any(islice(reports, MAX_BATCH, None)):
        raise LimitError(f"a call takes at most {MAX_BATCH} measurements. Send them in parts")


def check_json_batch(body: bytes) -> None:
    """Count the reports before parsing them, which would take far longer."""
    check_batch(_REPORT.finditer(body))


def check_nesting(body: bytes) -> None:
    """Count the brackets outside strings, without parsing and without a loop in Python."""
    structure = _ESCAPE.sub(b"", body).translate(_STEP_IN_DEPTH, _NOT_STRUCTURE).replace(b'""', b"")
    if MAX_NESTING + 1 in accumulate(array("b", b"".join(structure.split(b'"')[::2]))):
        raise LimitError(f"the body is nested deeper than the limit of {MAX_NESTING} levels")
