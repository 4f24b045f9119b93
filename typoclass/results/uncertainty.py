"""A mixture's standard errors, and when they cannot be trusted."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Floats
from typoclass.engine import standard_errors
from typoclass.engine.blocks import InMemory
from typoclass.engine.job import FitJob
from typoclass.engine.mixture_starts import MAX_STEPS, run_em
from typoclass.engine.sample import Sample, rare_rows
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.information import Information
from typoclass.models import Model

#: Robust errors are worth a word if they are so many times the model's.
NOTABLE_ERROR_RATIO = 1.5
#: Outside regression, the information is that of a sample of at most so many rows; and of no more
#: than take so many products, if that leaves so many rows for each parameter.
MAX_ROWS, MAX_PRODUCTS, ROWS_PER_PARAMETER = 20_000, 2e9, 20
#: So is a chain's, in a regression too, whose sample comes in stretches.
MAX_ROWS_IN_TIME = 100_000
#: The most parameters whose information is worked out.
MAX_PARAMETERS = 2000
NO_MAXIMUM = "the likelihood has no clear maximum, which happens with too many clusters"
TOO_FEW_TRIALS = "with so few trials per row, one cluster fits as well; `groups` of rows would help"


class Uncertainty(NamedTuple):
    """Covariances of the estimates; NaN where they cannot be trusted.

    Attributes
    ----------
    coefficients : (k, *the components' `estimates`) twice over; empty if none are known
    shares : (k, k)
    logits : (k − 1, terms) twice over, beside the first cluster's, on the standardised terms
    degrees : (1,) the degrees of freedom of the intervals
    """

    coefficients: Floats
    shares: Floats
    logits: Floats
    degrees: Floats


class StandardErrors(NamedTuple):
    """In a regression, no `uncertainty` means that least squares gives the errors."""

    uncertainty: Uncertainty | None
    note: str | None = None
    reads: int = 0


def has_errors(mixture: Mixture, model: Model) -> bool:
    """Say whether a mixture has estimates that are given with standard errors."""
    are_classes = model.most_item_values and not mixture.prior.links_rows
    of_shares = mixture.prior.coefficients() or are_classes
    return bool(mixture.components.estimates or (of_shares and mixture.k > 1))


def estimate_errors(
    job: FitJob,
    mixture: Mixture,
    statistics: Statistics,
    converged: bool,
    small: list[int],
    sample: Callable[[], Sample],
) -> StandardErrors:
    """Work out the covariances. The `small` clusters are under the size floor."""
    k, components, grouped = mixture.k, mixture.components, job.source.groups is not None
    is_regression, kind = job.model.regresses, job.model.error_kind
    if kind == "auto":
        weighted = job.source.weighted if is_regression else statistics.n_fractional
        kind = "robust" if (grouped if k == 1 and is_regression else weighted) else "model"
    is_usual = (
        job.model.error_kind == "auto" and components.has_textbook_errors and not mixture.noise
    )
    if (
        is_regression
        and k == 1
        and (mixture.is_classical or is_usual)
        and kind == "model"
        and not statistics.n_incomplete
    ):
        return StandardErrors(None)
    if is_regression and job.source.weighted and job.model.error_kind == "auto":
        kind = "robust"

    if grouped and statistics.prior.n_units <= 2 * k:
        return no_standard_errors(mixture, f"{statistics.prior.n_units:.0f} groups are too few")
    in_time = mixture.prior.is_in_time
    if is_regression and k > 1 and not (grouped or in_time) and _is_unidentified(mixture, sample()):
        return no_standard_errors(
            mixture, f"the data cannot identify {k} clusters: {TOO_FEW_TRIALS}"
        )
    if reason := _why_not(mixture, converged, small):
        return no_standard_errors(mixture, reason)
    if is_regression and not in_time:
        total = standard_errors.of_source(job, mixture, statistics)
        return _by_louis(job, mixture, statistics, total, kind)._replace(reads=1 + grouped)
    size = k * prod(components.estimates or (0,))
    if 0 < size <= MAX_PARAMETERS:
        most = MAX_ROWS_IN_TIME if in_time else MAX_ROWS
        n_rows = max(min(most, int(MAX_PRODUCTS / size**2)), ROWS_PER_PARAMETER * size)
        rows = sample().head(n_rows, rare_rows(job))
        total = standard_errors.of_sample(rows, mixture, statistics, job.runner.workers)
        return _by_louis(job, mixture, statistics, total, kind)
    if size and not mixture.prior.coefficients():
        return no_standard_errors(mixture, f"there are over {MAX_PARAMETERS:,} probabilities")
    rows = sample().head(MAX_ROWS, rare_rows(job))
    return _by_profile(mixture, statistics, rows, job.runner.workers)


def _is_unidentified(mixture: Mixture, sample: Sample) -> bool:
    """Say whether clusters that are barely identified gain no more over one than chance gives."""
    from scipy.special import chdtri

    if not mixture.components.is_barely_identified(rows := sample.block):
        return False
    one = run_em(
        mixture.take([0]).started(rows, rows.row_weights()[None]), InMemory(rows), MAX_STEPS, 1e-8
    )
    gain = (one.statistics.deviance - mixture.gather(rows).deviance) / mixture.weight_unit
    return bool(gain < chdtri(2 * (mixture.n_parameters - one.mixture.n_parameters), 0.001))


def _by_louis(
    job: FitJob, mixture: Mixture, statistics: Statistics, total: Information, kind: str
) -> StandardErrors:
    (k, t, shape), components, (hessian, meat, n_units) = (
        _shapes(mixture),
        mixture.components,
        total,
    )
    n_logits, unit, n_rows = (k - 1) * t, statistics.weight_unit, statistics.n_rows
    hessian, each = hessian / unit, (len(hessian) - n_logits) // k
    for i, index in enumerate(components.curvatures()):
        at = slice(i * each, i * each + len(index))
        hessian[at, at] += index
    constraints = components.constraints()
    free = None if constraints is None else block_diag(constraints, np.eye(n_logits))
    by_model = _inverse(hessian if free is None else free.T @ hessian @ free)
    # Clusters that coincide have no information on their shares, which is not as if aliased.
    if by_model is None or (
        n_logits and (hessian.diagonal()[k * each :: t] < 1e-9 * n_units).any()
    ):
        return no_standard_errors(mixture, NO_MAXIMUM)
    by_model = by_model if free is None else free @ by_model @ free.T

    index, logits = (
        (np.arange(k)[:, None] * each + np.arange(prod(shape))).ravel(),
        slice(k * each, None),
    )
    covariance, note, is_regression = by_model, None, job.model.regresses
    if kind == "robust" or is_regression:
        small_sample = n_units / max(n_units - 1, 1) * (n_rows - 1) / max(n_rows - k * shape[-1], 1)
        robust = by_model @ meat @ by_model * small_sample / unit**2
        known = index[by_model[index, index] > 0]
        ratio = np.sqrt(np.median(robust[known, known] / by_model[known, known]))
        if kind == "robust":
            covariance = robust
        elif job.model.error_kind == "auto" and ratio > NOTABLE_ERROR_RATIO:
            alike = "a group's rows are alike within a cluster"
            note = (
                f"Robust standard errors are typically {ratio:.1f} times those given, a sign that "
                f"{alike if job.source.groups else 'the model does not quite fit'}; ask for them "
                'with `errors="robust"`.'
            )
    jacobian = block_diag(*components.jacobians())
    coefficients = jacobian @ covariance[np.ix_(index, index)] @ jacobian.T
    degrees = n_units - 1 if kind == "robust" else np.inf
    known = coefficients.reshape((k, *shape) * 2), covariance[logits, logits], degrees
    return StandardErrors(_with_shares(mixture, statistics, *known), note)


def _by_profile(
    mixture: Mixture, statistics: Statistics, sample: Sample, threads: int | None
) -> StandardErrors:
    hessian = (
        standard_errors.of_logits(sample, mixture, statistics, threads) / statistics.weight_unit
    )
    if (covariance := _inverse(hessian, slack=1e-2)) is None:
        return no_standard_errors(mixture, NO_MAXIMUM)
    if statistics.n_fractional:
        covariance *= sample.design_effect or 1.0
    return StandardErrors(_with_shares(mixture, statistics, np.empty(0), covariance, np.inf))


def _with_shares(
    mixture: Mixture, statistics: Statistics, coefficients: Floats, logits: Floats, degrees: float
) -> Uncertainty:
    (k, t, _), sums = _shapes(mixture), statistics.prior
    shares = np.full((k, k), np.nan)
    if t:
        slopes = mixture.prior.information(sums)[:, 0, 1:].reshape(k, -1) / sums.sizes.sum()
        shares = slopes @ logits @ slopes.T
    return Uncertainty(coefficients, shares, logits.reshape((k - 1, t) * 2), np.array([degrees]))


def no_standard_errors(mixture: Mixture, reason: str) -> StandardErrors:
    k, t, shape = _shapes(mixture)
    of_estimates = (k, *shape) * 2 if len(shape) > 1 else (0,)
    shapes = of_estimates, (k, k), (k - 1, t) * 2, (1,)
    return StandardErrors(
        Uncertainty._make(np.full(each, np.nan) for each in shapes), no_errors_note(reason)
    )


def _shapes(mixture: Mixture) -> tuple[int, int, tuple[int, ...]]:
    """Return the clusters, the terms of their logits, and the shape of each one's estimates."""
    n_terms = 1 + len(mixture.components.layout.variables.context.terms)
    return (
        mixture.k,
        0 if mixture.prior.is_in_time else n_terms,
        mixture.components.estimates or (0,),
    )


def no_errors_note(reason: str) -> str:
    return f"No standard errors are given, because {reason}."


def _why_not(mixture: Mixture, converged: bool, small: list[int]) -> str | None:
    """Say why the information would mislead, if it would."""
    if not converged:
        return "the fit has not converged"
    if small:
        return f"cluster {small[0]} is under the minimum size"
    return mixture.components.why_no_errors()


def _inverse(hessian: Floats, slack: float = 1e-6) -> Floats | None:
    """Invert, apart from aliased columns, which have no curvature. None if this is no peak."""
    diagonal = np.abs(hessian.diagonal())
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    axes = scale[:, None] * vectors[:, values > 1e-11]
    return axes / values[values > 1e-11] @ axes.T if values[0] > -slack else None
