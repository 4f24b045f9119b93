"""A table with its figures written out and cut to size, as the terminal and the page show it."""

from collections.abc import Sequence
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from typoclass.models.words import figure, name
from typoclass.results.item_probabilities import shown_answers

#: With more rows than this, a table's first ones say nothing, and so many are picked instead.
LONG_TABLE_ROWS, PICKED_ROWS = 100, 12
#: The table `items` is for looking up, and so is cut only beyond this many rows.
MAX_ITEM_ROWS = 1000


class TextTable(NamedTuple):
    """A table whose figures are written out. Its first `n_labels` columns are further labels."""

    title: str
    columns: list[str]
    rows: list[tuple[str, list[str]]]
    remarks: list[str]
    corner: str = ""
    n_labels: int = 0


def text_table(
    title: str, frame: Any, size: tuple[int, int], remarks: Sequence[str] = ()
) -> TextTable:
    """Write out a pandas table, in at most `size` rows and columns."""
    frame, which = most_informative(frame, means=title == "means")
    if which:
        remarks = [f"The {which}; the result holds them all.", *remarks]
    frame, shown = _cut(title, frame, *size)
    if shown.shape != frame.shape:
        sizes = "The first {:,} × {:,} of {:,} × {:,}".format(*shown.shape, *frame.shape)
        remarks = [f"{sizes}; the result holds it whole.", *remarks]
    cells = [["" if isnan(x) else figure(x) for x in row] for row in shown.to_numpy(np.float64)]
    levels, labels = _labels(shown.index)
    rows = [(first, [*others, *row]) for (first, *others), row in zip(labels, cells, strict=True)]
    columns = [*levels[1:], *map(": ".join, _labels(shown.columns)[1])]
    return TextTable(title, columns, rows, list(remarks), "".join(levels[:1]), len(levels[1:]))


def _cut(title: str, frame: Any, n_rows: int, n_columns: int) -> tuple[Any, Any]:
    """Return what there is to show of a table, and its first rows and columns."""
    if title == "items" and "answer" in frame.index.names:
        frame = frame.groupby("item", sort=False, group_keys=False).apply(shown_answers)
        n_rows = MAX_ITEM_ROWS
    return frame, frame.iloc[:n_rows, :n_columns]


def _labels(index: Any) -> tuple[list[str], list[list[str]]]:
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


def most_informative(frame: Any, means: bool = False) -> tuple[Any, str | None]:
    """Return the rows that say most of a long table by axes, or of `means`; and which they are."""
    if len(frame.columns) > LONG_TABLE_ROWS and frame.index.name == "axis":
        frame = frame.T
    if len(frame) <= LONG_TABLE_ROWS or not (means or frame.columns.name == "axis"):
        return frame, None
    values, which = np.nan_to_num(frame.to_numpy(np.float64)), "largest"
    if means and values.shape[1] > 1:
        values, which = np.ptp(values, axis=1, keepdims=True), "most different"
    # The axes take turns to give their largest.
    ranks = (-np.abs(values)).argsort(axis=0, kind="stable").argsort(axis=0)
    ranks[:, ~values.any(axis=0)] = len(frame)
    picked = np.lexsort((ranks.argmin(axis=1), ranks.min(axis=1)))[:PICKED_ROWS]
    picked = picked[ranks[picked].argmin(axis=1).argsort(kind="stable")]
    return frame.iloc[picked], f"{PICKED_ROWS} {which} of {len(frame):,}"
