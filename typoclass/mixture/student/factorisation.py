"""From covariances, or from a model's own Gaussians, to the densities that the kernels take."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from typoclass.core.block import Floats
from typoclass.criteria.costs import triangular
from typoclass.mixture.layout import Layout
from typoclass.mixture.scales import Scales
from typoclass.mixture.student.parameters import Estimates
from typoclass.mixture.student.t_densities import StudentDensities
from typoclass.models import LocalFit


def of_covariances(
    layout: Layout, scales: Scales, degrees: float, estimates: Estimates, is_diagonal: bool
) -> StudentDensities:
    r = len(layout.random)
    if is_diagonal:
        if not (variances := estimates.covariances.diagonal(axis1=1, axis2=2)).min() > 0:
            raise np.linalg.LinAlgError("A variance is not positive.")
        forms = random_forms = np.eye(r) / np.sqrt(variances)[:, None]
    else:
        forms = random_forms = inverse_roots(estimates.covariances)
    if len(layout.conditions):
        forms = np.empty((len(random_forms), r, len(layout.given)))
        forms[:, :, layout.random], forms[:, :, layout.conditions] = (
            random_forms,
            -random_forms @ estimates.slopes,
        )
    log_dets = -2 * np.log(random_forms.diagonal(axis1=1, axis2=2)).sum(axis=1)
    figures = log_dets, traces(random_forms, scales.floor), np.zeros(len(random_forms)), degrees
    return StudentDensities(layout, scales, estimates.means, forms, *figures, is_diagonal)


def of_model(
    layout: Layout, scales: Scales, degrees: float, means: Floats, fits: Sequence[LocalFit]
) -> StudentDensities:
    (base, matrix), gaussians = layout.expansion, [fit.gaussian() for fit in fits]
    if any(each.weights.shape[1] != len(layout.random) for each in gaussians):
        raise np.linalg.LinAlgError("A density has lost a dimension.")
    weights = np.array([each.weights for each in gaussians])
    forms, origins = (matrix @ weights).mT, means.copy()
    offsets = base + origins @ matrix - np.array([each.origin for each in gaussians])
    at_means = weights.mT @ offsets[:, :, None]
    origins[:, layout.random] -= np.linalg.solve(forms[:, :, layout.random], at_means)[:, :, 0]
    forms = triangular(forms, forms.shape[2])[:, : forms.shape[1]]
    random_forms = forms[:, :, layout.random]
    log_dets, ridge_costs = (
        -2 * np.linalg.slogdet(random_forms).logabsdet,
        np.zeros(len(random_forms)),
    )
    class_costs, charged = None, np.array([each.log_det for each in gaussians])
    if layout.by_class:
        class_costs = np.array([each.category_costs for each in gaussians])
        ridge_costs = np.maximum(charged - log_dets, 0.0)
    elif fits[0].ridged:
        ridge_costs = charged - [each.objective for each in gaussians]
    figures = log_dets, traces(random_forms, scales.floor), ridge_costs, degrees
    return StudentDensities(layout, scales, origins, forms, *figures, False, class_costs)


def inverse_roots(covariances: Floats) -> Floats:
    """Return the inverses of the lower Cholesky factors, or raise LinAlgError."""
    roots = np.empty(covariances.shape)
    for i, covariance in enumerate(covariances):
        factor, failed = dpotrf(covariance.T)  # LAPACK's order in memory is the transpose
        if failed:
            raise np.linalg.LinAlgError("A covariance is not positive definite.")
        roots[i] = dtrtri(factor, overwrite_c=True)[0].T
    return roots


def traces(forms: Floats, matrix: Floats) -> Floats:
    """Return tr(Σᵢ⁻¹ M), where Σᵢ⁻¹ = Fᵢ′Fᵢ."""
    is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    products = forms * matrix.diagonal() if is_diagonal else forms @ matrix
    return np.asarray(np.vecdot(products.reshape(len(forms), -1), forms.reshape(len(forms), -1)))
