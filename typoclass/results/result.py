"""The outcome of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Category
from typoclass.criteria import CRITERIA, Rule
from typoclass.criteria.cells import CellRule
from typoclass.data.folding import RowShape
from typoclass.data.reduced import ReducedSet
from typoclass.engine.sample import Sample
from typoclass.models import LocalFit, Model, Study
from typoclass.models.cells import CellModel, counts_of
from typoclass.reduction.fit import local_fit
from typoclass.results.labels import StoredLabels

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    """Everything else about a fit follows from these. Clusters are in order of falling size.

    Attributes
    ----------
    labels : each input row's cluster, or −1; in memory or in a store
    call : how an estimator was called, so that `load` gives the same one back
    notes : what a reader should know before trusting the figures
    row_shape : the dimensions that the flat labels run over, in C order, if they have names
    sample : some of the rows, for plots and checks
    structure : the outcome of the structure check as JSON values, if it was run
    """

    model: Model
    settings: Settings
    study: Study
    moments: tuple[Moments, ...]
    labels: Array | StoredLabels
    history: tuple[float, ...]
    n_passes: int
    converged: bool
    call: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    n_excluded: int = 0
    row_shape: RowShape = ()
    sample: Sample | None = None
    structure: Mapping[str, Any] | None = None

    @property
    def row_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim, _ in self.row_shape)

    @property
    def wide(self) -> ReducedSet | None:
        """The first set, if the moments are those of its principal coordinates."""
        first = self.study.variables.sets[0]
        return first if isinstance(first, ReducedSet) else None

    @cached_property
    def fits(self) -> tuple[LocalFit, ...]:
        return tuple(local_fit(self.model, moments, self.study) for moments in self.moments)

    @cached_property
    def global_fit(self) -> LocalFit:
        """The classical analysis of all rows together."""
        if len(self.fits) == 1:
            return self.fits[0]
        return local_fit(self.model, self.study.pooled, replace(self.study, n_clusters=1))

    @cached_property
    def rule(self) -> Rule:
        criterion = CRITERIA[self.settings.criterion]
        rule = criterion.rule([criterion.part(fit) for fit in self.fits])
        return CellRule.of(self.fits, rule.costs) if isinstance(self.model, CellModel) else rule

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return self.study.pooled.rows

    @property
    def cluster_sizes(self) -> Array:
        """Each cluster's weight; whole numbers if the weights are."""
        weights = np.array([moments.weight for moments in self.moments])
        whole = (weights % 1 == 0).all() and weights.max() < 2**53
        return weights.astype(np.int64) if whole else weights

    @property
    def eigenvalues(self) -> Floats:
        return np.array([fit.eigenvalues for fit in self.fits])

    @property
    def objective(self) -> float:
        return self.history[-1]

    @property
    def classes(self) -> tuple[Category, ...]:
        """The classes that the model tells apart; most models have none."""
        return self.model.classes_of(self.study.variables)

    @property
    def cell_counts(self) -> Floats | None:
        """Each cluster's counts (clusters, rows, columns), if the model splits a table."""
        if not isinstance(self.model, CellModel):
            return None
        return np.array([counts_of(moments, self.study.variables) for moments in self.moments])

    def means(self) -> "pd.DataFrame":
        """Return the means that the fits show, over all rows and by cluster."""
        import pandas as pd

        fits = {str(i): fit for i, fit in enumerate(self.fits) if len(self.fits) > 1}
        shown = {"all rows": self.global_fit} | fits
        return pd.concat({heading: fit.column_means() for heading, fit in shown.items()}, axis=1)

    def summary(self) -> dict[str, Any]:
        """Return the headline figures as JSON values."""
        return {
            "model": self.model.name,
            "criterion": self.settings.criterion,
            "n_rows": self.n_rows,
            "n_excluded": self.n_excluded,
            "cluster_sizes": self.cluster_sizes.tolist(),
            "eigenvalues": self.eigenvalues.tolist(),
            "objective": self.objective,
            "history": list(self.history),
            "passes": self.n_passes,
            "converged": self.converged,
            "notes": list(self.notes),
            "structure": self.structure,
        }
