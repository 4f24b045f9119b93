"""Local discriminant analysis (Diday §4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linalg import orientation, pad
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.errors import InputError
from typoclass.models import words
from typoclass.models.base import Gaussian, LocalFit, Ratios, Study, floored_whitening
from typoclass.models.densities import Densities, between_and_within, class_densities, class_gaps
from typoclass.models.ridge import Ridged, of_unit_variance

if TYPE_CHECKING:
    import pandas as pd

SHRINKAGE = 0.05
DECISIONS = ("posterior", "nearest-plane")
#: A cluster is described by pairs among this many of its largest classes.
MAX_CLASSES = 20


@dataclass(frozen=True)
class LDA(Ridged):
    """Linear discriminant analysis of numeric columns by one column of classes.

    Parameters
    ----------
    shrinkage : with several clusters, the share of the pooled within-class covariance that is
        added to each one's own, in the likelihood and in predictions
    decision : how new rows are classed: by their "posterior", or by the "nearest-plane" of §4.5
    """

    name: ClassVar[str] = "lda"
    criteria: ClassVar[tuple[str, ...]] = ("diday", "likelihood")
    categorical_sets: ClassVar[tuple[int, ...]] = (1,)

    shrinkage: float = SHRINKAGE
    decision: str = "posterior"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.shrinkage, Real) or not 0 <= self.shrinkage <= 1:
            raise InputError(f"`shrinkage` must be a number from 0 to 1, not {self.shrinkage!r}.")
        object.__setattr__(self, "shrinkage", float(self.shrinkage))  # options are JSON values
        if self.decision not in DECISIONS:
            raise InputError(
                f"`decision` must be {' or '.join(map(repr, DECISIONS))}, not {self.decision!r}."
            )

    def fit(self, moments: Moments, study: Study) -> "DiscriminantFit":
        return DiscriminantFit(self, moments, study)

    def check(self, variables: Variables, center: bool) -> None:
        super().check(variables, center)
        x, y = variables.sets
        if len(y) != 1:
            raise InputError(f"The model {self.name!r} takes one class column as y, not {len(y)}.")
        for variable in x:
            if variable.categories is not None:
                raise InputError(
                    f"The model {self.name!r} needs numbers in X, but {variable.name!r} holds "
                    "categories; leave it out or code it as 0/1 columns."
                )
        if not center:
            raise InputError(f"The model {self.name!r} always centres X; leave `center` on.")

    def default_components(self, variables: Variables) -> int:
        return self.max_components(variables)


class DiscriminantFit(LocalFit):
    """One cluster's discriminant analysis.

    Attributes
    ----------
    correlations : √λ for each axis, where λ is between / total
    x_weights : the factors, scaled to give scores of total variance 1 (divisor n). With one
        cluster, the `scaling` of R's `MASS::lda` is ± these over √((1 − λ) n / (n − g))
    x_loadings : each variable's correlation with the scores
    class_sizes : the weight of each class in this cluster
    centroids : each class's mean scores; NaN for a class that this cluster lacks
    between, within : (p, p) arrays, the sums of products B and W
    class_means : (classes, p) array; a class that this cluster lacks has the cluster's mean
    """

    table_names: ClassVar[tuple[str, ...]] = (
        "correlations",
        "x_weights",
        "x_loadings",
        "class_sizes",
        "centroids",
    )
    model: LDA

    @property
    def classes(self) -> tuple[Category, ...]:
        return self.model.classes_of(self.study.variables)

    @property
    def between(self) -> Floats:
        return between_and_within(self.moments)[0]

    @property
    def within(self) -> Floats:
        return between_and_within(self.moments)[1]

    @property
    def class_means(self) -> Floats:
        return self.moments.mean + class_gaps(self.moments)

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """Solve V⁻¹B a = λa by the symmetric route of §4.3, and return a and √λ."""
        basis, shares = self.whitening(0), self.moments.counts / self.moments.weight
        means = np.sqrt(shares)[:, None] * class_gaps(self.moments) @ basis
        _, roots, vectors = np.linalg.svd(means, full_matrices=False)
        live, m = np.count_nonzero(shares) - 1, self.study.n_components
        return pad(basis @ vectors[:live].T, m), pad(np.minimum(roots[:live], 1.0), m)

    @cached_property
    def _densities(self) -> Densities:
        return class_densities(self.moments, self.study, self.model.shrinkage, self._added)

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        """The axes as the rows show them, which under a ridge is more correlated than √λ."""
        if not self.ridged:
            return self._axes
        a = of_unit_variance(self._axes[0], self.moments.scatter / self.moments.weight)
        between = self.moments.counts @ (class_gaps(self.moments) @ a) ** 2 / self.moments.weight
        return a, np.minimum(np.sqrt(between), 1.0)

    @property
    def eigenvalues(self) -> Floats:
        return self._axes[1] ** 2

    @cached_property
    def factors(self) -> tuple[Floats, ...]:
        a = self._observed[0]
        return (a * orientation(self.loadings_of(0, a)),)

    @property
    def n_parameters(self) -> int:
        p = int(self.study.whitenings[0].basis.shape[1])
        q = int(np.count_nonzero(self.moments.counts)) - 1
        m = min(self.study.n_components, p, q)
        return p + q + p * (p + 1) // 2 + m * (p + q - m)

    def ratio_terms(self) -> Ratios:
        """ξ = a′x, and e is ξ less its class's mean, so that Σe²/Σξ² = 1 − a′Ba/a′Va (§4.3)."""
        a = self._axes[0]
        forms = pad(a.T, self.study.variables.n_features)[:, None]
        return Ratios(forms, forms, float((~a.any(axis=0)).sum()), by_class=True)

    def gaussian(self) -> Gaussian:
        """The joint density of a row and its class."""
        basis, centres, priors, log_det, penalty, objective = self._densities
        origin = pad(self.moments.mean, self.study.variables.n_features)
        weights = np.concatenate([basis, -centres])
        return Gaussian(weights, origin, log_det + penalty, objective, -2 * np.log(priors))

    def predict(self, block: Block) -> Floats:
        """Return the probability of each class, given X, within this cluster."""
        if self.model.decision == "nearest-plane":
            return self._nearest_centroid(block)
        return self._posterior(block)[0]

    def first_set_cost(self, block: Block) -> Floats:
        if self.model.decision == "nearest-plane":
            return self._plane_cost(block)
        return self._posterior(block)[1]

    def _posterior(self, block: Block) -> tuple[Floats, Floats]:
        """Return p(class | x) as (rows, classes), and −2 log p(x)."""
        basis, centres, priors, log_det, *_ = self._densities
        # The classical analysis divides W by n − g. Weights under 1 cannot be counts of rows.
        n, g = max(self.moments.weight, self.moments.rows), np.count_nonzero(self.moments.counts)
        precision = (n - g) / n if self.study.n_clusters == 1 and n > g else 1.0
        points = self.project(block, 0, basis)
        logs = precision * (points @ centres.T - (centres**2).sum(axis=1) / 2) + np.log(priors)
        logs[:, self.study.pooled.counts == 0] = -np.inf
        most = logs.max(axis=1)
        odds = np.exp(logs - most[:, None])
        total = odds.sum(axis=1)
        cost = precision * (points**2).sum(axis=1) + log_det - 2 * (most + np.log(total))
        return odds / total[:, None], cost

    def _plane_cost(self, block: Block) -> Floats:
        """The squared distance to the factor plane in the metric V⁻¹ (§4.5), greatly magnified.

        So the nearest plane takes all the probability. Where the planes fill the space, the
        distance to the cluster's centre decides.
        """
        pooled = self.study.whitenings[0].basis
        p = len(pooled)
        whitening = floored_whitening(pooled.T @ self._with_ridge[:p, :p] @ pooled)
        to_centre = (self.project(block, 0, pooled @ whitening.basis) ** 2).sum(axis=1)
        in_plane = (self.project(block, 0, self._axes[0]) ** 2).sum(axis=1)
        cost: Floats = 1e18 * np.maximum(to_centre - in_plane, 0.0) + 1e12 * to_centre
        return cost

    def _nearest_centroid(self, block: Block) -> Floats:
        """Mark, for each row, the class whose centre is nearest in the factor plane (§4.5)."""
        centroids = class_gaps(self.moments) @ self._axes[0]
        lengths = np.where(self.moments.counts > 0, (centroids**2).sum(axis=1), np.inf)
        distances = lengths - 2 * self.project(block, 0, self._axes[0]) @ centroids.T
        marks = np.zeros(distances.shape)
        marks[np.arange(len(block)), distances.argmin(axis=1)] = 1.0
        return marks

    def headline(self) -> tuple[str, Floats]:
        return "canonical correlations", self._observed[1]

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        guide = (
            "One class's mean minus another's, in standard deviations (SD) of all rows, where it "
        )
        guide += (
            "differs most clearly from that within the other clusters."
            if others
            else "is clearest."
        )
        shares = self.moments.counts / self.moments.weight
        order = np.argsort(-self.moments.counts, kind="stable")[: np.count_nonzero(shares)]
        sizes = words.listed((f"{words.quoted(self.classes[j])} {shares[j]:.0%}" for j in order), 4)
        gaps = self._separations(np.sort(order[:MAX_CLASSES]), others) if order[1:].size else []
        return guide, [*gaps, f"Classes: {sizes}."]

    def _separations(self, classes: Array, others: Sequence[Moments]) -> list[str]:
        """Name the gaps between two classes' means that differ most from those elsewhere.

        Differences are ranked by their precision too, or a class of two rows would always lead.
        One class against the rest would not do: it changes with the make-up of the rest.
        """
        a, b = (classes[side] for side in np.triu_indices(len(classes), 1))
        names = self.study.variables.feature_names(0)

        def within(clusters: Sequence[Moments]) -> tuple[Floats, Floats]:
            sums, weights = np.zeros((len(names), len(a))), np.zeros(len(a))
            for moments in clusters:
                n, means = moments.counts, class_gaps(moments)
                precision = n[a] * n[b] / np.where(n[a] > 0, n[a] + n[b], 1.0)
                sums += (means[a] - means[b]).T * precision
                weights += precision
            return words.divide(sums, np.outer(self.column_deviations(), weights)), weights

        (here, cluster_weights), (elsewhere, rest) = within([self.moments]), within(others)
        precision = (
            cluster_weights * rest / (cluster_weights + rest) if rest.any() else cluster_weights
        ) / self.moments.weight
        scores = np.nan_to_num(words.differences(here, elsewhere) * np.sqrt(precision))
        scores *= np.arange(len(a)) == scores.argmax(axis=1)[:, None]  # one pair a variable
        return [
            f"On {words.quoted(names[i])}, class {words.quoted(self.classes[a[j]])} minus class "
            f"{words.quoted(self.classes[b[j]])} is {words.signed(here[i, j])} "
            f"SD{words.against(elsewhere[i, j])}."
            for i, j in words.largest(scores)
        ]

    def notes(self) -> list[str]:
        (present,) = np.nonzero(self.moments.counts)
        if len(present) == 1:
            return [f"holds only the class {self.classes[present[0]]!r}, so it has no axes"]
        p, rows = self.whitening(0).shape[1], self.moments.rows
        if p <= rows - len(present) or self.ridged:
            return []
        return [
            f"has {rows} rows for {p} independent columns and {len(present)} classes, so its "
            "first axis separates them perfectly whatever the data; "
            "use more rows, fewer columns or `ridge`"
        ]

    @property
    def correlations(self) -> "pd.Series[float]":
        return self.by_axis(self._observed[1][None], ["correlation"]).iloc[0]

    @property
    def x_weights(self) -> "pd.DataFrame":
        return self.by_axis(self.factors[0], self.study.variables.feature_names(0))

    @property
    def x_loadings(self) -> "pd.DataFrame":
        loadings = self.loadings_of(0, self.factors[0])
        return self.by_axis(loadings, self.study.variables.feature_names(0))

    @property
    def class_sizes(self) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(self.moments.counts, index=pd.Index(self.classes), name="size", copy=True)

    @property
    def centroids(self) -> "pd.DataFrame":
        centroids = class_gaps(self.moments) @ self.factors[0]
        centroids[self.moments.counts == 0] = np.nan
        return self.by_axis(centroids, self.classes)
