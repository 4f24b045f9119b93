"""The standard errors of a mixture of regressions, and when they cannot be trusted."""

from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Floats
from typoclass.engine.information import information
from typoclass.engine.job import Job
from typoclass.mixture import Mixture, Statistics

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
    job: Job, mixture: Mixture, statistics: Statistics, converged: bool, small: list[int]
) -> Estimated:
    """Work out the covariances. The `small` clusters are under the size floor."""
    k, t, shape = _shapes(mixture)
    kind, grouped = job.model.error_kind, job.source.groups is not None
    if kind == "auto":
        kind = "robust" if (grouped if k == 1 else job.source.weighted) else "model"
    if mixture.is_classical and not statistics.n_incomplete and kind == "model":
        return Estimated(None)
    if job.source.weighted and job.model.error_kind == "auto":
        kind = "robust"

    if grouped and statistics.prior.n_units <= 2 * k:
        return refused(mixture, f"{statistics.prior.n_units:.0f} groups are too few")
    if reason := _why_not(mixture, converged, small):
        return refused(mixture, reason)
    (hessian, meat, n_units), share_slopes = information(job, mixture, statistics)
    reads, n_logits = 1 + grouped, (k - 1) * t
    unit = statistics.weight / statistics.n_rows if statistics.n_fractional else 1.0
    hessian, meat, constraints = hessian / unit, meat / unit**2, mixture.components.constraints()
    free = (
        np.eye(len(hessian)) if constraints is None else block_diag(constraints, np.eye(n_logits))
    )
    by_model = _inverse(free.T @ hessian @ free)
    if by_model is None:
        return refused(
            mixture, "the likelihood has no clear peak, as with too many clusters", reads
        )

    by_model, each, n_rows = (
        free @ by_model @ free.T,
        (len(hessian) - n_logits) // k,
        statistics.n_rows,
    )
    own, logits = (
        (np.arange(k)[:, None] * each + np.arange(prod(shape))).ravel(),
        slice(k * each, None),
    )
    small_sample = n_units / max(n_units - 1, 1) * (n_rows - 1) / max(n_rows - k * shape[-1], 1)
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
        covariance[np.ix_(own, own)].reshape((k, *shape) * 2),
        share_slopes @ covariance @ share_slopes.T,
        covariance[logits, logits].reshape((k - 1, t) * 2),
        np.array([n_units - 1 if kind == "robust" else np.inf]),
    )
    return Estimated(uncertainty, note, reads)


def refused(mixture: Mixture, reason: str, reads: int = 0) -> Estimated:
    k, t, shape = _shapes(mixture)
    shapes = (k, *shape) * 2, (k, k), (k - 1, t) * 2, (1,)
    return Estimated(
        Uncertainty._make(np.full(each, np.nan) for each in shapes), refusal(reason), reads
    )


def _shapes(mixture: Mixture) -> tuple[int, int, tuple[int, ...]]:
    """Return the clusters, the terms of their logits, and the shape of each one's estimates."""
    n_terms = 1 + len(mixture.components.layout.variables.context.terms)
    return mixture.k, n_terms, mixture.components.estimates or (0,)


def refusal(reason: str) -> str:
    return f"No standard errors are given, because {reason}."


def _why_not(mixture: Mixture, converged: bool, small: list[int]) -> str | None:
    """Say why the information would mislead, if it would."""
    if not converged:
        return "the fit has not converged"
    if small:
        return f"cluster {small[0]} is under the minimum size"
    return mixture.components.why_no_errors()


def _inverse(hessian: Floats) -> Floats | None:
    """Invert, apart from aliased columns, which have no curvature. None if this is no peak."""
    diagonal = np.abs(hessian.diagonal())
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    axes = scale[:, None] * vectors[:, values > 1e-11]
    return axes / values[values > 1e-11] @ axes.T if values[0] > -1e-6 else None
