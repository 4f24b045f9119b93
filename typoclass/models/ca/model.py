"""The model, and its options."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models.base import Study
from typoclass.models.ca.cells import Cells
from typoclass.models.ca.fit import CorrespondenceFit
from typoclass.models.ca.search import best_split, improve
from typoclass.models.cells import CellModel, Request

CHOICES = {"goal": ("association", "independence"), "search": ("transfers", "factors")}


@dataclass(frozen=True)
class CA(CellModel):
    """Split a contingency table into k tables, each with its correspondence analysis.

    Parameters
    ----------
    goal : "association" maximises ΣΦ² (§3.3), and "independence" minimises it (§3.5)
    search : "transfers" judges a cell's move exactly (§3.6), "factors" by fixed factors (§3.4)
    """

    name: ClassVar[str] = "ca"

    goal: str = "association"
    search: str = "transfers"

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in choices:
                raise InputError(
                    f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )

    def fit(self, moments: Moments, study: Study) -> CorrespondenceFit:
        return CorrespondenceFit(self, moments, study, self.goal == "independence")

    def default_components(self, variables: Variables) -> int:
        return self.max_components(variables)

    def split(self, counts: Floats, request: Request, start: Array | None = None) -> Array | None:
        cells = Cells.of(counts, request, -1.0 if self.goal == "independence" else 1.0)
        exact, filled = self.search == "transfers", counts > 0
        if start is None:
            labels = best_split(cells, request, exact)
        else:
            labels = improve(cells, start[filled].astype(np.intp), exact)
        if labels is None:
            return None
        table = np.full(counts.shape, EXCLUDED, LABEL)
        table[filled] = labels
        return table
