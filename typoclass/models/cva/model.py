"""The options of canonical variate analysis, and one cluster's scores, notes and tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import orientation, pad
from typoclass.core.moments import ROUNDING, Moments
from typoclass.core.variables import Category
from typoclass.errors import InputError, suggestion
from typoclass.models.base import Study
from typoclass.models.cva.groups import (
    METRICS,
    Frame,
    Groups,
    VariateAxes,
    confidence_radii,
    f_ratios,
    principal_axes,
    wilks_tests,
)
from typoclass.models.cva.singular import (
    GeneralForm,
    closed_form_distances,
    general_form,
    idle_solutions,
)
from typoclass.models.lda import LDA, DiscriminantFit
from typoclass.models.option_checks import checked_confidence, checked_flag

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CVA(LDA):
    """Canonical variate analysis. Rows are allocated as by `LDA`, whatever these options are.

    Parameters
    ----------
    metric : "range", "gcf", "intersection" or "combined"; these matter only if W is singular
    weighted : whether B weighs each group's mean by its size
    standardize : divide each column by its standard deviation over all rows (divisor n) first
    confidence : the level of the confidence radii
    """

    name: ClassVar[str] = "cva"
    wide_scaling: ClassVar[str] = "standardize"  # offers the n × n route; see reduction/fit.py
    #: No option here: it only picks a new row's cluster, and the nearest mean picks its group.
    decision: ClassVar[str] = "posterior"  # type: ignore[misc]
    #: Nor is this, for `metric` says what to do where W is singular.
    ridge: ClassVar[float] = 0.0  # type: ignore[misc]

    metric: str = "range"
    weighted: bool = True
    standardize: bool = False
    confidence: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metric not in list(METRICS):
            raise InputError(
                f"`metric` must be one of {', '.join(map(repr, METRICS))}, not {self.metric!r}"
                + suggestion(str(self.metric), list(METRICS))
            )
        for name in ("weighted", "standardize"):
            object.__setattr__(self, name, checked_flag(name, getattr(self, name)))
        object.__setattr__(self, "confidence", checked_confidence(self.confidence))

    def fit(self, moments: Moments, study: Study) -> "CanonicalVariateFit":
        return CanonicalVariateFit(self, moments, study)


@dataclass(frozen=True, eq=False, repr=False)
class CanonicalVariateFit(DiscriminantFit):
    """One cluster's canonical variate analysis. W and B are sums of squares, as in the papers.

    Tables have the groups and the axes that exist in this cluster. `distances`, `anova`,
    `group_quality` and the null tables use all axes; the rest keep the first `n_components`.

    Attributes
    ----------
    ratios : ψ² = v′Bv; under "intersection", where the ratio to v′Wv is infinite, this is Ω²
    weights : V, with V′WV = I in the range of W, and V′V = I in the intersection space
    canonical_means : the groups' mean scores
    profiles : V′W in the range of W, and V′ in the intersection space
    distances : between the groups' means, not squared; times √(n − g), Mahalanobis's D
    group_means : M*, the means less the grand mean
    fitted_means, residual_means : canonical_means @ profiles, and what it leaves of M*
    anova : by axis: its part of the means' sum of squares, the fit of that rank, and its F ratio
    group_quality : the share of each group's squared distance from the centre that a rank fits
    significance : Wilks' lambda and Rao's F, for the axes from each one on
    radii : confidence radii about each canonical mean, for the true mean and for a new row. They
        take the axes and W as known, and are too small unless the rows far outnumber the columns
    null_squares, null_weights, null_means, null_profiles : Ω², S̄₀, M*S̄₀ and their profiles
    """

    table_names = (
        "ratios",
        "anova",
        "significance",
        "weights",
        "canonical_means",
        "radii",
        "distances",
        "profiles",
        "group_means",
        "fitted_means",
        "residual_means",
        "group_quality",
        "null_squares",
        "null_weights",
        "null_means",
        "null_profiles",
    )
    inference_tables = ("anova", "radii", "significance")
    #: The tables that are variables × axes, and those that have a column for each variable.
    weight_tables: ClassVar[tuple[str, ...]] = ("weights", "null_weights")
    profile_tables: ClassVar[tuple[str, ...]] = (
        "profiles",
        "group_means",
        "fitted_means",
        "residual_means",
        "null_profiles",
    )

    model: CVA
    #: If the moments are those of principal coordinates, the `loadings_of` the input's variables.
    #: An axis takes its sign from these.
    variable_loadings: Callable[[int, Floats], Floats] | None = None

    @cached_property
    def _groups(self) -> Groups:
        pooled, p = self.study.pooled, len(self.moments.mean)
        scaled = ~pooled.constant[:p] & self.model.standardize
        units = np.sqrt(np.where(scaled, pooled.scatter.diagonal() / pooled.weight, 1.0))
        return Groups.of(self.moments, units, self.model.weighted)

    @cached_property
    def _group_names(self) -> list[Category]:
        return [self.classes[j] for j in np.flatnonzero(self.moments.counts)]

    @cached_property
    def _all_axes(self) -> VariateAxes:
        return self._oriented(self.model.metric)

    @cached_property
    def _null_axes(self) -> VariateAxes:
        return self._oriented("intersection")

    @property
    def _kept(self) -> Frame:
        """The first `n_components` axes, or as many as exist."""
        (weights, profiles), m = self._all_axes.frame, self.study.n_components
        return Frame(weights[:, :m], profiles[:m])

    def _oriented(self, metric: str) -> VariateAxes:
        axes = principal_axes(self._groups, metric)
        loadings_of = self.variable_loadings or self.loadings_of
        signs = orientation(loadings_of(0, axes.frame.weights))
        return axes._replace(frame=axes.frame.turned(np.diag(signs)))

    @cached_property
    def factors(self) -> tuple[Floats, ...]:
        return (pad(self._kept.weights, self.study.n_components),)

    def predict(self, block: Block) -> Floats:
        """Mark, for each row, the group with the nearest canonical mean on the axes kept."""
        groups, weights = self._groups, self._kept.weights
        if weights.size:
            centres = groups.means @ weights
            costs = (centres**2).sum(axis=1) - 2 * self.project(block, 0, weights) @ centres.T
            nearest = costs.argmin(axis=1)
        elif self.study.n_clusters > 1 or len(groups.sizes) == 1:
            nearest = np.full(len(block), groups.sizes.argmax())
        else:
            raise InputError(f"No group can be predicted: the data {self._no_axis()}.")
        marks = np.zeros((len(block), len(self.classes)))
        marks[np.arange(len(block)), np.flatnonzero(self.moments.counts)[nearest]] = 1.0
        return marks

    def canonical_variates(
        self, metric: str | None = None, n_axes: int | None = None
    ) -> "CanonicalVariateFit":
        study = replace(self.study, n_components=n_axes or self.study.n_components)
        return replace(self.model, metric=metric or self.model.metric).fit(self.moments, study)

    def notes(self) -> list[str]:
        if len(self._group_names) == 1:
            return super().notes()
        notes = [self._singular()] if self._groups.spaces.intersection.size else []
        if self._groups.degrees_of_freedom[1] <= 0 < self.moments.rows - len(self._group_names):
            notes.append(
                f"has weights that add up to {self.moments.weight:.3g}, which is taken as its "
                "number of rows and is too few for tests and radii; scale the weights to a mean "
                "of 1"
            )
        return notes if self._kept.weights.size else [*notes, self._no_axis()]

    def _singular(self) -> str:
        rank, perfect = (space.shape[1] for space in self._groups.spaces[:2])
        rows, g = self.moments.rows, len(self._group_names)
        clause = (
            "has a singular W, the covariance within groups: the groups are perfectly separated "
            f"in {perfect} {'dimension' if perfect == 1 else 'dimensions'}"
        )
        if rank + perfect > rows - g:
            return clause + (
                f", but with {rows:,} rows in {g} groups and {rank + perfect:,} independent "
                "columns, perfect separation is automatic whatever the data; "
                "judge the fit on held-out rows"
            )
        if self.model.metric in ("range", "gcf"):
            return clause + (
                f", which the metric {self.model.metric!r} leaves out; "
                "see null_weights, or use `metric='combined'`"
            )
        return clause + "; see null_weights for the columns that do it"

    def _no_axis(self) -> str:
        if not principal_axes(self._groups, "combined").between.size:
            return "has no axis, because its groups have equal means"
        other = "range" if principal_axes(self._groups, "range").between.size else "intersection"
        return f"has no axis in the metric {self.model.metric!r}; use `metric={other!r}`"

    @property
    def ratios(self) -> "pd.Series[float]":
        ratios = self._all_axes.between[None, : self.study.n_components]
        return self.by_axis(ratios, ["ratio"]).iloc[0]

    @property
    def weights(self) -> "pd.DataFrame":
        return self.by_axis(self._kept.weights, self._variable_names)

    @property
    def canonical_means(self) -> "pd.DataFrame":
        return self.by_axis(self._groups.means @ self._kept.weights, self._group_names)

    @property
    def profiles(self) -> "pd.DataFrame":
        return self.by_axis(self._kept.profiles.T, self._variable_names).T

    @property
    def distances(self) -> "pd.DataFrame":
        points = self._groups.means @ self._all_axes.frame.weights
        distances = np.array([np.linalg.norm(points - point, axis=1) for point in points])
        return self._by_group(distances, self._group_names)

    @property
    def group_means(self) -> "pd.DataFrame":
        return self._by_group(self._groups.means, self._variable_names)

    @property
    def fitted_means(self) -> "pd.DataFrame":
        weights, profiles = self._kept
        return self._by_group(self._groups.means @ weights @ profiles, self._variable_names)

    @property
    def residual_means(self) -> "pd.DataFrame":
        residuals = self.group_means - self.fitted_means
        noise = ROUNDING * np.abs(self._groups.means).max(axis=0)
        return residuals.mask(residuals.abs() <= noise, 0.0)

    @property
    def anova(self) -> "pd.DataFrame":
        between = self._all_axes.between
        fitted, total = between.cumsum(), between.sum()
        columns = {
            "between": between,
            "share": between / total,
            "fitted": fitted,
            "residual": np.append(between[::-1].cumsum()[::-1], 0.0)[1:],
            "quality": fitted / total,
            "F": f_ratios(self._groups, self._all_axes.frame.weights),
        }
        return self.by_axis(np.array(list(columns.values())), list(columns)).T

    @property
    def share_of_two(self) -> float:
        """The share of the first two axes in the sum of all the ratios; NaN if there is no axis."""
        between = self._all_axes.between
        return float(between[:2].sum() / between.sum()) if between.size else np.nan

    @property
    def group_quality(self) -> "pd.DataFrame":
        fitted = ((self._groups.means @ self._all_axes.frame.weights) ** 2).cumsum(axis=1)
        whole = fitted[:, -1:]
        central = whole <= np.finfo(float).eps * whole.max(initial=0.0)  # any rank fits these
        quality = np.where(central, 1.0, fitted / np.where(central, 1.0, whole))
        return self.by_axis(quality, self._group_names)

    @property
    def significance(self) -> "pd.DataFrame":
        p = "p" if self.study.n_clusters == 1 else "p if the partition were fixed"
        return self.by_axis(wilks_tests(self._groups).T, ["Wilks lambda", "F", "df1", "df2", p]).T

    @property
    def radii(self) -> "pd.DataFrame":
        radii = confidence_radii(self._groups, self._kept.weights, self.model.confidence)
        return self._by_group(radii, ["mean", "row"])

    @property
    def null_squares(self) -> "pd.Series[float]":
        return self.by_axis(self._null_axes.between[None], ["sum of squares"]).iloc[0]

    @property
    def null_weights(self) -> "pd.DataFrame":
        return self.by_axis(self._null_axes.frame.weights, self._variable_names)

    @property
    def null_means(self) -> "pd.DataFrame":
        return self.by_axis(self._groups.means @ self._null_axes.frame.weights, self._group_names)

    @property
    def null_profiles(self) -> "pd.DataFrame":
        (weights, profiles), root = self._null_axes.frame, self._groups.root
        if self.model.metric == "gcf":  # Ω⁻²S̄₀′B, Van de Geer's eq. (10)
            profiles = (root @ weights / self._null_axes.between).T @ root
        return self.by_axis(profiles.T, self._variable_names).T

    def decompose(self, group: Category) -> "pd.DataFrame":
        """Return the weighted profiles (axes, variables) that add up to a group's fitted mean."""
        if group not in self._group_names:
            names = [str(name) for name in self._group_names]
            raise InputError(f"There is no group {group!r} here{suggestion(str(group), names)}")
        return self.profiles.mul(self.canonical_means.iloc[self._group_names.index(group)], axis=0)

    def general_form(self) -> GeneralForm:
        """Return the general canonical form of W and B: L, its inverse and both diagonals."""
        return general_form(self._groups)

    def idle_weights(self) -> "pd.DataFrame":
        """Return the weights, with v′Wv = 1, on which the groups do not differ.

        Van de Geer's V̄₂ lie "inside" the range of W, and his V̄₃ "outside".
        """
        inside, outside = idle_solutions(self._groups)
        weights = np.hstack([inside, outside])
        table = self.by_axis(
            weights * orientation(self.loadings_of(0, weights)), self._variable_names
        )
        names = [f"inside {j + 1}" for j in range(inside.shape[1])]
        names += [f"outside {j + 1}" for j in range(outside.shape[1])]
        return table.set_axis(names, axis=1)

    def intersection_distances(self, equation: str = "7") -> "pd.DataFrame":
        """Return the intersection distances by Gower and Albers' eq. "5", "6", "7" or "B.5"."""
        return self._by_group(closed_form_distances(self._groups, str(equation)), self._group_names)

    @property
    def _variable_names(self) -> list[str]:
        return self.study.variables.feature_names(0)

    def _by_group(self, values: Floats, columns: Sequence[Any]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, pd.Index(self._group_names), pd.Index(columns), copy=True)
