"""The rule of a table that was split cell by cell: a row goes where its cell is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.criteria.base import TIE, Floor
from typoclass.criteria.costs import QuadraticCosts
from typoclass.models import LocalFit
from typoclass.models.cell_model import counts_of


@dataclass(frozen=True)
class CellRule:
    """`clusters` has the shape of the table. Margins are infinite: no row is near to moving."""

    clusters: Array
    costs: QuadraticCosts

    @classmethod
    def of(cls, fits: Sequence[LocalFit], costs: QuadraticCosts) -> Self:
        """A cell goes to the cluster that holds most of it.

        An empty cell goes to the cluster whose margins lead one to expect most in it, or, if no
        cluster has both its row and its column, to the one with most in either.
        """
        tables = np.array([counts_of(fit.moments, fit.study.variables) for fit in fits])
        rows, columns = tables.sum(axis=2, keepdims=True), tables.sum(axis=1, keepdims=True)
        affinity = rows + columns
        for better in (rows / rows.sum(axis=1, keepdims=True) * columns, tables):
            affinity = np.where(better.any(axis=0), better, affinity)
        return cls(affinity.argmax(axis=0), costs)

    def reallocate(
        self,
        block: Block,
        labels: Array,
        floor: Floor,
        least_gain: float = TIE,
        literal: bool = False,
    ) -> Array:
        usable = labels != EXCLUDED
        labels[usable] = self.clusters[*block.codes[usable].T]
        return np.full(len(block), np.inf, np.float32)
