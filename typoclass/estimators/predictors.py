"""What the estimators that predict y share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_consistent_length

from typoclass.core.block import Array
from typoclass.data.origins import unmasked
from typoclass.errors import InputError
from typoclass.estimators.base import Typological
from typoclass.estimators.row_indexes import compare_indexes


class Regressor(MultiOutputMixin, RegressorMixin, Typological):
    """A typological analysis that predicts numbers."""

    def predict(self, X: Any, *, concomitant: Any = None) -> Any:
        """Predict y from X: each cluster's regression, weighted by its probability.

        A categorical column of y gives one column for each category.
        """
        predicted = self._expectations(self._new_rows(X, concomitant=concomitant))
        flat = self._result.call.get("flat_y") and predicted.shape[1] == 1
        return predicted[:, 0] if flat else predicted

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, concomitant: Any = None) -> float:
        """Return the R² of `predict`, leaving out the rows that have a missing value."""
        return scored(self.predict, r2_score, X, y, sample_weight, concomitant=concomitant)


def scored(
    predict: Callable[..., Any],
    metric: Callable[..., Any],
    X: Any,
    y: Any,
    sample_weight: Any,
    **context: Any,
) -> float:
    """Apply one of scikit-learn's metrics, which refuse missing values, to the other rows."""
    compare_indexes(X=X, y=y, sample_weight=sample_weight)
    given = [y, predict(X, **context)]
    if sample_weight is not None:
        given.append(sample_weight)
    arrays = [unmasked(each) for each in given]
    check_consistent_length(*arrays)
    kept = np.all([_complete(each) for each in arrays], axis=0)
    if not kept.any():
        raise InputError("Every row has a missing value, so none can be scored; check the data.")
    truth, answers, *weights = (_narrowed(each[kept]) for each in arrays)
    return float(metric(truth, answers, sample_weight=weights[0] if weights else None))


def _complete(values: Array) -> Array:
    import pandas as pd

    present = np.isfinite(values) if values.dtype.kind == "f" else pd.notna(values)
    return np.asarray(present.reshape(len(values), -1).all(axis=1))


def _narrowed(values: Array) -> Array:
    """Numbers that lay beside None are held as objects, which scikit-learn takes for no class."""
    return np.array(values.tolist()) if values.dtype == object else values
