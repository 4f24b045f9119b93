"""What the estimators of one set of columns share: the methods of scikit-learn's mixtures."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from typoclass.data.origins import unmasked
from typoclass.errors import InputError
from typoclass.estimators.base import Typological


class Clusterer(Typological):
    """A typological analysis whose prediction is the cluster."""

    def predict(self, X: Any, *, groups: Any = None, concomitant: Any = None) -> Any:
        """Return each row's cluster, as `assign` does."""
        return self.assign(X, groups=groups, concomitant=concomitant)

    def predict_proba(self, X: Any, *, groups: Any = None, concomitant: Any = None) -> Any:
        """Return each cluster's probability, as `assign_proba` does."""
        return self.assign_proba(X, groups=groups, concomitant=concomitant)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **others: Any) -> Any:
        """Fit, with any of `fit`'s arguments, and return `labels_`."""
        return self.fit(X, y, sample_weight, **others).labels_

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        concomitant: Any = None,
    ) -> float:
        """Return the mean of `score_samples`, over the rows that can be used. Higher is better."""
        logs = self.score_samples(X, groups=groups, concomitant=concomitant).reshape(-1)
        weights: Any = 1.0
        if sample_weight is not None:
            weights = np.nan_to_num(unmasked(sample_weight).astype(np.float64).ravel())
            if len(weights) != len(logs):
                raise InputError(f"X has {len(logs):,} rows, but `sample_weight` {len(weights):,}.")
        weights = weights * ~np.isnan(logs)
        # As one array, so that lazy rows are read once.
        total, weight = np.asarray(np.stack([np.nan_to_num(logs) * weights, weights]).sum(axis=1))
        if not weight:
            raise InputError("No row has a value and a weight, so none can be scored.")
        return float(total / weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags
