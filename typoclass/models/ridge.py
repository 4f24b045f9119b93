"""The option `ridge`: analyse a cluster as if each of its cells held a little independent noise."""

from dataclasses import dataclass, field
from math import inf
from numbers import Real

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models.base import Model, Study

#: With a ridge no fit is perfect by necessity, so a cluster needs no more rows than this.
ENOUGH_ROWS = 20


@dataclass(frozen=True)
class Ridged(Model):
    """A model whose fits add `ridge` times each column's pooled variance to its variance."""

    ridge: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        ridge = self.ridge
        if isinstance(ridge, bool) or not isinstance(ridge, Real) or not 0 <= ridge < inf:
            raise InputError(f"`ridge` must be a number from 0 up, such as 0.1, not {ridge!r}.")
        object.__setattr__(self, "ridge", float(ridge))  # options are JSON values

    def added_variances(self, study: Study) -> Floats | None:
        return self.ridge * study.variances if self.ridge else None

    def min_rows(self, variables: Variables) -> int:
        least = super().min_rows(variables)
        return min(least, ENOUGH_ROWS) if self.ridge else least


def of_unit_variance(weights: Floats, covariance: Floats) -> Floats:
    """Rescale forms (features, axes), which a ridge leaves with too little variance."""
    variances = (weights * (covariance @ weights)).sum(axis=0)
    return np.asarray(weights / np.sqrt(np.where(variances > 0, variances, 1.0)))
