"""Typological principal component analysis."""

from dataclasses import KW_ONLY, dataclass

from typoclass.estimators.clusterers import Clusterer
from typoclass.models import Model
from typoclass.models.registry import make_model


@dataclass(eq=False, repr=False)
class TypologicalPCA(Clusterer):
    """Clusters of rows in one set of columns, each with its own principal axes.

    The clusters do not depend on `n_components`, which says how many axes are shown and
    scored, except under "diday", which seeks the clusters that lie nearest to their own axes.
    `y` is unused.

    Parameters
    ----------
    criterion : {"mixture", "likelihood", "diday"}, default "mixture"
        "mixture" shares each row among the clusters, and copes with heavy tails, outliers and
        gaps. "likelihood" gives each row to one Gaussian.
    standardize : bool, default False
        Find the axes with every column divided by its deviation over all rows. Under "mixture"
        and "likelihood", the clusters do not depend on the units either way.

    Examples
    --------
    >>> from typoclass import TypologicalPCA
    >>> from typoclass.datasets import load_penguins
    >>> X = load_penguins()[["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]]
    >>> TypologicalPCA(n_clusters=3).fit(X).assign_proba(X).shape
    (344, 3)
    """

    _: KW_ONLY
    criterion: str = "mixture"
    standardize: bool = False

    def _model(self) -> Model:
        return make_model("pca", {"standardize": bool(self.standardize)})
