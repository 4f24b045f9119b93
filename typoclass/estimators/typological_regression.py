"""Clusterwise regression."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from typoclass.core.block import Array, Block, Floats
from typoclass.errors import InputError
from typoclass.estimators.predictors import Regressor, scored
from typoclass.estimators.row_mapping import map_rows
from typoclass.models.regression import Regression


@dataclass(eq=False, repr=False)
class TypologicalRegression(Regressor):
    """Clusters of rows, each with its own regression of y on X.

    The density is that of y given X, so the shape of X makes no clusters, unless there is a `gate`.
    X may have categorical columns, and a "gaussian" y several columns. Each of `clusters_` has the
    tables `coefficients` and `residuals`; `tables()` sets the clusters beside each other.

    Parameters
    ----------
    n_components : int, optional
        The responses whose R² `eigenvalues_` holds. By default all.
    criterion : {"mixture", "likelihood", "diday"}, default "mixture"
        Only "mixture" gives standard errors for several clusters. The others cut the rows hard,
        which biases the lines; "diday" maximises the sum of the clusters' R².
    family : {"gaussian", "poisson", "negbin", "binomial", "gamma"}, default "gaussian"
        "poisson" and "negbin" are for counts and "gamma" for amounts, all with the log link.
        "binomial", with the logit, is for 0 and 1, two words, or the successes of `trials`.
    zero_inflated : bool, default False
        Whether each cluster has a share of extra zeros.
    shared : sequence of str, optional
        The columns of X whose coefficients all clusters have in common.
    gate : bool, default False
        Give each cluster a density of X too, so that `predict` uses the regressions that hold near
        a row. Rows with gaps in X are then used and predicted; otherwise they are excluded.
    reference : dict, optional
        By column of X, the category that the others are set beside. By default the first.
    errors : {"auto", "model", "robust"}, default "auto"
        Standard errors from the observed information, or the sandwich over rows or groups. "auto"
        is as R's `lm` or `glm` for one plain cluster; otherwise "robust" with weights, or with
        groups and one cluster, and else "model".
    confidence : float, default 0.95
        The level of the intervals.

    Attributes
    ----------
    coef_ : array of shape (n_clusters, n_responses, n_terms)
        In the data's units. A categorical column has a term for each category but its reference.
        NaN for a term that is aliased.
    coef_se_ : array of shape (n_clusters, n_responses, n_terms)
        Their standard errors. NaN where those cannot be trusted, and a note says why.
    intercept_ : array of shape (n_clusters, n_responses)
        The linear predictor where X is 0 and at its references.
    intercept_se_ : array of shape (n_clusters, n_responses)
        Its standard error.
    scale_ : array of shape (n_clusters, n_responses)
        The residual deviation; under Student's t, the scale; in other families, the dispersion.
    classes_ : array of shape (2,)
        Under "binomial", a failure and a success.

    Examples
    --------
    >>> from typoclass import TypologicalRegression
    >>> from typoclass.datasets import load_penguins
    >>> penguins = load_penguins()
    >>> fit = TypologicalRegression(1).fit(penguins[["flipper_length_mm"]], penguins["body_mass_g"])
    >>> fit.coef_.round(2).tolist(), fit.coef_se_.round(2).tolist()
    ([[[49.69]]], [[[1.52]]])
    """

    _: KW_ONLY
    criterion: str = "mixture"
    family: str = "gaussian"
    zero_inflated: bool = False
    shared: Sequence[str] | None = None
    gate: bool = False
    reference: Mapping[str, Any] | None = None
    errors: str = "auto"
    confidence: float = 0.95

    @property
    def coef_(self) -> Floats:
        return self._stacked("estimates")[..., 1:]

    @property
    def coef_se_(self) -> Floats:
        return self._stacked("standard_errors")[..., 1:]

    @property
    def intercept_(self) -> Floats:
        return self._stacked("estimates")[..., 0]

    @property
    def intercept_se_(self) -> Floats:
        return self._stacked("standard_errors")[..., 0]

    @property
    def scale_(self) -> Floats:
        return self._stacked("scale")

    def predict(
        self, X: Any, *, concomitant: Any = None, offset: Any = None, trials: Any = None
    ) -> Any:
        """Return the mean of y: each cluster's, weighted by its probability.

        Under "binomial" it is that of one trial, unless there are `trials`. Of two words it is the
        chance of the second.
        """
        means = self._expectations(
            self._new_rows(X, concomitant=concomitant, offset=offset, trials=trials)
        )
        means = means[:, -1:] if self._result.variables.sets[1][0].categories else means
        return means[:, 0] if self._result.call.get("flat_y") and means.shape[1] == 1 else means

    @available_if(lambda self: self.family == "binomial")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, *, concomitant: Any = None, offset: Any = None) -> Any:
        """Return the chances (n_rows, 2) that one trial fails and succeeds. See `classes_`."""
        chances = self.predict(X, concomitant=concomitant, offset=offset).reshape(-1, 1)
        return np.hstack([1 - chances, chances])

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        concomitant: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> float:
        """Return the R² of `predict`, leaving out the rows that have a missing value."""
        context = {"concomitant": concomitant, "offset": offset, "trials": trials}
        check_is_fitted(self)
        if self._result.variables.sets[1][0].categories:
            y = map_rows(self._new_rows(X, y, **context), _second_word)
        elif trials is None and self._result.variables.context.trials:
            raise InputError("The fit had `trials`, so give it for these rows too.")
        return scored(self.predict, r2_score, X, y, sample_weight, **context)

    @property
    def classes_(self) -> Array:
        if self.family != "binomial":
            raise AttributeError("Only the family 'binomial' has classes.")
        check_is_fitted(self)
        return np.array(self._result.variables.sets[1][0].categories or (0, 1))

    def _stacked(self, name: str) -> Floats:
        check_is_fitted(self)
        return np.array([getattr(fit, name) for fit in self._result.fits])

    def _model(self) -> Regression:
        form = self.family, self.zero_inflated, self.shared, self.gate
        return Regression(self.reference, self.errors, self.confidence, *form)


def _second_word(block: Block) -> Floats:
    return np.where(block.codes[:, -1] < 0, np.nan, block.codes[:, -1])
