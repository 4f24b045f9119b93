"""One cluster's generalised linear model, as the mixture found it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linalg import embed, part_of
from typoclass.core.moments import Moments
from typoclass.models.families import FAMILIES, Family
from typoclass.models.regression.linear import ComponentFit, RegressionFit
from typoclass.models.words import listed

if TYPE_CHECKING:
    import pandas as pd

#: Counts are plainly more spread than Poisson's if their variance is so many times their mean.
OVERDISPERSED = 1.5


class GLMFit(RegressionFit):
    """Its coefficients are on the scale of the link, and come from `Study.parameters`.

    Its eigenvalue, R², is the squared correlation of y with its fitted mean.

    Attributes
    ----------
    coefficients : as of least squares, and the ratio that each stands for, with its interval
    residuals : the dispersion and the share of extra zeros, if there are such, and R²
    """

    @property
    def family(self) -> Family:
        return FAMILIES[self.model.form.family]

    def _parameter(self, name: str) -> Any:
        assert self.study.parameters is not None
        return self.study.parameters[name][self.study.parameters["cluster"]]

    @property
    def _origin_of_errors(self) -> Floats:
        return np.asarray(self._parameter("origins"))

    @cached_property
    def _line(self) -> tuple[float, Floats]:
        """The linear predictor where all X's features are 0, and its slopes on them."""
        level, *slopes = self._parameter("coefficients")
        variables = self.study.variables
        on_features = embed(np.c_[slopes], self._given, variables.n_features)[variables.features[0]]
        return float(level - self._origin_of_errors @ slopes), on_features

    @cached_property
    def _all_estimates(self) -> Floats:
        estimates = self.contrasts @ self._parameter("coefficients")
        estimates[1 + np.delete(np.arange(len(estimates) - 1), self._solution.kept)] = np.nan
        return np.asarray(estimates[None])

    @property
    def slopes(self) -> Floats:
        return self._line[1]

    def expected(self, point: Floats) -> Floats:
        return self._means(self._line[0] + point @ self.slopes)

    def _means(self, eta: Floats) -> Floats:
        return np.asarray(self.family.mean(eta) * (1 - self._parameter("zero_shares")))

    def predict(self, block: Block) -> Floats:
        """Return means; of two words, the chance of each."""
        x = self.study.variables.features[0]
        eta = self._line[0] + self.origin[x] @ self.slopes + self.project(block, 0, self.slopes)
        means = self._means(eta + block.offsets[:, None] if block.offsets.size else eta)
        if self.study.variables.sets[1][0].categories:
            return np.hstack([1 - means, means])
        return means * block.trials[:, None] if block.trials.size else means

    @property
    def factors(self) -> tuple[Floats, ...]:
        return (self.slopes,)

    @property
    def _explained(self) -> Floats:
        return np.array([self._parameter("r_squared")])

    @property
    def responses(self) -> list[str]:
        return self.study.variables.feature_names(1)[-1:]

    @property
    def link(self) -> str:
        return self.family.link

    @property
    def _degrees(self) -> float:
        if self.study.errors or self.family.is_discrete:
            return self.study.errors.degrees if self.study.errors else np.inf
        return super()._degrees

    @property
    def scale(self) -> Floats:
        """The dispersion. That of one plain cluster of gamma is Pearson's, as in R."""
        if self._is_classical and not self.family.is_discrete:
            return np.array([self._parameter("pearson") / self._degrees])
        return np.array([self._parameter("dispersions")])

    @property
    def _covariance_of_errors(self) -> Floats | None:
        if not self._is_classical:
            return super()._covariance_of_errors
        covariance = self._parameter("inverse_information")
        if not self.family.is_discrete:
            covariance = covariance * self.scale / self._parameter("dispersions")
        return np.asarray(covariance[None, :, None])

    @cached_property
    def _separated(self) -> list[int]:
        """The terms that move along a direction in which the likelihood rises without end."""
        x, moves = (
            self.study.variables.features[0][self._coding.places],
            self.contrasts[1:] @ self._parameter("separation"),
        )
        sizes = np.abs(moves) * np.sqrt(part_of(self.covariance, x, x).diagonal().clip(0))[:, None]
        return np.flatnonzero((sizes > 0.05 * sizes.max(axis=0)).any(axis=1)).tolist()

    @cached_property
    def standard_errors(self) -> Floats:
        errors = super().standard_errors
        if self._separated and errors.shape[1] == 1 + len(self._coding.names):
            errors[:, np.add(self._separated, 1)] = np.nan
            moves = np.abs(self.contrasts @ self._parameter("separation"))
            errors[:, 0] += np.where((moves[0] > 1e-3 * moves.max(axis=0)).any(), np.nan, 0.0)
        return errors

    @property
    def coefficients(self) -> "pd.DataFrame":
        table, ratio = super().coefficients, self.family.ratio
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "lower", "upper"]])
        table[[ratio, f"{ratio}_lower", f"{ratio}_upper"]] = ratios
        return table

    @property
    def residuals(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"dispersion": self.scale} if self.family.has_dispersion else {}
        if self.model.form.zero_inflated:
            columns["zero_share"] = self._parameter("zero_shares")
        return pd.DataFrame(columns | {"r_squared": self._explained}, self.responses)

    def rivals(self, others: Sequence[Moments]) -> "list[RegressionFit]":
        known = dict(self.study.parameters or {})
        numbers = [i for i in range(self.study.n_clusters) if i != known["cluster"]]
        studies = (
            replace(self.study, parameters=known | {"cluster": i}, errors=None) for i in numbers
        )
        return [GLMFit(self.model, *pair) for pair in zip(others, studies, strict=False)]

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._separated:
            terms = listed([repr(self._coding.names[t]) for t in self._separated])
            notes.append(
                f"shows separation: {terms} predicts some rows' outcome perfectly, so the "
                "likelihood has no maximum, and only the sign of such a coefficient means anything"
            )
        spread = self._parameter("pearson") / self.moments.weight
        is_tested = self.family.name == "poisson" or self.study.variables.context.trials
        if (
            is_tested
            and not self.model.form.zero_inflated
            and spread > OVERDISPERSED + 3 * np.sqrt(2 / self.moments.rows)
        ):
            remedy = '`family="negbin"` or ' if self.family.name == "poisson" else ""
            notes.append(
                f"varies {spread:.1f} times as much as the family allows, which makes the model's "
                f'standard errors too small; try {remedy}`errors="robust"`'
            )
        return notes


class GLMComponentFit(ComponentFit, GLMFit):
    """The same on principal components."""
