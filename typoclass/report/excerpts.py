"""What to show of a table that is too long to read."""

from typing import Any

import numpy as np

from typoclass.models.words import name
from typoclass.results.item_probabilities import shown_answers

#: With more rows than this, a table's first ones say nothing, and so many are picked instead.
MANY, PICKED = 100, 12
#: The table `items` is for looking up, and so is cut only beyond this many rows.
MOST_ITEM_ROWS = 1000


def cut(title: str, frame: Any, n_rows: int, n_columns: int) -> tuple[Any, Any]:
    """Return what there is to show of a table, and its first rows and columns."""
    if title == "items" and "answer" in frame.index.names:
        frame = frame.groupby("item", sort=False, group_keys=False).apply(shown_answers)
        n_rows = MOST_ITEM_ROWS
    return frame, frame.iloc[:n_rows, :n_columns]


def stubs(index: Any) -> tuple[list[str], list[list[str]]]:
    """Return the headings of an index's levels, if it has several, and each row's labels.

    In a table by item and answer, a label stands only where it begins.
    """
    if index.nlevels == 1:
        numbered = index.name == "axis" and index.dtype.kind == "i"
        return [], [[f"axis {label}" if numbered else name(label)] for label in index]
    rows, before = [], ()
    for labels in index:
        rows.append(
            [
                "" if labels[: j + 1] == before[: j + 1] else name(each)
                for j, each in enumerate(labels)
            ]
        )
        before = labels if "answer" in index.names else ()
    return [str(level or "").replace("_", " ") for level in index.names], rows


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
