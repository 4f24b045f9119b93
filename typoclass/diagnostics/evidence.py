"""What speaks for a fit of the sample: its gain over one cluster, beside structureless data's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.linear import project, whiten_set
from typoclass.core.moments import moments_of
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import CRITERIA
from typoclass.criteria.diday import Part
from typoclass.engine.sample import Sample
from typoclass.engine.starts import start
from typoclass.engine.typology import Problem, Typology
from typoclass.models import Model
from typoclass.models.base import LEAST_VARIANCE

#: A gap counts if it exceeds this many standard deviations of what chance gives.
DEVIATIONS = 3.0
#: About what a thin slab on the size floor gains in a cloud, in −2 log p a row.
LEAST_GAP = 0.1


@dataclass(frozen=True)
class SampleFit:
    """Clusters, and the sampled rows that they are judged on."""

    typology: Typology
    sample: Sample

    @classmethod
    def of(
        cls,
        model: Model,
        settings: Settings,
        variables: Variables,
        sample: Sample,
        persist: bool = True,
    ) -> "SampleFit":
        """Fit the sample with the engine's own starts."""
        pooled = moments_of(sample.block, variables.offsets)
        problem = Problem.of(model, settings, variables, pooled, sample.fraction)
        return cls(start(problem, sample.block, persist=persist).typology, sample)

    def again(self, sample: Sample, persist: bool = True, **changes: int) -> "SampleFit":
        """Make the same fit of other rows, or with other settings."""
        problem = self.typology.problem
        settings = replace(problem.settings, **changes)  # type: ignore[arg-type]
        return self.of(problem.model, settings, problem.study.variables, sample, persist)

    def nulls(self, count: int) -> "list[SampleFit]":
        """Make the same fit of structureless clouds. Their starts collapse, however many."""
        problem = self.typology.problem
        streams = (np.random.default_rng([problem.settings.seed, i, 1]) for i in range(count))
        clouds = (structureless(self.sample.block, problem.study.variables, rng) for rng in streams)
        return [self.again(self.sample._replace(block=each), persist=False) for each in clouds]

    @cached_property
    def gain(self) -> float:
        """How much better the clusters describe a row than one cluster does, or 0.

        The criteria will not serve: a cluster that collapses onto the floor lowers Diday's W for
        nothing, and the classification likelihood punishes clusters that overlap.
        """
        problem = self.typology.problem
        loss = self.deviance if "likelihood" in problem.model.criteria else _relation_loss
        return max(loss(problem.typology([problem.study.pooled])) - loss(self.typology), 0.0)

    def deviance(self, typology: Typology) -> float:
        """Return −2 log p a row, up to a constant, for the mixture of some clusters' Gaussians."""
        problem = replace(typology.problem, criterion=CRITERIA["likelihood"])
        costs = problem.typology(typology.moments).soft_costs.table(self.sample.block)
        least = costs.min(axis=0)
        each = least - 2 * np.log(np.exp((least - costs) / 2).sum(axis=0))
        return float(np.average(each, weights=self.sample.block.row_weights()))

    def gap(self, nulls: "Sequence[SampleFit]") -> tuple[float, float]:
        """Return the gain less the clouds' mean gain, and the most that chance gives.

        A few clouds can agree by luck, so the margin is at least LEAST_GAP plus Akaike's penalty
        for the parameters that the further clusters bring.
        """
        gains = [null.gain for null in nulls]
        further = self.n_parameters * (1 - 1 / len(self.typology.moments))
        spread = np.std(gains, ddof=1) * np.sqrt(1 + 1 / len(gains))
        margin = max(DEVIATIONS * spread, LEAST_GAP + 2 * further / self.effective_rows)
        return self.gain - float(np.mean(gains)), float(margin)

    @property
    def effective_rows(self) -> float:
        """Kish's effective size: the number of rows, if they weigh the same."""
        weights = self.sample.block.row_weights() / self.sample.block.row_weights().max()
        return float(weights.sum() ** 2 / (weights**2).sum())

    @property
    def n_parameters(self) -> int:
        """The free parameters of the local fits and of the shares."""
        return int(sum(part.fit.n_parameters + 1 for part in self.typology.parts)) - 1

    @property
    def eigenvalues(self) -> Floats:
        """Each axis's eigenvalue, averaged over the clusters by their size."""
        eigenvalues = [part.fit.eigenvalues for part in self.typology.parts]
        return np.asarray(np.average(eigenvalues, axis=0, weights=self.typology.sizes))


def no_null(variables: Variables) -> str | None:
    """Say why these variables have no structureless twin, if they have none."""
    if not variables.numeric:
        return "categories alone are fixed by their pooled counts, so there is no cloud to compare"
    return None


def structureless(block: Block, variables: Variables, rng: np.random.Generator) -> Block:
    """Return one Gaussian cloud whose pooled moments are exactly those of `block`.

    Each row keeps its weight and its categories. Its numbers keep their regression on those
    categories, and noise takes the place of the residuals.
    """
    roots = np.sqrt(block.row_weights())[:, None]
    residuals = _residuals(block, variables)
    noise = Block(rng.standard_normal(residuals.shape), block.codes, block.weights)
    directions = np.linalg.qr(roots * _residuals(noise, variables)).Q
    # Unlike a Cholesky factor, this one exists for constant and redundant columns too.
    factor = np.linalg.qr(roots * residuals, mode="r")
    values = block.values - residuals + directions @ factor / roots
    return Block.of(values, block.codes, block.weights)


def _residuals(block: Block, variables: Variables) -> Floats:
    """Return what the mean and the categories leave unexplained of each number."""
    moments, d = moments_of(block, variables.offsets), len(variables.numeric)
    weights = np.eye(variables.n_features, d)
    if variables.categorical:
        covariance = moments.products() / moments.weight
        basis = whiten_set(moments, covariance, np.arange(d, variables.n_features)).basis
        weights[d:] = -basis @ (basis.T @ covariance[d:, :d])
    return project(block, variables, weights, moments.centre)


def _relation_loss(fit: Typology) -> float:
    """Return Σᵢ pᵢ [Σ_axes log(Σe²/Σξ²) − 2 log pᵢ] for shares p, which needs no density."""
    shares = fit.sizes / fit.sizes.sum()
    return float(shares @ ([_log_ratios(part) for part in fit.parts] - 2 * np.log(shares)))


def _log_ratios(part: Part) -> float:
    live = part.signal_squares > 0
    ratios = part.error_squares[live] / part.signal_squares[live]
    return float(np.log(np.maximum(ratios, LEAST_VARIANCE)).sum())
