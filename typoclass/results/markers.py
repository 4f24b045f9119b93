"""The columns that tell each cluster from all the others, among many."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from typoclass.models.column_summaries import ColumnSummary, NumericSummary
from typoclass.models.words import divide

if TYPE_CHECKING:
    import pandas as pd

#: The columns from which a fit has markers, and the markers of each cluster.
MIN_COLUMNS, MARKERS = 50, 10


def markers(columns: Sequence[ColumnSummary], rows: Sequence[int]) -> "pd.DataFrame | None":
    """Rank the columns by Welch's t of each cluster against the rest, as scanpy does by default.

    The clusters were made to differ, so it is only a score. `rows` counts each cluster's.
    """
    import pandas as pd

    if len(numbers := [each for each in columns if isinstance(each, NumericSummary)]) < MIN_COLUMNS:
        return None
    weights, means, deviations = np.array([each[1:] for each in numbers]).transpose(1, 2, 0)
    counts = weights / weights.max(axis=1, keepdims=True).clip(1e-300) * np.c_[rows]
    tables = {}
    for i in range(len(rows)):
        rest, n_rest = np.delete(np.arange(len(rows)), i), counts.sum(axis=0) - counts[i]
        shares = divide(weights[rest], weights[rest].sum(axis=0))
        elsewhere = (shares * means[rest]).sum(axis=0)
        spread = (shares * (deviations[rest] ** 2 + (means[rest] - elsewhere) ** 2)).sum(axis=0)
        noise = divide(deviations[i] ** 2, counts[i] - 1) + divide(spread, n_rest - 1)
        floor = 1e-12 * (np.abs(means[i]) + np.abs(elsewhere))
        scores = divide(means[i] - elsewhere, np.maximum(np.sqrt(noise.clip(0)), floor))
        best = np.argsort(-np.nan_to_num(scores), kind="stable")[:MARKERS]
        figures = {"mean": means[i], "mean_elsewhere": elsewhere, "score": scores}
        tables[i] = pd.DataFrame(figures, [each.name for each in numbers]).iloc[best]
    return pd.concat(tables, names=["cluster", "column"])
