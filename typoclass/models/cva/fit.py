"""The labelled tables of a canonical variate analysis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linear import orientation
from typoclass.core.moments import ROUNDING
from typoclass.core.variables import Category
from typoclass.errors import InputError, suggestion
from typoclass.models.cva.closed_forms import closed_form_distances
from typoclass.models.cva.general_form import GeneralForm, general_form, idle_solutions
from typoclass.models.cva.significance import confidence_radii, f_ratios, wilks_tests
from typoclass.models.cva.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


class CanonicalVariateFit(Solution):
    """One cluster's canonical variate analysis. W and B are sums of squares, as in the papers.

    Tables have the groups and the axes that exist in this cluster. `distances`, `anova`,
    `group_quality` and the null tables use all axes; the rest keep the first `n_components`.

    Attributes
    ----------
    ratios : ψ² = v′Bv; under "intersection", where the ratio to v′Wv is infinite, this is Ω²
    weights : V, with V′WV = I in the range of W, and V′V = I in the intersection space
    canonical_means : the groups' mean scores
    profiles : V′W in the range of W, and V′ in the intersection space
    distances : between the groups' means, not squared
    group_means : M*, the means less the grand mean
    fitted_means, residual_means : canonical_means @ profiles, and what it leaves of M*
    anova : by axis: its part of the means' sum of squares, the fit of that rank, and its F ratio
    group_quality : the share of each group's squared distance from the centre that a rank fits
    significance : Wilks' lambda and Rao's F, for the axes from each one on
    radii : confidence radii about each canonical mean, for the true mean and for a new row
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
    #: The tables that are variables × axes, and those that have a column for each variable.
    weight_tables: ClassVar[tuple[str, ...]] = ("weights", "null_weights")
    profile_tables: ClassVar[tuple[str, ...]] = (
        "profiles",
        "group_means",
        "fitted_means",
        "residual_means",
        "null_profiles",
    )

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
