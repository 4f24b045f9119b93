"""The options of canonical variate analysis."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from typoclass.core.moments import Moments
from typoclass.errors import InputError, suggestion
from typoclass.models.base import Study
from typoclass.models.cva.fit import CanonicalVariateFit
from typoclass.models.cva.metrics import METRICS
from typoclass.models.lda import LDA


@dataclass(frozen=True)
class CVA(LDA):
    """Canonical variate analysis. Rows are allocated as by `LDA`, whatever these options are.

    Parameters
    ----------
    metric : "range", "gcf", "intersection" or "combined"; these matter only if W is singular
    weighted : whether B weighs each group's mean by its size
    standardize : divide each column by its standard deviation over all rows (divisor n) first
    confidence : the level of the confidence radii
    """

    name: ClassVar[str] = "cva"
    wide_scaling: ClassVar[str] = "standardize"  # offers the n × n route; see results/wide.py
    #: No option here: it only picks a new row's cluster, and the nearest mean picks its group.
    decision: ClassVar[str] = "posterior"  # type: ignore[misc]

    metric: str = "range"
    weighted: bool = True
    standardize: bool = False
    confidence: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metric not in list(METRICS):
            raise InputError(
                f"metric must be one of {', '.join(map(repr, METRICS))}, not {self.metric!r}"
                + suggestion(str(self.metric), list(METRICS))
            )
        for name in ("weighted", "standardize"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))  # options are JSON values
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {self.confidence!r}.")
        object.__setattr__(self, "confidence", float(self.confidence))

    def fit(self, moments: Moments, study: Study) -> CanonicalVariateFit:
        return CanonicalVariateFit(self, moments, study)
