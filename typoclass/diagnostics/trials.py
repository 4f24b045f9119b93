"""Small fits in memory, and the figures by which they are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import CRITERIA
from typoclass.criteria.diday import Part
from typoclass.diagnostics.null import structureless
from typoclass.engine import soft
from typoclass.engine.sample import pooled_moments
from typoclass.engine.seeds import SEEDS
from typoclass.engine.starts import harden
from typoclass.engine.typology import Problem, Typology
from typoclass.models import Model
from typoclass.models.base import LEAST_VARIANCE
from typoclass.models.cells import CellModel

#: A gap counts if it exceeds this many standard deviations of what chance gives.
DEVIATIONS = 3.0
#: About what a thin slab on the size floor gains in a cloud, in −2 log p a row.
LEAST_GAP = 0.1
#: A fit ends once a sweep moves this share of the rows that the first one moved.
PATIENCE = 0.05


@dataclass(frozen=True)
class Trial:
    """Rows in random order, which are about `fraction` of all rows, and how to fit them."""

    model: Model
    settings: Settings
    variables: Variables
    block: Block
    fraction: float

    def fit(self) -> Typology:
        """Take the engine's steps from `n_init` seeds, but finish only the best of each kind.

        The engine goes on trying while its starts collapse, which on a cloud they always do.
        """
        settings, block = self.settings, self.block
        pooled = pooled_moments(block, self.variables)
        problem = Problem.of(self.model, settings, self.variables, pooled, self.fraction)
        if settings.n_clusters == 1:
            return problem.typology([pooled])
        rng = np.random.default_rng(settings.seed)
        kinds = [settings.init] if settings.init in SEEDS else ["random", "kmeans"]
        arrived = []
        for i, kind in enumerate(kinds[: settings.n_init]):
            tries = range(i, settings.n_init, len(kinds))
            begun = [soft.set_out(problem, block, kind, rng) for _ in tries]
            arrived.append(soft.arrive(problem, block, min(begun, key=attrgetter("score"))))
        best, *others = sorted(arrived, key=attrgetter("score"))
        first = self._settle(problem, soft.split_and_merge(problem, block, best, rng))
        if not first.collapsed:
            return first
        fits = [first, *(self._settle(problem, other) for other in others)]
        return min(fits, key=lambda fit: (fit.collapsed, fit.objective))

    def _settle(self, problem: Problem, begun: soft.Candidate) -> Typology:
        return harden(problem, begun.typology, self.block, PATIENCE).typology

    def gain(self, fit: Typology) -> float:
        """Return how much better the clusters describe a row than one cluster does, or 0.

        The criteria will not serve: a cluster that collapses onto the floor lowers Diday's W for
        nothing, and the classification likelihood punishes clusters that overlap.
        """
        whole = fit.problem.typology([fit.problem.study.pooled])
        loss = self.deviance if "likelihood" in self.model.criteria else _relation_loss
        return max(loss(whole) - loss(fit), 0.0)

    def deviance(self, fit: Typology) -> float:
        """Return −2 log p a row, up to a constant, for the mixture of the clusters' Gaussians."""
        mixture = replace(fit.problem, criterion=CRITERIA["likelihood"]).typology(fit.moments)
        costs = soft.soft_costs(mixture, self.block)
        least = costs.min(axis=0)
        each = least - 2 * np.log(np.exp((least - costs) / 2).sum(axis=0))
        return float(np.average(each, weights=self.block.row_weights()))

    def nulls(self, count: int) -> Iterator[Self]:
        """Give the same trial on `count` structureless clouds."""
        for repeat in range(count):
            rng = np.random.default_rng([self.settings.seed, repeat, 1])
            yield replace(self, block=structureless(self.block, self.variables, rng))

    @property
    def effective_rows(self) -> float:
        """Kish's effective size: the number of rows, if they weigh the same."""
        weights = self.block.row_weights() / self.block.row_weights().max()
        return float(weights.sum() ** 2 / (weights**2).sum())

    def gap(self, fit: Typology, null_gains: Sequence[float]) -> tuple[float, float]:
        """Return the fit's gain less the clouds' mean gain, and the most that chance gives.

        A few clouds can agree by luck, so the margin is at least LEAST_GAP plus Akaike's penalty
        for the parameters that the further clusters bring.
        """
        further = n_parameters(fit) * (1 - 1 / len(fit.moments))
        spread = np.std(null_gains, ddof=1) * np.sqrt(1 + 1 / len(null_gains))
        margin = max(DEVIATIONS * spread, LEAST_GAP + 2 * further / self.effective_rows)
        return self.gain(fit) - float(np.mean(null_gains)), float(margin)


def no_null(model: Model, variables: Variables) -> str | None:
    """Say why these variables have no structureless twin, if they have none."""
    if isinstance(model, CellModel) or not variables.numeric:
        return "categories alone are fixed by their pooled counts, so there is no cloud to compare"
    return None


def _relation_loss(fit: Typology) -> float:
    """Return Σᵢ pᵢ [Σ_axes log(Σe²/Σξ²) − 2 log pᵢ] for shares p, which needs no density."""
    shares = fit.sizes / fit.sizes.sum()
    return float(shares @ ([_log_ratios(part) for part in fit.parts] - 2 * np.log(shares)))


def _log_ratios(part: Part) -> float:
    live = part.signal_squares > 0
    ratios = part.error_squares[live] / part.signal_squares[live]
    return float(np.log(np.maximum(ratios, LEAST_VARIANCE)).sum())


def n_parameters(typology: Typology) -> int:
    """Count the free parameters of the local fits and of the shares."""
    return sum(part.fit.n_parameters + 1 for part in typology.parts) - 1


def mean_eigenvalues(typology: Typology) -> Floats:
    """Return each axis's eigenvalue, averaged over the clusters by their size."""
    eigenvalues = [part.fit.eigenvalues for part in typology.parts]
    return np.asarray(np.average(eigenvalues, axis=0, weights=typology.sizes))
