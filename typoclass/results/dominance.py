"""Say so if a few rows make nearly all the variance, as World and continents do among countries."""

from collections.abc import Iterable

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import Moments
from typoclass.tables.total_search import rows_named

#: The most rows that are named, and the most of the table that they may be.
MAX_ROWS, MAX_SHARE = 100, 0.25
#: A row is far out if it lies so many interquartile ranges above the third quartile.
FAR_OUT_IQRS = 6
#: The least of each column's variance that those rows make, and of its sum that the largest holds.
MIN_VARIANCE_SHARE, MIN_SUM_SHARE = 0.9, 1 / 8


def may_be_dominated(pooled: Moments) -> bool:
    """A row with that much of a column's sum shows in the column's variance."""
    scatter = pooled.scatter.diagonal() * pooled.rows / pooled.weight
    are_amounts = (pooled.mean > 0) & (
        scatter > (MIN_SUM_SHARE * pooled.mean * pooled.rows) ** 2 / 2
    )
    return bool(are_amounts.sum() >= max(2, len(scatter) / 2))


def notes_on_dominance(usual: Floats, parts: Iterable[tuple[Array, Array]]) -> tuple[str, ...]:
    """Search `parts`, each some rows' positions and values. `usual` is a sample of the rows."""
    if len(usual := usual[np.isfinite(usual).all(axis=1)]) < 12:
        return ()
    low, middle, high = np.percentile(usual, [25, 50, 75], axis=0)
    columns = np.flatnonzero((high > low) & (usual.min(axis=0) >= 0))
    if len(columns) < 2:
        return ()
    fence, middle = (high + FAR_OUT_IQRS * (high - low))[columns], middle[columns]
    rows: list[int] = []
    n_rows, (sums, largest, squares, of_far) = 0, np.zeros((4, len(columns)))
    for positions, values in parts:
        values = np.nan_to_num(
            values[:, columns].astype(np.float64), nan=middle, posinf=0, neginf=0
        )
        is_far = 2 * (values > fence).sum(axis=1) > len(columns)
        rows += positions[is_far].tolist()
        if len(rows) > MAX_ROWS:
            return ()
        n_rows, sums = n_rows + len(values), sums + values.sum(axis=0)
        largest = np.maximum(largest, values[is_far].max(axis=0, initial=0))
        squares += ((values - middle) ** 2).sum(axis=0)
        of_far += ((values[is_far] - middle) ** 2).sum(axis=0)
    shares = of_far / squares
    dominated = (shares >= MIN_VARIANCE_SHARE) & (largest >= MIN_SUM_SHARE * sums)
    if dominated.sum() < max(2, len(columns) / 2) or len(rows) > MAX_SHARE * n_rows:
        return ()
    verb, they = ("make", "they are totals") if rows[1:] else ("makes", "it is a total")
    return (
        f"Data {rows_named(rows)} {verb} over {int(100 * shares[dominated].min() - 1e-9)}% of the "
        f"spread in {dominated.sum()} columns. If {they} of other rows, as World is among "
        "countries, fit only the other rows; if not, consider logarithms.",
    )
