"""What the readers of typed values share: the size of a batch, and NumPy values in Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa

from typoclass.core.block import Array

BATCH_CELLS = 2**21


def batch_rows(width: int) -> int:
    return min(max(BATCH_CELLS // max(width, 1), 1), 2**17)


def from_numpy(values: Array) -> Any:
    """Return a 1-D array of any type and byte order as an Arrow array, null where missing."""
    kind = values.dtype.kind
    if kind in "biuf":
        # Arrow has no long double, and computes little on halves.
        size = min(max(values.dtype.itemsize, 4), 8) if kind == "f" else values.dtype.itemsize
        return pa.array(np.ascontiguousarray(values, f"{kind}{size}"))
    if kind == "S":
        values = np.strings.decode(values, "utf-8", "backslashreplace")
    absent = np.isnat(values) if kind in "mM" else None
    texts = [str(value) or None for value in values]
    return pa.array(texts, pa.string(), mask=absent)
