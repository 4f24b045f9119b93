"""One cluster's canonical variates as arrays: what scoring, prediction and the notes need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linear import orientation, pad
from typoclass.core.variables import Category
from typoclass.errors import InputError
from typoclass.models.cva.groups import Groups
from typoclass.models.cva.metrics import Axes, Frame, principal_axes
from typoclass.models.lda import DiscriminantFit

if TYPE_CHECKING:
    from typoclass.models.cva.model import CVA


@dataclass(frozen=True, eq=False, repr=False)
class Solution(DiscriminantFit):
    """A discriminant analysis whose scores are the canonical variates of the model's metric."""

    model: "CVA"
    #: If the moments are those of principal coordinates, the `loadings_of` the input's variables.
    #: An axis takes its sign from these.
    variable_loadings: Callable[[int, Floats], Floats] | None = None

    @cached_property
    def _groups(self) -> Groups:
        pooled, p = self.study.pooled, len(self.moments.mean)
        scaled = ~pooled.constant[:p] & self.model.standardize
        units = np.sqrt(np.where(scaled, pooled.scatter.diagonal() / pooled.weight, 1.0))
        return Groups.of(self.moments, units, self.model.weighted)

    @cached_property
    def _group_names(self) -> list[Category]:
        return [self.classes[j] for j in np.flatnonzero(self.moments.counts)]

    @cached_property
    def _all_axes(self) -> Axes:
        return self._oriented(self.model.metric)

    @cached_property
    def _null_axes(self) -> Axes:
        return self._oriented("intersection")

    @property
    def _kept(self) -> Frame:
        """The first `n_components` axes, or as many as exist."""
        (weights, profiles), m = self._all_axes.frame, self.study.n_components
        return Frame(weights[:, :m], profiles[:m])

    def _oriented(self, metric: str) -> Axes:
        axes = principal_axes(self._groups, metric)
        loadings_of = self.variable_loadings or self.loadings_of
        signs = orientation(loadings_of(0, axes.frame.weights))
        return axes._replace(frame=axes.frame.turned(np.diag(signs)))

    @cached_property
    def factors(self) -> tuple[Floats, ...]:
        return (pad(self._kept.weights, self.study.n_components),)

    def predict(self, block: Block) -> Floats:
        """Mark, for each row, the group with the nearest canonical mean on the axes kept."""
        groups, weights = self._groups, self._kept.weights
        if weights.size:
            centres = groups.means @ weights
            costs = (centres**2).sum(axis=1) - 2 * self.project(block, 0, weights) @ centres.T
            nearest = costs.argmin(axis=1)
        elif self.study.n_clusters > 1 or len(groups.sizes) == 1:
            nearest = np.full(len(block), groups.sizes.argmax())
        else:
            raise InputError(f"No mean is nearest, for the data {self._no_axis()}.")
        marks = np.zeros((len(block), len(self.classes)))
        marks[np.arange(len(block)), np.flatnonzero(self.moments.counts)[nearest]] = 1.0
        return marks

    def notes(self) -> list[str]:
        if len(self._group_names) == 1:
            return super().notes()
        notes = [self._singular()] if self._groups.spaces.intersection.size else []
        return notes if self._kept.weights.size else [*notes, self._no_axis()]

    def _singular(self) -> str:
        rank, perfect = (space.shape[1] for space in self._groups.spaces[:2])
        rows, g = self.moments.rows, len(self._group_names)
        clause = (
            f"has a singular W: the groups are perfectly separated in {perfect} "
            f"{'dimension' if perfect == 1 else 'dimensions'}"
        )
        if rank + perfect > rows - g:
            return clause + (
                f", but with {rows:,} rows in {g} groups and {rank + perfect:,} independent "
                "columns, perfect separation is automatic whatever the data; "
                "judge the fit on held-out rows"
            )
        if self.model.metric in ("range", "gcf"):
            return clause + (
                f", which the metric {self.model.metric!r} leaves out; "
                "see null_weights, or use the metric 'combined'"
            )
        return clause + "; see null_weights for the columns that do it"

    def _no_axis(self) -> str:
        if not principal_axes(self._groups, "combined").between.size:
            return "has no axis, because its groups have equal means"
        other = "range" if principal_axes(self._groups, "range").between.size else "intersection"
        return f"has no axis in the metric {self.model.metric!r}; use the metric {other!r}"
