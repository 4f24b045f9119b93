"""Numbers and one class, as `lda` and `cva` have: each cluster has its own shares of the classes.

The numbers are a regression on the class. A row that lacks its class is tried with every one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.mixture.base import Costs
from typoclass.mixture.student.student import Student
from typoclass.mixture.student.t_densities import StudentSums, StudentWork

#: The weight of even shares in a cluster's shares of the classes.
CLASS_PRIOR = 1e-3


class ExpandedRows(NamedTuple):
    """A slab in which each row without a class has become one for every class.

    Attributes
    ----------
    starts : where each row of the slab begins among these
    chances : (k, rows) each one's probability, given its cluster and its row of the slab
    """

    rows: Block
    work: StudentWork
    starts: Array
    probabilities: Floats

    def spread(self, table: Floats) -> Floats:
        lengths = np.diff(self.starts, append=len(self.rows))
        return np.asarray(table.repeat(lengths, axis=1) * self.probabilities)


@dataclass(frozen=True, eq=False)
class StudentByClass(Student, kind="student by class"):
    """The means of the given coordinates are the shares of all classes but the first."""

    @property
    def n_classes(self) -> int:
        return 1 + len(self.layout.conditions)

    @property
    def row_size(self) -> int:
        return super().row_size * self.n_classes

    @cached_property
    def class_costs(self) -> Floats:
        if self.densities.class_costs is not None:
            return self.densities.class_costs
        later = self.means[:, self.layout.conditions]
        shares = np.maximum(np.column_stack([1 - later.sum(axis=1), later]), 0)
        return np.asarray(-2 * np.log((shares + CLASS_PRIOR / self.n_classes) / (1 + CLASS_PRIOR)))

    def costs(self, slab: Block, full: bool) -> Costs:
        is_known, rows = slab.codes[:, 0] >= 0, slab
        lengths = np.where(is_known, 1, self.n_classes)
        starts = np.cumsum(lengths) - lengths
        if not is_known.all():
            rows = slab.take(np.arange(len(slab)).repeat(lengths))
            lacking = rows.codes[:, 0] < 0
            rows.codes[lacking, 0] = np.arange(np.count_nonzero(lacking)) % self.n_classes
        table, work, noise, unpenalised = super().costs(rows, full)
        assert noise is not None
        of_classes = self.class_costs.take(rows.codes[:, 0], axis=1)

        def over_classes(costs: Floats) -> Floats:
            costs += of_classes
            return costs if rows is slab else -2 * np.logaddexp.reduceat(-costs / 2, starts, axis=1)

        joint, probabilities = over_classes(table), np.ones((len(table), 1))
        if rows is not slab:
            probabilities = np.exp((joint.repeat(lengths, axis=1) - table) / 2)
            probabilities /= np.add.reduceat(probabilities, starts, axis=1).repeat(lengths, axis=1)
        noise = noise[starts] + 2 * log(self.n_classes) * is_known
        unpenalised = None if unpenalised is None else over_classes(unpenalised)
        return Costs(joint, ExpandedRows(rows, work, starts, probabilities), noise, unpenalised)

    def gather(self, slab: Block, masses: Floats, work: ExpandedRows, full: bool) -> StudentSums:
        return self._gather_expanded(work, masses, full)

    def _gather_about(self, rows: Block, masses: Floats, origins: Floats) -> StudentSums:
        return self._gather_expanded(self.costs(rows, False).work, masses, True, origins)

    def _gather_expanded(
        self, expanded: ExpandedRows, masses: Floats, full: bool, origins: Floats | None = None
    ) -> StudentSums:
        masses, codes = expanded.spread(masses), expanded.rows.codes[:, 0]
        classes: Array = np.array([np.bincount(codes, each, self.n_classes) for each in masses])
        return replace(self.densities.gather(masses, expanded.work, full, origins), classes=classes)

    def expected(self, slab: Block, memberships: Floats, work: Any) -> Floats:
        parts = super().expected(work.rows, work.spread(memberships), work.work)
        return np.asarray(np.add.reduceat(parts, work.starts))

    def expected_cost(self, sums: StudentSums) -> float:
        assert sums.classes is not None
        return super().expected_cost(sums) + float(np.vdot(sums.classes, self.class_costs))
