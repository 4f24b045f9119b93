"""An estimator's fitted attributes, which all come from its result, and its pickles."""

from dataclasses import fields
from typing import Any, Self, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from typoclass.core.block import LABEL, Floats
from typoclass.criteria import decoded
from typoclass.estimators.arguments import Arguments, are_made_up
from typoclass.estimators.old_pickles import repacked
from typoclass.estimators.row_mapping import shaped
from typoclass.reduction.fit import Basis
from typoclass.results.labels import StoredLabels
from typoclass.results.result import Result
from typoclass.results.store import packed, unpacked

#: The attributes that `_adopt` takes from a result as they are.
_FROM_RESULT = {
    "clusters_": "fits",
    "cluster_sizes_": "cluster_sizes",
    "eigenvalues_": "eigenvalues",
    "objective_": "objective",
    "n_passes_": "n_passes",
    "converged_": "converged",
    "n_excluded_": "n_excluded",
    "notes_": "notes",
    "shares_": "shares",
    "n_outliers_": "n_outliers",
    "certainty_": "certainty",
    "transitions_": "transitions",
    "durations_": "durations",
    "log_likelihood_": "log_likelihood",
    "tails_": "tails",
    "covariance_type_": "covariance_type",
    "bic_": "bic",
    "icl_": "icl",
    "aic_": "aic",
    "abic_": "abic",
    "entropy_": "entropy",
    "n_incomplete_": "n_incomplete",
}
_FITTED = (*_FROM_RESULT, "labels_", "outliers_", "history_", "n_features_in_", "feature_names_in_")


class Fitted(Arguments, BaseEstimator):
    """The part of an estimator that holds a result."""

    @property
    def reductions_(self) -> tuple[Basis | None, ...]:
        check_is_fitted(self)
        reduced, n_sets = self._result.reduced, len(self._result.variables.sets)
        asked = "reducing" in self._result.call
        return tuple(
            Basis.of(reduced[s]) if asked and s in reduced else None for s in range(n_sets)
        )

    @property
    def means_(self) -> Floats:
        check_is_fitted(self)
        return self._result.means_and_covariances(means_alone=True)[0]

    @property
    def covariances_(self) -> Floats:
        check_is_fitted(self)
        return self._result.means_and_covariances()[1]

    def _adopt(self, result: Result) -> Self:
        self._result = result
        stored = result.labels
        lazy = isinstance(stored, StoredLabels)
        flat = stored.lazy() if isinstance(stored, StoredLabels) else stored
        labels = shaped(flat, result.row_shape)
        if lazy or result.settings.trims:
            labels, self.outliers_ = decoded(labels)
        else:
            self.outliers_ = np.zeros(labels.shape, bool)
        self.labels_ = labels if lazy else labels.astype(np.intp)  # widened last, to spare memory
        self.history_ = np.array(result.history)
        self.__dict__.update({name: getattr(result, held) for name, held in _FROM_RESULT.items()})
        names = self._input_names()
        self.n_features_in_ = len(names)
        if are_made_up(names, "x"):
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Hold the parameters and the stored form of the result, and no internal class."""
        state = {name: value for name, value in vars(self).items() if name not in _FITTED}
        if "_result" in state:
            state["_result"] = packed(self._result)
            state["_lazy"] = not isinstance(self.labels_, np.ndarray)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the pickle gets its default.
        state = {field.name: field.default for field in fields(cast(Any, self))} | state
        form, lazy = state.pop("_result", None), state.pop("_lazy", False)
        if form is not None and not isinstance(form, dict):
            form, lazy = repacked(form), not isinstance(state["labels_"], np.ndarray)
        self.__dict__.update(state)
        if form is not None:
            self._adopt(unpacked(form))
        if lazy:
            import dask.array

            self.labels_ = dask.array.asarray(self.labels_.astype(LABEL))
            self.outliers_ = dask.array.asarray(self.outliers_)
