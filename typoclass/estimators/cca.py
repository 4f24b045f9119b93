"""Typological canonical correlation analysis."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from typoclass.estimators.base import Typological
from typoclass.models.cca import CCA


@dataclass(eq=False, repr=False)
class TypologicalCCA(MultiOutputMixin, RegressorMixin, Typological):
    """Clusters of rows, each with its own canonical correlation analysis of X and y.

    Under "diday" it minimises W = km − Σλ, where the λ are the clusters' squared canonical
    correlations (E. Diday, *Canonical analysis from the automatic classification point of view*,
    §2). Under "likelihood" it fits one Gaussian a cluster, with a cross-covariance of rank m.

    Parameters
    ----------
    add_constant : bool, default False
        Run the non-centred analysis with a column of ones in each set (§2.4 a).
    scale : {None, "sum"}, default None
        Divide each column by its sum (§2.4 b). This changes the weights only.

    Examples
    --------
    >>> from typoclass import TypologicalCCA
    >>> from typoclass.datasets import load_penguins
    >>> penguins = load_penguins()
    >>> X = penguins[["bill_length_mm", "flipper_length_mm"]]
    >>> y = penguins[["bill_depth_mm", "body_mass_g"]]
    >>> fit = TypologicalCCA(n_clusters=3, criterion="likelihood").fit(X, y)
    >>> fit.clusters_[0].x_loadings.shape
    (2, 2)
    """

    _: KW_ONLY
    add_constant: bool = False
    scale: str | None = None

    def predict(self, X: Any) -> Any:
        """Predict y from X: each cluster's regression, weighted by its probability given X.

        A categorical column of y gives one column for each category.
        """
        predicted = self._expectations(self._new_rows(X))
        flat = self._result.call.get("flat_y") and predicted.shape[1] == 1
        return predicted[:, 0] if flat else predicted

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of `predict`, leaving out the rows that have a missing value."""
        return self._score(r2_score, X, y, sample_weight)

    def transform(self, X: Any, y: Any = None) -> Any:
        """Return the local scores of X or, given y too, the pair of X's and y's scores."""
        return self._both_scores(self._new_rows(X, y))

    def _model(self) -> CCA:
        return CCA(bool(self.add_constant), self.scale)
