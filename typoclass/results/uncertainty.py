"""The standard errors of a mixture of regressions, and when they cannot be trusted."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.criteria.mixture import Mixture, Statistics
from typoclass.engine.information import information
from typoclass.engine.job import Job

#: A cluster is on its floor if the blur is more than this share of its variance.
BLURRED = 0.5
#: Robust errors are worth a word if they are so many times the model's.
UNDERSTATED = 1.5


class Uncertainty(NamedTuple):
    """Covariances of the estimates; NaN where they cannot be trusted.

    Attributes
    ----------
    coefficients : (k, q, 1 + g) twice over: each response's level at the origin, and its slopes
    shares : (k, k)
    logits : (k − 1, terms) twice over, beside the first cluster's, on the standardised terms
    degrees : (1,) the degrees of freedom of the intervals
    """

    coefficients: Floats
    shares: Floats
    logits: Floats
    degrees: Floats


class Estimated(NamedTuple):
    """No `uncertainty` means that least squares gives the errors."""

    uncertainty: Uncertainty | None
    note: str | None = None
    reads: int = 0


def estimated(
    job: Job, mixture: Mixture, found: Statistics, converged: bool, small: list[int]
) -> Estimated:
    """Work out the covariances. The `small` clusters are under the size floor."""
    (k, q, g), t = mixture.parameters.slopes.shape, max(mixture.layout.n_terms, 1)
    kind, grouped = job.model.error_kind, job.source.groups is not None
    if kind == "auto":
        kind = "robust" if (grouped if k == 1 else job.source.weighted) else "model"
    if mixture.is_classical and not found.n_incomplete and kind == "model":
        return Estimated(None)
    if job.source.weighted and job.model.error_kind == "auto":
        kind = "robust"

    if grouped and found.n_units <= 2 * k:
        return refused(mixture, f"{found.n_units:.0f} groups are too few")
    if reason := _why_not(mixture, converged, small):
        return refused(mixture, reason)
    (hessian, meat, n_units), share_slopes = information(job, mixture, found)
    reads, by_model = 1 + grouped, _inverse(hessian)
    if by_model is None:
        return refused(
            mixture, "the likelihood has no clear peak, as with too many clusters", reads
        )

    each, n_rows = q * (1 + g) + q * (q + 1) // 2, found.tally[:, 0].sum()
    own, logits = (
        (np.arange(k)[:, None] * each + np.arange(q * (1 + g))).ravel(),
        slice(k * each, None),
    )
    small_sample = n_units / max(n_units - 1, 1) * (n_rows - 1) / max(n_rows - k * (1 + g), 1)
    robust, note = by_model @ meat @ by_model * small_sample, None
    known = own[by_model[own, own] > 0]
    ratio = np.sqrt(np.median(robust[known, known] / by_model[known, known]))
    if kind == "model" and job.model.error_kind == "auto" and ratio > UNDERSTATED:
        cause = "a group's rows are alike within a cluster" if grouped else "the model fits loosely"
        note = (
            f"Robust standard errors are typically {ratio:.1f} times those given, a sign that "
            f'{cause}; ask for them with `errors="robust"`.'
        )
    covariance = robust if kind == "robust" else by_model
    uncertainty = Uncertainty(
        covariance[np.ix_(own, own)].reshape((k, q, 1 + g) * 2),
        share_slopes @ covariance @ share_slopes.T,
        covariance[logits, logits].reshape((k - 1, t) * 2),
        np.array([n_units - 1 if kind == "robust" else np.inf]),
    )
    return Estimated(uncertainty, note, reads)


def refused(mixture: Mixture, reason: str, reads: int = 0) -> Estimated:
    (k, q, g), t = mixture.parameters.slopes.shape, max(mixture.layout.n_terms, 1)
    shapes = (k, q, 1 + g) * 2, (k, k), (k - 1, t) * 2, (1,)
    return Estimated(
        Uncertainty._make(np.full(each, np.nan) for each in shapes), refusal(reason), reads
    )


def refusal(reason: str) -> str:
    return f"No standard errors are given, because {reason}."


def _why_not(mixture: Mixture, converged: bool, small: list[int]) -> str | None:
    """Say why the information would mislead, if it would."""
    random, variances = mixture.layout.random, mixture.parameters.covariances.diagonal(0, 1, 2)
    blurred = mixture.densities.penalties[0] > BLURRED * len(random)
    exact = (variances < 1e-8 * mixture.scales.spread[random] ** 2).any(axis=1)
    if not converged:
        return "the fit has not converged"
    if small:
        return f"cluster {small[0]} is under the minimum size"
    if len(held := np.flatnonzero(blurred | exact)):
        return f"the residual variance of cluster {held[0]} is at its lower limit"
    return None


def _inverse(hessian: Floats) -> Floats | None:
    """Invert, apart from aliased columns, which have no curvature. None if this is no peak."""
    diagonal = np.abs(hessian.diagonal())
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    axes = scale[:, None] * vectors[:, values > 1e-11]
    return axes / values[values > 1e-11] @ axes.T if values[0] > -1e-6 else None
