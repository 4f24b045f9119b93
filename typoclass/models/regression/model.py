"""The model: its options, what it refuses, and the test that clusters' coefficients differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from typoclass.core.linalg import part_of
from typoclass.core.moments import Moments
from typoclass.core.variables import Category, Variables
from typoclass.errors import InputError, suggestion
from typoclass.models.base import LocalFit, Model, RegressionForm, Study
from typoclass.models.families import FAMILIES
from typoclass.models.option_checks import checked_confidence, checked_flag
from typoclass.models.regression import sentences
from typoclass.models.regression.design import design
from typoclass.models.regression.generalised import GLMComponentFit, GLMFit
from typoclass.models.regression.linear import ComponentFit, RegressionFit

if TYPE_CHECKING:
    import pandas as pd

ERRORS = ("auto", "model", "robust")


@dataclass(frozen=True)
class Regression(Model):
    """The density is that of Y given X. See `TypologicalRegression` for the options."""

    name: ClassVar[str] = "regression"
    criteria: ClassVar[tuple[str, ...]] = ("mixture", "likelihood", "diday")
    regresses: ClassVar[bool] = True

    reference: Mapping[str, Category] | None = None
    errors: str = "auto"
    confidence: float = 0.95
    family: str = "gaussian"
    zero_inflated: bool = False
    shared: Sequence[str] | None = None
    gate: bool = False

    def __post_init__(self) -> None:
        if self.errors not in ERRORS:
            raise InputError(f"`errors` must be 'auto', 'model' or 'robust', not {self.errors!r}.")
        object.__setattr__(self, "confidence", checked_confidence(self.confidence))
        if self.family not in (names := ["gaussian", *FAMILIES]):
            raise InputError(
                f"`family` must be one of {', '.join(map(repr, names))}, not {self.family!r}"
                + suggestion(str(self.family), names)
            )
        if self.zero_inflated and self.family == "gaussian":
            raise InputError(
                "`zero_inflated` needs a `family`: 'poisson' or 'negbin' for counts, 'gamma' for "
                "amounts."
            )
        # Options are JSON values.
        if (reference := self.reference) is not None:
            if not isinstance(reference, Mapping):
                raise InputError(f"`reference` must give a category by column, not {reference!r}.")
            plain = {name: np.asarray(level).tolist() for name, level in reference.items()}
            object.__setattr__(self, "reference", plain)
        if self.shared is not None:
            object.__setattr__(self, "shared", [*map(str, np.atleast_1d(self.shared))])
        for name in ("zero_inflated", "gate"):
            object.__setattr__(self, name, checked_flag(name, getattr(self, name)))

    @property
    def error_kind(self) -> str:
        return self.errors

    @property
    def form(self) -> RegressionForm:
        return RegressionForm(self.family, self.zero_inflated, tuple(self.shared or ()), self.gate)

    def check(self, variables: Variables, center: bool) -> None:
        super().check(variables, center)
        if not center:
            raise InputError("A regression always has an intercept; leave `center` on.")
        self._check_response(variables)
        if not variables.dimensions[0]:
            raise InputError("Every column of X has a single category, so there is no regression.")
        names = [each.name for each in variables.sets[0]]
        for name in (name for name in self.shared or () if name not in names):
            raise InputError(
                f"`shared` names {name!r}, which is not a column of X{suggestion(name, names)}"
            )
        design(variables, self.reference)

    def _check_response(self, variables: Variables) -> None:
        y, trials = variables.sets[1], variables.context.trials
        if self.family != "gaussian" and len(y) > 1:
            hint = (
                "; give the successes as y, and their `trials`" if self.family == "binomial" else ""
            )
            raise InputError(
                f"The family {self.family!r} takes one column in y, not {len(y)}{hint}."
            )
        for variable in (each for each in y if each.categories is not None):
            n = len(variable.categories or ())
            if self.family != "binomial" or n != 2 or trials:
                remedy = "for classes use the model 'lda'"
                if n == 2 and not trials:
                    remedy = f'for its two answers use `family="binomial"`, or {remedy}'
                raise InputError(
                    f"A regression needs numbers in y, but {variable.name!r} holds categories; "
                    f"{remedy}."
                )
        if trials and self.family != "binomial":
            raise InputError('`trials` needs `family="binomial"`.')
        if self.zero_inflated and self.family == "binomial" and not trials:
            raise InputError(
                "In a yes/no outcome, extra zeros cannot be distinguished from ordinary ones; "
                "give `trials`, or leave `zero_inflated` out."
            )

    def max_components(self, variables: Variables) -> int:
        return len(variables.sets[1])

    def default_components(self, variables: Variables) -> int:
        return self.max_components(variables)

    def restricts(self, study: Study) -> bool:
        return False

    def fit_on_components(self) -> type[RegressionFit]:
        return ComponentFit if self.family == "gaussian" else GLMComponentFit

    def fit(self, moments: Moments, study: Study) -> RegressionFit:
        return (RegressionFit if self.family == "gaussian" else GLMFit)(self, moments, study)

    def notes_on(self, study: Study) -> list[str]:
        return [*design(study.variables, self.reference, study.pooled).notes]

    def comparisons(self, fits: Sequence[LocalFit]) -> "dict[str, pd.DataFrame]":
        """Wald's test, for each coefficient, that it is the same in all clusters that have it."""
        import pandas as pd
        from scipy.special import chdtrc

        regressions, k = [each for each in fits if isinstance(each, RegressionFit)], len(fits)
        if k < 2 or (errors := regressions[0].study.errors) is None:
            return {}
        estimates = np.array(
            [(each.estimates + 0 * each.standard_errors).ravel() for each in regressions]
        ).T
        maps = np.array([each.contrasts for each in regressions])
        joint = np.einsum("ita,iyajyb,jtb->ytij", maps, errors.covariance, maps)
        is_shared = np.resize(regressions[0].is_shared, len(estimates))
        rows = []
        for values, covariance, skip in zip(
            estimates, joint.reshape(-1, k, k), is_shared, strict=True
        ):
            known = np.flatnonzero(np.isfinite(values) & (not skip))
            steps = np.diff(np.eye(len(known)), axis=0)
            gaps, spread = (
                steps @ values[known],
                steps @ part_of(covariance, known, known) @ steps.T,
            )
            statistic = gaps @ np.linalg.pinv(spread) @ gaps if len(gaps) else np.nan
            rows.append([statistic, len(gaps), chdtrc(len(gaps), statistic)])
        return {
            "differences": pd.DataFrame(
                rows, regressions[0].labels, ["chi_square", "df", "p_value"]
            )
        }

    def relation_in_words(self, fits: Sequence[LocalFit]) -> list[str]:
        return sentences.relation([each for each in fits if isinstance(each, RegressionFit)])
