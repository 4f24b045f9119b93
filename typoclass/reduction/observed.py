"""A reduced set's own columns, cluster by cluster, from one more read.

The components hold only part of each column. Figures that are worked back from them overstate the
correlations, and miss what a small cluster has alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.reduced import Centred, Reduction
from typoclass.reduction.reading import SetReader

#: The most rows of a block that are copied at once.
COPIED_ROWS = 10_000


class Observed(NamedTuple):
    """Over each cluster's rows that hold the column and are no outliers; then over all of those.

    Attributes
    ----------
    weights, means, deviations : (k + 1, p)
    loadings : (k + 1, p, axes) the correlations with each fit's scores; 0 for a constant column
    axes : (k + 1, q, axes) those of the coordinates, by which a score is known again
    """

    weights: Floats
    means: Floats
    deviations: Floats
    loadings: Floats
    axes: Floats

    def take(self, fit: int) -> "Observed":
        """Return one fit's, with one dimension less."""
        return Observed._make(each[fit] for each in self)

    def corrected(self, axes: Floats, loadings: Floats) -> Floats:
        """Put one fit's own loadings in the place of those whose `axes` it has seen."""
        for j, axis in enumerate(axes.T):
            for seen, known in zip(self.loadings.T, self.axes.T, strict=True):
                if known.any() and np.allclose(axis, (sign := np.sign(axis @ known)) * known):
                    loadings[:, j] = sign * seen
        return loadings


def observed(
    reader: SetReader,
    reduction: Reduction,
    factors: Floats,
    axes: Floats,
    labels_of: Callable[[int, int], Callable[[], Array]],
) -> Observed:
    """Read the set. `factors` (k + 1, q, axes) give each fit's scores from the coordinates."""
    (g, _, m), p, bounds = factors.shape, len(reader.columns), reader.bounds(sparse=True)
    parts = reader.by_rows(
        lambda b: partial(_sums, reduction, factors, labels_of(*bounds[b : b + 2])),
        p * g * (3 + 3 * m),
        sparse=True,
    )
    sums = np.split(np.asarray(sum(parts)), np.cumsum([1, m, m, 1, m]), axis=2)
    scores, score_squares, shifts, products, squares = (
        each / np.where(sums[0] > 0, sums[0], 1.0) for each in sums[1:]
    )
    variances = squares - shifts**2
    variances *= variances > 1e-12 * squares
    scales = np.sqrt(variances * (score_squares - scores**2).clip(0))
    loadings = ((products - shifts * scores) / np.where(scales > 0, scales, np.inf)).clip(-1, 1)
    weights, blanks = sums[0][..., 0], 0 * reduction.scale  # NaN for a column that is set aside
    means = np.where(weights > 0, reduction.mean + shifts[..., 0], np.nan)
    deviations = np.sqrt(variances[..., 0])
    return Observed(weights, means + blanks, deviations + blanks, loadings + blanks[:, None], axes)


def _sums(
    reduction: Reduction, factors: Floats, read: Callable[[], Array], values: Any, weights: Floats
) -> Floats:
    """Return (k + 1, p, …) the sums of 1, s, s², x, xs and x², for scores s and a column x."""
    centred, labels = reduction.centred(values), read()
    coordinates = reduction.coordinates(centred.projected(*reduction.projection))
    used = (labels >= 0) & (weights > 0) & np.isfinite(coordinates[:, 0])
    members: Sequence[Array] = [*(used & (labels == i) for i in range(len(factors) - 1)), used]

    def summed(rows: Array, factor: Floats) -> Any:
        parts = np.array_split(rows, 1 + len(rows) // COPIED_ROWS)
        return sum(_of_rows(centred.take(r), weights[r], coordinates[r] @ factor) for r in parts)

    return np.array(list(map(summed, map(np.flatnonzero, members), factors)))


def _of_rows(rows: Centred, weights: Floats, scores: Floats) -> Floats:
    terms = np.column_stack([np.ones(len(scores)), scores, scores**2]) * weights[:, None]
    seen = np.tile(totals := terms.sum(axis=0), (rows.values.shape[1], 1))
    if rows.missing is not None:
        seen -= rows.missing.T @ terms
        seen *= seen[:, :1] > 1e-12 * totals[0]
    products = rows.transposed_times(terms[:, : 1 + scores.shape[1]])
    return np.column_stack([seen, products, rows.squares(weights)])
