"""Local canonical correlation analysis (Diday §2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import orientation, pad, part_of
from typoclass.core.moments import Moments
from typoclass.errors import InputError
from typoclass.models.base import (
    MIN_VARIANCE,
    Gaussian,
    LocalFit,
    Ratios,
    Study,
    floored_whitening,
)
from typoclass.models.ridge import Ridged, of_unit_variance

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CCA(Ridged):
    """Canonical correlation analysis, with the two devices of §2.4 as options.

    Parameters
    ----------
    add_constant : give both sets a column of ones, and drop the trivial factor that it brings
    scale : "sum" divides each column by its sum over all rows
    """

    name: ClassVar[str] = "cca"
    criteria: ClassVar[tuple[str, ...]] = ("diday", "likelihood")

    add_constant: bool = False
    scale: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale not in (None, "sum"):
            raise InputError(f"`scale` must be None or 'sum', not {self.scale!r}.")

    def fit(self, moments: Moments, study: Study) -> "CanonicalFit":
        return CanonicalFit(self, moments, study)


class CanonicalAxes(NamedTuple):
    """Canonical factors (features, axes) of unit variance, and their correlations √λ."""

    a: Floats
    b: Floats
    correlations: Floats


def canonical_axes(basis_x: Floats, cross: Floats, basis_y: Floats, n_axes: int) -> CanonicalAxes:
    """Solve V₁₁⁻¹V₁₂V₂₂⁻¹V₂₁ a = λa by the symmetric route of §2.6, given each set's whitening."""
    left, correlations, right = np.linalg.svd(basis_x.T @ cross @ basis_y, full_matrices=False)
    return CanonicalAxes(
        pad(basis_x @ left, n_axes),
        pad(basis_y @ right.T, n_axes),
        pad(np.minimum(correlations, 1.0), n_axes),
    )


class CanonicalFit(LocalFit):
    """One cluster's canonical correlation analysis.

    Attributes
    ----------
    correlations : the canonical correlation of each axis
    x_weights, y_weights : the factors, scaled to give scores of variance 1 (divisor n)
    x_loadings, y_loadings : each variable's correlation with its own set's scores
    redundancy : the share of each set's standardised variance that the other set's axis explains
    """

    table_names = (
        "correlations",
        "x_weights",
        "y_weights",
        "x_loadings",
        "y_loadings",
        "redundancy",
    )
    model: CCA

    @property
    def centered(self) -> bool:
        # Beside a constant column, the other factors are those of the centred analysis (§2.4 d).
        return self.study.center or self.model.add_constant

    @cached_property
    def _axes(self) -> CanonicalAxes:
        cross = self._part(0, 1)
        return canonical_axes(self.whitening(0), cross, self.whitening(1), self.study.n_components)

    @cached_property
    def _observed(self) -> CanonicalAxes:
        """The axes as the rows show them, which under a ridge is more correlated than √λ."""
        if not self.ridged:
            return self._axes
        a, b = (of_unit_variance(self._axes[i], self._part(i, i)) for i in (0, 1))
        return CanonicalAxes(a, b, np.minimum((a * (self._part(0, 1) @ b)).sum(axis=0), 1.0))

    @property
    def eigenvalues(self) -> Floats:
        return self._axes.correlations**2

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        a, b, _ = self._observed
        signs = orientation(self.loadings_of(0, a))
        return a * signs, b * signs

    @property
    def n_parameters(self) -> int:
        p, q = (int(whitening.basis.shape[1]) for whitening in self.study.whitenings)
        m = min(self.study.n_components, p, q)
        return self.centered * (p + q) + (p * (p + 1) + q * (q + 1)) // 2 + m * (p + q - m)

    def ratio_terms(self) -> Ratios:
        """ξ = a′x and e = ξ − √λ b′y, one term an axis (eqs. 13 and 14)."""
        a, b, correlations = self._axes
        x, y = self.study.variables.features
        signals = np.zeros((len(correlations), 1, self.study.variables.n_features))
        signals[:, 0, x] = a.T
        errors = signals.copy()
        errors[:, 0, y] = -(b * correlations).T
        missing = float((~a.any(axis=0)).sum())
        return Ratios(errors, signals, missing, self.origin if self.model.add_constant else None)

    def gaussian(self) -> Gaussian:
        """A Gaussian whose cross-covariance has rank m, written as p(x) p(y | x)."""
        bases, log_det = [], 0.0
        x, y = features = self.study.variables.features
        for pooled, each in zip(self.study.whitenings, features, strict=True):
            covariance = part_of(self._with_ridge, each, each)
            whitening = floored_whitening(pooled.basis.T @ covariance @ pooled.basis)
            bases.append(pooled.basis @ whitening.basis)
            log_det += pooled.log_det + whitening.log_det
        basis_x, basis_y = bases
        left, rho, right = np.linalg.svd(basis_x.T @ self._part(0, 1) @ basis_y)
        m, rank = min(self.study.n_components, len(rho)), basis_x.shape[1]
        rho = np.minimum(rho[:m], 1.0)
        residual = 1 - rho**2
        if exact := int((residual < MIN_VARIANCE).sum()):
            # Where X fixes Y, the least variance is in pooled units, so that no cluster gains by
            # being narrow there. Turned to be orthogonal in those units, each axis has its own.
            _, lengths, turn = np.linalg.svd(whitening.basis @ right[:exact].T, full_matrices=False)
            left[:, :exact], right[:exact] = left[:, :exact] @ turn.T, turn @ right[:exact]
            residual[:exact] = MIN_VARIANCE * lengths**2
        log_det += float(np.log(residual).sum())

        weights = np.zeros((self.study.variables.n_features, rank + basis_y.shape[1]))
        weights[x, :rank] = basis_x
        weights[y, rank:] = basis_y @ right.T
        weights[x, rank : rank + m] = basis_x @ left[:, :m] * -rho
        weights[:, rank : rank + m] /= np.sqrt(residual)
        return self._density(weights, log_det)

    def predict(self, block: Block) -> Floats:
        """The regression of Y on the m canonical scores of X."""
        a = self._axes.a
        y = self.study.variables.features[1]
        return self.origin[y] + self.project(block, 0, a) @ (a.T @ self._part(0, 1))

    def headline(self) -> tuple[str, Floats]:
        return "canonical correlations", self._observed.correlations

    def plots(self) -> list[str]:
        # A plane of X scores is round whatever the relation, for they are uncorrelated.
        return [*super().plots(), "relation"] if self.study.n_components > 1 else super().plots()

    def notes(self) -> list[str]:
        p, q = (self.whitening(index).shape[1] for index in (0, 1))
        free = self.moments.rows - self.centered
        if p + q <= free or self.ridged:
            return []
        return [
            f"has {self.moments.rows} rows for {p} + {q} independent columns, so "
            f"{p + q - free} of its correlations are 1 whatever the data; "
            "use more rows, fewer columns or `ridge`"
        ]

    @property
    def correlations(self) -> "pd.Series[float]":
        return self.by_axis(self._observed.correlations[None], ["correlation"]).iloc[0]

    @property
    def x_weights(self) -> "pd.DataFrame":
        return self._weights(0)

    @property
    def y_weights(self) -> "pd.DataFrame":
        return self._weights(1)

    @property
    def x_loadings(self) -> "pd.DataFrame":
        return self._by_variable(0, self.loadings_of(0, self.factors[0]))

    @property
    def y_loadings(self) -> "pd.DataFrame":
        return self._by_variable(1, self.loadings_of(1, self.factors[1]))

    @property
    def redundancy(self) -> "pd.DataFrame":
        extracted = [(self.loadings_of(i, self.factors[i]) ** 2).mean(axis=0) for i in (0, 1)]
        return self.by_axis(np.array(extracted) * self._observed.correlations**2, ["x", "y"]).T

    def _part(self, first: int, second: int) -> Floats:
        features = self.study.variables.features
        return part_of(self.covariance, features[first], features[second])

    def _weights(self, index: int) -> "pd.DataFrame":
        weights = self.factors[index]
        if self.model.scale == "sum":
            # Scaling a column leaves every score as it is, and multiplies the column's weight.
            pooled = self.study.pooled
            sums = pooled.weight * pooled.centre[self.study.variables.features[index]]
            weights = weights * sums[:, None]
        return self._by_variable(index, weights)

    def _by_variable(self, index: int, values: Floats) -> "pd.DataFrame":
        return self.by_axis(values, self.study.variables.feature_names(index))
