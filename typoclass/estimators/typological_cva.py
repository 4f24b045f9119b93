"""Typological canonical variate analysis."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from typoclass.core.block import LABEL
from typoclass.criteria import CRITERIA
from typoclass.errors import InputError
from typoclass.estimators.typological_lda import TypologicalLDA
from typoclass.estimators.warning import warn
from typoclass.models import Study
from typoclass.models.cva import CVA
from typoclass.models.cva.summary import summarised
from typoclass.results.result import Result


@dataclass(eq=False, repr=False)
class TypologicalCVA(TypologicalLDA):
    """Clusters of rows, each with its own canonical variate analysis of X by the groups y.

    The clusters are those of `TypologicalLDA`. In each, the group means are fitted by least squares
    in a metric that W defines, even if W is singular (C. J. Albers and J. C. Gower, *Canonical
    analysis: ranks, ratios and fits*; J. P. Van de Geer, *Discriminant analysis on profiles*).

    `predict` gives the group with the nearest canonical mean. Each cluster casts one such vote,
    weighted by its probability given X, and `predict_proba` holds the votes.

    Parameters
    ----------
    n_components : int, optional
        Axes in each cluster, and so the rank of the fit to the means. By default all that exist.
    metric : {"range", "gcf", "intersection", "combined"}, default "range"
        If W is singular: measure in its range (Moore-Penrose); there, after regression on its null
        space; in that null space; or in both.
    weighted : bool, default True
        Whether each group's mean counts by its size in the choice of axes.
    standardize : bool, default False
        Give every column unit variance first. This matters only if W is singular.
    confidence : float, default 0.95
        The level of each cluster's `radii`.
    shrinkage : float, default 0.05
        As in `TypologicalLDA`. It bears on the clusters, and never on a cluster's W.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from typoclass import TypologicalCVA
    >>> fit = TypologicalCVA(n_clusters=1).fit(*load_iris(return_X_y=True))
    >>> fit.clusters_[0].ratios.round(4).tolist()
    [32.1919, 0.2854]
    """

    # The nearest mean always decides, and `metric` deals with a singular W.
    decision: ClassVar[str] = CVA.decision  # type: ignore[misc]
    ridge: ClassVar[float] = CVA.ridge  # type: ignore[misc]

    _: KW_ONLY
    metric: str = "range"
    weighted: bool = True
    standardize: bool = False
    confidence: float = 0.95

    def fit_summary(self, means: Any, sizes: Any, within: Any) -> Self:
        """Run the classical analysis from a published summary, with no rows.

        The result has one cluster, whatever `n_clusters` is, and its `labels_` are empty.

        Parameters
        ----------
        means : array-like of shape (n_groups, n_columns)
            A DataFrame's labels name the groups and the columns.
        sizes : array-like of shape (n_groups,)
        within : array-like of shape (n_columns, n_columns)
            W as sums of squares: a pooled covariance matrix times (n_rows − n_groups).
        """
        model, settings = self._model(), self._settings()
        variables, moments = summarised(means, sizes, within)
        model.check(variables, settings.center)
        most = model.max_components(variables)
        if (m := settings.n_components or most) > most:
            raise InputError(f"These means allow `n_components` up to {most}, not {m}; lower it.")
        study = Study(variables, moments, 1, m, settings.center)
        fit, criterion = model.fit(moments, study), CRITERIA[settings.criterion]
        result = Result(
            model,
            replace(settings, n_clusters=1, n_components=m),
            study,
            (moments,),
            labels=np.empty(0, LABEL),
            history=(criterion.objective([criterion.part(fit)]),),
            n_passes=0,
            converged=True,
            call=self._call(means, sizes),
            notes=tuple(f"The data {clause}." for clause in fit.notes()),
        )
        warn(result.notes)
        return self._adopt(result)

    def _model(self) -> CVA:
        return CVA(
            shrinkage=self.shrinkage,
            metric=self.metric,
            weighted=self.weighted,
            standardize=self.standardize,
            confidence=self.confidence,
        )
