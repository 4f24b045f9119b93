"""Linear forms in the features, and the factorisations that every model shares."""

from math import log
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import ROUNDING, Moments
from typoclass.core.variables import Variables

#: A bound that is met by this factor is met whatever its own rounding.
CLEARLY = 0.01


def project(block: Block, variables: Variables, weights: Floats, origin: Floats) -> Floats:
    """Return (z − origin) @ weights for each row z, without forming indicator columns.

    `weights` is (features, forms). If the block holds the first set alone, the other sets'
    weights must be zero.
    """
    present, d = block.values.shape[1], len(variables.numeric)
    forms: Floats = (block.values - origin[:present]) @ weights[:present]
    if block.codes.size:
        forms -= origin[d:] @ weights[d:]
        for codes, offset in zip(block.codes.T, variables.offsets, strict=False):
            forms += weights[d + offset + codes]
    return forms


def embed(weights: Floats, features: Array, n_features: int) -> Floats:
    """Spread one set's weights over all features, with zeros for the other sets."""
    spread = np.zeros((n_features, weights.shape[1]))
    spread[features] = weights
    return spread


class Whitening(NamedTuple):
    """A basis (features, rank) in which a covariance is the identity, and its log-determinant."""

    basis: Floats
    log_det: float


def whiten(covariance: Floats, floor: Floats) -> Whitening:
    """Whiten by rank: directions whose variance is within `floor`, by feature, are left out.

    Working on the correlation matrix makes the rank independent of the columns' units.
    """
    variances = covariance.diagonal()
    if full := whiten_if_regular(covariance):
        # The trace of the inverse correlation matrix is at least 1 / its least eigenvalue.
        trace = np.vdot(variances[:, None] * full.basis, full.basis)
        if trace * max((floor / variances).max(), ROUNDING) * len(floor) < CLEARLY:
            return full
    varying = variances > floor
    scale = varying / np.sqrt(np.where(varying, variances, 1.0))
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > np.maximum((floor * scale**2) @ vectors**2, ROUNDING) * len(values)
    basis = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return Whitening(basis, float(np.log(values[kept]).sum() + np.log(variances[varying]).sum()))


def whiten_if_regular(covariance: Floats) -> Whitening | None:
    """Whiten by Cholesky's factor, which is far cheaper than eigenvectors, if there is one."""
    if not covariance.size:
        return None
    factor, failed = lapack.dpotrf(covariance)
    if failed:
        return None
    return Whitening(lapack.dtrtri(factor)[0], 2 * sum(map(log, factor.diagonal().tolist())))


def part_of(matrix: Floats, rows: Array, columns: Array) -> Floats:
    """Return the submatrix at these positions."""
    return matrix.take(rows, 0).take(columns, 1)


def whiten_set(moments: Moments, covariance: Floats, features: Array) -> Whitening:
    """Whiten one set's part of `covariance`, which comes from `moments`."""
    floor = ROUNDING / moments.weight * moments.peak[features]
    return whiten(part_of(covariance, features, features), floor)


def orientation(loadings: Floats) -> Floats:
    """Return each axis's sign: the one that makes its largest loading positive.

    Loadings that tie to nine digits count as equal, and the first decides.
    """
    size = np.abs(loadings)
    largest = (size >= size.max(axis=0) * (1 - 1e-9)).argmax(axis=0)
    return np.where(loadings[largest, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)


def pad(axes: Floats, n_axes: int) -> Floats:
    """Cut the last dimension to `n_axes`, or fill it up with zeros for axes that do not exist."""
    if axes.shape[-1] >= n_axes:
        return axes[..., :n_axes]
    padded = np.zeros((*axes.shape[:-1], n_axes))
    padded[..., : axes.shape[-1]] = axes
    return padded
