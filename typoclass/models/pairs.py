"""Two columns at a time: which pairs relate most differently in the clusters, and how."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.linalg import part_of
from typoclass.core.moments import Moments
from typoclass.core.variables import Variable, Variables
from typoclass.models import words


class PlacedVariable(NamedTuple):
    """A variable, the index of its set, and its features."""

    variable: Variable
    set: int
    features: Array


def placed(variables: Variables) -> list[PlacedVariable]:
    columns: list[PlacedVariable] = []
    for s, (members, features) in enumerate(zip(variables.sets, variables.features, strict=True)):
        ends = np.cumsum([len(each.categories or [0]) for each in members])
        columns += map(PlacedVariable, members, [s] * len(members), np.split(features, ends[:-1]))
    return columns


@dataclass(frozen=True)
class Pair:
    """A column x, and one feature of another: its number, or the share of one of its categories."""

    x: PlacedVariable
    y: PlacedVariable
    feature: int

    @property
    def response(self) -> str:
        name, categories = self.y.variable.name, self.y.variable.categories
        return f"{name}={categories[self.feature - self.y.features[0]]}" if categories else name

    def line(self, moments: Moments) -> tuple[float, float]:
        """Return the slope of least squares on a numeric x, and the correlation; or else NaN."""
        both = np.r_[self.x.features, self.feature]
        (xx, xy), (_, yy) = part_of(moments.products(), both, both)
        return float(words.divide(xy, xx)), float(words.divide(xy, np.sqrt(xx * yy)))

    def levels(self, moments: Moments) -> Floats:
        """Return the mean of y in each category of x; NaN in one that these rows lack."""
        features = self.x.features
        counts = moments.centre[features] * moments.weight
        # A mixture gives every cluster a trace of every category.
        counts = counts * (counts * moments.rows >= moments.weight / 2)
        gaps = words.divide(moments.products()[features, self.feature], counts)
        return np.asarray(moments.centre[self.feature] + gaps)


def ranked(variables: Variables, clusters: Sequence[Moments], most: int) -> list[Pair]:
    """Give the pairs whose relation differs most or, in one cluster, is strongest.

    The measure is that of the analysis of covariance: the share of y's variance within clusters
    that a slope for each explains beyond a common one, less what chance would add. Columns are
    paired across sets, if there are several, and a category explains a number, not the reverse.
    """
    columns, k = placed(variables), len(clusters)
    within = np.zeros((variables.n_features,) * 2)
    gains = np.zeros((len(columns), variables.n_features))
    for moments in clusters:
        within += (products := moments.products())
        gains += _explained(products, columns)
    if k > 1:
        gains -= _explained(within, columns)
    free = np.array([max(len(each.features) - 1, 1) * max(k - 1, 1) for each in columns])
    scores = words.divide(gains, within.diagonal()) - free[:, None] / sum(m.rows for m in clusters)

    owners = np.empty(variables.n_features, np.intp)
    for j, each in enumerate(columns):
        owners[each.features] = j
    sets = np.array([c.set for c in columns] if len(variables.sets) > 1 else range(len(columns)))
    kinds = np.array([each.variable.categories is not None for each in columns])
    in_order = sets[:, None] < sets
    allowed = np.where(kinds[:, None] == kinds, in_order, kinds[:, None] & (sets[:, None] != sets))
    varies = np.bincount(owners, within.diagonal()) > 0
    scores[~(allowed & varies[:, None])[:, owners]] = np.nan

    pairs: dict[tuple[int, int], Pair] = {}
    for at in np.argsort(-scores.round(12), axis=None, kind="stable").tolist():
        i, feature = divmod(at, variables.n_features)
        if len(pairs) == most or np.isnan(scores[i, feature]):
            break
        pairs.setdefault((i, owners[feature]), Pair(columns[i], columns[owners[feature]], feature))
    return list(pairs.values())


def _explained(products: Floats, columns: Sequence[PlacedVariable]) -> Floats:
    """Return the sum of squares (columns, features) that each column explains of each feature."""
    sums = np.zeros((len(columns), len(products)))
    for j, (_, _, features) in enumerate(columns):
        if len(features) > 1:
            inverse = np.linalg.pinv(part_of(products, features, features), 1e-10, hermitian=True)
            sums[j] = (inverse @ products[features] * products[features]).sum(axis=0)
        elif (squares := products[features[0], features[0]]) > 0:
            sums[j] = products[features[0]] ** 2 / squares
    return sums


def in_words(variables: Variables, clusters: Sequence[Moments]) -> list[str]:
    """Describe the first of the ranked pairs, if any two columns vary."""
    if not (pairs := ranked(variables, clusters, 2)):
        return []
    pair, one = pairs[0], len(clusters) == 1
    x, y = words.quoted(pair.x.variable.name), words.quoted(pair.y.variable.name)
    which = "The strongest relation" if one else "The relation that differs most"
    start, shown = f"{which} is that of {y} to {x}:", clusters[: words.MAX_CLUSTERS_SHOWN]
    if len(pairs) == 1:
        start = f"In the relation of {y} to {x},"
    if pair.x.variable.categories is None:
        cells = [
            f"{words.estimate(slope)} (r = {words.signed(r)})" if np.isfinite(r) else "undefined"
            for slope, r in map(pair.line, shown)
        ]
        return [f"{start} the slope is {words.by_cluster(cells, len(clusters))}."]
    gaps: Any = np.array([pair.levels(each) for each in shown])
    a, b = _contrast(gaps, np.array([m.centre[pair.x.features] * m.weight for m in shown]))
    is_share = pair.y.variable.categories is not None
    cells = [
        "undefined" if np.isnan(gap) else words.estimate(gap * (100 if is_share else 1))
        for gap in gaps[:, a] - gaps[:, b]
    ]
    what = f"the share of {words.quoted(pair.response)}" if is_share else "the mean"
    unit = ", in percentage points," if is_share else ""
    first, second = (words.quoted(pair.x.variable.categories[j]) for j in (a, b))
    figures = words.by_cluster(cells, len(clusters))
    return [f"{start} from {second} to {first}, {what} changes{unit} by {figures}."]


def _contrast(levels: Floats, weights: Floats) -> tuple[int, int]:
    """Choose two common categories whose gap varies most clearly or, failing that, is clearest."""
    common = np.sort(np.argsort(-weights.sum(axis=0), kind="stable")[:20])
    b, a = (common[side] for side in np.triu_indices(len(common), 1))
    gaps = levels[:, a] - levels[:, b]
    precisions = words.divide(weights[:, a] * weights[:, b], weights[:, a] + weights[:, b])
    precisions, gaps = np.where(np.isnan(gaps), 0, precisions), np.nan_to_num(gaps)
    mean = np.nan_to_num(words.divide((precisions * gaps).sum(axis=0), precisions.sum(axis=0)))
    compared = np.count_nonzero(precisions, axis=0) > 1
    scores = (precisions * (gaps - mean) ** 2).sum(axis=0) * compared
    best = (scores if scores.any() else (precisions * gaps**2).sum(axis=0)).argmax()
    return int(a[best]), int(b[best])
