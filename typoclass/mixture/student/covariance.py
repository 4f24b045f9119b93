"""The covariance types, with scikit-learn's meanings."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats


class CovarianceType(NamedTuple):
    """Whether the clusters share one covariance, whether it is diagonal, and of one variance."""

    tied: bool = False
    diagonal: bool = False
    spherical: bool = False

    def nearest(self, covariances: Floats) -> Floats:
        """Return the likeliest matrices of this shape for rows with these covariances."""
        if not self.diagonal:
            return covariances
        variances = covariances.diagonal(axis1=-2, axis2=-1)
        if self.spherical:
            variances = variances.mean(axis=-1, keepdims=True)
        return np.asarray(variances[..., None] * np.eye(covariances.shape[-1]))

    def size(self, r: int) -> int:
        """Return the free parameters of one matrix of r columns."""
        return 1 if self.spherical else r if self.diagonal else r * (r + 1) // 2

    def entries(self, r: int) -> Floats:
        """Return the map from those to its lower triangle."""
        on_diagonal = np.equal(*np.tril_indices(r))
        if self.spherical:
            return np.asarray(on_diagonal[:, None], np.float64)
        return np.eye(len(on_diagonal))[:, on_diagonal | (not self.diagonal)]


COVARIANCE_TYPES = {
    "full": CovarianceType(),
    "tied": CovarianceType(tied=True),
    "diag": CovarianceType(diagonal=True),
    "tied_diag": CovarianceType(tied=True, diagonal=True),
    "spherical": CovarianceType(diagonal=True, spherical=True),
}


def inverses(covariances: Floats, spread: Floats) -> Floats:
    """Return generalised inverses, whose rank does not depend on the units."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    varying = variances > 1e-14 * spread**2
    scale = varying / np.sqrt(np.where(varying, variances, 1.0))
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(covariances * outer)
    kept = values > 1e-12 * values[:, -1:]
    return np.asarray(
        outer * ((vectors * (kept / np.where(kept, values, 1.0))[:, None]) @ vectors.mT)
    )
