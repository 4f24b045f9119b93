"""The classification likelihood: one Gaussian a cluster, and each row to its likeliest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel
from typoclass.criteria.base import TIE, Floor
from typoclass.criteria.costs import QuadraticCosts, slabs
from typoclass.models import Gaussian, LocalFit


class GaussianPart(NamedTuple):
    fit: LocalFit
    gaussian: Gaussian


class Likelihood:
    """Σᵢ (nᵢ/n) [log|Cᵢ| − 2 log(nᵢ/n)]."""

    needs_density = True

    def part(self, fit: LocalFit) -> GaussianPart:
        return GaussianPart(fit, fit.gaussian())

    def objective(self, parts: Sequence[GaussianPart]) -> float:
        shares = _shares(parts)
        return float(shares @ ([part.gaussian.objective for part in parts] - 2 * np.log(shares)))

    def soft_costs(self, parts: Sequence[GaussianPart]) -> QuadraticCosts:
        gaussians = [part.gaussian for part in parts]
        weights = np.array([gaussian.weights.T for gaussian in gaussians])
        category_costs = [g.category_costs for g in gaussians if g.category_costs is not None]
        return QuadraticCosts.of(
            parts[0].fit.study,
            weights,
            weights[:, :0],
            np.array([gaussian.origin for gaussian in gaussians]),
            [gaussian.log_det for gaussian in gaussians] - 2 * np.log(_shares(parts)),
            np.column_stack(category_costs) if category_costs else None,
        )

    def rule(self, parts: Sequence[GaussianPart]) -> "LikeliestRule":
        return LikeliestRule(
            self.soft_costs(parts),
            np.array([part.fit.moments.rows for part in parts]),
            np.array([part.fit.moments.weight for part in parts]),
        )


def _shares(parts: Sequence[GaussianPart]) -> Floats:
    weights = np.array([part.fit.moments.weight for part in parts])
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class LikeliestRule:
    """Each row takes its cheapest cluster. `rows` and `mass` (k,) serve to keep the floor."""

    costs: QuadraticCosts
    rows: Array
    mass: Floats

    def reallocate(
        self,
        block: Block,
        labels: Array,
        floor: Floor,
        least_gain: float = TIE,
        literal: bool = False,
    ) -> Array:
        margins = np.full(len(block), np.inf, np.float32)
        doubtful = self.costs.screen(block, labels, margins)
        spare = (self.rows - floor.rows, self.mass - floor.weight)
        for rows in slabs(doubtful):
            costs = self.costs.table(block, rows)
            _choose(costs, rows, block.weights, labels, margins, *spare, least_gain)
        return margins


@kernel
def _choose(
    costs: Floats,
    rows: Array,
    weights: Floats,
    labels: Array,
    margins: Array,
    spare_rows: Array,
    spare_mass: Floats,
    least_gain: float,
) -> None:
    for t in range(len(rows)):
        row = rows[t]
        best, least, second = 0, np.inf, np.inf
        for i in range(len(costs)):
            if costs[i, t] < least:
                best, least, second = i, costs[i, t], least
            elif costs[i, t] < second:
                second = costs[i, t]
        margins[row] = second - least if least < np.inf else 0.0
        current = labels[row]
        if current < 0:
            labels[row] = best
        elif costs[current, t] - least > least_gain:
            w = weights[row] if len(weights) else 1.0
            if spare_rows[current] >= 1 and spare_mass[current] >= w:
                labels[row], margins[row] = best, costs[current, t] - least
                spare_rows[current] -= 1
                spare_rows[best] += 1
                spare_mass[current] -= w
                spare_mass[best] += w
