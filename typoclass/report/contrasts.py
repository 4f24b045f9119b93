"""What sets a cluster apart, worked out from the moments, and so from all the rows.

A cluster is compared with the others *pooled*: their sums of products are added, each about its
own mean. Correlations over all rows would also hold the gaps between the clusters' means.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.models.cells import counts_of
from typoclass.models.densities import class_gaps
from typoclass.results.result import Result

SHOWN = 3
#: Pairs are formed among this many of a cluster's largest classes.
MOST_CLASSES = 20


class Contrast(NamedTuple):
    """A figure in one cluster and elsewhere, where it is NaN if there is nothing to compare.

    It is of two variables, of a variable and a pair of classes, or of a row and a column.
    """

    first: str
    second: Any
    here: float
    elsewhere: float


def correlations(result: Result, cluster: int) -> list[Contrast]:
    """Find the correlations between sets that differ most from those in the other clusters."""
    variables = result.study.variables
    order = np.concatenate(variables.features)
    names = [name for s in range(len(variables.sets)) for name in variables.feature_names(s)]
    sets = np.repeat(np.arange(len(variables.sets)), [len(own) for own in variables.features])

    def within(clusters: Sequence[Moments]) -> Floats:
        products = sum((each.products() for each in clusters), np.zeros((len(order),) * 2))
        products = products[np.ix_(order, order)]
        roots = np.sqrt(products.diagonal())
        return np.where(sets[:, None] < sets, _divide(products, np.outer(roots, roots)), np.nan)

    here, elsewhere = map(within, _sides(result, cluster))
    return _largest(names, names, here, elsewhere, _gaps(here, elsewhere))


def separations(result: Result, cluster: int) -> list[Contrast]:
    """Find the gaps between two classes' means that differ most from those in the other clusters.

    Gaps are in standard deviations of all rows. Differences are ranked by their precision too, or
    a class of two rows would always lead. One class against the rest would not do: it changes
    with the make-up of the rest.
    """
    variables, counts = result.study.variables, result.moments[cluster].counts
    largest = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MOST_CLASSES)]
    a, b = (np.sort(largest)[side] for side in np.triu_indices(len(largest), 1))
    if not a.size:
        return []

    def within(clusters: Sequence[Moments]) -> tuple[Floats, Floats]:
        sums, weights = np.zeros((len(variables.numeric), len(a))), np.zeros(len(a))
        for moments in clusters:
            n, means = moments.counts, class_gaps(moments)
            precision = n[a] * n[b] / np.where(n[a] > 0, n[a] + n[b], 1.0)
            sums += (means[a] - means[b]).T * precision
            weights += precision
        return _divide(sums, np.outer(result.deviations, weights)), weights

    (here, own), (elsewhere, others) = map(within, _sides(result, cluster))
    precision = own * others / (own + others) if others.any() else own
    scores = np.nan_to_num(_gaps(here, elsewhere) * np.sqrt(precision / counts.sum()))
    scores *= np.arange(len(a)) == scores.argmax(axis=1)[:, None]  # one pair a variable
    classes = variables.sets[1][0].categories or ()
    pairs = [(classes[i], classes[j]) for i, j in zip(a, b, strict=True)]
    return _largest(variables.feature_names(0), pairs, here, elsewhere, scores)


def cells(result: Result, cluster: int) -> list[Contrast]:
    """Find the cells of a cluster that add most to its χ².

    The figure is the count over what independence gives; elsewhere is the whole table.
    """
    variables = result.study.variables
    own, whole = (counts_of(m, variables) for m in (result.moments[cluster], result.study.pooled))
    expected, overall = (np.outer(t.sum(axis=1), t.sum(axis=0)) / t.sum() for t in (own, whole))
    here, elsewhere = _divide(own, expected), _divide(whole, overall)
    shares = (here - 1) ** 2 * expected / own.sum()
    if len(result.moments) == 1:
        elsewhere[:] = np.nan
    else:
        shares *= own > 0
    rows, columns = ([str(each) for each in v.categories or ()] for v in variables.categorical)
    return _largest(rows, columns, here, elsewhere, shares)


def shifts(result: Result, cluster: int) -> list[tuple[str, float, float]]:
    """Find the means that lie furthest from those of all rows, and by how many deviations."""
    means, numeric = result.moments[cluster].mean, result.study.variables.numeric
    gaps = np.nan_to_num(_divide(means - result.study.pooled.mean, result.deviations))
    return [(numeric[j].name, means[j], gaps[j]) for j in np.argsort(-np.abs(gaps))[:SHOWN]]


def _sides(result: Result, cluster: int) -> tuple[Sequence[Moments], Sequence[Moments]]:
    moments = result.moments
    return [moments[cluster]], moments[:cluster] + moments[cluster + 1 :]


def _divide(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def _gaps(here: Floats, elsewhere: Floats) -> Floats:
    """Return the sizes of the differences or, with nothing to compare, of the figures."""
    gaps = here - elsewhere
    return np.abs(gaps if np.isfinite(gaps).any() else here)


def _largest(
    rows: Sequence[str], columns: Sequence[Any], here: Floats, elsewhere: Floats, scores: Floats
) -> list[Contrast]:
    scores = np.nan_to_num(scores).round(12)
    best = np.argsort(-scores, axis=None, kind="stable")[:SHOWN]
    return [
        Contrast(rows[i], columns[j], float(here[i, j]), float(elsewhere[i, j]))
        for i, j in zip(*np.unravel_index(best, scores.shape), strict=True)
        if scores[i, j] > 0
    ]
