"""Canonical variates as arrays: the spaces into which W cuts the variables, the metrics on them,
the principal axes of the means in each (Albers and Gower §2.2), and their tests.

The tests and radii are for normal groups with one covariance that were fixed beforehand.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, fdtrc

from typoclass.core.block import Array, Floats
from typoclass.core.linalg import pad
from typoclass.core.moments import ROUNDING, Moments

#: An axis whose part of the means is this small a share of T is the square of a rounding error.
NEGLIGIBLE = 1e-20


class Spaces(NamedTuple):
    """Three sets of weights (variables, dimensions), each at right angles to the other two.

    Attributes
    ----------
    within : U⁽¹⁾Δ⁻¹ up to a rotation: the range of W, with unit within-group sums of squares
    intersection : U⁽⁰⁾: the null space of W inside the range of T, orthonormal
    common : the null space of T, and so of B and W too, orthonormal
    """

    within: Floats
    intersection: Floats
    common: Floats


@dataclass(frozen=True)
class Groups:
    """Group means, sizes and W.

    Attributes
    ----------
    means : (groups, variables) measured from the grand mean
    sizes : (groups,) all positive
    within : (variables, variables) W, a sum of squares
    rounding : (variables,) a sum of squares no larger than this may be rounding error
    units : (variables,) the amount of each variable that has length 1, for right angles
    weighted : whether B weighs each mean by its group's size
    """

    means: Floats
    sizes: Floats
    within: Floats
    rounding: Floats
    units: Floats
    weighted: bool = True

    @classmethod
    def of(cls, moments: Moments, units: Floats, weighted: bool) -> Self:
        """Summarise the groups that have rows, from moments with one categorical variable."""
        p, present = len(moments.mean), moments.counts > 0
        products, sizes = moments.products(), moments.counts[present]
        sums = products[p:, :p][present]
        means = sums / sizes[:, None]
        within = products[:p, :p] - sums.T @ means
        means -= sizes @ means / sizes.sum()
        rounding = ROUNDING * moments.peak[:p]
        return cls(means, sizes, (within + within.T) / 2, rounding, units, weighted)

    @cached_property
    def total(self) -> Floats:
        """T, about the grand mean."""
        return self.within + (self.means.T * self.sizes) @ self.means

    @cached_property
    def root(self) -> Floats:
        """The (groups, variables) matrix Y with Y′Y = B."""
        return self.means * np.sqrt(self.sizes)[:, None] if self.weighted else self.means

    @property
    def degrees_of_freedom(self) -> tuple[int, float]:
        """g − 1 between the groups, and n − g within them."""
        return len(self.sizes) - 1, float(self.sizes.sum()) - len(self.sizes)

    @cached_property
    def spread(self) -> Floats:
        """Each variable's root total sum of squares; 1 if it is constant."""
        squares = self.total.diagonal()
        return np.sqrt(np.where(squares > self.rounding, squares, 1.0))

    @cached_property
    def spaces(self) -> Spaces:
        """Settle the ranks of T and W.

        W = T − B carries the rounding error of T, so both are judged in units in which T has a
        unit diagonal. Lengths and angles come in only once the ranks are settled.
        """
        varying = self.total.diagonal() > self.rounding
        scale = np.outer(varying / self.spread, varying / self.spread)
        noise = np.maximum(self.rounding * scale.diagonal(), ROUNDING) * len(scale)

        values, vectors = np.linalg.eigh(self.total * scale)
        spanned = values > noise @ vectors**2
        span, common = vectors[:, spanned], vectors[:, ~spanned]
        values, vectors = np.linalg.eigh(span.T @ (self.within * scale) @ span)
        vectors = span @ vectors
        null = values <= noise @ vectors**2
        null &= np.cumsum(null) < len(self.sizes)  # B alone fills these, and its rank is g − 1

        flat = self._orthonormal(np.hstack([_cleaned(common), _cleaned(vectors[:, null])]))
        within = vectors[:, ~null] / np.sqrt(values[~null]) * (varying / self.spread)[:, None]
        within -= flat @ (self.dual(flat) @ within)
        return Spaces(within, flat[:, common.shape[1] :], flat[:, : common.shape[1]])

    def dual(self, orthonormal: Floats) -> Floats:
        """Return the profiles (dimensions, variables) that orthonormal weights measure."""
        return orthonormal.T * self.units**2

    def _orthonormal(self, scaled: Floats) -> Floats:
        vectors = scaled * (self.units / self.spread)[:, None]
        # Householder's method keeps the digits of small rows only if the large ones come first.
        order = np.argsort(-np.abs(vectors).sum(axis=1))
        vectors[order] = np.linalg.qr(vectors[order]).Q
        return vectors / self.units[:, None]


def _cleaned(null_vectors: Floats) -> Floats:
    """Take out variables with no part in these vectors: small units would magnify their noise."""
    involved: Array = np.linalg.norm(null_vectors, axis=1, keepdims=True) > ROUNDING
    return np.where(involved, null_vectors, 0.0)


class Frame(NamedTuple):
    """Coordinates: x @ `weights` measures a row, and coordinates @ `profiles` rebuild it.

    Attributes
    ----------
    weights : (variables, dimensions)
    profiles : (dimensions, variables), with profiles @ weights = I
    """

    weights: Floats
    profiles: Floats

    def turned(self, rotation: Floats) -> "Frame":
        return Frame(self.weights @ rotation, rotation.T @ self.profiles)

    def __or__(self, other: "Frame") -> "Frame":
        """Set the two frames' dimensions side by side."""
        return Frame(
            np.hstack([self.weights, other.weights]), np.vstack([self.profiles, other.profiles])
        )


def range_metric(groups: Groups) -> Frame:
    """The Moore-Penrose metric, C₁₁ of §3.2.2; Van de Geer's first approach."""
    weights = groups.spaces.within
    return Frame(weights, weights.T @ groups.within)


def intersection_metric(groups: Groups) -> Frame:
    """Plain distance in the null space of W inside the range of T, C₀₀ of §3.2.1."""
    weights = groups.spaces.intersection
    return Frame(weights, groups.dual(weights))


def combined_metric(groups: Groups) -> Frame:
    """The whole of C, whose squared distances are D² + d² (§3.2.2.1)."""
    return range_metric(groups) | intersection_metric(groups)


def gcf_metric(groups: Groups) -> Frame:
    """L⁽¹⁾ of (A2); Van de Geer's second approach."""
    weights, profiles = range_metric(groups)
    return Frame(weights - groups.spaces.intersection @ regression(groups), profiles)


def regression(groups: Groups) -> Floats:
    """Return R = C₀₀⁻¹C₀₁ of (A2): the means in the range of W, regressed on the intersection."""
    within, intersection, _ = groups.spaces
    q, r = np.linalg.qr(groups.root @ intersection)
    return np.asarray(np.linalg.solve(r, q.T @ groups.root @ within), np.float64)


METRICS: dict[str, Callable[[Groups], Frame]] = {
    "range": range_metric,
    "gcf": gcf_metric,
    "intersection": intersection_metric,
    "combined": combined_metric,
}


class VariateAxes(NamedTuple):
    """Principal axes of the means in one metric.

    Attributes
    ----------
    frame : the axes on which the means differ
    between : (axes,) v′Bv, falling
    idle : the metric's other dimensions
    rotation : (dimensions, dimensions) from the metric's coordinates to `frame`, then `idle`
    """

    frame: Frame
    between: Floats
    idle: Frame
    rotation: Floats


def principal_axes(groups: Groups, metric: str) -> VariateAxes:
    """Solve the fit form by the singular value decomposition of YM (eq. 6)."""
    frame = METRICS[metric](groups)
    _, values, right = np.linalg.svd(groups.root @ frame.weights)
    most = len(groups.sizes) - 1
    if metric == "gcf":
        most -= groups.spaces.intersection.shape[1]
    weights, profiles = frame.turned(right[:most].T)
    between = groups.sizes @ (groups.means @ weights) ** 2
    parts = between * ((profiles / groups.spread) ** 2).sum(axis=1)  # as shares of T
    rank = int(np.flatnonzero(parts > NEGLIGIBLE).max(initial=-1)) + 1
    return VariateAxes(
        frame.turned(right[:rank].T), values[:rank] ** 2, frame.turned(right[rank:].T), right.T
    )


def within_squares(groups: Groups, weights: Floats) -> Floats:
    """Return V′WV, exactly zero for weights in the intersection space."""
    inside = groups.spaces.within.T @ groups.within @ weights
    noise = np.sqrt(groups.rounding @ weights**2)
    inside *= np.linalg.norm(inside, axis=0) > noise
    return np.asarray(inside.T @ inside)


def f_ratios(groups: Groups, weights: Floats) -> Floats:
    """Return each axis's ratio of mean squares, between to within groups."""
    df_between, df_within = groups.degrees_of_freedom
    if df_within <= 0:
        return np.full(weights.shape[1], np.nan)
    between = groups.sizes @ (groups.means @ weights) ** 2
    with np.errstate(divide="ignore"):
        ratios = between / within_squares(groups, weights).diagonal()
    return np.asarray(ratios * df_within / df_between)


def wilks_tests(groups: Groups) -> Floats:
    """Test, for each axis, that the means differ on none from that one on.

    Returns (axes, 5): Wilks' Λ, Rao's F, its two degrees of freedom and its tail probability.
    Only Λ is given if an axis separates perfectly, for the distribution then does not hold.
    """
    rank, perfect = (space.shape[1] for space in groups.spaces[:2])
    df_between, df_within = groups.degrees_of_freedom
    n_axes = min(rank + perfect, df_between)
    ratios = principal_axes(replace(groups, weighted=True), "gcf").between
    ratios = pad(np.concatenate([np.full(perfect, np.inf), ratios]), n_axes)
    minus_log = np.cumsum(np.log1p(ratios)[::-1])[::-1]
    table = np.full((n_axes, 5), np.nan)
    table[:, 0] = np.exp(-minus_log)
    if perfect or df_within < rank:
        return table
    p, q = rank - np.arange(n_axes), df_between - np.arange(n_axes)
    power = np.sqrt(np.where(p * q > 2, (p * q) ** 2 - 4, 1) / np.maximum(p**2 + q**2 - 5, 1))
    df = (df_within + (df_between - rank - 1) / 2) * power - p * q / 2 + 1
    f = np.expm1(minus_log / power) * df / (p * q)
    table[:, 1:] = np.column_stack([f, p * q, df, fdtrc(p * q, df, f)])
    return table


def confidence_radii(groups: Groups, weights: Floats, level: float) -> Floats:
    """Return (groups, 2): the radii about each canonical mean for the true mean, and for a row.

    They take the axes and W as known. If the within-group spread is not the same on all axes, as
    under the combined metric, the largest is used.
    """
    df_within, n_axes = groups.degrees_of_freedom[1], weights.shape[1]
    if df_within <= 0 or not n_axes:
        return np.full((len(groups.sizes), 2), np.nan)
    variance = np.linalg.eigvalsh(within_squares(groups, weights))[-1] / df_within
    shares = np.column_stack([1 / groups.sizes, 1 + 1 / groups.sizes])
    return np.asarray(np.sqrt(chdtri(n_axes, 1 - level) * variance * shares))
