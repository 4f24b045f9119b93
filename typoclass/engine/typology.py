"""A partition as the driver knows it: each cluster's moments, its fit, and the objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import (
    CRITERIA,
    TIE,
    Change,
    Criterion,
    Floor,
    Rule,
    Step,
    Steps,
    Transfers,
    changed,
)
from typoclass.criteria.costs import QuadraticCosts
from typoclass.criteria.likelihood import LikeliestRule
from typoclass.models import Model, Study

#: The relative error of an objective worked out from moments.
ROUNDING = 1e-13


def least_rows(model: Model, settings: Settings, variables: Variables) -> int:
    """Return the fewest rows in one of several clusters. A prior lets it have very few."""
    if not settings.soft or settings.prior == 0:
        return model.min_rows(variables)
    return 3 + variables.dimensions[0] * model.regresses


@dataclass(frozen=True)
class Problem:
    """What is minimised, and under which floor."""

    model: Model
    settings: Settings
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
        weight_unit: float = 1.0,
    ) -> "Problem":
        """Pose the problem on the rows `pooled`, which are about `fraction` of all rows."""
        k, size = settings.n_clusters, settings.min_cluster_size
        if size is None:
            size = min(0.02, 0.2 / k)
            if settings.soft:  # the prior guards against collapse, so small groups can be found
                size = min(size, max(size / 4, 10 / max(pooled.rows, 1)))
        weight = size * pooled.weight if size < 1 else size * fraction * weight_unit
        assert settings.n_components is not None
        study = Study(variables, pooled, k, settings.n_components, settings.center)
        floor = (
            Floor(least_rows(model, settings, variables), float(weight)) if k > 1 else Floor(1, 0.0)
        )
        return cls(model, settings, CRITERIA[settings.criterion], study, floor)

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

    soft: ClassVar[bool] = False

    problem: Problem
    moments: tuple[Moments, ...]
    parts: tuple[Any, ...]

    @cached_property
    def objective(self) -> float:
        return self.problem.criterion.objective(self.parts)

    @cached_property
    def rule(self) -> Rule:
        return self.problem.criterion.rule(self.parts)

    @cached_property
    def soft_costs(self) -> QuadraticCosts:
        return self.problem.criterion.soft_costs(self.parts)

    def step(self, least_gain: float = TIE, literal: bool = False) -> Step:
        """Return the paper's mapping F for one block, against a private copy of the statistics."""
        return self._step_by(self.rule, least_gain, literal)

    def likeliest(self) -> Step:
        """Return the step that gives each row the cluster of least soft cost."""
        rows = np.array([moments.rows for moments in self.moments])
        return self._step_by(LikeliestRule(self.soft_costs, rows, self.sizes))

    def _step_by(self, rule: Rule, least_gain: float = TIE, literal: bool = False) -> Step:
        relabel = partial(
            rule.reallocate, floor=self.problem.floor, least_gain=least_gain, literal=literal
        )
        return Transfers(relabel, len(self.moments), self.problem.study.variables.offsets)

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


class SoftTypology(Protocol):
    """Clusters that share the rows. Its step's changes add up to a pass's statistics."""

    soft: ClassVar[bool]

    @property
    def objective(self) -> float:
        """That of the best pass so far."""

    @property
    def refused(self) -> bool:
        """Whether the last pass was for the worse, and so counts for nothing."""

    @property
    def converged(self) -> bool: ...

    def step(self) -> Steps: ...

    def advanced(self, statistics: Any) -> Self:
        """Take in a pass's statistics."""
