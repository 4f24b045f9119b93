"""A fit of the sample alone, from the engine's own starts, and what it tells of itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import moments_of
from typoclass.diagnostics.evidence import Evidence, effective_size, labels_of, refit
from typoclass.engine.checks import criteria_of
from typoclass.engine.job import FitJob
from typoclass.engine.local_optima import adjusted_rand
from typoclass.engine.mixture_starts import MixtureStart
from typoclass.engine.sample import PIECE_ROWS, Sample, hashed
from typoclass.engine.starts import start, start_mixture
from typoclass.engine.typology import least_rows
from typoclass.errors import InputError

N_RESAMPLES = 2


@dataclass(frozen=True)
class Trial:
    """A job's clusters of some sampled rows.

    Attributes
    ----------
    collapsed : whether a cluster has shrunk onto the size floor
    labels : gives the clusters of any rows
    soft : the mixture, if that is the criterion
    """

    job: FitJob
    sample: Sample
    objective: float
    collapsed: bool
    labels: Callable[[Block], Array]
    soft: MixtureStart | None = None

    @classmethod
    def of(cls, job: FitJob, sample: Sample, persist: bool = True) -> "Trial":
        if job.settings.soft:
            best = start_mixture(job.model, job.settings, job.source.variables, sample)
            labels = partial(labels_of, best.mixture)
            return cls(job, sample, best.objective, best.degenerate, labels, best)
        pooled = moments_of(sample.block, job.source.variables.offsets)
        typology = start(job.problem(pooled, sample.fraction), sample, persist=persist).typology

        def nearest(block: Block) -> Array:
            return np.asarray(typology.rule.costs.table(block).argmin(axis=0))

        return cls(job, sample, float(typology.objective), typology.collapsed, nearest)

    def information_criteria(
        self, evidence: Evidence
    ) -> tuple[float, float, float, float, float | None]:
        """Return BIC, ICL, AIC, the adjusted BIC and the relative entropy.

        Hard clusters are first made soft, or overlap would be punished.
        """
        job, settings = self.job, self.job.settings
        if self.soft and settings.n_clusters == 1:  # with the tails and noise of several
            like = replace(settings, n_clusters=2)
            fit = start_mixture(job.model, settings, job.source.variables, self.sample, like=like)
        else:
            fit = self.soft or self._softened(evidence)
        n, totals = effective_size(self.sample.block.row_weights()), fit.statistics
        prices = np.array([np.log(n), 2, np.log((n + 2) / 24)])
        bic, aic, abic = (
            n * totals.deviance / totals.weight + fit.mixture.n_parameters * prices
        ).tolist()
        return bic, bic + n * totals.ambiguity / totals.weight, aic, abic, totals.relative_entropy

    def _softened(self, evidence: Evidence) -> MixtureStart:
        job, block = self.job, self.sample.block
        mixture = evidence.mixture_of(np.unique(self.labels(block), return_inverse=True)[1])
        if "mixture" in criteria_of(job.model):
            study = job.problem(moments_of(block, job.source.variables.offsets)).study
            with suppress(InputError):  # the model has no density for these columns
                return refit(mixture.under(job.model, study), block)
        return refit(mixture, block)

    def stability(self) -> float | None:
        """Return the mean adjusted Rand index with fits of random halves, if those are enough."""
        job, block, settings = self.job, self.sample.block, self.job.settings
        least = least_rows(job.model, settings, job.source.variables)
        if settings.n_clusters == 1 or len(block) < 4 * settings.n_clusters * least:
            return None
        labels, agreements = self.labels(block), []
        for repeat in range(N_RESAMPLES):
            rng = np.random.default_rng([settings.seed, repeat, 2])
            rows = rng.permutation(len(block))
            if block.groups.size:
                keys = hashed(block.groups.copy(), int(rng.integers(2**31)))
                rows = np.argsort(keys, kind="stable")
            elif block.positions.size:
                runs = (block.positions // PIECE_ROWS).astype(np.uint64)
                rows = np.argsort(hashed(runs, int(rng.integers(2**31))), kind="stable")
            half = self.sample.take(rows[: len(block) // 2])
            half = half._replace(fraction=half.fraction / 2, keys=np.empty(0))
            reseeded = replace(job, settings=replace(settings, seed=int(rng.integers(2**31))))
            again = Trial.of(reseeded, half, persist=False)
            agreements.append(adjusted_rand(labels, again.labels(block), block.row_weights()))
        return float(np.mean(agreements))
