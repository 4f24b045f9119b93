"""What sets a cluster apart, worked out from the moments, and so from all the rows.

A cluster is compared with the others *pooled*: their sums of products are added, each about its
own mean. Correlations over all rows would also hold the gaps between the clusters' means.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typoclass.block import Floats
from typoclass.models.cells import counts_of
from typoclass.moments import Moments
from typoclass.results.result import Result

SHOWN = 3


class Contrast(NamedTuple):
    """A figure for two things, in one cluster and elsewhere; NaN if there is no elsewhere."""

    first: str
    second: str
    here: float
    elsewhere: float


def correlations(result: Result, cluster: int) -> list[Contrast]:
    """Find the correlations between sets that differ most from those in the other clusters."""
    variables = result.study.variables
    order = np.concatenate(variables.features)
    names = [name for s in range(len(variables.sets)) for name in variables.feature_names(s)]
    sets = np.repeat(np.arange(len(variables.sets)), [len(own) for own in variables.features])

    def within(clusters: Sequence[Moments]) -> Floats:
        products = _pooled(clusters, len(order))[np.ix_(order, order)]
        roots = np.sqrt(products.diagonal())
        return np.where(sets[:, None] < sets, _divide(products, np.outer(roots, roots)), np.nan)

    here, elsewhere = map(within, _sides(result, cluster))
    return _largest(names, names, here, elsewhere, _gaps(here, elsewhere))


def separations(result: Result, cluster: int) -> list[Contrast]:
    """Find where a class lies differently, relative to the other classes, than in other clusters.

    The figure is the class's mean less that of the other classes, in standard deviations. The
    differences are ranked by their precision too, or a class of two rows would always lead.
    """
    variables = result.study.variables
    x, y = variables.features

    def within(clusters: Sequence[Moments]) -> tuple[Floats, Floats]:
        products = _pooled(clusters, variables.n_features)
        squares, weight = products.diagonal(), np.array(sum(each.weight for each in clusters))
        deviations = np.sqrt(_divide(squares[x], weight))
        return _divide(products[np.ix_(x, y)], np.outer(deviations, squares[y])), squares[y]

    (here, own), (elsewhere, others) = map(within, _sides(result, cluster))
    compared = np.isfinite(here - elsewhere).any()
    precision = _divide(own * others, own + others) if compared else own
    scores = np.nan_to_num(_gaps(here, elsewhere) * np.sqrt(precision))
    # One class a variable: of two classes, each mirrors the other.
    scores *= np.arange(len(y)) == scores.round(9).argmax(axis=1)[:, None]
    classes = [str(each) for each in variables.sets[1][0].categories or ()]
    return _largest(variables.feature_names(0), classes, here, elsewhere, scores)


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


def shifts(result: Result, cluster: int) -> list[tuple[str, float]]:
    """Find the means that lie furthest from those of all rows, in their standard deviations."""
    pooled, numeric = result.study.pooled, result.study.variables.numeric
    deviations = np.sqrt(pooled.products().diagonal()[: len(numeric)] / pooled.weight)
    gaps = np.nan_to_num(_divide(result.moments[cluster].mean - pooled.mean, deviations))
    return [(numeric[j].name, float(gaps[j])) for j in np.argsort(-np.abs(gaps))[:SHOWN]]


def _sides(result: Result, cluster: int) -> tuple[Sequence[Moments], Sequence[Moments]]:
    moments = result.moments
    return [moments[cluster]], moments[:cluster] + moments[cluster + 1 :]


def _pooled(clusters: Sequence[Moments], n_features: int) -> Floats:
    return sum((each.products() for each in clusters), np.zeros((n_features, n_features)))


def _divide(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def _gaps(here: Floats, elsewhere: Floats) -> Floats:
    """Return the sizes of the differences or, with nothing to compare, of the figures."""
    gaps = here - elsewhere
    return np.abs(gaps if np.isfinite(gaps).any() else here)


def _largest(
    rows: Sequence[str], columns: Sequence[str], here: Floats, elsewhere: Floats, scores: Floats
) -> list[Contrast]:
    scores = np.nan_to_num(scores).round(12)
    best = np.argsort(-scores, axis=None, kind="stable")[:SHOWN]
    return [
        Contrast(rows[i], columns[j], float(here[i, j]), float(elsewhere[i, j]))
        for i, j in zip(*np.unravel_index(best, scores.shape), strict=True)
        if scores[i, j] > 0
    ]
