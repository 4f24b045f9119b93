"""Score predictions on the rows that have both a prediction and a true value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import check_consistent_length

from typoclass.core.block import Array
from typoclass.errors import InputError


def score_complete(metric: Callable[..., Any], y: Any, predicted: Any, sample_weight: Any) -> float:
    """Apply one of scikit-learn's metrics, which refuse missing values."""
    given = [y, predicted] if sample_weight is None else [y, predicted, sample_weight]
    arrays = [np.asarray(each) for each in given]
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
