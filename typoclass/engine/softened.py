"""A hard criterion made soft, as in EM, which finds a start its basin."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments, moments_of_members
from typoclass.criteria import Steps
from typoclass.criteria.costs import Costs, shared_out
from typoclass.engine.typology import Typology
from typoclass.models import Study

#: Hurried costs go so many times as far as a step takes them, plus this part of their last move.
STRIDE, MOMENTUM = 1.6, 0.6


class Motion(NamedTuple):
    """The costs (clusters, rows) that a block was last shared by, and how they had moved."""

    costs: Floats
    speed: Floats | float = 0.0


class Shares(NamedTuple):
    """Each cluster's moments when rows are shared among them, and the sum of −2 log p."""

    moments: list[Moments]
    deviance: float
    motions: tuple[Motion, ...]

    def __add__(self, other: Any) -> "Shares":
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        return Shares(moments, self.deviance + other.deviance, self.motions + other.motions)

    @property
    def objective(self) -> float:
        return self.deviance / sum(moments.weight for moments in self.moments)


@dataclass(frozen=True)
class Softened:
    """Clusters that share the rows by their costs, and are refitted on their shares.

    From a random partition they part slowly, but always the same way. So `hurried` steps give the
    costs momentum (Polyak's heavy ball), and count only the roots of the clusters' shares, lest
    one starve before it has found its rows. Their objective is no more than a guide.
    """

    soft: ClassVar[bool] = True

    typology: Typology
    tolerance: float
    hurried: bool = False
    motions: tuple[Motion, ...] = ()
    objective: float = np.inf
    gain: float = np.inf
    at_rest: bool = False
    refused: bool = False

    def step(self) -> Steps:
        costs, sizes = self.typology.soft_costs, self.typology.sizes
        if self.hurried:
            costs = replace(costs, constants=costs.constants + np.log(sizes / sizes.mean()))
        share = partial(_share, costs, self.typology.problem.study)
        own = {b: partial(share, motion) for b, motion in enumerate(self.motions)}
        return own or partial(share, None)

    def advanced(self, found: Shares) -> "Softened":
        """Refit, unless that gains too little or would starve a cluster."""
        problem, objective = self.typology.problem, found.objective
        least = problem.floor.rows * problem.study.pooled.weight / problem.study.pooled.rows
        starves = min(moments.weight for moments in found.moments) < least
        gain = abs(self.objective - objective)
        # A ball that swings passes through points where it seems to be at rest.
        if starves or max(gain, self.gain if self.hurried else 0) < self.tolerance:
            return replace(self, objective=objective, at_rest=True)
        typology, motions = problem.typology(found.moments), found.motions * self.hurried
        return replace(self, typology=typology, motions=motions, objective=objective, gain=gain)


def _share(
    costs: Costs, study: Study, motion: Motion | None, block: Block, labels: Array
) -> tuple[Array, Shares, None]:
    now = Motion(costs.table(block))
    if motion:
        speed = STRIDE * (now.costs - motion.costs) + MOMENTUM * motion.speed
        now = Motion(motion.costs + speed, speed)
    members, deviance = shared_out(now.costs, block.row_weights())
    moments = moments_of_members(block, *members, study.n_clusters, study.variables.offsets)
    return labels, Shares(moments, deviance, (now,)), None
