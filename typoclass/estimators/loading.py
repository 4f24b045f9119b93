"""Open a result store as a fitted estimator."""

from typoclass.data import stores
from typoclass.estimators.analysis import TypologicalAnalysis
from typoclass.estimators.base import Typological
from typoclass.estimators.cca import TypologicalCCA
from typoclass.models import Model
from typoclass.results.store import read_result

ESTIMATORS: dict[str, type[Typological]] = {
    "cca": TypologicalCCA,
}


def load(path: stores.Location, *, model: Model | None = None) -> Typological:
    """Open a result that `save` or the command line wrote. Its `labels_` are a Dask array.

    Parameters
    ----------
    path : path
    model : Model, optional
        The model of the fit, if it is your own and is not installed under an entry point.
    """
    result = read_result(path, model)
    return ESTIMATORS.get(result.model.name, TypologicalAnalysis)._from_result(result)
