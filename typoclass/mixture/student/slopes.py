"""Clusters with their own means and spreads, but one regression of each set on those before."""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.mixture.layout import Layout
from typoclass.mixture.student.covariance import inverses


def pairs(layout: Layout) -> list[tuple[Array, Array]]:
    """Return the coordinates of each regression's predictors, and of its responses."""
    if len(layout.conditions):
        return [(layout.conditions, layout.random)]
    sets = [np.flatnonzero(np.isin(layout.features, own)) for own in layout.variables.features]
    return [(np.concatenate(sets[:i]), sets[i]) for i in range(1, len(sets))]


def in_common(
    layout: Layout, spread: Floats, shares: Floats, free: Floats, slopes: Floats, given: Floats
) -> tuple[Floats, Floats]:
    """Return the likeliest covariances and slopes, given the clusters' `free` ones."""
    covariances = free.copy()
    if len(layout.conditions):
        common, covariances = common_slopes(shares, slopes, given, free)
        slopes = np.broadcast_to(common, slopes.shape)
    for x, y in [] if len(layout.conditions) else pairs(layout):
        xx, yx, yy = (free[:, a][:, :, b] for a, b in ((x, x), (y, x), (y, y)))
        own = yx @ inverses(xx, spread[x])
        common, residual = common_slopes(shares, own, xx, yy - own @ yx.mT)
        cross = common @ covariances[:, x][:, :, x]
        covariances[:, y[:, None], x], covariances[:, x[:, None], y] = cross, cross.mT
        covariances[:, y[:, None], y] = residual + cross @ common.T
    return (covariances + covariances.mT) / 2, slopes


def common_slopes(
    shares: Floats, slopes: Floats, given: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """Return the likeliest common slopes (q, p), and each cluster's residual covariance under them.

    The slopes solve Σᵢ pᵢ Rᵢ⁻¹ (Bᵢ − B) Gᵢ = 0, by conjugate gradients, to spare (qp)² terms.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    precisions, shape = shares[:, None, None] * np.linalg.inv(residual), slopes.shape[1:]
    mean_given = np.average(given, axis=0, weights=shares)
    left, right = (
        np.linalg.inv(precisions.sum(axis=0)),
        inverses(mean_given[None], np.zeros(shape[1]))[0],
    )

    def weighed(common: Floats) -> Floats:
        return np.asarray((precisions @ common.reshape(-1, *shape) @ given).sum(axis=0).ravel())

    size = (slopes[0].size,) * 2
    guess = LinearOperator(
        size, lambda flat: (left @ flat.reshape(shape) @ right).ravel(), dtype=float
    )
    solved = cg(
        LinearOperator(size, weighed, dtype=float), weighed(slopes), rtol=1e-8, M=guess, maxiter=200
    )[0]
    gaps = slopes - solved.reshape(shape)
    return solved.reshape(shape), residual + gaps @ given @ gaps.mT
