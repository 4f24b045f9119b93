"""How many clusters? Sweep k, and m if asked, on a sample."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.moments import moments_of
from typoclass.core.settings import GIVEN
from typoclass.diagnostics.evidence import SampleFit, no_null
from typoclass.engine.checks import check_count, check_rows, checked
from typoclass.engine.job import Job
from typoclass.engine.sample import Sample, draw_sample, hashed
from typoclass.engine.starts import inside, start_mixture
from typoclass.engine.typology import least_rows
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.execution.threads import one_thread

#: Rows sampled for each cluster of the largest k, and the fewest in all.
ROWS_A_CLUSTER, FEWEST_ROWS = 600, 3000
N_CLOUDS, N_RESAMPLES = 3, 2
#: A stability under the first is worth a warning, and a gain in it of the second a mention.
UNSTABLE, STEADIER = 0.5, 0.1


@dataclass(frozen=True)
class Candidate:
    """One pair of k and m.

    Attributes
    ----------
    objective : the criterion's value on the sample
    value : the gap to structureless data (higher is better), or BIC (lower is better)
    margin : the gap that chance could give; None for BIC
    stability : the mean adjusted Rand index between this fit and fits of random halves of the
        sample; None for one cluster, or if half is too few rows
    on_floor : whether a cluster ended on the size floor
    """

    k: int
    m: int
    objective: float
    value: float
    margin: float | None
    stability: float | None
    on_floor: bool


@dataclass(frozen=True)
class Selection:
    """The outcome of a sweep.

    Attributes
    ----------
    best_k, best_m : the chosen numbers of clusters and of axes
    measure : "gap" or "bic", which is what each candidate's `value` holds
    n_rows : the number of rows sampled
    candidates : every pair tried, in order of m and then k
    has_axes : whether m means anything for the model
    """

    best_k: int
    best_m: int
    measure: str
    n_rows: int
    candidates: tuple[Candidate, ...]
    has_axes: bool = True

    def words(self) -> str:
        """Give the choice, with any reason to doubt it."""
        k, m = self.best_k, self.best_m
        best = next(each for each in self.candidates if (each.k, each.m) == (k, m))
        clusters = "one cluster" if k == 1 else f"{k} clusters"
        axes = " with one axis" if m == 1 else f" with {m} axes"
        said = [f"Best: {clusters}{axes * self.has_axes}."]
        if k > 1 and best.margin is not None and best.value <= best.margin:
            said.append("No k tried does better than slices of one cloud, so consider one cluster.")
        elif k > 1 and k == max(each.k for each in self.candidates):
            said.append("That is the most tried, so try more.")
        if best.on_floor:
            said.append("A cluster ended on the size floor, and may be a few outlying rows.")
        if best.stability is not None and best.stability < UNSTABLE:
            said.append(
                "The clusters change much from one half of the rows to another, so a fit may well "
                "find others" + '; try `criterion="mixture"`' * (self.measure == "gap") + "."
            )
        fewer = next((c for c in self.candidates if (c.k, c.m) == (k - 1, m)), best)
        if (fewer.stability or 0) > max((best.stability or 1) + STEADIER, UNSTABLE):
            said.append(f"With {fewer.k} the clusters are more stable, so look at those too.")
        return " ".join(said)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"candidates": [asdict(each) for each in self.candidates]}


def select(
    job: Job, ks: Iterable[int], ms: Iterable[int] | None = None, n_rows: int | None = None
) -> Selection:
    """Fit a sample of the job's rows with each k and m, and choose. By default m is the job's."""
    settings = job.settings
    if settings.init in GIVEN:
        settings = replace(settings, init="auto")
    axes = [settings.n_components] if ms is None else list(ms)
    pairs = {(k, m) for k in ks for m in axes}
    if not pairs:
        raise InputError("Give at least one number of clusters, and of axes, to try.")
    jobs = [
        checked(replace(job, settings=replace(settings, n_clusters=k, n_components=m)))
        for k, m in pairs
    ]
    jobs.sort(key=lambda each: (each.settings.n_components, each.settings.n_clusters))
    variables, most = job.source.variables, jobs[-1].settings.n_clusters
    by_gap = settings.criterion == "diday"
    if by_gap and (reason := no_null(variables)):
        raise InputError(f"The number of clusters cannot be chosen here: {reason}.")

    each_needs = max(ROWS_A_CLUSTER, 8 * job.model.min_rows(variables))
    tried, candidates = [], []
    with one_thread():
        sample, _ = draw_sample(jobs[-1], n_rows or max(FEWEST_ROWS, most * each_needs))
        check_count(jobs[-1], len(sample.block))
        if not settings.soft:
            if settings.trims:  # one fence for all, so that every k is judged on the same rows
                fence = start_mixture(job.model, jobs[-1].settings, jobs[-1].layout, sample).mixture
                sample = inside(fence, sample)
            check_rows(jobs[-1], moments_of(sample.block, variables.offsets), sample.fraction)
        for done, each in enumerate(jobs):
            job.report(Event(f"Trying k = {each.settings.n_clusters}", done, len(jobs)))
            tried.append(SampleFit.of(job.model, each.settings, variables, sample))
            candidates.append(_candidate(tried[-1], by_gap))
    best = _by_gap(candidates) if by_gap else min(candidates, key=lambda each: each.value)
    if best.k == 1 and "likelihood" in job.model.criteria:
        # One cluster's value says little of its axes.
        alone = [(t, c) for t, c in zip(tried, candidates, strict=True) if c.k == 1]
        _, best = min(alone, key=lambda pair: pair[0].bic())
    measure = "gap" if by_gap else "bic"
    return Selection(
        best.k, best.m, measure, len(sample.block), tuple(candidates), not job.model.regresses
    )


def _candidate(fit: SampleFit, by_gap: bool) -> Candidate:
    k, m, margin = fit.settings.n_clusters, fit.settings.n_components or 1, None
    if by_gap:  # with one cluster the clouds have the same moments, and so the same fit
        value, margin = fit.gap(fit.nulls(N_CLOUDS)) if k > 1 else (0.0, 0.0)
    elif k == 1:  # or further clusters would win by standing in for one cloud's axes beyond m
        axes = fit.model.max_components(fit.variables)
        value = min(fit.bic(), fit.again(fit.sample, n_components=axes).bic())
    else:
        value = fit.bic()
    return Candidate(k, m, fit.objective, value, margin, _stability(fit), fit.collapsed)


def _by_gap(candidates: Sequence[Candidate]) -> Candidate:
    """Return the simplest candidate that is within chance of the widest gap that counts."""
    simplest_first = sorted(candidates, key=lambda each: (each.k, each.m))
    real = [each for each in simplest_first if each.value > (each.margin or 0.0)]
    if not real:
        return simplest_first[0]
    widest = max(real, key=lambda each: each.value)
    return next(
        each
        for each in real
        if widest.value - each.value <= min(each.margin or 0.0, widest.margin or 0.0)
    )


def _stability(fit: SampleFit) -> float | None:
    block, k = fit.sample.block, fit.settings.n_clusters
    if k == 1 or len(block) < 4 * k * least_rows(fit.model, fit.settings, fit.variables):
        return None
    labels, agreements = fit.labels(block), []
    for repeat in range(N_RESAMPLES):
        rng = np.random.default_rng([fit.settings.seed, repeat, 2])
        rows = rng.permutation(len(block))
        if block.groups.size:
            rows = np.argsort(hashed(block.groups.copy(), int(rng.integers(2**31))), kind="stable")
        half = block.take(rows[: len(block) // 2])
        sample = Sample(half, fraction=fit.sample.fraction / 2)
        again = fit.again(sample, persist=False, seed=int(rng.integers(2**31)))
        agreements.append(adjusted_rand(labels, again.labels(block), block.row_weights()))
    return float(np.mean(agreements))


def adjusted_rand(first: Array, second: Array, weights: Array) -> float:
    """Return Hubert and Arabie's index of two partitions, with the weights scaled to mean 1."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), weights / weights.mean())
    both, rows, columns, pairs = (
        np.sum(n * (n - 1)) for n in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    chance = rows * columns / pairs
    room = (rows + columns) / 2 - chance
    return float((both - chance) / room) if room > 0 else 1.0
