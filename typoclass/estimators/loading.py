"""Open a result store as a fitted estimator."""

import typoclass
from typoclass.estimators.base import Typological
from typoclass.models import Model
from typoclass.models.registry import BUILT_IN
from typoclass.results.store import read_result
from typoclass.storage import stores


def load(path: stores.Location, *, model: Model | None = None) -> Typological:
    """Open a result that `save` or the command line wrote. Its `labels_` are a Dask array.

    Parameters
    ----------
    path : path
    model : Model, optional
        The model of the fit, if it is your own and is not installed under an entry point.
    """
    result = read_result(path, model)
    ours = result.model.name in BUILT_IN and model is None
    name = result.model.name.upper() if ours else "Analysis"
    estimator: type[Typological] = getattr(typoclass, f"Typological{name}")
    return estimator._from_result(result)
