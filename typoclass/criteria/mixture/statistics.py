"""What a soft pass gathers. It adds up over blocks."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linear import part_of
from typoclass.core.moments import Moments
from typoclass.criteria.mixture.layout import Layout


class Statistics(NamedTuple):
    """What a pass gathers. A row counts by its weight w, its membership r, and its pull u.

    Attributes
    ----------
    origins : (k, d) the points that `products` are measured from
    products : (k, d + 1, d + 1) Σ w r u z z′, where z is the row less the origin, and then a 1
    sizes : (classes, k) Σ w r
    tally : (k, 3) of the rows nearest to each cluster: their number, Σ w, and Σ w r
    claims, expected : (k, terms) where shares follow a logit, Σ w r x and Σ w π x over the units
    hessian : (k, terms, k, terms) the logit's information
    noise : the weight that the noise component takes
    deviance : Σ −2 w log p, with what the blur and the model's own shrinkage add to it
    waived : that addition
    doubt : Σ −2 w log r, for the largest r
    slope, curvature : of the deviance in 1/ν
    """

    origins: Floats
    products: Floats
    sizes: Floats
    tally: Floats
    claims: Floats
    expected: Floats
    hessian: Floats
    noise: float
    deviance: float
    waived: float
    doubt: float
    slope: float
    curvature: float
    n_outliers: float
    n_incomplete: float
    n_ungrouped: float
    n_units: float = 0.0

    @classmethod
    def of(cls, layout: Layout, moments: Sequence[Moments], noise: float = 0.0) -> "Statistics":
        """Return the statistics of clusters that are known by their moments."""
        own, weights = layout.features, np.array([each.weight for each in moments])
        products = np.zeros((len(moments), len(own) + 1, len(own) + 1))
        products[:, :-1, :-1] = [part_of(each.products(), own, own) for each in moments]
        products[:, -1, -1] = weights
        sizes = np.array([each.counts for each in moments]).T if layout.by_class else weights[None]
        rows = [each.rows for each in moments]
        tally = np.column_stack([rows, weights * (1 + noise / weights.sum()), weights])
        origins = np.array([each.centre[own] for each in moments])
        return cls(
            origins, products, sizes, tally, *no_units(layout, len(moments)), noise, *[0.0] * 8
        )

    def __add__(self, other: "Statistics") -> "Statistics":  # type: ignore[override]
        pairs: Iterable[tuple[Any, Any]] = zip(self[1:], other.about(self.origins)[1:], strict=True)
        return Statistics._make([self.origins, *(a + b for a, b in pairs)])

    def times(self, factor: float) -> "Statistics":
        return Statistics._make([self.origins, *(factor * each for each in self[1:])])

    def reordered(self, order: list[int]) -> "Statistics":
        by_cluster = ("origins", "products", "tally", "claims", "expected")
        moved = self._replace(**{name: getattr(self, name)[order] for name in by_cluster})
        return moved._replace(sizes=self.sizes[:, order], hessian=self.hessian[order][:, :, order])

    def about(self, origins: Floats) -> "Statistics":
        """Measure from other points."""
        if np.array_equal(origins, self.origins):
            return self
        move = np.tile(np.eye(origins.shape[1] + 1), (len(origins), 1, 1))
        move[:, :-1, -1] = self.origins - origins
        return self._replace(origins=origins, products=move @ self.products @ move.mT)

    @property
    def weight(self) -> float:
        return float(self.tally[:, 1].sum())


def no_units(layout: Layout, k: int) -> tuple[Floats, Floats, Floats]:
    t = layout.n_terms
    return np.zeros((k, t)), np.zeros((k, t)), np.zeros((k, t, k, t))
