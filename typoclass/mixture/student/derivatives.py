"""The derivatives of Student regressions, for standard errors.

A cluster's parameters are every response's level and slopes, then its covariance's lower triangle.
ν counts as known.
"""

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Array, Floats
from typoclass.mixture.base import Derivatives
from typoclass.mixture.information import squares, tying
from typoclass.mixture.student.covariance import CovarianceType
from typoclass.mixture.student.t_densities import StudentDensities, StudentWork


def constraints(k: int, q: int, is_shared: Array, kind: CovarianceType) -> Floats:
    """Return the map from the free parameters to those of k clusters, which share some slopes."""
    in_common, entries = np.tile(np.r_[False, is_shared], q), kind.entries(q)
    per_cluster = block_diag(np.eye(len(in_common)), entries)
    in_common = np.r_[in_common, np.full(entries.shape[1], kind.tied)]
    return tying(k, in_common, per_cluster)


def of_margins(densities: StudentDensities, work: StudentWork, masses: Floats) -> Floats:
    """Return the scores of joint densities' means and variances, with the gaps filled in."""
    seen, nu, fills = np.isfinite(work.values), densities.degrees, densities.fills(work)
    rows, scores = np.array(work.values, np.float64), []
    for i, precision in enumerate(densities.precisions):
        if len(fills):
            rows[~seen] = fills[:, i]
        a = np.where(masses[i, :, None] > 0, rows - densities.origins[i], 0.0) @ precision
        t_weights = 1.0 if nu == np.inf else (nu + seen.sum(axis=1)) / (nu + work.distances[i])
        weighted = a * np.nan_to_num(np.reshape(t_weights, (-1, 1)))
        scores.append(np.hstack([weighted, (weighted * a - seen * precision.diagonal()) / 2]))
    return np.array(scores)


def of_regressions(densities: StudentDensities, values: Array, masses: Floats) -> Derivatives:
    parts = [_of_cluster(densities, i, values, mass) for i, mass in enumerate(masses)]
    return Derivatives(*map(np.array, zip(*parts, strict=True)))


def _of_cluster(
    densities: StudentDensities, i: int, values: Array, masses: Floats
) -> tuple[Floats, Floats]:
    layout, nu, q = densities.layout, densities.degrees, len(densities.layout.random)
    lower = np.tril_indices(q)
    basis = np.zeros((len(lower[0]), q, q))  # the change in a covariance, for each entry
    basis[range(len(basis)), *lower] = basis[range(len(basis)), *lower[::-1]] = 1.0

    deviations, forms = values - densities.origins[i], densities.forms[i]
    root = np.linalg.inv(forms[:, layout.random])
    design = np.column_stack([np.ones(len(values)), deviations[:, layout.given]])
    residuals = deviations[:, layout.random] + design[:, 1:] @ (root @ forms[:, layout.given]).T
    present, b = np.isfinite(residuals), q * design.shape[1]
    scores, hessian = np.zeros((len(values), b + len(basis))), np.zeros((b + len(basis),) * 2)
    for seen in present[:1] if present.all() else np.unique(present, axis=0):
        rows = slice(None) if present.all() else (present == seen).all(axis=1)
        precision = np.zeros((q, q))
        precision[np.ix_(seen, seen)] = np.linalg.inv(root[seen] @ root[seen].T)
        x, mass = design[rows], masses[rows]
        e = np.where(seen & (mass > 0)[:, None], residuals[rows], 0.0)  # a wild one would overflow
        a, power, t_weights = e @ precision, nu + seen.sum(), np.ones(len(e))
        if nu < np.inf:
            t_weights = power / (nu + (a * e).sum(axis=1) + densities.blurs[i])

        # Half the slope of the squared distance, with its sign turned; then the score.
        of_entries = a[:, lower[0]] * a[:, lower[1]] / (1 + np.equal(*lower))
        halves = np.hstack([(a[:, :, None] * x[:, None]).reshape(-1, b), of_entries])
        row_scores, turned = halves * t_weights[:, None], precision @ basis
        row_scores[:, b:] -= np.trace(turned, axis1=1, axis2=2) / 2
        scores[rows], weights = row_scores, mass * t_weights

        hessian[:b, :b] += np.kron(precision, squares(x, weights))
        cross = (turned @ ((a.T * weights) @ x)).reshape(-1, b)
        hessian[b:, :b] += cross
        hessian[:b, b:] += cross.T
        spread = (a.T * weights) @ a - mass.sum() * precision / 2
        hessian[b:, b:] += np.einsum("mab,nbc,ca->mn", basis, turned, spread)
        if nu < np.inf:
            hessian -= squares(halves, 2 * weights * t_weights / power)
    return scores, hessian
