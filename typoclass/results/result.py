"""The outcome of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.criteria import CRITERIA, Rule
from typoclass.criteria.cells import CellRule
from typoclass.data.folding import RowShape
from typoclass.data.reduced import ReducedSet
from typoclass.models import LocalFit, Model, Study
from typoclass.models.cells import CellModel
from typoclass.reduction.fit import WideFit
from typoclass.results.labels import StoredLabels
from typoclass.results.sample import Sample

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
        if self.wide:
            return (WideFit.of(self.model, self.moments[0], self.study),)
        return tuple(self.model.fit(moments, self.study) for moments in self.moments)

    @cached_property
    def global_fit(self) -> LocalFit:
        """The classical analysis of all rows together."""
        if self.wide:
            return self.fits[0]
        study = self.study
        alone = Study(study.variables, study.pooled, 1, study.n_components, study.center)
        return self.model.fit(study.pooled, alone)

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
    def deviations(self) -> Floats:
        """The numeric variables' standard deviations over all rows; 0 for a constant one."""
        if self.wide:
            return self.wide.reduction.deviation
        pooled = self.study.pooled
        varying = ~pooled.constant[: len(pooled.mean)]
        return np.asarray(np.sqrt(pooled.scatter.diagonal() * varying / pooled.weight))

    def means(self) -> "pd.DataFrame":
        """Return the numeric variables' means, over all rows and by cluster; none if `wide`."""
        import pandas as pd

        if self.wide:
            return pd.DataFrame()
        columns = {
            str(i): each.mean for i, each in enumerate(self.moments) if len(self.moments) > 1
        }
        names = [variable.name for variable in self.study.variables.numeric]
        return pd.DataFrame({"all rows": self.study.pooled.mean} | columns, names)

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
