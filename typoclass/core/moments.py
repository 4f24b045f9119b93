"""The V matrices: all that a local analysis needs to know of a cluster's rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel, load, multiply_add, root, splat, store, total
from typoclass.core.tiles import LANES, STRIPS, TILE, add_products, fill, prefetch, tiles

#: A sum this far below the largest value it has had is rounding error left by subtraction.
ROUNDING = 1e-13
#: Nor can a deviation this far below the mean be told from none.
RESOLUTION = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Moments:
    """Weighted moments of a set of rows. `a + b` pools two sets; `a - b` takes b back out.

    With d numeric variables and L categories in all:

    Attributes
    ----------
    rows : number of rows
    weight : their total weight
    mean : (d,)
    scatter : (d, d) sums of products about the mean
    counts : (L,) weight of each category
    sums : (L, d) each category's sum of deviations from `mean`
    pairs : (L, L) weight of each pair of categories; (0, 0) under two categorical variables
    peak : (d + L,) the largest sums of squares and counts held so far, which bound the rounding
    """

    rows: int
    weight: float
    mean: Floats
    scatter: Floats
    counts: Floats
    sums: Floats
    pairs: Floats
    peak: Floats

    @classmethod
    def of_features(cls, d: int, weight: float, mean: Floats, covariance: Floats) -> Self:
        """Return those of rows with this mean and covariance, the first d being numbers."""
        products, counts = weight * covariance, weight * np.maximum(mean[d:], 0.0)
        pairs = products[d:, d:] + np.outer(counts, counts) / weight
        peak = np.concatenate([products.diagonal()[:d], np.maximum(counts, pairs.diagonal())])
        rows = max(round(weight), 1)
        return cls(rows, weight, mean[:d], products[:d, :d], counts, products[d:, :d], pairs, peak)

    def __add__(self, other: Self) -> Self:
        if not other.rows or not self.rows:
            return other if other.rows else self
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        step = gap * (other.weight / weight)
        scatter = self.scatter + other.scatter
        scatter += gap[:, None] * gap * (self.weight * other.weight / weight)
        counts, sums, pairs = self.counts, self.sums, self.pairs
        if counts.size:
            counts, sums, pairs = counts + other.counts, sums + other.sums, pairs + other.pairs
            sums += np.outer(other.counts, gap) - np.outer(counts, step)
        peak = np.maximum(self.peak + other.peak, np.concatenate([scatter.diagonal(), counts]))
        rows = self.rows + other.rows
        return type(self)(rows, weight, self.mean + step, scatter, counts, sums, pairs, peak)

    def __sub__(self, other: Self) -> Self:
        if not other.rows:
            return self
        rows, weight = self.rows - other.rows, self.weight - other.weight
        if rows <= 0 or weight <= 0:
            arrays = (self.mean, self.scatter, self.counts, self.sums, self.pairs, self.peak)
            return type(self)(0, 0.0, *map(np.zeros_like, arrays))
        gap = other.mean - self.mean
        step = gap * (-other.weight / weight)
        scatter = self.scatter - other.scatter
        scatter -= gap[:, None] * gap * (self.weight * other.weight / weight)
        counts, sums, pairs = self.counts, self.sums, self.pairs
        if counts.size:
            counts, sums, pairs = counts - other.counts, sums - other.sums, pairs - other.pairs
            present = counts > ROUNDING * self.peak[len(gap) :]
            counts *= present
            sums -= np.outer(other.counts, gap) + np.outer(counts, step)
            sums *= present[:, None]
            if pairs.size:
                pairs *= np.outer(present, present)
        return type(self)(rows, weight, self.mean + step, scatter, counts, sums, pairs, self.peak)

    def times(self, factor: float) -> Self:
        """Return the moments of the same rows, with their weights multiplied."""
        sums = (factor * each for each in (self.scatter, self.counts, self.sums, self.pairs))
        rows, weight = self.rows if factor else 0, factor * self.weight
        return type(self)(rows, weight, self.mean, *sums, peak=abs(factor) * self.peak)  # type: ignore[misc]

    def recoded(self, positions: Array, n_categories: int) -> Self:
        """Return these moments among other categories, of which the present are at `positions`.

        One without rows may have the position −1, and is then left out.
        """
        d, paired = len(self.mean), n_categories if self.pairs.size else 0
        counts, sums = np.zeros(n_categories), np.zeros((n_categories, d))
        pairs, peak = np.zeros((paired, paired)), np.zeros(d + n_categories)
        (kept,) = np.nonzero(positions >= 0)
        to = positions[kept]
        counts[to], sums[to] = self.counts[kept], self.sums[kept]
        peak[:d], peak[d + to] = self.peak[:d], self.peak[d + kept]
        if paired:
            pairs[np.ix_(to, to)] = self.pairs[np.ix_(kept, kept)]
        return replace(self, counts=counts, sums=sums, pairs=pairs, peak=peak)

    @cached_property
    def centre(self) -> Floats:
        """The mean of every feature: a category's is its share."""
        return np.concatenate([self.mean, self.counts / self.weight])

    @cached_property
    def constant(self) -> Array:
        """Mark the features that do not vary, to within rounding."""
        spread = self.scatter.diagonal()
        if self.counts.size:
            squares = self.pairs.diagonal() if self.pairs.size else self.counts
            spread = np.concatenate([spread, squares - self.counts * (self.counts / self.weight)])
        return spread <= ROUNDING * self.peak + self.weight * (RESOLUTION * self.centre) ** 2

    def products(self, center: bool = True) -> Floats:
        """Return V over all features, as if each category were an indicator column."""
        products = self.scatter
        if self.counts.size:
            pairs = self.pairs if self.pairs.size else np.diag(self.counts)
            pairs = pairs - np.outer(self.counts, self.counts) / self.weight
            products = np.block([[self.scatter, self.sums.T], [self.sums, pairs]])
        if np.count_nonzero(self.constant):
            products = products * np.outer(~self.constant, ~self.constant)
        return products if center else products + self.weight * np.outer(self.centre, self.centre)


def pool(moments: Iterable[Moments]) -> Moments:
    return reduce(add, moments)


def moments_of(block: Block, offsets: Array) -> Moments:
    """Return the moments of rows that are all usable."""
    return moments_by_label(block, np.zeros(len(block), np.int16), 1, offsets)[0]


def moments_by_label(block: Block, labels: Array, n_labels: int, offsets: Array) -> list[Moments]:
    """Return the moments of the rows with each label. Rows with a negative label are skipped."""
    rows = np.flatnonzero(labels >= 0)
    weights = block.weights[rows] if block.weights.size else block.weights
    return moments_of_members(block, rows, labels[rows], weights, n_labels, offsets)


def moments_of_members(
    block: Block, rows: Array, labels: Array, weights: Floats, n_labels: int, offsets: Array
) -> list[Moments]:
    """Return each label's moments, where row `rows[i]` counts for `labels[i]` with `weights[i]`.

    A row may be listed under several labels. Empty `weights` stand for ones.
    """
    d, n_categories = block.values.shape[1], int(offsets[-1])
    paired = n_categories if block.codes.shape[1] > 1 else 0
    size, weight = np.zeros(n_labels, np.int64), np.zeros(n_labels)
    mean, scatter = np.zeros((n_labels, d)), np.zeros((n_labels, d, d))
    counts, sums = np.zeros((n_labels, n_categories)), np.zeros((n_labels, n_categories, d))
    pairs = np.zeros((n_labels, paired, paired))
    members = (np.ascontiguousarray(rows, np.intp), np.asarray(labels, np.int16), weights)

    _scatter(block.values, *members, tiles(1, d)[0], size, weight, mean, scatter)
    if n_categories:
        _categories(block.values, block.codes, offsets, *members, mean, counts, sums, pairs)
    scatter += np.tril(scatter, -1).transpose(0, 2, 1)
    peak = np.concatenate([scatter.diagonal(axis1=1, axis2=2), counts], axis=1)
    arrays = (mean, scatter, counts, sums, pairs, peak)

    def of_cluster(i: int) -> Moments:
        return Moments(int(size[i]), float(weight[i]), *(array[i] for array in arrays))

    # The empty ones are one object, which a worker then sends once.
    empty = of_cluster(int(size.argmin()))
    return [of_cluster(i) if rows else empty for i, rows in enumerate(size.tolist())]


@kernel
def _scatter(
    values: Array,
    rows: Array,
    labels: Array,
    weights: Floats,
    tile: Floats,
    size: Array,
    weight: Floats,
    mean: Floats,
    scatter: Floats,
) -> None:
    """Each label collects a tile's worth of rows, and pools those with what it has."""
    k, d = mean.shape
    held, masses = np.empty((k, TILE), np.intp), np.ones((k, TILE))
    # Measuring from each label's first row keeps a large offset out of the sums, and gives a
    # constant column its exact value.
    first, gap = np.zeros((k, d)), np.zeros(d)
    for member in range(len(rows) + k):
        last = member >= len(rows)  # then each label in turn pools the rest
        i = np.uint64(member - len(rows) if last else labels[member])  # unsigned: no wrap-around
        count = size[i] & (TILE - 1)
        if not last:
            held[i, np.uint64(count)] = rows[member]
            prefetch(values, rows[member])
            if len(weights):
                masses[i, np.uint64(count)] = weights[member]
            size[i] += 1
            count += 1
        if count == TILE or (last and count):
            for j in range(d if size[i] <= TILE else 0):
                first[i, j] = values[held[i, 0], j]
            masses[i, count:] = 0.0
            strip_masses = masses[i].reshape(STRIPS, LANES)[: -(-count // LANES)]
            more = _centred(tile, values, held[i, :count], strip_masses, first[i], gap)
            add_products(tile, len(strip_masses), scatter[i])
            share = more / (weight[i] + more) if more else 0.0
            for j in range(d):
                gap[j] -= mean[i, j]
                mean[i, j] += share * gap[j]
                scaled, line = gap[j] * share * weight[i], scatter[i, j]
                for other in range(j + 1):
                    line[other] += scaled * gap[other]
            weight[i] += more
    for label in range(k):
        for j in range(d):
            mean[label, j] += first[label, j]


@kernel
def _centred(
    tile: Floats, values: Array, rows: Array, masses: Floats, origin: Floats, mean: Floats
) -> float:
    """Fill a tile (STRIPS, d, LANES) with rows about their mean, times their weights' roots.

    Gives that mean, measured from `origin`, and returns the weight.
    """
    d, strips, sums = len(origin), len(masses), splat(0.0)
    for j in range(d):
        store(tile, (strips - 1) * d + j, splat(0.0))
    for strip in range(strips):
        fill(tile[strip], values, rows[strip * LANES :], origin)
        sums = sums + load(masses, strip)
    weight: float = total(sums)
    for j in range(d):
        sums = splat(0.0)
        for strip in range(strips):
            sums = multiply_add(load(masses, strip), load(tile, strip * d + j), sums)
        mean[j] = total(sums) / weight if weight else 0.0
    for strip in range(strips):
        roots = root(load(masses, strip))
        for j in range(d):
            store(tile, strip * d + j, roots * (load(tile, strip * d + j) - splat(mean[j])))
    return weight


@kernel
def _categories(
    values: Array,
    codes: Array,
    offsets: Array,
    rows: Array,
    labels: Array,
    weights: Floats,
    mean: Floats,
    counts: Floats,
    sums: Floats,
    pairs: Floats,
) -> None:
    n_variables = codes.shape[1]
    for member in range(len(rows)):
        row, i = rows[member], labels[member]
        w = weights[member] if len(weights) else 1.0
        for c in range(n_variables):
            category = offsets[c] + codes[row, c]
            counts[i, category] += w
            for j in range(values.shape[1]):
                sums[i, category, j] += w * (values[row, j] - mean[i, j])
            for other in range(n_variables if n_variables > 1 else 0):
                pairs[i, category, offsets[other] + codes[row, other]] += w
