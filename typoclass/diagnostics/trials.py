"""Small fits in memory, and the figures by which they are compared."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from typoclass.allocation import CRITERIA
from typoclass.allocation.diday import Part
from typoclass.block import Block, Floats
from typoclass.diagnostics.null import pooled_moments, structureless
from typoclass.engine.starts import start
from typoclass.engine.typology import Problem, Typology
from typoclass.models import Model
from typoclass.models.base import LEAST_VARIANCE
from typoclass.models.cells import CellModel
from typoclass.settings import GIVEN, Settings
from typoclass.variables import Variables

#: A gap counts if it exceeds this many standard deviations of what chance gives.
DEVIATIONS = 3.0


@dataclass(frozen=True)
class Trial:
    """Rows in random order, which are about `fraction` of all rows, and how to fit them."""

    model: Model
    settings: Settings
    variables: Variables
    block: Block
    fraction: float

    def fit(self) -> Typology:
        """Fit as the engine fits its own sample."""
        settings, pooled = self.settings, pooled_moments(self.block, self.variables)
        problem = Problem.of(self.model, settings, self.variables, pooled, self.fraction)
        if settings.n_clusters == 1:
            return problem.typology([pooled])
        if settings.init in GIVEN:
            settings = replace(settings, init="auto")
        return start(problem, self.block, settings, threads=1).typology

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

    def margin(self, null_scores: Sequence[float], n_parameters: int) -> float:
        """Return how far below the clouds' mean score a real score must be to count.

        A few clouds can agree by luck, so their spread is taken to be at least that of a χ² with
        a degree of freedom for each parameter.
        """
        least = np.sqrt(2 * n_parameters) / self.effective_rows
        spread = max(float(np.std(null_scores, ddof=1)), least)
        return float(DEVIATIONS * spread * np.sqrt(1 + 1 / len(null_scores)))


def no_null(model: Model, variables: Variables) -> str | None:
    """Say why these variables have no structureless twin, if they have none."""
    if isinstance(model, CellModel) or not variables.numeric:
        return "categories alone are fixed by their pooled counts, so there is no cloud to compare"
    return None


def score(typology: Typology) -> float:
    """Return a loss per row that counts each cluster by its size. Lower is better.

    The likelihood is one already. Diday's W is not: a cluster that collapses onto the floor lowers
    it for nothing. So its ratios enter as Σᵢ pᵢ [Σ_axes log(Σe²/Σξ²) − 2 log pᵢ], for shares p.
    """
    if typology.problem.criterion is not CRITERIA["diday"]:
        return typology.objective
    shares = typology.sizes / typology.sizes.sum()
    return float(shares @ ([_log_ratios(part) for part in typology.parts] - 2 * np.log(shares)))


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


def collapsed(typology: Typology) -> bool:
    return len(typology.moments) > 1 and any(map(typology.problem.on_floor, typology.moments))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep sums from depending on the number of cores."""
    # Loaded now so that the limit covers it too.
    import scipy.linalg.cython_blas  # noqa: F401

    with threadpool_limits(1, user_api="blas"):
        yield
