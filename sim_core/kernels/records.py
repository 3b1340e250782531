"""Tables of records, which kernels read by column name."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = NDArray[Any]
Row = Any
"""One record of a table."""


def columns(**types: Any) -> np.dtype[Any]:
    return np.dtype(list(types.items()), align=True)
