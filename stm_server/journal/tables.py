"""The stored form of the scores. Their tables may be too large for one part of a snapshot."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stm_server.forecasting.scores import Scores
from stm_server.forecasting.skills import SHARES, Issued, Skill

Json = dict[str, Any]

_PIECE_BYTES = 256 << 10
_FIELDS = {"skill": list(Skill._fields), "shares": list(SHARES), "issued": list(Issued._fields)}


def describe(scores: Scores) -> Json:
    keys = {"rows": list(scores.rows), "numbers": list(scores.issued), "families": list(scores.margins)}
    return keys | {"leads": scores.leads, "fields": _FIELDS}


def pieces(scores: Scores) -> Iterator[bytes]:
    """The bytes of all the tables in turn."""
    for table in _tables(scores):
        data = table.astype(table.dtype.newbyteorder("<")).tobytes()
        for start in range(0, len(data), _PIECE_BYTES):
            yield data[start : start + _PIECE_BYTES]


def load(described: Json, stored: Iterable[bytes]) -> Scores:
    if described["fields"] != _FIELDS:
        raise ValueError("the scores have other fields")
    scores, data, done = Scores(), b"".join(stored), 0
    scores.arrange(described["rows"], described["leads"])
    scores.margins = {family: np.empty((2, scores.leads)) for family in described["families"]}
    for number in described["numbers"]:
        scores.open(number)
    for table in _tables(scores):
        table[...] = np.frombuffer(data, table.dtype.newbyteorder("<"), table.size, done).reshape(table.shape)
        done += table.nbytes
    return scores


def _tables(scores: Scores) -> list[NDArray[Any]]:
    by_interval = (table for number in scores.issued for table in (scores.issued[number], scores.truths[number]))
    return [scores.skills, scores.committed, *by_interval, *scores.margins.values()]
