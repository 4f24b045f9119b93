"""All that canonical variate analysis needs of the data, and the spaces into which W cuts it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import ROUNDING, Moments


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
