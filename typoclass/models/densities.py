"""One Gaussian for each class of a cluster, with a shared covariance and means of rank m."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import Whitening
from typoclass.core.moments import Moments
from typoclass.models.base import MIN_VARIANCE, Study, floored_whitening

#: With several clusters, the weight of the pooled class shares in each one's priors. Without it,
#: no row could ever join a cluster that lacks its class.
PRIOR_SHRINKAGE = 1e-3


class Densities(NamedTuple):
    """−2 log p(x, class c) = |(x − mean) @ basis − centres[c]|² + log_det − 2 log priors[c].

    Attributes
    ----------
    basis : (p, rank) makes the covariance the identity
    centres : (classes, rank) zero beyond the first m columns
    priors : (classes,)
    log_det : of the covariance
    penalty : what each row pays for the shrinkage
    objective : the mean of −2 log p and the penalty over the cluster's rows, less the rank
    """

    basis: Floats
    centres: Floats
    priors: Floats
    log_det: float
    penalty: float
    objective: float


def class_gaps(moments: Moments) -> Floats:
    """Return each class's mean less the overall mean, as (classes, p); zero if it is absent."""
    counts = np.where(moments.counts > 0, moments.counts, np.inf)
    gaps: Floats = moments.sums / counts[:, None] * ~moments.constant[: len(moments.mean)]
    return gaps


def between_and_within(moments: Moments) -> tuple[Floats, Floats]:
    """Return the sums of products B and W, which add up to the total."""
    varying = ~moments.constant[: len(moments.mean)]
    weighted = class_gaps(moments) * np.sqrt(moments.counts)[:, None]
    between = weighted.T @ weighted
    return between, moments.scatter * np.outer(varying, varying) - between


def class_densities(
    moments: Moments, study: Study, shrinkage: float, added: Floats | None = None
) -> Densities:
    """Maximise the likelihood of one cluster's rows, less a penalty if there are several clusters.

    With P the pooled within-class covariance, each row pays s·tr(C⁻¹P), so at full rank the best
    covariance is C = W/n + s·P. The part of B beyond the m axes is added to that. The variances
    that a ridge has `added` join s·P.
    """
    pooled, m = study.whitenings[0], study.n_components
    pull, prior_pull = (
        _shrinkage_matrix(study, pooled, shrinkage),
        PRIOR_SHRINKAGE * (study.n_clusters > 1),
    )
    if added is not None:
        pull = pull + (pooled.basis.T * added[: len(pooled.basis)]) @ pooled.basis
    whitening = floored_whitening(_within(moments, pooled) + pull)

    shares = moments.counts / moments.weight
    centres = class_gaps(moments) @ pooled.basis @ whitening.basis
    ratios, axes = np.linalg.eigh((centres.T * shares) @ centres)
    ratios, axes = np.maximum(ratios[::-1], 0.0), axes[:, ::-1]
    centres = centres @ axes
    centres[:, m:] = 0.0
    ratios[:m] = 0.0
    basis = whitening.basis @ axes / np.sqrt(1 + ratios)
    log_det = pooled.log_det + whitening.log_det + float(np.log1p(ratios).sum())

    overall = study.pooled.counts / study.pooled.weight
    priors = np.maximum((shares + prior_pull * overall) / (1 + prior_pull), np.finfo(float).tiny)
    divergence = 2 * prior_pull * float(overall @ np.log(np.maximum(overall, 1e-300) / priors))
    penalty = float(((pull @ basis) * basis).sum()) + divergence
    objective = log_det - 2 * float(shares @ np.log(priors)) + divergence
    return Densities(pooled.basis @ basis, centres, priors, log_det, penalty, objective)


def _within(moments: Moments, pooled: Whitening) -> Floats:
    """Return W/n in units of the pooled total covariance."""
    within: Floats = pooled.basis.T @ between_and_within(moments)[1] @ pooled.basis
    return within / moments.weight


def _shrinkage_matrix(study: Study, pooled: Whitening, shrinkage: float) -> Floats:
    """Return s·P in the same units, kept positive so that the likelihood is finite."""
    if study.n_clusters == 1:
        return np.zeros((pooled.basis.shape[1],) * 2)
    values, vectors = np.linalg.eigh(shrinkage * _within(study.pooled, pooled))
    pull: Floats = (vectors * np.maximum(values, MIN_VARIANCE)) @ vectors.T
    return pull
