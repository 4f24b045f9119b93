"""How much more chance can do when neighbouring rows, in time or on a grid, are alike."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats

#: The rows whose pairs are looked at.
PAIRED_ROWS = 1200
#: A correlation counts if it is over this, and over so many of its standard errors.
MIN_CORRELATION, MIN_Z = 0.05, 4.0


class Autocorrelation(NamedTuple):
    """How alike neighbouring rows are.

    Attributes
    ----------
    inflation : the rows that are worth one independent row. It is the mean, over a Gaussian's
        parameters, of the ratio of an estimate's variance to that under independence.
    peak : the highest correlation at any distance
    """

    inflation: float = 1.0
    peak: float = 0.0


def autocorrelation(
    points: Floats, positions: Array, shape: tuple[int, ...], groups: Array
) -> Autocorrelation:
    """Correlate pairs of rows, pooled by the order of their distance along each dimension.

    Pairs within a group are left out, since the check treats a group as a unit.

    Parameters
    ----------
    points : white residuals from the rows' own clusters, in random order. So a table that is
        merely sorted by its clusters counts in full.
    positions : the rows' flat places in an array of this `shape`
    """
    n, d = points.shape
    if not d or len(positions) != n:
        return Autocorrelation()
    some = points[:PAIRED_ROWS] / np.linalg.norm(points[:PAIRED_ROWS], axis=1, keepdims=True).clip(
        1e-300
    )
    some -= some.mean(axis=0)  # skewed residuals point mostly one way, wherever they lie
    first, second = np.triu_indices(len(some), 1)
    if groups.size:
        apart = groups[first] != groups[second]
        first, second = first[apart], second[apart]
    lags = np.zeros(len(first), np.int64)
    along = np.unravel_index(positions, shape) if len(shape) > 1 else [positions]
    for places in along[-4:]:
        orders = np.frexp(np.abs(places[first] - places[second]))[1]
        lags = lags * (orders.max(initial=0) + 1) + orders
    counts = np.bincount(lags)
    correlations = np.bincount(lags, (some @ some.T)[first, second]) / np.maximum(counts, 1)
    counted = correlations > np.maximum(MIN_CORRELATION, MIN_Z / np.sqrt(d * counts + 1))
    rho, neighbours = correlations[counted], 2 * counts[counted] * n / len(some) ** 2
    # Of d(d + 3)/2 parameters, d are means, which feel ρ. The others feel ρ².
    inflation = 1 + neighbours @ (2 * rho + (d + 1) * rho**2) / (d + 3)
    return Autocorrelation(float(inflation), float(rho.max(initial=0)))
