"""One cluster's least squares, from its moments."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linalg import embed, pad, part_of, whiten_if_regular
from typoclass.core.moments import Moments
from typoclass.models import words
from typoclass.models.base import Gaussian, Ratios, floored_whitening
from typoclass.models.regression import sentences
from typoclass.models.regression.design import Design, design, has_rows
from typoclass.models.words import estimate_table

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "(intercept)"
#: A term is aliased if those before it leave less than this share of its mean square, as in R's
#: `lm`; or less than the rounding of the moments, which is the second share of their variances.
ALIASED, ROUNDING = 1e-14, 1e-14


class Solution(NamedTuple):
    """The terms that are not aliased, a basis that whitens them, and slopes (X's features, q)."""

    kept: Array
    basis: Floats
    slopes: Floats


class RegressionFit(sentences.CoefficientFit):
    """One cluster's regression. Its axes are the responses, and its eigenvalues their R².

    Attributes
    ----------
    coefficients : each term's estimate, standard error, interval and p-value, in the data's units
    residuals : each response's residual scale and R²
    estimates, standard_errors : (q, 1 + terms) arrays, the intercept first; NaN if aliased
    scale : (q,) the residual deviations; under Student's t, the scales
    """

    table_names = ("coefficients", "residuals")

    @cached_property
    def _coding(self) -> Design:
        return design(self.study.variables, self.model.options()["reference"], self.study.pooled)

    @cached_property
    def _solution(self) -> Solution:
        """Orthogonalise the terms in order, as R does, so that the later of two is aliased."""
        x, y = self.study.variables.features
        terms = x[self._coding.places]
        covariance = part_of(self.covariance, terms, terms)
        basis, kept = np.zeros((len(terms), 0)), []
        full = whiten_if_regular(covariance)
        deviations = np.sqrt(covariance.diagonal().clip(0))
        least = ALIASED * (deviations**2 + self.origin[terms] ** 2)
        if full and (1e4 * least * full.basis.diagonal() ** 2 < 1).all():
            basis, kept = full.basis, list(range(len(terms)))
        for j in range(len(kept), len(terms)):
            axis = np.eye(len(terms))[j]
            for _ in range(2):
                axis = axis - basis @ (basis.T @ (covariance @ axis))
            left, noise = axis @ covariance @ axis, ROUNDING * (np.abs(axis) @ deviations) ** 2
            if left > max(least[j], noise) and deviations[j]:
                basis = np.column_stack([basis, axis / np.sqrt(left)])
                kept.append(j)
        slopes = basis @ (basis.T @ part_of(self.covariance, terms, y))
        return Solution(np.array(kept, np.intp), basis, embed(slopes, self._coding.places, len(x)))

    @cached_property
    def _errors(self) -> Floats:
        """The weights (features, q) of the residuals."""
        (x, y), n_features = self.study.variables.features, self.study.variables.n_features
        return embed(np.eye(len(y)), y, n_features) - embed(self._solution.slopes, x, n_features)

    @cached_property
    def _residual_covariance(self) -> Floats:
        return self._errors.T @ self.covariance @ self._errors

    @cached_property
    def _explained(self) -> Floats:
        totals = self.covariance.diagonal()[self.study.variables.features[1]]
        left = self._residual_covariance.diagonal() / np.where(totals > 0, totals, 1.0)
        return np.asarray((1 - left).clip(0, 1) * (totals > 0))

    @property
    def eigenvalues(self) -> Floats:
        return pad(self._explained, self.study.n_components)

    @property
    def factors(self) -> tuple[Floats, ...]:
        return (pad(self._solution.slopes, self.study.n_components),)

    @property
    def slopes(self) -> Floats:
        return self._solution.slopes

    @property
    def n_parameters(self) -> int:
        q = len(self._explained)
        return q * (1 + len(self._solution.kept)) + q * (q + 1) // 2

    def ratio_terms(self) -> Ratios:
        """One term a response: its residual over its total sum of squares."""
        variables = self.study.variables
        signals = np.eye(variables.n_features)[variables.features[1]]
        return Ratios(self._errors.T[:, None], signals[:, None])

    def gaussian(self) -> Gaussian:
        pooled, log_det = self.study.whitenings[1]
        whitening = floored_whitening(pooled.T @ self._residual_covariance @ pooled)
        log_det += whitening.log_det
        return Gaussian(self._errors @ pooled @ whitening.basis, self.origin, log_det, log_det)

    def predict(self, block: Block) -> Floats:
        y = self.study.variables.features[1]
        means = self.origin[y] + self.project(block, 0, self._solution.slopes)
        return means + block.offsets[:, None] if block.offsets.size else means

    def first_set_cost(self, block: Block) -> Floats:
        """X says nothing of a row's cluster."""
        return np.zeros(len(block))

    @cached_property
    def _unreferenced(self) -> Array:
        """Mark the terms whose reference category has no row in this cluster."""
        references = self._coding.references
        present = has_rows(self.moments)[self.study.variables.features[0]]
        return np.asarray((references >= 0) & ~present[references])

    @cached_property
    def estimates(self) -> Floats:
        lacking = np.r_[self._unreferenced.any(), self._unreferenced]
        return np.where(lacking, np.nan, self._all_estimates)

    @cached_property
    def _all_estimates(self) -> Floats:
        (x, y), (kept, _, slopes) = self.study.variables.features, self._solution
        estimates = np.full((len(y), 1 + len(self._coding.places)), np.nan)
        estimates[:, 0] = self.origin[y] - self.origin[x] @ slopes
        estimates[:, 1 + kept] = slopes[self._coding.places[kept]].T
        return estimates

    @cached_property
    def _given(self) -> Array:
        """X's features but each variable's first category: those that a mixture has slopes on."""
        variables = self.study.variables
        return np.setdiff1d(variables.features[0], len(variables.numeric) + variables.offsets[:-1])

    @property
    def _origin_of_errors(self) -> Floats:
        assert self.study.errors is not None
        return np.asarray(self.study.errors.origins[self.study.errors.cluster])

    @property
    def _covariance_of_errors(self) -> Floats | None:
        errors = self.study.errors
        return errors.covariance[errors.cluster, :, :, errors.cluster] if errors else None

    @cached_property
    def contrasts(self) -> Floats:
        """The map (1 + terms, 1 + g) from the parameters of `Study.errors` to one response's."""
        basis, given = self._solution.basis, self._given
        terms = self.study.variables.features[0][self._coding.places]
        slopes = basis @ basis.T @ part_of(self.covariance, terms, given)
        contrasts = np.zeros((1 + len(terms), 1 + len(given)))
        contrasts[1:, 1:] = slopes
        shift = self.origin[given] - self._origin_of_errors - self.origin[terms] @ slopes
        contrasts[0] = 1, *shift
        return contrasts

    @property
    def _is_classical(self) -> bool:
        return self.study.errors is None and self.study.n_clusters == 1

    @property
    def _degrees(self) -> float:
        if self.study.errors:
            return self.study.errors.degrees
        return max(self.moments.rows - 1 - len(self._solution.kept), 0) or np.nan

    @property
    def scale(self) -> Floats:
        """With one plain cluster it has the divisor n − p, and weights are precisions, as in R."""
        factor = self.moments.weight / self._degrees if self._is_classical else 1.0
        covariance = (self.study.parameters or {}).get("covariance", self._residual_covariance)
        return np.asarray(np.sqrt(np.maximum(covariance.diagonal(), 0.0) * factor))

    @property
    def _root(self) -> Floats:
        """R, such that RR′ is the inverse of the mean products of the constant and the terms."""
        basis, terms = self._solution.basis, self.study.variables.features[0][self._coding.places]
        root = np.pad(basis, ((1, 0), (1, 0)))
        root[0] = 1, *-(self.origin[terms] @ basis)
        return root

    @cached_property
    def standard_errors(self) -> Floats:
        if (covariance := self._covariance_of_errors) is not None:
            variances = np.einsum("ta,yayb,tb->yt", self.contrasts, covariance, self.contrasts)
        elif self._is_classical:
            spread = np.sum(self._root**2, axis=1)
            variances = np.outer(self.scale**2, spread / self.moments.weight)
        else:
            variances = np.full(self.estimates.shape, np.nan)
        return np.asarray(np.sqrt(np.maximum(variances, 0.0)) + 0 * self.estimates)

    @property
    def terms(self) -> list[str]:
        return [INTERCEPT, *self._coding.names]

    @property
    def places(self) -> Array:
        """Those of the terms among X's features."""
        return self._coding.places

    @property
    def is_shared(self) -> Array:
        """Mark the terms whose coefficients all clusters have in common."""
        return np.append(False, np.isin(self._coding.columns, self.model.form.shared))

    def rivals(self, others: Sequence[Moments]) -> "list[RegressionFit]":
        """Return the fits of the other clusters, which have these moments."""
        return [RegressionFit(self.model, each, self.study) for each in others]

    @property
    def labels(self) -> list[str]:
        """Name the rows of `coefficients`. With several responses, each is `response ~ term`."""
        if len(responses := self.responses) == 1:
            return self.terms
        return [f"{response} ~ {term}" for response in responses for term in self.terms]

    @property
    def coefficients(self) -> "pd.DataFrame":
        estimates, errors = self.estimates.ravel(), self.standard_errors.ravel()
        confidence = self.model.options()["confidence"]
        return estimate_table(estimates, errors, self.labels, self._degrees, confidence)

    @property
    def residuals(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"scale": self.scale, "r_squared": self._explained}
        return pd.DataFrame(columns, self.responses)

    def headline(self) -> tuple[str, Floats]:
        return "R²", self.eigenvalues

    def leading_variables(self) -> list[str]:
        return []

    def plots(self) -> list[str]:
        has_numbers = any(each.categories is None for each in self.study.variables.sets[0])
        return ["regression_lines", "coefficients"] if has_numbers else ["coefficients"]

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        return sentences.traits(self, others)

    def notes(self) -> list[str]:
        notes, terms = [], self._coding
        is_aliased = ~np.isin(np.arange(len(terms.names)), self._solution.kept)
        if aliased := [
            *map(repr, np.compress(is_aliased & ~self._unreferenced, terms.names).tolist())
        ]:
            more = f" and {len(aliased) - 6} more" if len(aliased) > 6 else ""
            notes.append(
                f"has no coefficient for {', '.join(aliased[:6])}{more}: aliased, which means "
                "constant or a linear function of earlier columns"
            )
        return notes + [
            f"has no row of the reference category of {name!r}, so its intercept and that "
            "column's coefficients are undefined; choose another `reference`"
            for name in dict.fromkeys(np.compress(self._unreferenced, terms.columns).tolist())
        ]


class ComponentFit(RegressionFit):
    """A regression on principal components, with coefficients on the variables behind them."""

    #: The reduced sets by index, which the reduction supplies.
    _reduced: Any

    @cached_property
    def _fit(self) -> RegressionFit:
        return self.model.fit(self.moments, self.study)  # type: ignore[return-value]

    @cached_property
    def _back(self) -> Floats:
        """The map (1 + variables, 1 + coordinates) between the two kinds of coefficient."""
        reduction = self._reduced[0].reduction
        slopes = reduction.weights(np.eye(len(reduction.span)))
        back = np.pad(slopes, ((1, 0), (1, 0)))
        back[0] = 1, *-np.nansum(reduction.mean[:, None] * slopes, axis=0)
        return back

    @cached_property
    def estimates(self) -> Floats:
        return np.asarray(np.nan_to_num(self._fit.estimates) @ self._back.T)

    @cached_property
    def contrasts(self) -> Floats:
        return self._back @ self._fit.contrasts

    @property
    def _root(self) -> Floats:
        return self._back @ self._fit._root

    @property
    def terms(self) -> list[str]:
        return [INTERCEPT, *self._reduced[0].names]

    @property
    def is_shared(self) -> Array:
        return np.zeros(len(self.terms), bool)

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        slopes = self.estimates[:, 1:]
        sizes = np.nan_to_num(np.abs(slopes) * self._reduced[0].reduction.deviation)
        terms = self.terms[1:]
        return "The largest coefficients, relative to the spread of their columns.", [
            f"One more unit of {words.quoted(terms[t])} goes with "
            f"{words.short(slopes[r, t], '+')} in {sentences.on_link(self, r)}."
            for r, t in words.largest(sizes)
        ]
