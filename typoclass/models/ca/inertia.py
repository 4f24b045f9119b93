"""The correspondence analysis of a table. Empty rows and columns take no part."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linear import pad

#: A singular value under this is rounding error, and its axis does not exist.
NO_AXIS = 1e-13


class Axes(NamedTuple):
    """Standard coordinates (categories, axes), which are the paper's a and b, and √λ."""

    rows: Floats
    columns: Floats
    correlations: Floats


def reciprocal(values: Floats) -> Floats:
    """Return 1 / values, with 0 for 0."""
    return np.asarray((values > 0) / np.where(values > 0, values, 1.0))


def residuals(tables: Floats) -> Floats:
    """Return (pᵢⱼ − pᵢ.p.ⱼ) / √(pᵢ.p.ⱼ) for tables (..., rows, columns); squares sum to Φ².

    Taking pᵢ.p.ⱼ away removes the trivial eigenvalue 1 of eq. (21).
    """
    shares = tables * reciprocal(tables.sum(axis=(-2, -1), keepdims=True))
    expected = shares.sum(axis=-1, keepdims=True) * shares.sum(axis=-2, keepdims=True)
    return np.asarray((shares - expected) * reciprocal(np.sqrt(expected)))


def inertia(tables: Floats, n_axes: int) -> Floats:
    """Return the sum of each table's first `n_axes` principal inertias."""
    deviations = residuals(tables)
    if n_axes >= min(tables.shape[-2:]) - 1:
        return np.asarray((deviations**2).sum(axis=(-2, -1)))
    if tables.shape[-2] > tables.shape[-1]:
        deviations = deviations.swapaxes(-2, -1)
    values = np.linalg.eigvalsh(deviations @ deviations.swapaxes(-2, -1))
    return np.asarray(values[..., -n_axes:].sum(axis=-1))


def principal_axes(table: Floats, n_axes: int) -> Axes:
    """Solve eq. (21) in its symmetric form (§3.4). An axis that the table lacks is all zeros."""
    left, values, right = np.linalg.svd(residuals(table), full_matrices=False)
    rank = min(int((values > NO_AXIS).sum()), n_axes)
    rows, columns = (reciprocal(np.sqrt(table.sum(axis=a) / table.sum())) for a in (1, 0))
    return Axes(
        pad(rows[:, None] * left[:, :rank], n_axes),
        pad(columns[:, None] * right[:rank].T, n_axes),
        pad(np.minimum(values[:rank], 1.0), n_axes),
    )
