"""What speaks for a fit of the sample: its gain over one cluster, beside structureless data's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linear import part_of, project, whiten_set
from typoclass.core.moments import moments_of
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import CRITERIA, decoded
from typoclass.criteria.diday import Part
from typoclass.criteria.mixture import Options
from typoclass.engine.mixtures import Candidate
from typoclass.engine.sample import Sample
from typoclass.engine.starts import MAX_STEPS, soften, start, start_mixture
from typoclass.engine.typology import Problem, Typology, layout_of
from typoclass.models import LocalFit, Model
from typoclass.models.base import LEAST_VARIANCE

#: A gap counts if it exceeds this many standard deviations of what chance gives.
DEVIATIONS = 3.0
#: About what a thin slab on the size floor gains in a cloud, in −2 log p a row.
LEAST_GAP = 0.1


@dataclass(frozen=True)
class SampleFit(ABC):
    """Clusters, and the sampled rows that they are judged on."""

    model: Model
    settings: Settings
    variables: Variables
    sample: Sample

    @staticmethod
    def of(
        model: Model, settings: Settings, variables: Variables, sample: Sample, persist: bool = True
    ) -> "SampleFit":
        """Fit the sample with the engine's own starts."""
        if settings.soft:
            best = start_mixture(model, settings, layout_of(model, settings, variables), sample)
            return SoftFit(model, settings, variables, sample, best)
        pooled = moments_of(sample.block, variables.offsets)
        problem = Problem.of(model, settings, variables, pooled, sample.fraction)
        typology = start(problem, sample.block, persist=persist).typology
        return HardFit(model, settings, variables, sample, typology)

    def again(self, sample: Sample, persist: bool = True, **changes: Any) -> "SampleFit":
        """Make the same fit of other rows, or with other settings."""
        settings = replace(self.settings, **changes)
        return self.of(self.model, settings, self.variables, sample, persist)

    def nulls(self, count: int) -> "list[SampleFit]":
        """Make the same fit of structureless clouds. Their starts collapse, however many."""
        clouds = (
            self._cloud(np.random.default_rng([self.settings.seed, i, 1])) for i in range(count)
        )
        return [self.again(self.sample._replace(block=each), persist=False) for each in clouds]

    def gap(self, nulls: "Sequence[SampleFit]") -> tuple[float, float]:
        """Return the gain less the clouds' mean gain, and the most that chance gives."""
        gains = [null.gain() for null in nulls]
        spread = np.std(gains, ddof=1) * np.sqrt(1 + 1 / len(gains))
        return self.gain() - float(np.mean(gains)), max(
            DEVIATIONS * float(spread), self.least_margin
        )

    @property
    def least_margin(self) -> float:
        """A few clouds can agree by luck. This has Akaike's penalty for the further clusters."""
        return LEAST_GAP + 2 * self.n_parameters * (1 - 1 / len(self.fits)) / self.effective_rows

    def bic(self) -> float:
        """Return BIC for the mixture, up to a constant. Hard labels would punish overlap."""
        n = self.effective_rows
        return float(n * self._mixture_deviance() + self.n_parameters * np.log(n))

    @property
    def effective_rows(self) -> float:
        """Kish's effective size: the number of rows, if they weigh the same."""
        weights = self.sample.block.row_weights() / self.sample.block.row_weights().max()
        return float(weights.sum() ** 2 / (weights**2).sum())

    @property
    def n_parameters(self) -> int:
        """The free parameters of the local fits and of the shares."""
        return sum(fit.n_parameters + 1 for fit in self.fits) - 1

    @property
    def eigenvalues(self) -> Floats:
        """Each axis's eigenvalue, averaged over the clusters by their size."""
        sizes = [fit.moments.weight for fit in self.fits]
        return np.asarray(np.average([fit.eigenvalues for fit in self.fits], axis=0, weights=sizes))

    def _structureless(self, block: Block, rng: np.random.Generator) -> Block:
        if self.model.regresses:
            return one_regression(block, self.variables, rng)
        return structureless(block, self.variables, rng)

    @property
    @abstractmethod
    def fits(self) -> Sequence[LocalFit]: ...

    @property
    @abstractmethod
    def objective(self) -> float: ...

    @property
    @abstractmethod
    def collapsed(self) -> bool:
        """Whether a cluster has shrunk onto the size floor."""

    @abstractmethod
    def gain(self) -> float:
        """Return how much better the clusters describe a row than one cluster does, or 0."""

    @abstractmethod
    def labels(self, block: Block) -> Array: ...

    @abstractmethod
    def _mixture_deviance(self) -> float: ...

    @abstractmethod
    def _cloud(self, rng: np.random.Generator) -> Block: ...


@dataclass(frozen=True)
class HardFit(SampleFit):
    typology: Typology

    @property
    def fits(self) -> Sequence[LocalFit]:
        return [part.fit for part in self.typology.parts]

    @property
    def objective(self) -> float:
        return float(self.typology.objective)

    @property
    def collapsed(self) -> bool:
        return self.typology.collapsed

    def gain(self) -> float:
        # The criteria will not serve: a cluster that collapses onto the floor lowers Diday's W for
        # nothing, and the classification likelihood punishes clusters that overlap.
        problem = self.typology.problem
        loss = self._deviance if "likelihood" in self.model.criteria else _relation_loss
        return max(loss(problem.typology([problem.study.pooled])) - loss(self.typology), 0.0)

    def labels(self, block: Block) -> Array:
        return np.asarray(self.typology.rule.costs.table(block).argmin(axis=0))

    def _mixture_deviance(self) -> float:
        typology, problem = self.typology, self.typology.problem
        if len(typology.moments) > 1:
            return self._deviance(soften(typology, self.sample.block, MAX_STEPS).typology)
        # A model that shrinks several clusters must charge one cluster the same penalty.
        several = replace(problem, study=replace(problem.study, n_clusters=2))
        return self._deviance(several.typology(typology.moments))

    def _deviance(self, typology: Typology) -> float:
        """Return −2 log p a row, up to a constant, for the mixture of some clusters' Gaussians."""
        problem = replace(typology.problem, criterion=CRITERIA["likelihood"])
        costs = problem.typology(typology.moments).soft_costs.table(self.sample.block)
        least = costs.min(axis=0)
        each = least - 2 * np.log(np.exp((least - costs) / 2).sum(axis=0))
        return float(np.average(each, weights=self.sample.block.row_weights()))

    def _cloud(self, rng: np.random.Generator) -> Block:
        return self._structureless(self.sample.block, rng)


@dataclass(frozen=True)
class SoftFit(SampleFit):
    best: Candidate

    @property
    def fits(self) -> Sequence[LocalFit]:
        return self.best.mixture.fits

    @property
    def objective(self) -> float:
        return self.best.objective

    @property
    def collapsed(self) -> bool:
        return self.best.starved

    def gain(self) -> float:
        return (
            max(self._alone.found.deviance - self.best.found.deviance, 0.0) / self.best.found.weight
        )

    def labels(self, block: Block) -> Array:
        return np.asarray(decoded(self.best.mixture.densities.judge(block).labels)[0])

    @cached_property
    def _alone(self) -> Candidate:
        """One cluster, with the tails, the floor and the noise that several would have."""
        layout, one = self.best.mixture.layout, replace(self.settings, n_clusters=1)
        options = Options.of(replace(self.settings, n_clusters=2), layout)
        return start_mixture(self.model, one, layout, self.sample, options=options)

    def _mixture_deviance(self) -> float:
        found = (self.best if len(self.fits) > 1 else self._alone).found
        return found.deviance / found.weight

    def _cloud(self, rng: np.random.Generator) -> Block:
        """The outliers stay as they are, and the other rows keep their gaps."""
        block, densities = self.sample.block, self.best.mixture.densities
        rows = np.flatnonzero(densities.judge(block).labels >= 0)
        cloud = self._structureless(densities.completed(block.take(rows)), rng)
        values = block.values.astype(np.float64)
        values[rows] = np.where(np.isfinite(values[rows]), cloud.values, np.nan)
        return replace(block, values=values)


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
    return replace(block, values=values)


def one_regression(block: Block, variables: Variables, rng: np.random.Generator) -> Block:
    """Keep the first set, and shuffle the residuals of the second set's regression on it."""
    x, y = variables.features
    residuals, values = _residuals(block, variables, y, x), block.values.astype(np.float64)
    values[:, y] += rng.permutation(residuals) - residuals
    return replace(block, values=values)


def _residuals(
    block: Block, variables: Variables, of: Array | None = None, on: Array | None = None
) -> Floats:
    """Return what some features leave unexplained of others: by default, categories of numbers."""
    moments, features = moments_of(block, variables.offsets), np.arange(variables.n_features)
    if of is None or on is None:
        of, on = np.split(features, [len(variables.numeric)])
    weights = np.eye(len(features))[:, of]
    if len(on):
        covariance = moments.products() / moments.weight
        basis = whiten_set(moments, covariance, on).basis
        weights[on] = -basis @ (basis.T @ part_of(covariance, on, of))
    return project(block, variables, weights, moments.centre)


def _relation_loss(fit: Typology) -> float:
    """Return Σᵢ pᵢ [Σ_axes log(Σe²/Σξ²) − 2 log pᵢ] for shares p, which needs no density."""
    shares = fit.sizes / fit.sizes.sum()
    return float(shares @ ([_log_ratios(part) for part in fit.parts] - 2 * np.log(shares)))


def _log_ratios(part: Part) -> float:
    live = part.signal_squares > 0
    ratios = part.error_squares[live] / part.signal_squares[live]
    return float(np.log(np.maximum(ratios, LEAST_VARIANCE)).sum())
