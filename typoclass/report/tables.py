"""A fit's labelled tables as text, cut to what a page can hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np

from typoclass.models import LocalFit
from typoclass.report.findings import name
from typoclass.report.text import figure

MOST_ROWS, MOST_COLUMNS = 40, 12
#: The tables that hold a test or a confidence region.
INFERENCE = ("anova", "chi_square", "radii", "significance")
FIXED_PARTITION = (
    "Tests and confidence regions assume a fixed partition. This one was fitted to the same rows, "
    "so they overstate the evidence."
)


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[tuple[str, list[str]]]
    remarks: list[str]


def tables_of(fit: LocalFit) -> Iterator[Table]:
    for key, table in fit.tables().items():
        if table.size:
            remarks = [FIXED_PARTITION] if key in INFERENCE and fit.study.n_clusters > 1 else []
            yield as_text(
                key.replace("_", " "), table.to_frame() if table.ndim == 1 else table, remarks
            )


def as_text(title: str, frame: Any, remarks: Sequence[str] = ()) -> Table:
    shown = frame.iloc[:MOST_ROWS, :MOST_COLUMNS]
    if shown.shape != frame.shape:
        sizes = "The first {:,} × {:,} of {:,} × {:,}".format(*shown.shape, *frame.shape)
        remarks = [f"{sizes}; the result holds it whole.", *remarks]
    cells = [["" if isnan(x) else figure(x) for x in row] for row in shown.to_numpy(np.float64)]
    rows = list(zip(_labels(shown.index), cells, strict=True))
    return Table(title, _labels(shown.columns), rows, list(remarks))


def _labels(index: Any) -> list[str]:
    numbered = index.name == "axis" and index.dtype.kind == "i"
    return [f"axis {label}" if numbered else name(label) for label in index]
