"""Clusterwise regression: in each cluster, least squares of the second set on the first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linear import embed, pad, part_of, whiten_if_regular
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.errors import InputError, suggestion
from typoclass.models import regression_words, words
from typoclass.models.base import (
    Gaussian,
    LinearFit,
    LocalFit,
    Model,
    Ratios,
    Study,
    floored_whitening,
)
from typoclass.models.words import estimate_table

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "(intercept)"
ERRORS = ("auto", "model", "robust")
#: A column is aliased if those before it leave less than this share of its variance.
ALIASED = 1e-10


@dataclass(frozen=True)
class Regression(Model):
    """The density is that of Y given X, so the shape of X makes no clusters.

    Parameters
    ----------
    reference : by column, the category that the others are set beside; by default the first
    errors : whether standard errors rest on the "model", or are "robust"
    confidence : the level of the intervals
    """

    name: ClassVar[str] = "regression"
    criteria: ClassVar[tuple[str, ...]] = ("mixture", "likelihood", "diday")
    regresses: ClassVar[bool] = True

    reference: Mapping[str, Category] | None = None
    errors: str = "auto"
    confidence: float = 0.95

    def __post_init__(self) -> None:
        if self.errors not in ERRORS:
            raise InputError(f"`errors` must be 'auto', 'model' or 'robust', not {self.errors!r}.")
        if not isinstance(self.confidence, float) or not 0 < self.confidence < 1:
            raise InputError(f"`confidence` must be between 0 and 1, not {self.confidence!r}.")
        if (reference := self.reference) is not None:
            if not isinstance(reference, Mapping):
                raise InputError(f"`reference` must give a category by column, not {reference!r}.")
            plain = {name: np.asarray(level).tolist() for name, level in reference.items()}
            object.__setattr__(self, "reference", plain)  # options are JSON values

    @property
    def error_kind(self) -> str:
        return self.errors

    def check(self, variables: Variables, center: bool) -> None:
        super().check(variables, center)
        if not center:
            raise InputError("A regression always has an intercept; leave `center` on.")
        for variable in variables.sets[1]:
            if variable.categories is not None:
                raise InputError(
                    f"A regression needs numbers in y, but {variable.name!r} holds categories; "
                    "for classes use the model 'lda'."
                )
        if not variables.dimensions[0]:
            raise InputError("Every column of X has a single category, so there is no regression.")
        self.design(variables)

    def max_components(self, variables: Variables) -> int:
        return len(variables.sets[1])

    def default_components(self, variables: Variables) -> int:
        return self.max_components(variables)

    def restricts(self, study: Study) -> bool:
        return False

    def fit_on_components(self) -> "type[RegressionFit]":
        return ComponentFit

    def fit(self, moments: Moments, study: Study) -> "RegressionFit":
        return RegressionFit(self, moments, study)

    def design(self, variables: Variables) -> tuple[Array, list[str]]:
        """Return the places among X's features of all but the reference categories, and names."""
        x, wanted = variables.sets[0], dict(self.reference or {})
        places, names, first = [], [], 0
        for variable in x:
            name, levels = variable.name, list(map(str, variable.categories or ()))
            if not levels:
                places.append(first)
                names.append(name)
            elif (level := str(wanted.pop(name, levels[0]))) in levels:
                places += [first + j for j, each in enumerate(levels) if each != level]
                names += [f"{name}={each} (vs {level})" for each in levels if each != level]
            else:
                hint = suggestion(level, levels)
                raise InputError(f"Column {name!r} has no category {level!r}{hint}")
            first += len(levels) or 1
        for name in wanted:
            hint = suggestion(str(name), [each.name for each in x if each.categories])
            raise InputError(f"`reference` names {name!r}, no categorical column of X{hint}")
        return np.array(places, np.intp), names

    def comparisons(self, fits: Sequence[LocalFit]) -> "dict[str, pd.DataFrame]":
        """Wald's test, for each coefficient, that it is the same in all clusters that have it."""
        import pandas as pd
        from scipy.special import chdtrc

        own, k = [each for each in fits if isinstance(each, RegressionFit)], len(fits)
        if k < 2 or (errors := own[0].study.errors) is None:
            return {}
        estimates = np.array([each.estimates.ravel() for each in own]).T
        maps = np.array([each.contrasts for each in own])
        joint = np.einsum("ita,iyajyb,jtb->ytij", maps, errors.covariance, maps)
        rows = []
        for values, covariance in zip(estimates, joint.reshape(-1, k, k), strict=True):
            known = np.flatnonzero(np.isfinite(values) & np.isfinite(covariance.diagonal()))
            steps = np.diff(np.eye(len(known)), axis=0)
            gaps, spread = (
                steps @ values[known],
                steps @ part_of(covariance, known, known) @ steps.T,
            )
            statistic = gaps @ np.linalg.pinv(spread) @ gaps if len(gaps) else np.nan
            rows.append([statistic, len(gaps), chdtrc(len(gaps), statistic)])
        return {"differences": pd.DataFrame(rows, own[0].labels, ["chi_square", "df", "p_value"])}

    def relation_in_words(self, fits: Sequence[LocalFit]) -> list[str]:
        return regression_words.relation([each for each in fits if isinstance(each, RegressionFit)])


class Solution(NamedTuple):
    """The terms that are not aliased, a basis that whitens them, and slopes (X's features, q)."""

    kept: Array
    basis: Floats
    slopes: Floats


class RegressionFit(LinearFit):
    """One cluster's regression. Its axes are the responses, and its eigenvalues their R².

    Attributes
    ----------
    coefficients : each term's estimate, standard error, interval and p-value, in the data's units
    residuals : each response's residual scale and R²
    estimates, standard_errors : (q, 1 + terms) arrays, the intercept first; NaN if aliased
    scale : (q,) the residual deviations; under Student's t, the scales
    """

    table_names = ("coefficients", "residuals")

    model: Regression

    @cached_property
    def _design(self) -> tuple[Array, list[str]]:
        return self.model.design(self.study.variables)

    @cached_property
    def _solution(self) -> Solution:
        """Orthogonalise the terms in order, as R does, so that the later of two is aliased."""
        x, y = self.study.variables.features
        terms = x[self._design[0]]
        covariance = part_of(self.covariance, terms, terms)
        basis, kept = np.zeros((len(terms), 0)), []
        full = whiten_if_regular(covariance)
        if full and (ALIASED * covariance.diagonal() * full.basis.diagonal() ** 2 < 1).all():
            basis, kept = full.basis, list(range(len(terms)))
        for j in range(len(kept), len(terms)):
            axis = np.eye(len(terms))[j]
            for _ in range(2):
                axis = axis - basis @ (basis.T @ (covariance @ axis))
            if (left := axis @ covariance @ axis) > ALIASED * covariance[j, j] > 0:
                basis = np.column_stack([basis, axis / np.sqrt(left)])
                kept.append(j)
        slopes = basis @ (basis.T @ part_of(self.covariance, terms, y))
        return Solution(np.array(kept, np.intp), basis, embed(slopes, self._design[0], len(x)))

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
        own = floored_whitening(pooled.T @ self._residual_covariance @ pooled)
        log_det += own.log_det
        return Gaussian(self._errors @ pooled @ own.basis, self.origin, log_det, log_det)

    def predict(self, block: Block) -> Floats:
        y = self.study.variables.features[1]
        return self.origin[y] + self.project(block, 0, self._solution.slopes)

    def first_set_cost(self, block: Block) -> Floats:
        """X says nothing of a row's cluster."""
        return np.zeros(len(block))

    @cached_property
    def estimates(self) -> Floats:
        (x, y), (kept, _, slopes) = self.study.variables.features, self._solution
        estimates = np.full((len(y), 1 + len(self._design[0])), np.nan)
        estimates[:, 0] = self.origin[y] - self.origin[x] @ slopes
        estimates[:, 1 + kept] = slopes[self._design[0][kept]].T
        return estimates

    @cached_property
    def contrasts(self) -> Floats:
        """The map (1 + terms, 1 + g) from the parameters of `Study.errors` to one response's."""
        assert self.study.errors is not None
        variables, (errors, origins, _, i) = self.study.variables, self.study.errors
        x, basis = variables.features[0], self._solution.basis
        firsts = len(variables.numeric) + variables.offsets[:-1]
        terms, given = x[self._design[0]], np.setdiff1d(x, firsts)
        slopes = basis @ basis.T @ part_of(self.covariance, terms, given)
        contrasts = np.zeros((1 + len(terms), errors.shape[2]))
        contrasts[1:, 1:] = slopes
        contrasts[0] = 1, *(self.origin[given] - origins[i] - self.origin[terms] @ slopes)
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
        basis, terms = self._solution.basis, self.study.variables.features[0][self._design[0]]
        root = np.pad(basis, ((1, 0), (1, 0)))
        root[0] = 1, *-(self.origin[terms] @ basis)
        return root

    @cached_property
    def standard_errors(self) -> Floats:
        if errors := self.study.errors:
            own = errors.covariance[errors.cluster, :, :, errors.cluster]
            variances = np.einsum("ta,yayb,tb->yt", self.contrasts, own, self.contrasts)
        elif self._is_classical:
            spread = np.sum(self._root**2, axis=1)
            variances = np.outer(self.scale**2, spread / self.moments.weight)
        else:
            variances = np.full(self.estimates.shape, np.nan)
        return np.asarray(np.sqrt(np.maximum(variances, 0.0)) + 0 * self.estimates)

    @property
    def terms(self) -> list[str]:
        return [INTERCEPT, *self._design[1]]

    @property
    def labels(self) -> list[str]:
        """Name the rows of `coefficients`. With several responses, each is `response ~ term`."""
        responses = self.study.variables.feature_names(1)
        if len(responses) == 1:
            return self.terms
        return [f"{response} ~ {term}" for response in responses for term in self.terms]

    @property
    def coefficients(self) -> "pd.DataFrame":
        estimates, errors = self.estimates.ravel(), self.standard_errors.ravel()
        return estimate_table(estimates, errors, self.labels, self._degrees, self.model.confidence)

    @property
    def residuals(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"scale": self.scale, "r_squared": self._explained}
        return pd.DataFrame(columns, self.study.variables.feature_names(1))

    def headline(self) -> tuple[str, Floats]:
        return "R²", self.eigenvalues

    def leading_variables(self) -> list[str]:
        return []

    def plots(self) -> list[str]:
        has_numbers = any(each.categories is None for each in self.study.variables.sets[0])
        return ["regression_lines"] * has_numbers + ["coefficients"]

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        return regression_words.traits(self, others)

    def notes(self) -> list[str]:
        aliased = [repr(name) for name in np.delete(self._design[1], self._solution.kept).tolist()]
        if not aliased:
            return []
        more = f" and {len(aliased) - 6} more" * (len(aliased) > 6)
        return [
            f"has no coefficient for {', '.join(aliased[:6])}{more}: aliased, that is constant or "
            "fixed by the columns before"
        ]


class ComponentFit(RegressionFit):
    """A regression on principal components, with coefficients on the variables behind them."""

    #: The reduced sets by index, which the reduction supplies.
    _reduced: Any

    @cached_property
    def _fit(self) -> RegressionFit:
        return RegressionFit(self.model, self.moments, self.study)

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

    def traits(self, others: Sequence[Moments]) -> tuple[str, list[str]]:
        slopes = self.estimates[:, 1:]
        sizes = np.nan_to_num(np.abs(slopes) * self._reduced[0].reduction.deviation)
        terms, responses = self.terms[1:], self.study.variables.feature_names(1)
        return "The largest coefficients, for the spread of their columns.", [
            f"One more of {words.quoted(terms[t])} goes with {words.short(slopes[r, t], '+')} in "
            f"{words.quoted(responses[r])}."
            for r, t in words.largest(sizes)
        ]
