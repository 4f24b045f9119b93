"""Latent class analysis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from sklearn.utils import Tags

from typoclass.errors import InputError
from typoclass.estimators.clusterers import Clusterer
from typoclass.models.lca import LCA


@dataclass(eq=False, repr=False)
class TypologicalLCA(Clusterer):
    """Latent classes of items, numbers or both: clusters within which the columns are independent.

    Text, categoricals, columns of two values, and whole numbers of at most ten values are items. A
    missing answer is left out of its row's likelihood. `tables()` has `items`, each answer's
    probability in each class, and `dependence`, the pairs that the classes do not explain. Each of
    `clusters_` is a correspondence analysis of that class's rows. `y` is unused.

    Parameters
    ----------
    criterion : {"mixture"}, default "mixture"
        The only one.
    prior : "auto" or float, default "auto"
        The rows, spread as all rows' answers are, that are added to each item in each class. "auto"
        is one, if there are several classes; 0 is plain maximum likelihood.
    covariance_type : {"diag", "tied_diag", "full", "tied", "spherical", "auto"}, default "diag"
        That of the numbers. "full" and "tied" let them be correlated within a class.
    numeric : sequence of str, optional
        Columns to take as numbers, however few values they have.
    confidence : float, default 0.95
        The level of the intervals.

    Examples
    --------
    >>> from typoclass import TypologicalLCA
    >>> from typoclass.datasets import load_penguins
    >>> fit = TypologicalLCA(n_clusters=3).fit(load_penguins().drop(columns=["species", "year"]))
    >>> fit.tables()["items"]["probability"]["island"].unstack().shape
    (3, 3)
    """

    _: KW_ONLY
    criterion: str = "mixture"
    covariance_type: str = "diag"
    numeric: Sequence[str] | None = None
    confidence: float = 0.95

    def _model(self) -> LCA:
        if self.criterion != "mixture":
            raise InputError('Latent classes have only `criterion="mixture"`; leave that as it is.')
        return LCA(self.numeric, self.confidence)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags
