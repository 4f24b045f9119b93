"""Latent class analysis. Each cluster's own analysis is a correspondence analysis of its items."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import orientation, pad
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models.base import LocalFit, Model, Study
from typoclass.models.column_summaries import affirmative
from typoclass.models.option_checks import checked_confidence

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LCA(Model):
    """Within a cluster the columns are independent: items are multinomial, numbers Student's t.

    Parameters
    ----------
    numeric : the columns that are numbers, however few values they have
    confidence : the level of the intervals
    """

    name: ClassVar[str] = "lca"
    criteria: ClassVar[tuple[str, ...]] = ("mixture",)
    n_sets: ClassVar[int] = 1
    takes_items: ClassVar[bool] = True
    most_item_values: ClassVar[int] = 10
    shows_axes: ClassVar[bool] = False
    default_covariance_type: ClassVar[str] = "diag"

    numeric: Sequence[str] | None = None
    confidence: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "confidence", checked_confidence(self.confidence))
        if self.numeric is not None:  # options are JSON values
            names = [self.numeric] if isinstance(self.numeric, str) else map(str, self.numeric)
            object.__setattr__(self, "numeric", list(names))

    def check(self, variables: Variables, center: bool) -> None:
        super().check(variables, center)
        if not center:
            raise InputError("Latent classes always have their own centres; leave `center` on.")

    def restricts(self, study: Study) -> bool:
        return False

    def fit(self, moments: Moments, study: Study) -> "ClassFit":
        return ClassFit(self, moments, study)

    def relation_in_words(self, fits: Sequence[LocalFit]) -> list[str]:
        return []


class ClassFit(LocalFit):
    """The multiple correspondence analysis of a cluster's rows (Diday §3), with any numbers
    standardised. Were the columns independent there, every inertia would be 1 over their number.

    Attributes
    ----------
    inertias : each axis's principal inertia, and its share of their total
    loadings : each answer's or number's correlation with each axis; of two answers, one's
    """

    table_names = ("inertias", "loadings")

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """All the inertias, and the weights of the leading axes."""
        (features,), d = self.study.variables.features, len(self.moments.mean)
        units = np.concatenate([self.covariance.diagonal()[:d], self.moments.centre[d:]])
        varying = ~self.moments.constant & (units > 1e-12 * (np.arange(len(units)) >= d))
        scale = varying / np.sqrt(np.where(varying, units, 1.0) * len(self.study.variables.sets[0]))
        values, vectors = np.linalg.eigh(self.covariance * np.outer(scale, scale))
        weights = pad((scale[:, None] * vectors[:, ::-1])[features], self.study.n_components)
        return np.maximum(values[::-1], 0.0), weights * orientation(self.loadings_of(0, weights))

    @property
    def eigenvalues(self) -> Floats:
        return pad(self._axes[0], self.study.n_components)

    @property
    def factors(self) -> tuple[Floats, ...]:
        return (self._axes[1],)

    @property
    def n_parameters(self) -> int:
        return sum(self.study.variables.dimensions) + len(self.moments.mean)

    @property
    def inertias(self) -> "pd.DataFrame":
        figures = np.array([self.eigenvalues, self.eigenvalues / (self._axes[0].sum() or 1.0)])
        table: Any = self.by_axis(figures, ["inertia", "share"]).T
        return table

    @property
    def loadings(self) -> "pd.DataFrame":
        variables = self.study.variables
        shown = [
            len(answers) != 2 or answer == affirmative(answers)
            for answers in (each.categories or ("",) for each in variables.sets[0])
            for answer in answers
        ]
        return self.by_axis(self.loadings_of(0, self._axes[1]), variables.feature_names(0))[shown]

    def headline(self) -> tuple[str, Floats]:
        return "inertias", self.eigenvalues
