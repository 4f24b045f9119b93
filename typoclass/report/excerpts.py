"""What to show of a table that is too long to read."""

from typing import Any

import numpy as np

#: With more rows than this, a table's first ones say nothing, and so many are picked instead.
MANY, PICKED = 100, 12


def telling(frame: Any, means: bool = False) -> tuple[Any, str | None]:
    """Return the rows that say most of a long table by axes, or of `means`; and which they are."""
    if len(frame.columns) > MANY and frame.index.name == "axis":
        frame = frame.T
    if len(frame) <= MANY or not (means or frame.columns.name == "axis"):
        return frame, None
    values, which = np.nan_to_num(frame.to_numpy(np.float64)), "largest"
    if means and values.shape[1] > 1:
        values, which = np.ptp(values, axis=1, keepdims=True), "most different"
    # The axes take turns to give their largest.
    ranks = (-np.abs(values)).argsort(axis=0, kind="stable").argsort(axis=0)
    ranks[:, ~values.any(axis=0)] = len(frame)
    picked = np.lexsort((ranks.argmin(axis=1), ranks.min(axis=1)))[:PICKED]
    picked = picked[ranks[picked].argmin(axis=1).argsort(kind="stable")]
    return frame.iloc[picked], f"{PICKED} {which} of {len(frame):,}"
