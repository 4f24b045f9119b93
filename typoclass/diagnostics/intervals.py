"""Intervals for eigenvalues and loadings, by the bootstrap.

Each resample is refitted from the result's own clusters, so that they keep their numbers. The
resamples' deviations from their median, scaled to all the rows, are laid around the fit's figures.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.linalg import part_of
from typoclass.core.moments import Moments, moments_by_label, pool
from typoclass.diagnostics.evidence import effective_size
from typoclass.engine.blocks import InMemory
from typoclass.engine.loop import settle
from typoclass.engine.mixture_starts import run_em
from typoclass.engine.sample import PIECE_ROWS, RUN_ROWS, Sample
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.threads import on_threads, one_thread
from typoclass.models import LocalFit
from typoclass.models.cell_model import CellModel, SplitRequest
from typoclass.models.option_checks import checked_confidence
from typoclass.models.words import listed
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.results.trimmed_result import TrimmedResult

if TYPE_CHECKING:
    import pandas as pd

#: EM ends when a step gains less than this in a resample's −2 log L. A refit that stopped early
#: would stay near the fit that it set out from, and make the intervals too narrow.
TOLERANCE, MAX_STEPS = 0.005, 300
#: The fewest rows, groups or counts to resample.
MIN_UNITS = 10
#: The largest share of the resamples that may lose a cluster.
MAX_LOST = 0.1
#: An axis is unsteady if it turns by more than 45° in over this share of the resamples.
MAX_TURNED = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Bootstrap intervals, as tables with the columns `estimate`, `lower` and `upper`.

    Attributes
    ----------
    eigenvalues : by cluster and axis
    loadings : by cluster, axis and variable; each variable's correlation with its own set's scores
    confidence : their level
    n_resamples : the resamples that they rest on, which are those that kept every cluster
    notes : how they were made and what they leave out, as sentences
    """

    eigenvalues: "pd.DataFrame"
    loadings: "pd.DataFrame"
    confidence: float
    n_resamples: int
    notes: tuple[str, ...]

    def tables(self) -> "dict[str, pd.DataFrame]":
        """Return the two tables by name."""
        return {"eigenvalues": self.eigenvalues, "loadings": self.loadings}

    def words(self) -> str:
        """Say how the intervals were made, and what they leave out."""
        return " ".join(self.notes)

    def __repr__(self) -> str:
        return f"{self.eigenvalues}\n\n{self.loadings}\n\n{self.words()}"


class Scheme(NamedTuple):
    """A way to resample.

    Attributes
    ----------
    refit : draws a resample, and gives its clusters' moments, or None if it lost a cluster
    unit, n_units : what is drawn, in the plural, and how many
    share : what part those are of all that the fit had
    notes : what this way leaves out
    """

    refit: Callable[[np.random.Generator], Sequence[Moments] | None]
    unit: str
    n_units: int
    share: float = 1.0
    notes: tuple[str, ...] = ()


def why_not(result: Result) -> str | None:
    """Say why this result cannot be resampled, if it cannot."""
    if result.wide:
        return "a fit with more columns than rows keeps no rows to resample"
    if (counts := result.cell_counts) is not None:
        whole = np.allclose(counts, counts.round(), rtol=0, atol=1e-6) and counts.sum() < 2**53
        return None if whole else "the table's entries are not whole counts, so its size is unknown"
    if result.sample is None:
        return "the result keeps no sample of rows; fit all rows at once, with `keep_sample=True`"
    return None


def intervals(
    result: Result, *, n_resamples: int = 200, confidence: float = 0.95, seed: int | None = None
) -> Intervals:
    """Resample the result's sample, for intervals of each cluster's eigenvalues and loadings."""
    if reason := why_not(result):
        raise InputError(f"Intervals cannot be computed: {reason}.")
    if not isinstance(n_resamples, Integral) or n_resamples < 2:
        raise InputError(f"`n_resamples` must be a whole number from 2 up, not {n_resamples!r}.")
    confidence = checked_confidence(confidence)
    seed = (result.settings if seed is None else replace(result.settings, seed=seed)).seed
    scheme = _scheme(result)
    if scheme.n_units < MIN_UNITS:
        raise InputError(
            f"Intervals cannot be computed: resampling needs {MIN_UNITS} {scheme.unit} or more, "
            f"and has {scheme.n_units}."
        )

    def resampled(repeat: int) -> tuple[Floats, Floats] | None:
        if (moments := scheme.refit(np.random.default_rng([seed, repeat, 3]))) is None:
            return None
        study = replace(result.study, pooled=pool(moments))
        return _figures([result.fit_of(each, study) for each in moments], result.fits)

    with one_thread():
        estimates, own_cosines = _figures(result.fits, result.fits)
        outcomes = on_threads([partial(resampled, repeat) for repeat in range(n_resamples)], None)
    kept = [each for each in outcomes if each is not None]
    if (lost := n_resamples - len(kept)) > MAX_LOST * n_resamples:
        raise InputError(
            f"Intervals cannot be computed: {lost:,} of {n_resamples:,} resamples left a cluster "
            "too few rows; ask for fewer clusters, or raise `min_cluster_size`."
        )
    figures, cosines = map(np.array, zip(*kept, strict=True))
    tail = (1 - confidence) / 2
    # Weibull's positions leave, on average, just that tail beyond each end.
    low, middle, high = np.quantile(figures, [tail, 0.5, 1 - tail], axis=0, method="weibull")
    ends = [estimates + np.sqrt(scheme.share) * (end - middle) for end in (low, high)]
    unsteady = (cosines < own_cosines * np.sqrt(0.5)).mean(axis=0) > MAX_TURNED
    notes = _notes(result, scheme, confidence, len(kept), lost) + _notes_on_axes(unsteady)
    return Intervals(
        *_tables(result, np.stack([estimates, *ends], -1)), confidence, len(kept), notes
    )


def _scheme(result: Result) -> Scheme:
    if (counts := result.cell_counts) is not None:
        return Scheme(partial(_refit_counts, result, counts), "counts", round(counts.sum()))
    sample = result.sample if result.settings.soft else result.plain_sample
    assert sample is not None
    block, notes = sample.block, []
    if block.weights.size:
        notes.append(
            "A row is drawn with its weight, as in a survey; if the weights count copies, the "
            "intervals are too wide."
        )
    if isinstance(result, TrimmedResult):
        notes.append("The outliers are taken as known.")
    n_rows = result.n_rows if result.settings.soft else result.study.pooled.rows
    unit, share = "rows", min(len(block) / n_rows, 1.0)
    if sample.design_effect and share < 1:  # the sample's weights are more even than all rows'
        share = min(effective_size(block.row_weights()) * sample.design_effect / n_rows, 1.0)
    places = np.arange(len(block))
    if block.groups.size:
        unit, places = "groups", np.unique(block.groups, return_inverse=True)[1]
    if block.positions.size:  # the block bootstrap
        pieces = block.positions // (PIECE_ROWS if share < 1 else max(PIECE_ROWS, isqrt(n_rows)))
        unit, places = "stretches of rows", np.unique(pieces, return_inverse=True)[1]
    sizes = np.bincount(places)
    if block.groups.size and share < 1:
        assert isinstance(result, SoftResult)
        weight = (np.bincount(places, block.row_weights()) / sizes).sum()
        of_rows, share = share, min(float(weight / result.statistics.prior.sizes.sum()), 1.0)
        if of_rows < 0.8 * share:
            notes.append("The sample holds only some rows of each group, so they may be too wide.")
    draw = partial(_resample, sample, np.argsort(places, kind="stable"), sizes)
    refit = _refit_mixture if result.settings.soft else _refit_partition
    return Scheme(lambda rng: refit(result, draw(rng)), unit, len(sizes), share, tuple(notes))


def _resample(sample: Sample, order: Array, sizes: Array, rng: np.random.Generator) -> Sample:
    """Draw units with replacement. `order` lists the rows unit by unit, and `sizes` counts them."""
    drawn = rng.integers(len(sizes), size=len(sizes))
    lengths = sizes[drawn]
    shifts = np.cumsum(sizes)[drawn] - np.cumsum(lengths)
    rows = order[np.arange(lengths.sum()) + np.repeat(shifts, lengths)]
    block = sample.block.take(rows)
    if block.groups.size:  # a group that is drawn twice is two groups
        keys = np.arange(1, len(drawn) + 1, dtype=np.uint64)
        block = replace(block, groups=np.repeat(keys, lengths))
    if block.positions.size:  # and so with a stretch
        apart = np.arange(len(drawn)) * 2 * (block.positions.max() + RUN_ROWS)
        block = replace(block, positions=block.positions + np.repeat(apart, lengths))
    return Sample(block, sample.labels[rows])


def _problem(result: Result, moments: Sequence[Moments]) -> Problem:
    pooled = pool(moments)
    fraction = pooled.weight / result.study.pooled.weight
    return Problem.of(result.model, result.settings, result.study.variables, pooled, fraction)


def _refit_mixture(result: Result, sample: Sample) -> Sequence[Moments] | None:
    assert isinstance(result, SoftResult)
    tolerance = TOLERANCE / len(sample.block)
    best = run_em(result.mixture, InMemory(sample.block), MAX_STEPS, tolerance, adapt=False)
    moments = best.mixture.moments(best.mixture.gather(sample.block, full=True))
    return (
        moments
        if best.statistics.tally[:, 0].min() >= _problem(result, moments).floor.rows
        else None
    )


def _refit_partition(result: Result, sample: Sample) -> Sequence[Moments] | None:
    k, offsets = len(result.moments), result.study.variables.offsets
    moments = moments_by_label(sample.block, sample.labels, k, offsets)
    if k == 1:
        return moments
    problem = _problem(result, moments)
    if min(each.rows for each in moments) < problem.floor.rows:
        return None
    return settle(InMemory(sample.block, sample.labels), problem.typology(moments)).moments


def _refit_counts(
    result: Result, tables: Floats, rng: np.random.Generator
) -> Sequence[Moments] | None:
    """Draw a multinomial table of the same total, and split it from the result's own split."""
    assert isinstance(result.model, CellModel)
    study, whole = result.study, tables.sum(axis=0).round()
    counts = rng.multinomial(int(whole.sum()), (whole / whole.sum()).ravel()).reshape(whole.shape)
    clusters: Array | None = tables.argmax(axis=0)
    if (k := len(tables)) > 1:
        # A cluster on the floor would be drawn under it half the time.
        smallest = np.bincount(np.ravel(tables.argmax(axis=0)), counts.ravel(), k).min()
        least = min(_problem(result, result.moments).floor.weight, smallest)
        request = SplitRequest(k, study.n_components, least, seed=result.settings.seed)
        clusters = result.model.split(counts.astype(float), request, clusters)
    if clusters is None:
        return None
    filled = counts > 0
    cells = Block.of(np.empty((filled.sum(), 0)), np.argwhere(filled), counts[filled])
    return moments_by_label(cells, clusters[filled], k, study.variables.offsets)


def _figures(fits: Sequence[LocalFit], references: Sequence[LocalFit]) -> tuple[Floats, Floats]:
    """Return each axis's eigenvalue and loadings, and the cosine of its angle to the reference's.

    Their shapes are (k, axes, 1 + variables) and (k, axes). Axes take the reference's signs.
    """
    figures, cosines = [], []
    for fit, reference in zip(fits, references, strict=True):
        cosine = _cosines(fit, reference)
        # A regression's factors are its slopes, whose signs are no convention.
        signs = np.where((cosine < 0) & (not fit.model.regresses), -1.0, 1.0)
        loadings = [fit.loadings_of(s, weights) * signs for s, weights in enumerate(fit.factors)]
        figures.append(np.vstack([fit.eigenvalues, *loadings]).T)
        cosines.append(cosine * signs)
    return np.array(figures), np.array(cosines)


def _cosines(fit: LocalFit, reference: LocalFit) -> Floats:
    """Return the correlation of two fits' scores on each axis, over the reference's rows."""
    sums = np.zeros((3, len(fit.eigenvalues)))
    for a, b, features in zip(
        fit.factors, reference.factors, fit.study.variables.features, strict=False
    ):
        covariance = part_of(reference.covariance, features, features)
        sums += [(u * (covariance @ v)).sum(axis=0) for u, v in ((a, b), (a, a), (b, b))]
    scale = np.sqrt(np.maximum(sums[1] * sums[2], 0.0))
    return np.asarray(sums[0] / np.where(scale > 0, scale, np.inf))


def _tables(result: Result, values: Floats) -> "tuple[pd.DataFrame, pd.DataFrame]":
    """Label the estimates and their ends (k, axes, 1 + variables, 3), kept within their range."""
    import pandas as pd

    k, m = values.shape[:2]
    sets = [result.variables.feature_names(s) for s in range(len(result.fits[0].factors))]
    uses = Counter(name for members in sets for name in members)
    names = [
        f"{n} (set {s})" if uses[n] > 1 else n for s, members in enumerate(sets, 1) for n in members
    ]

    def table(figures: Floats, **levels: Sequence[object]) -> "pd.DataFrame":
        index = pd.MultiIndex.from_product([list(v) for v in levels.values()], names=list(levels))
        return pd.DataFrame(figures.reshape(-1, 3), index, ["estimate", "lower", "upper"])

    eigenvalues, axes = values[:, :, 0], range(1, m + 1)
    eigenvalues = np.where(eigenvalues[..., :1] >= 0, np.maximum(eigenvalues, 0.0), eigenvalues)
    return (
        table(eigenvalues, cluster=range(k), axis=axes),
        table(values[:, :, 1:].clip(-1, 1), cluster=range(k), axis=axes, variable=names),
    )


def _notes(
    result: Result, scheme: Scheme, confidence: float, kept: int, lost: int
) -> tuple[str, ...]:
    scaled = f", scaled to all {result.n_rows:,} rows" if scheme.share < 1 else ""
    notes = [
        f"These are {100 * confidence:g}% intervals, from {kept:,} resamples of "
        f"{scheme.n_units:,} {scheme.unit}{scaled}."
    ]
    if lost:
        notes.append(f"Another {lost:,} left a cluster too few rows, and do not count.")
    if (kept + 1) * (1 - confidence) < 2 - 1e-9:
        notes.append("So few resamples make them too narrow at this level; raise `n_resamples`.")
    notes += scheme.notes
    notes.append("They ignore the uncertainty in choosing the number of clusters and the columns.")
    if len(result.moments) > 1:
        notes.append("Each refit starts from these clusters, so other local optima are ignored.")
        if not result.settings.soft:
            notes.append(
                "Assigning each row to one cluster biases its figures, and the resamples share "
                "that bias: the intervals show how stable the figures are, but need not cover the "
                "population's values."
            )
    return tuple(notes)


def _notes_on_axes(unsteady: Array) -> tuple[str, ...]:
    general = (
        "They do not hold for axes of near-equal eigenvalues, which mix, and they do not test "
        "whether an eigenvalue is above 0."
    )
    names = [f"axis {j + 1} of cluster {i}" for i, j in np.argwhere(unsteady)]
    turned = (
        f"Do not rely on those of {listed(names)}, which often turned by more than 45° in the "
        "resamples."
    )
    return (general, turned) if names else (general,)
