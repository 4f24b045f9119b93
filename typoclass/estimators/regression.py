"""Clusterwise regression."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from typoclass.core.block import Floats
from typoclass.estimators.predictors import Regressor
from typoclass.models.regression import Regression


@dataclass(eq=False, repr=False)
class TypologicalRegression(Regressor):
    """Clusters of rows, each with its own linear regression of y on X.

    The density is that of y given X, so the shape of X makes no clusters. X may have categorical
    columns, and y several columns. Rows with a gap in X are excluded. Each of `clusters_` has the
    tables `coefficients` and `residuals`; `tables()` sets the clusters beside each other.

    Parameters
    ----------
    n_components : int, optional
        The responses whose R² `eigenvalues_` holds. By default all.
    criterion : {"mixture", "likelihood", "diday"}, default "mixture"
        Only "mixture" gives standard errors for several clusters. The others cut the rows hard,
        which biases the lines; "diday" maximises the sum of the clusters' R².
    reference : dict, optional
        By column of X, the category that the others are set beside. By default the first.
    errors : {"auto", "model", "robust"}, default "auto"
        Standard errors from the observed information, or the sandwich over rows or groups. "auto"
        is least squares for one plain cluster; otherwise "robust" with weights, or with groups
        and one cluster, and else "model".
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
        The prediction where X is 0 and at its references.
    intercept_se_ : array of shape (n_clusters, n_responses)
        Its standard error.
    scale_ : array of shape (n_clusters, n_responses)
        The residual deviation; under Student's t, the scale.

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

    def _stacked(self, name: str) -> Floats:
        check_is_fitted(self)
        return np.array([getattr(fit, name) for fit in self._result.fits])

    def _model(self) -> Regression:
        return Regression(self.reference, self.errors, self.confidence)
