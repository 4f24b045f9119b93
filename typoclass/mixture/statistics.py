"""What a soft pass gathers. It adds up over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isnan, log
from typing import Any, Self

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.mixture.label_sums import LabelledSums
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.priors import ShareSums


@dataclass(frozen=True, eq=False)
class MomentSums(ClusterSums, kind="moment sums"):
    """The clusters' moments, for components whose own statistics do not give them."""

    clusters: tuple[Moments, ...]

    def __add__(self, other: Self) -> Self:
        return type(self)(tuple(a + b for a, b in zip(self.clusters, other.clusters, strict=True)))

    def times(self, factor: float) -> Self:
        return type(self)(tuple(each.times(factor) for each in self.clusters))

    def scaled(self, factors: Floats) -> Self:
        return type(self)(tuple(map(Moments.times, self.clusters, factors.tolist())))

    def take(self, clusters: Sequence[int]) -> Self:
        return type(self)(tuple(self.clusters[i] for i in clusters))


@dataclass(frozen=True, eq=False)
class Statistics(ClusterSums, kind="statistics"):
    """A row counts by its weight w, and by its membership r.

    Attributes
    ----------
    components, prior : the statistics of the mixture's two sides
    tally : (k, 3) of the rows nearest to each cluster: their number, Σ w, and Σ w r
    noise : the weight that the noise takes
    deviance : Σ −2 w log p, with the penalties that each row pays
    penalties : in a full pass, those penalties
    ambiguity, entropy : over the units, Σ −2 w log r for the largest r, and Σ −w r log r for all
    n_incomplete, n_fractional, n_unexplained : in a full pass, the rows that were used and have
        gaps, whose weight is no whole number, and that lack a concomitant
    n_ungrouped, n_weightless, n_unconditioned : in a full pass, the rows that were left out for
        having no group; else no weight; or else a gap in what the density is given
    confusion : (k, k) in a full pass, Σ w r of each cluster, by the rows' label
    moments : in a full pass, unless the components give them
    labelled : in a full step of the loop, the columns of each label's rows
    """

    components: Any
    prior: ShareSums
    tally: Floats
    noise: float = 0.0
    deviance: float = 0.0
    penalties: float = 0.0
    ambiguity: float = 0.0
    entropy: float = 0.0
    n_outliers: float = 0.0
    n_incomplete: float = 0.0
    n_ungrouped: float = 0.0
    n_fractional: float = 0.0
    n_unexplained: float = 0.0
    n_weightless: float = 0.0
    n_unconditioned: float = 0.0
    confusion: Floats | None = None
    moments: MomentSums | None = None
    labelled: LabelledSums | None = None

    def take(self, clusters: Sequence[int]) -> Self:
        taken = super().take(clusters)
        if taken.confusion is None:
            return taken
        return replace(taken, confusion=taken.confusion[:, list(clusters)])

    def scaled(self, factors: Floats) -> Self:
        scaled = super().scaled(factors)
        if scaled.confusion is None:
            return scaled
        return replace(scaled, confusion=scaled.confusion * (factors > 0))

    @property
    def weight_unit(self) -> float:
        """The weight that counts as one row: the mean, unless all weights are whole numbers."""
        return self.weight / self.n_rows if self.n_fractional else 1.0

    @property
    def weight(self) -> float:
        return float(self.tally[:, 1].sum())

    @property
    def n_rows(self) -> int:
        return round(float(self.tally[:, 0].sum()))

    @property
    def relative_entropy(self) -> float | None:
        """1 if every unit's cluster is certain, and 0 if all are equally likely; None for one."""
        k, units = (
            len(self.tally),
            self.prior.sizes.sum() if self.prior.n_units < self.n_rows - 0.5 else self.weight,
        )
        return None if k == 1 or isnan(self.entropy) else 1 - self.entropy / (float(units) * log(k))

    @property
    def sizes(self) -> Floats:
        """The weight that each cluster takes."""
        sizes = self.prior.sizes
        return sizes * ((self.weight - self.noise) / max(float(sizes.sum()), 1e-300))
