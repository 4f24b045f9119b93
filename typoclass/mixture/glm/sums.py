"""What a pass gathers for generalised linear models, and Newton's step from it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Array, Floats
from typoclass.mixture.information import tying
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.student.covariance import inverses


@dataclass(frozen=True, eq=False)
class GLMSums(ClusterSums, kind="glm sums"):
    """Near the parameters θ of a pass, the log-likelihood is θ′b − θ′Hθ/2 and a constant.

    So the sums of passes at other parameters can be added. θ is a cluster's coefficients, then the
    logarithm of its dispersion.

    Attributes
    ----------
    hessian, linear : (k, p + 1, p + 1) H, and (k, p + 1) b
    sizes, zeros : (k,) Σ m, and the part of it that is extra zeros
    products : in a full pass, Σ m z z′, where z is the design's row and then y
    agreement : then too, (k, 4, 4) the same of 1, y, its fitted mean and that under the pooled fit
    pearson : then too, (k,) Pearson's χ², with no dispersion for gamma
    information : then too, for one cluster, the expected information of its coefficients
    """

    hessian: Floats
    linear: Floats
    sizes: Floats
    zeros: Floats
    products: Floats | None = None
    agreement: Floats | None = None
    pearson: Floats | None = None
    information: Floats | None = None


def products(rows: Floats, weights: Floats) -> Floats:
    """Return Σ w r r′ (k, p, p) of rows (p, n), for each of k weightings (k, n)."""
    totals, scaled = np.empty((len(weights), len(rows), len(rows))), np.empty_like(rows)
    for i, roots in enumerate(np.sqrt(weights)):
        np.multiply(rows, roots, out=scaled)
        totals[i] = scaled @ scaled.T
    return totals


def newton(hessians: Floats, gradients: Floats, is_shared: Array) -> Floats:
    """Return the steps (k, p). There is none along a direction that has no curvature."""
    if not is_shared.any():
        return np.asarray((inverses(hessians, np.zeros(1)) @ gradients[:, :, None])[:, :, 0])
    free = tying(len(hessians), is_shared)
    inverse = inverses((free.T @ block_diag(*hessians) @ free)[None], np.zeros(1))[0]
    return np.asarray(free @ inverse @ (free.T @ gradients.ravel())).reshape(gradients.shape)
