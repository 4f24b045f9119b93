"""Models of two categorical variables, which split a table of counts cell by cell (§3.4)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models.base import Model, Study


class SplitRequest(NamedTuple):
    """How a table is to be split.

    Attributes
    ----------
    least : the least total of a cluster, which must also have a cell
    init, n_init : the kind of start, and how many
    """

    n_clusters: int
    n_components: int
    least: float
    init: str = "auto"
    n_init: int = 6
    seed: int = 0


@dataclass(frozen=True)
class CellModel(Model):
    """A model whose rows differ only by their cell. The engine counts them, and it splits."""

    categorical_sets: ClassVar[tuple[int, ...]] = (0, 1)

    @abstractmethod
    def split(
        self, counts: Floats, request: SplitRequest, start: Array | None = None
    ) -> Array | None:
        """Return each cell's cluster (−1 if it is empty), or None if the floor cannot be met.

        Given `start`, a cluster for each cell, improve that alone.
        """

    def check(self, variables: Variables, center: bool) -> None:
        if [len(members) for members in variables.sets] != [1, 1] or variables.numeric:
            given = " + ".join(str(len(members)) for members in variables.sets)
            raise InputError(
                f"The model {self.name!r} crosses one categorical column with another, but has "
                f"{given} columns; for a table of counts use `fit_table`, and for more "
                "columns 'gcca'."
            )

    def min_rows(self, variables: Variables) -> int:
        # One row may stand for a whole cell, so only the floor on weight has a meaning.
        return 1

    def notes_on(self, study: Study) -> list[str]:
        counts = counts_of(study.pooled, study.variables)
        halves = np.isclose(2 * counts, counts.sum(axis=1, keepdims=True), rtol=1e-9, atol=0)
        totals = np.flatnonzero(halves.all(axis=0))
        if len(totals) != 1:  # two equal columns would each be the other's sum
            return []
        name = (study.variables.sets[1][0].categories or ())[totals[0]]
        return [
            f"The table's column {name!r} holds the sums of the others, but was read as data; "
            "if it is a total, delete it."
        ]


def counts_of(moments: Moments, variables: Variables) -> Floats:
    """Return the contingency table (first set's categories, second set's) of some rows."""
    n_first = variables.offsets[1]
    return moments.pairs[:n_first, n_first:]
