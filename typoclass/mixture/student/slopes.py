"""Clusters with their own means and spreads, but with slopes in common."""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.mixture.layout import Layout
from typoclass.mixture.student.covariance import inverses
from typoclass.mixture.student.parameters import Estimates


def pairs(layout: Layout) -> list[tuple[Array, Array]]:
    """Return the coordinates of each regression's predictors, and of its responses."""
    sets = [
        np.flatnonzero(np.isin(layout.features, features)) for features in layout.variables.features
    ]
    return [(np.concatenate(sets[:i]), sets[i]) for i in range(1, len(sets))]


def partly_common(
    free: Estimates, totals: Floats, covariances: Floats, is_shared: Array, spread: Floats
) -> Estimates:
    """Return the likeliest regressions that share some slopes, given the residual `covariances`."""
    given, apart = free.given, ~is_shared
    cross, through = given[:, apart][:, :, is_shared], np.zeros((len(given), 0, is_shared.sum()))
    if apart.any():
        through = inverses(given[:, apart][:, :, apart], spread[apart]) @ cross
    left, separate = (
        given[:, is_shared][:, :, is_shared] - cross.mT @ through,
        free.slopes[:, :, is_shared],
    )
    common = common_slopes(totals / totals.sum(), separate, left, covariances)[0]
    slopes, differences = free.slopes.copy(), separate - common
    slopes[:, :, is_shared] = common
    slopes[:, :, apart] += differences @ through.mT
    return free._replace(
        slopes=slopes, covariances=free.covariances + differences @ left @ differences.mT
    )


def in_common(layout: Layout, spread: Floats, shares: Floats, free: Floats) -> Floats:
    """Return the likeliest joint covariances with one regression of each set on those before."""
    covariances = free.copy()
    for x, y in pairs(layout):
        xx, yx, yy = (free[:, a][:, :, b] for a, b in ((x, x), (y, x), (y, y)))
        separate = yx @ inverses(xx, spread[x])
        common, residual = common_slopes(shares, separate, xx, yy - separate @ yx.mT)
        cross = common @ covariances[:, x][:, :, x]
        covariances[:, y[:, None], x], covariances[:, x[:, None], y] = cross, cross.mT
        covariances[:, y[:, None], y] = residual + cross @ common.T
    return (covariances + covariances.mT) / 2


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
        LinearOperator(size, weighed, dtype=float),
        weighed(slopes),
        rtol=1e-11,
        M=guess,
        maxiter=200,
    )[0]
    differences = slopes - solved.reshape(shape)
    return solved.reshape(shape), residual + differences @ given @ differences.mT
