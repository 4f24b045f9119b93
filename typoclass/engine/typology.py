"""A partition as the driver knows it: each cluster's moments, its fit, and the objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments, moments_of_members
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import CRITERIA, Criterion, Floor, Rule
from typoclass.models import Model, Study

#: The relative error of an objective worked out from moments.
ROUNDING = 1e-13


class Change(NamedTuple):
    """The rows that moved, as the moments that each cluster gained and lost."""

    gained: list[Moments]
    lost: list[Moments]

    @classmethod
    def between(cls, block: Block, before: Array, after: Array, k: int, offsets: Array) -> "Change":
        moved = np.flatnonzero(before != after)
        leavers = moved[before[moved] >= 0]
        rows = np.concatenate([moved, leavers])
        labels = np.concatenate([after[moved], before[leavers] + k])
        weights = block.weights[rows] if block.weights.size else block.weights
        moments = moments_of_members(block, rows, labels, weights, 2 * k, offsets)
        return cls(moments[:k], moments[k:])

    @property
    def moved(self) -> int:
        return sum(moments.rows for moments in self.lost)


def changed(moments: Sequence[Moments], changes: Sequence[Change]) -> list[Moments]:
    """Apply changes in order. A cluster that none of them touches keeps its very object."""
    result = list(moments)
    for change in changes:
        result = [m + gained - lost for m, gained, lost in zip(result, *change, strict=True)]
    return result


def pool(moments: Sequence[Moments]) -> Moments:
    return reduce(add, moments)


@dataclass(frozen=True)
class Problem:
    """What is minimised, and under which floor."""

    model: Model
    criterion: Criterion
    study: Study
    floor: Floor

    @classmethod
    def of(
        cls,
        model: Model,
        settings: Settings,
        variables: Variables,
        pooled: Moments,
        fraction: float = 1.0,
    ) -> "Problem":
        """Pose the problem on the rows `pooled`, which are about `fraction` of all rows."""
        k, size = settings.n_clusters, settings.min_cluster_size
        if size is None:
            size = min(0.02, 0.2 / k)
        weight = size * pooled.weight if size < 1 else size * fraction
        assert settings.n_components is not None
        study = Study(variables, pooled, k, settings.n_components, settings.center)
        floor = Floor(model.min_rows(variables), float(weight)) if k > 1 else Floor(1, 0.0)
        return cls(model, CRITERIA[settings.criterion], study, floor)

    def typology(self, moments: Sequence[Moments]) -> "Typology":
        """Fit every cluster: the paper's mapping g."""
        return Typology(self, tuple(moments), tuple(map(self.part, moments)))

    def part(self, moments: Moments) -> Any:
        return self.criterion.part(self.model.fit(moments, self.study))

    def admits(self, moments: Sequence[Moments]) -> bool:
        return all(m.rows >= self.floor.rows and m.weight >= self.floor.weight for m in moments)

    def on_floor(self, moments: Moments) -> bool:
        """Whether the floor, not the criterion, may be what keeps this cluster's rows in it."""
        spare = moments.weight - self.floor.weight
        return moments.rows <= self.floor.rows or spare < moments.weight / moments.rows


@dataclass(frozen=True)
class Typology:
    """The paper's pair (a, P). `parts` is what the criterion keeps of each local fit."""

    problem: Problem
    moments: tuple[Moments, ...]
    parts: tuple[Any, ...]

    @cached_property
    def objective(self) -> float:
        return self.problem.criterion.objective(self.parts)

    @cached_property
    def rule(self) -> Rule:
        return self.problem.criterion.rule(self.parts)

    @property
    def sizes(self) -> Floats:
        return np.array([moments.weight for moments in self.moments])

    @property
    def collapsed(self) -> bool:
        """Whether a cluster has shrunk onto the floor."""
        return len(self.moments) > 1 and any(map(self.problem.on_floor, self.moments))

    def improved(self, changes: Sequence[Change], bar: float | None = None) -> "Typology | None":
        """Apply the changes and refit; return None if a floor breaks or the objective rises.

        `bar` is the objective not to exceed, if that is other than the present one.
        """
        floor, moments = self.problem.floor, changed(self.moments, changes)
        for old, new in zip(self.moments, moments, strict=True):
            least = min(old.weight, floor.weight) * (1 - ROUNDING)
            if new.rows < min(old.rows, floor.rows) or new.weight < least:
                return None
        parts = [
            part if new is old else self.problem.part(new)
            for old, new, part in zip(self.moments, moments, self.parts, strict=True)
        ]
        refitted = Typology(self.problem, tuple(moments), tuple(parts))
        bar = self.objective if bar is None else bar
        return refitted if refitted.objective <= bar + ROUNDING * (1 + abs(bar)) else None
