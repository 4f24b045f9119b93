"""Typological correspondence analysis."""

import os
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.data.contingency import cells_of
from typoclass.errors import InputError
from typoclass.estimators.base import Typological
from typoclass.estimators.row_mapping import map_rows
from typoclass.models.ca import CA
from typoclass.results import scoring
from typoclass.storage.locations import Location

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, repr=False)
class TypologicalCA(Typological):
    """Split a contingency table into k tables, each with its own correspondence analysis.

    It minimises W = km − ΣΦ², where Φ² is the sum of a table's m principal inertias (E. Diday,
    *Canonical analysis from the automatic classification point of view*, §3). X and y are one
    categorical column each, and all the rows of a cell share a cluster.

    One pass counts the cells and one writes the labels, whatever `schedule` and `tol` are. With
    `max_passes=1`, an `init` partition is analysed as it is.

    Parameters
    ----------
    n_components : int, optional
        By default all the axes, min(rows, columns) − 1.
    criterion : {"diday"}, default "diday"
        The only one, so the parameters of "mixture" do not apply.
    goal : {"association", "independence"}, default "association"
        "independence" minimises ΣΦ² instead (§3.5), and that sum is then the objective.
    search : {"transfers", "factors"}, default "transfers"
        Judge a cell's move exactly (§3.6), or under fixed factors (§3.4), which finds less.

    Attributes
    ----------
    cell_clusters_ : DataFrame
        Each cell's cluster, in the shape of the table; −1 for an empty cell.

    Examples
    --------
    >>> from typoclass import TypologicalCA
    >>> TypologicalCA(n_clusters=1).fit_table([[30, 10], [10, 30]]).eigenvalues_.round(9)
    array([[0.25]])
    """

    _: KW_ONLY
    goal: str = "association"
    search: str = "transfers"

    def fit_table(
        self, counts: Any, *, output: Location | None = None, overwrite: bool = False
    ) -> Self:
        """Fit a contingency table. Its cells, row by row, stand for the rows of `fit`.

        So `labels_` is `cell_clusters_` laid flat, and `n_excluded_` counts the empty cells. An
        `init` partition gives a cluster for each cell, flat or in the table's shape.

        Parameters
        ----------
        counts : array-like or DataFrame of shape (n_table_rows, n_table_columns)
            Numbers from 0 up. A DataFrame's index and columns name the categories.
        output, overwrite : as in `fit`
        """
        source = cells_of(counts)
        init = None if isinstance(self.init, str | os.PathLike) else np.asarray(self.init)
        shape = tuple(np.diff(source.variables.offsets).tolist())
        if init is not None and init.shape not in (shape, (source.n_rows,)):
            raise InputError(f"`init` has shape {init.shape}; give it the table's shape, {shape}.")
        job = self._job(source, self._call(counts, None) | {"index": None, "cells": True})
        return self._fit(job, self.init if init is None else init.ravel(), output, overwrite)

    @property
    def cell_clusters_(self) -> "pd.DataFrame":
        check_is_fitted(self)
        import pandas as pd

        tables = [fit.tables()["counts"] for fit in self.clusters_]
        clusters = np.where(np.any(tables, axis=0), np.argmax(tables, axis=0), EXCLUDED)
        return pd.DataFrame(clusters, tables[0].index, tables[0].columns)

    def predict(self, X: Any) -> Any:
        """Return the commonest category of y for each category of X; None if X's is unknown.

        The clusters' tables add up to the whole, so this does not depend on the split.
        """
        source, study = self._new_rows(X), self._result.study
        names = np.array([*(study.variables.sets[1][0].categories or ()), None], dtype=object)
        return map_rows(source, partial(_commonest, self._result.scorer, names))

    def transform(
        self, X: Any, y: Any = None, *, groups: Any = None, concomitant: Any = None, **others: Any
    ) -> Any:
        """Return the standard coordinates of X's categories or, given y too, of both."""
        return self._both_scores(X, y, groups=groups, concomitant=concomitant, **others)

    def _model(self) -> CA:
        return CA(self.goal, self.search)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _commonest(scorer: scoring.Scorer, names: Array, block: Block) -> Array:
    return np.asarray(names[scorer.classes(block)])
