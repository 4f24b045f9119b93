"""Local generalised canonical analysis of two or more sets (Diday §5)."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linalg import embed, orientation, pad, project
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models.base import Gaussian, LocalFit, Ratios, Study
from typoclass.models.ridge import Ridged, of_unit_variance

if TYPE_CHECKING:
    import pandas as pd

#: An eigenvalue below this is zero but for rounding: the sets share that direction.
NULL = 1e-11


@dataclass(frozen=True)
class GCCA(Ridged):
    """Seeks components Z whose squared correlations with the sets have the largest sum."""

    name: ClassVar[str] = "gcca"
    criteria: ClassVar[tuple[str, ...]] = ("diday", "likelihood")

    def check(self, variables: Variables, center: bool) -> None:
        if len(variables.sets) < 2:
            raise InputError("The model 'gcca' needs two or more sets; X has 1 feature(s) or set.")

    def max_components(self, variables: Variables) -> int:
        return sum(variables.dimensions)

    def fit(self, moments: Moments, study: Study) -> "GeneralisedFit":
        return GeneralisedFit(self, moments, study)


class GeneralisedFit(LocalFit):
    """One cluster's generalised canonical analysis. Sets are numbered from 1.

    Attributes
    ----------
    set_correlations : each set's multiple correlation with each component; squares sum to the
        eigenvalue
    weights : the weights of the components, which have variance 1 (divisor n)
    loadings : each variable's correlation with the components
    category_means : each category's mean score; in multiple correspondence analysis, its
        standard coordinate times the root of the principal inertia
    """

    table_names = ("set_correlations", "weights", "loadings", "category_means")

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        """The eigenvalues of Σ Aₛ, and the weights (features, axes) of Z (Proposition 3).

        With each set whitened, the covariance of all sets has the eigenvalues of Σ Aₛ.
        """
        variables, m = self.study.variables, self.study.n_components
        basis = _joined(variables, [self.whitening(s) for s in range(len(variables.sets))])
        values, vectors = np.linalg.eigh(basis.T @ self._with_ridge @ basis)
        kept = np.flatnonzero(values > NULL)[::-1][:m]
        weights = pad(basis @ vectors[:, kept] / np.sqrt(values[kept]), m)
        signs = orientation(self._loadings(weights)[self._order])
        return pad(values[kept], m), weights * signs

    @cached_property
    def _components(self) -> Floats:
        """The weights of Z, for scores of variance 1 under a ridge too."""
        weights = self._solution[1]
        return of_unit_variance(weights, self.covariance) if self.ridged else weights

    @property
    def eigenvalues(self) -> Floats:
        return self._solution[0]

    @property
    def factors(self) -> tuple[Floats, ...]:
        """The weights of ξₛ = Aₛ Z, each set's best match to the components."""
        values, weights = self._solution
        return tuple(weights[features] * values for features in self.study.variables.features)

    @property
    def n_parameters(self) -> int:
        return self._n_moments

    def ratio_terms(self) -> Ratios:
        """An axis is Σₛ |Z − ξₛ|² / |Z|², which is the number of sets less its eigenvalue."""
        variables, (values, weights) = self.study.variables, self._solution
        errors = [
            weights - embed(factors, features, variables.n_features)
            for factors, features in zip(self.factors, variables.features, strict=True)
        ]
        missing = float(len(errors) * (values == 0).sum())
        return Ratios(np.array(errors).transpose(2, 0, 1), weights.T[:, None], missing)

    def gaussian(self) -> Gaussian:
        return self.full_gaussian()

    def scores(self, block: Block, index: int = 0) -> Floats:
        """Return the components Z, which take all the sets."""
        return project(block, self.study.variables, self._components, self.origin)

    def predict(self, block: Block) -> Floats:
        """The regression of the second set on the first set's ξ."""
        first, second = self.study.variables.features[:2]
        a = self.factors[0]
        slopes = np.linalg.pinv(a.T @ self._with_ridge[np.ix_(first, first)] @ a, hermitian=True)
        slopes = slopes @ a.T @ self.covariance[np.ix_(first, second)]
        return self.origin[second] + self.project(block, 0, a @ slopes)

    def notes(self) -> list[str]:
        columns = sum(self.whitening(s).shape[1] for s in range(len(self.study.variables.sets)))
        if columns <= self.moments.rows - self.centered or self.ridged:
            return []
        return [
            f"has {self.moments.rows} rows for {columns} independent columns, so its sets overlap "
            "whatever the data; use more rows, fewer columns or `ridge`"
        ]

    @property
    def set_correlations(self) -> "pd.DataFrame":
        features, products = self.study.variables.features, self.covariance @ self._components
        correlations = [
            (of_unit_variance(a, self.covariance[np.ix_(places, places)]) * products[places]).sum(
                axis=0
            )
            for a, places in zip(self.factors, features, strict=True)
        ]
        names = [f"set {s + 1}" for s in range(len(features))]
        return self.by_axis(np.clip(correlations, 0, 1), names)

    @property
    def weights(self) -> "pd.DataFrame":
        return self.by_axis(self._components[self._order], self._names)

    @property
    def loadings(self) -> "pd.DataFrame":
        return self.by_axis(self._loadings(self._components)[self._order], self._names)

    @property
    def category_means(self) -> "pd.DataFrame":
        shares = self.moments.centre[:, None]
        means = self.covariance @ self._components / np.where(shares != 0, shares, np.nan)
        categories = self._order >= len(self.study.variables.numeric)
        return self.by_axis(means[self._order], self._names)[categories]

    @property
    def _order(self) -> Array:
        return np.concatenate(self.study.variables.features)

    @property
    def _names(self) -> list[str]:
        variables = self.study.variables
        return [name for s in range(len(variables.sets)) for name in variables.feature_names(s)]

    def _loadings(self, weights: Floats) -> Floats:
        deviations = np.sqrt(self.covariance.diagonal())
        return np.asarray(self.covariance @ weights / np.where(deviations, deviations, 1)[:, None])


def _joined(variables: Variables, bases: list[Floats]) -> Floats:
    """Set each set's basis side by side, over all features."""
    pairs = zip(bases, variables.features, strict=True)
    return np.hstack([embed(basis, features, variables.n_features) for basis, features in pairs])
