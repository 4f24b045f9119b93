"""Typological discriminant analysis."""

import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted, column_or_1d

from typoclass.core.block import Array, Block
from typoclass.core.variables import Category, Variable
from typoclass.data import Column, Source
from typoclass.errors import InputError, TypoclassWarning
from typoclass.estimators.base import Typological
from typoclass.estimators.predictors import scored
from typoclass.estimators.row_mapping import map_rows
from typoclass.models.lda import LDA, SHRINKAGE
from typoclass.parsing.categories import category, in_order
from typoclass.results import scoring
from typoclass.results.result import Result


@dataclass(eq=False, repr=False)
class TypologicalLDA(ClassifierMixin, Typological):
    """Clusters of rows, each with its own linear discriminant analysis of X by the classes y.

    Under "diday" it minimises W = km − Σλ, where λ is between / total on each local axis (E. Diday,
    *Canonical analysis from the automatic classification point of view*, §4). Under "likelihood",
    which classifies better, each cluster has a prior and a mean for each class, and one covariance.

    Parameters
    ----------
    n_components : int, optional
        Axes in each cluster. By default all: the lesser of the columns and the classes less one.
    init : {"auto", "random", "kmeans", "neighbours"}, array or path, default "auto"
        The kind of start, "auto" trying several and "neighbours" grouping the classes whose rows
        lie near each other (§4.4); a partition to start from; or a saved result.
    shrinkage : float, default 0.05
        With several clusters, the share of the pooled within-class covariance that is added to
        each one's own, in the likelihood and in predictions.
    decision : {"posterior", "nearest-plane"}, default "posterior"
        "nearest-plane" is the rule of §4.5. Its probabilities are 0 or 1.
    ridge : float, default 0
        Add this share of each column's variance over all rows to its variance in every cluster.
        It steadies the axes where the columns are many or nearly dependent.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        Those that occur in y, sorted as scikit-learn sorts them, whatever order a categorical
        declares. `predict_proba`'s columns follow it. A saved fit keeps the order that it had.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from typoclass import TypologicalLDA
    >>> X, y = load_iris(return_X_y=True)
    >>> fit = TypologicalLDA(n_clusters=1).fit(X, y)
    >>> fit.clusters_[0].correlations.round(5).tolist()
    [0.98482, 0.4712]
    >>> fit.score(X, y)
    0.98
    """

    _: KW_ONLY
    shrinkage: float = SHRINKAGE
    decision: str = "posterior"
    ridge: float = 0.0

    @property
    def classes_(self) -> Array:
        check_is_fitted(self)
        classes = self._result.study.variables.sets[1][0].categories or ()
        mixed = len({isinstance(each, str) for each in classes}) > 1
        return np.array(classes, dtype=object if mixed else None)

    def predict_proba(self, X: Any, *, concomitant: Any = None) -> Any:
        """Return each class's probability (n_rows, n_classes), summed over the clusters.

        A row with a missing value gets NaN. The result is a Dask array if X is lazy.
        """
        return self._expectations(self._new_rows(X, concomitant=concomitant))

    def predict(self, X: Any, *, concomitant: Any = None) -> Any:
        """Return each row's most probable class, as a Dask array if X is lazy.

        A row with a missing value gets the commonest class, with a warning.
        """
        return map_rows(
            self._new_rows(X, concomitant=concomitant),
            partial(_likeliest_class, self._result.scorer, self.classes_),
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, concomitant: Any = None) -> float:
        """Return the accuracy of `predict`, leaving out the rows that lack a class or a weight."""
        return scored(self.predict, _accuracy, X, y, sample_weight, concomitant=concomitant)

    def _source(
        self, X: Any, y: Any, sample_weight: Any, earlier: Result | None = None, **context: Any
    ) -> Source:
        if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
            column_or_1d(np.empty(y.shape), warn=True)  # for its warning, since it drops a mask
            y = y.reshape(-1) if np.ma.isMaskedArray(y) else np.ravel(y)
        source = super()._source(X, y, sample_weight, earlier, **context)
        for each in source.variables.sets[1][0].categories or ():
            if isinstance(each, float) and not each.is_integer():
                raise InputError(
                    f"Unknown label type: y holds continuous values such as {each!r}; give "
                    "classes as whole numbers or text, or use TypologicalCCA."
                )
        x, (target, *more) = source.variables.sets
        if more or (classes := _sorted_classes(y, source.sets[1][0], target)) == target.categories:
            return source
        sets = x, (replace(target, categories=classes),)
        return source.again(replace(source.variables, sets=sets), source.block_size)

    def _model(self) -> LDA:
        return LDA(self.shrinkage, self.decision, ridge=self.ridge)


def _sorted_classes(y: Any, column: Column, variable: Variable) -> tuple[Category, ...]:
    """Return the classes that occur, in the order of `np.unique(y)`, which scorers rely on."""
    import pandas as pd

    classes = variable.categories or ()
    if column.labels is not None:
        classes = tuple(c for code, c in enumerate(classes) if code in column.tally.distinct)
        if not classes:
            raise InputError(f"Column {column.name!r} has only missing values; give some classes.")
    # An object such as an interval is named by its text, but sorts by its value.
    objects: Any = getattr(getattr(y, "dtype", None), "categories", ())
    if column.labels is None and column.origin.dtype.kind == "O" and not column.origin.lazy:
        values = column.origin.array.ravel()
        objects = pd.unique(values[pd.notna(values)])
    with suppress(TypeError):
        if len(ranked := [c for c in map(category, sorted(objects)) if c in classes]) == len(
            classes
        ):
            return tuple(c for c in ranked if c is not None)
    return in_order(classes)


def _accuracy(truth: Array, answers: Array, sample_weight: Array | None) -> float:
    if truth.dtype.kind == "O":  # such as intervals, which `predict` gives as text
        truth = np.array([category(each) for each in truth.flat])
    return float(accuracy_score(truth, answers, sample_weight=sample_weight))


def _likeliest_class(scorer: scoring.Scorer, classes: Array, block: Block) -> Array:
    codes = scorer.classes(block)
    if (missing := codes < 0).any():
        codes[missing] = scorer.fits[0].study.pooled.counts.argmax()
        warnings.warn(
            "Rows with a missing value were given the commonest class; "
            "predict_proba marks them with NaN.",
            TypoclassWarning,
            stacklevel=2,
        )
    return np.asarray(classes[codes])
