"""Correct a description for wrong labels, after Bolck, Croon and Hagenaars.

With D the chance of each label in each cluster, a row of label l counts in cluster c by D⁻¹[l, c].
The errors are the sandwich's, and take D as known.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from math import nan
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.results.description import CategoricalDescription, Inference, NumericDescription
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult

NEEDS_MIXTURE = (
    "The BCH correction needs each row's probability of each cluster; fit with "
    '`criterion="mixture"`.'
)
#: The labels tell the clusters apart unless D has a singular value under this.
MIN_SINGULAR_VALUE = 1e-6


def why_not(result: Result) -> str | None:
    """Say why this result's labels cannot be corrected, if they cannot."""
    if not isinstance(result, SoftResult):
        return NEEDS_MIXTURE
    if result.statistics.confusion is None:
        return (
            "The BCH correction needs to know how often the labels are wrong, which results of "
            "earlier releases do not keep; fit again."
        )
    if np.linalg.svd(_label_chances(result), compute_uv=False)[-1] < MIN_SINGULAR_VALUE:
        return (
            "The BCH correction needs labels that tell all the clusters apart, and these do not; "
            "fit fewer clusters."
        )
    return None


def _label_chances(result: Result) -> Floats:
    assert isinstance(result, SoftResult) and result.statistics.confusion is not None
    confusion = result.statistics.confusion
    return np.asarray(confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1e-300))


class Terms(NamedTuple):
    """A sparse table for each column, with a row for each independent unit.

    Under its own label a unit has its weight, and then its weighted value or indicators.
    """

    keys: Array
    tables: list[Any]

    @classmethod
    def of(cls, block: Block, labels: Array, k: int, centres: Floats, sizes: list[int]) -> "Terms":
        """Take the rows that have a label: the numeric columns, and then the others."""
        from scipy.sparse import csr_array

        weights = block.row_weights()

        def table(present: Array, places: Array, values: Floats, width: int) -> Any:
            rows = np.flatnonzero(present & (labels >= 0))
            firsts = labels[rows] * width
            entries = np.r_[weights[rows], weights[rows] * values[rows]]
            cells = np.r_[rows, rows], np.r_[firsts, firsts + 1 + places[rows]]
            return csr_array((entries, cells), (len(block), k * width))

        zeros, ones = np.zeros(len(block), np.intp), np.ones(len(block))
        pairs = zip(block.values.T, centres, strict=True)
        tables = [table(np.isfinite(v), zeros, v.astype(np.float64) - c, 2) for v, c in pairs]
        coded = zip(block.codes.T, sizes, strict=True)
        tables += [table(codes >= 0, codes, ones, 1 + size) for codes, size in coded]
        return cls(block.groups, tables)

    def by_group(self) -> "Terms":
        from scipy.sparse import csr_array

        keys, places = np.unique(self.keys, return_inverse=True)
        members = csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        return Terms(keys, [members @ each for each in self.tables])

    def joined(self, other: "Terms") -> "Terms":
        from scipy.sparse import vstack

        tables = [vstack(both, "csr") for both in zip(self.tables, other.tables, strict=True)]
        return Terms(np.r_[self.keys, other.keys], tables).by_group()

    def products(self, copies: Floats | None = None) -> list[Any]:
        """Sum the terms' products. A row that stands for some `copies` is that many units."""
        if copies is None:
            return [each.T @ each for each in self.tables]
        inverses = 1 / np.where(copies > 0, copies, 1.0)[:, None]
        return [each.T @ each.multiply(inverses) for each in self.tables]


def total(parts: Iterable[Any], grouped: bool) -> list[Any]:
    """Add up the blocks' products or, since a group may span blocks, their terms by group."""
    if grouped:
        terms: Terms = reduce(Terms.joined, parts)
        return terms.products()
    return reduce(lambda sums, more: [a + b for a, b in zip(sums, more, strict=True)], parts)


def corrected(
    result: Result,
    columns: Sequence[NumericDescription | CategoricalDescription],
    products: Sequence[Any],
) -> tuple[NumericDescription | CategoricalDescription, ...]:
    """Correct the columns by label. The `products` are in the order of `Terms.of`."""
    k, level = len(result.moments), getattr(result.model, "confidence", 0.95)
    parts = np.column_stack([np.linalg.inv(_label_chances(result)), np.ones(k)])  # last, all rows
    ordered = sorted(columns, key=lambda each: isinstance(each, CategoricalDescription))
    by_column = dict(zip(ordered, products, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        return tuple(_column(each, parts, by_column[each], level) for each in columns)


def _column(
    column: NumericDescription | CategoricalDescription, parts: Floats, sparse: Any, level: float
) -> Any:
    from scipy.special import chdtrc, ndtri

    k, width = len(parts), sparse.shape[0] // len(parts)
    spans = (slice(i * width, (i + 1) * width) for i in range(k))
    products = np.array([sparse[each, each].toarray() for each in spans])
    if isinstance(column, NumericDescription):
        centre, by_label = column.mean[-1], (column.mean[:-1] - column.mean[-1])[:, None]
    else:
        met = np.flatnonzero(products.sum(axis=0).diagonal())  # with the weight itself
        centre, by_label, products = 0.0, column.shares[:-1], products[:, met[:, None], met]
    if not column.count[-1]:
        products = np.zeros((k, 1 + by_label.shape[1], 1 + by_label.shape[1]))
    by_label, weights = np.nan_to_num(by_label), column.weight[:-1]
    sizes = weights @ parts
    # A cluster's figures need rows of its own label; they would else come from the others' alone.
    parts = parts / np.where((sizes > 0) & (column.count > 1), sizes, nan)
    means = (weights * parts.T) @ by_label

    # Σ (t − a μ)(t − a μ′) over a label's units, of weight a and total t, for any two clusters.
    squares, cross = products.diagonal(axis1=1, axis2=2)[:, 1:], products[:, 0, 1:]
    first, other = means[:, None, None], means[None, :, None]
    meat = squares - (first + other) * cross + first * other * products[:, 0, :1]
    covariances = np.einsum("lc,ld,cdlj->jcd", parts, parts, meat)
    errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2).T.clip(0))

    if isinstance(column, NumericDescription):
        statistic, degrees = _wald(means[:-1, 0], covariances[0, :-1, :-1])
        n = np.maximum(weights, column.count[:-1])  # as the deviations by label were made
        within = np.nan_to_num(column.std[:-1] ** 2 * (n - 1) / n)[:, None]
        variances = (weights[:, None] * parts * (within + (by_label - means.T) ** 2)).sum(axis=0)
        means, errors = centre + means[:, 0], errors[:, 0]
        figures: dict[str, Any] = {"mean": means, "std": np.sqrt(variances), "explained": nan}
    else:
        statistic, degrees = _pooled_wald(weights, by_label, products)
        figures = {"shares": means, "association": nan}
    reach = ndtri((1 + level) / 2) * errors
    test = (statistic, degrees, float(chdtrc(degrees, statistic))) if degrees else (nan,) * 3
    inference = Inference(errors, means - reach, means + reach, *test)
    return replace(column, weight=sizes, inference=inference, **figures)


def _wald(means: Floats, covariance: Floats) -> tuple[float, int]:
    """Test that the known means are equal."""
    known = np.flatnonzero(np.isfinite(means))
    contrasts = np.diff(np.eye(len(known)), axis=0)
    return _distance(
        (contrasts @ means[known])[None], contrasts @ covariance[np.ix_(known, known)] @ contrasts.T
    )


def _pooled_wald(weights: Floats, shares: Floats, products: Floats) -> tuple[float, int]:
    """Test that the shares are equal, which they are by cluster just if they are by label.

    The labels share one covariance. With each its own, a rare category that a small cluster
    happens to lack would have no variance there, and so would seem to differ.
    """
    filled = weights > 0
    if filled.sum() < 2:
        return nan, 0
    weights, shares, products = weights[filled], shares[filled], products[filled]
    residuals = np.column_stack([-weights @ shares / weights.sum(), np.eye(shares.shape[1])])
    covariance = residuals @ products.sum(axis=0) @ residuals.T / products[:, 0, 0].sum()
    units = weights**2 / products[:, 0, 0]
    gaps = np.sqrt(units)[:, None] * (shares - units @ shares / units.sum())
    statistic, rank = _distance(gaps, covariance)
    return statistic, rank * (len(weights) - 1)


def _distance(gaps: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the sum of the rows' squared Mahalanobis lengths, and the covariance's rank."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-10 * variances.max(initial=0)
    return float(((gaps @ axes[:, kept]) ** 2 / variances[kept]).sum()), int(kept.sum())
