"""Tables of records, which kernels read by column name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = NDArray[Any]
Row = Any
"""One record of a table."""


def columns(**types: Any) -> np.dtype[Any]:
    return np.dtype(list(types.items()), align=True)


def filled(dtype: np.dtype[Any], rows: Sequence[Mapping[str, float]]) -> Table:
    """A table from rows that name their columns. What a row leaves out is zero."""
    return np.array([tuple(row.get(name, 0) for name in dtype.names or ()) for row in rows], dtype)
