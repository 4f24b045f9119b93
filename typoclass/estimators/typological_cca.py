"""Typological canonical correlation analysis."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from typoclass.estimators.predictors import Regressor
from typoclass.models.cca import CCA


@dataclass(eq=False, repr=False)
class TypologicalCCA(Regressor):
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
    ridge : float, default 0
        Add this share of each column's variance over all rows to its variance in every cluster.
        It steadies the axes where the columns are many or nearly dependent.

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
    ridge: float = 0.0

    def transform(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return the local scores of X or, given y too, the pair of X's and y's scores."""
        return self._both_scores(X, y, groups=groups, concomitant=concomitant, **others)

    def _model(self) -> CCA:
        return CCA(bool(self.add_constant), self.scale, ridge=self.ridge)
