"""The coordinates that a mixture works in, and what a sample says of each one's scale.

They are the numeric variables, then a 0/1 column for every category but each variable's first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import RESOLUTION, Moments, moments_of
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.models import Model, Study

#: The shares of a column's rows with which one value is an atom, and may be an inflated one.
ATOM, INFLATED = 0.02, 0.1
#: A floor under this share of the column's variance makes no difference.
NEGLIGIBLE = 1e-6
#: The noise is thinner than its box by this much in −2 log p, a coordinate. Otherwise it would
#: swallow a diffuse cluster.
THINNING = 2.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Which coordinates a model's density is of, and which it is given.

    Attributes
    ----------
    given : (coordinates,) those that the density is conditional on, such as a regression's X
    by_class : whether those are one categorical variable, whose shares differ by cluster
    """

    variables: Variables
    given: Array
    by_class: bool = False

    @classmethod
    def joint(cls, variables: Variables) -> "Layout":
        """Return the layout of a density of all the variables."""
        return cls(variables, np.zeros(sum(variables.dimensions), bool))

    @classmethod
    def of(cls, model: Model, variables: Variables, n_components: int) -> "Layout":
        """Find out what the model's density is of, from its fit of some random rows."""
        joint, rng = cls.joint(variables), np.random.default_rng(0)
        d, sizes = len(variables.numeric), np.diff(variables.offsets)
        n = 4 * variables.n_features + 8
        codes = np.array([rng.permutation(n) % size for size in sizes]).reshape(-1, n).T
        moments = moments_of(Block.of(rng.standard_normal((n, d)), codes), variables.offsets)
        density = model.fit(moments, Study(variables, moments, 1, n_components, True)).gaussian()
        by_class, first = density.category_costs is not None, variables.features[0]
        for given in (
            [joint.features >= d] if by_class else [joint.given, np.isin(joint.features, first)]
        ):
            if density.weights.shape[1] == np.count_nonzero(~given) and len(sizes) * by_class < 2:
                return cls(variables, given, by_class)
        raise InputError(
            f"A mixture needs a density of all the columns, of the others given the first set, or "
            f"of numbers and one class, and that of the model {model.name!r} is none of these; "
            'use `criterion="likelihood"`.'
        )

    @cached_property
    def features(self) -> Array:
        """The feature that each coordinate is."""
        firsts = len(self.variables.numeric) + self.variables.offsets[:-1]
        return np.delete(np.arange(self.variables.n_features), firsts)

    @cached_property
    def random(self) -> Array:
        """The positions of the coordinates that the density is of."""
        return np.flatnonzero(~self.given)

    @cached_property
    def n_classes(self) -> int:
        return int(self.variables.offsets[-1]) if self.by_class else 1

    @property
    def n_terms(self) -> int:
        """The terms of the shares' logit, its intercept included; 0 if rows have no context."""
        return 1 + len(self.variables.context.terms) if self.variables.context else 0

    @property
    def is_conditional(self) -> bool:
        """Whether the density is a regression on the first set."""
        return bool(self.given.any()) and not self.by_class

    @cached_property
    def expansion(self) -> tuple[Floats, Floats]:
        """The base and the matrix (coordinates, features) that turn coordinates into features."""
        base, d = np.zeros(self.variables.n_features), len(self.variables.numeric)
        matrix = np.eye(len(base))[self.features]
        for dummies, first in zip(self.dummies, d + self.variables.offsets, strict=False):
            base[first], matrix[dummies, first] = 1.0, -1.0
        return base, matrix

    @cached_property
    def dummies(self) -> list[slice]:
        """The coordinates of each categorical variable."""
        offsets = self.variables.offsets
        ends = (len(self.variables.numeric) + offsets - np.arange(len(offsets))).tolist()
        return list(map(slice, ends, ends[1:]))

    def usable(self, block: Block) -> Array:
        """Mark the rows that have a weight, all that the density is given, and something more."""
        complete = block.usable()
        rows = np.flatnonzero(~complete)
        if len(rows):
            some = block.take(rows)
            seen = np.isfinite(self.coordinates(some))
            needed = self.given & (not self.by_class)
            enough = seen[:, needed].all(axis=1) & seen[:, ~needed].any(axis=1)
            complete[rows] = enough & some.in_context()
        return complete

    def coordinates(self, block: Block) -> Floats:
        """Return the rows in float64, with NaN for whatever they lack, whole sets included."""
        if block.values.shape[1] == len(self.given):
            return np.require(block.values, np.float64, ["C", "W"])
        values = np.full((len(block), len(self.given)), np.nan)
        values[:, : block.values.shape[1]] = block.values
        for codes, own in zip(block.codes.T, self.dummies, strict=False):
            values[:, own] = codes[:, None] == np.arange(1, own.stop - own.start + 1)
            values[codes < 0, own] = np.nan
        return values

    def moments(self, rows: int, weight: float, mean: Floats, covariance: Floats) -> Moments:
        """Return the moments over the features that these over the coordinates stand for."""
        d, (base, matrix) = len(self.variables.numeric), self.expansion
        if len(base) > d:
            mean, covariance = base + mean @ matrix, matrix.T @ covariance @ matrix
        products, counts = weight * covariance, weight * np.maximum(mean[d:], 0.0)
        pairs = products[d:, d:] + np.outer(counts, counts) / weight
        peak = np.concatenate([products.diagonal()[:d], np.maximum(counts, pairs.diagonal())])
        if self.by_class:
            counts, pairs = counts * (counts > 1e-12 * weight), np.empty((0, 0))
        return Moments(
            rows, weight, mean[:d], products[:d, :d], counts, products[d:, :d], pairs, peak
        )


@dataclass(frozen=True, eq=False)
class Scales:
    """What a sample says of each coordinate.

    Attributes
    ----------
    centre, spread : a median, and a deviation that outliers do not sway
    jitter : (random, random) the covariance with which every value is taken to be blurred
    extent : the range of the values
    noise : −2 log of the flat density of outliers; zero where the coordinate is given
    terms : (2, concomitant columns) their means and deviations
    """

    centre: Floats
    spread: Floats
    jitter: Floats
    extent: Floats
    noise: Floats
    terms: Floats

    @classmethod
    def of(cls, layout: Layout, sample: Block, blur: bool, more: float = 0.0) -> "Scales":
        """Measure the sample. Without `blur`, only a constant has a floor.

        `more` is a share of each variance to add to its floor.
        """
        values, weights = layout.coordinates(sample), sample.row_weights()
        centre, spread, floors, extents = np.transpose([_measure(c, weights) for c in values.T])
        jitter = np.diag(floors * (blur | (extents == 0)) + more * spread**2)
        for own in layout.dummies if blur else ():
            # With this, a cluster gains next to nothing by holding one category alone.
            size = own.stop - own.start
            jitter[own, own] = (np.eye(size) - 1 / (size + 1)) / 6
        noise = (2 * np.log(extents + spread) + THINNING) * ~layout.given
        terms = np.array([np.zeros(c := max(layout.n_terms - 1, 0)), np.ones(c)])
        if sample.concomitants.size:
            deviations = sample.concomitants.std(axis=0)
            terms[:] = sample.concomitants.mean(axis=0), np.where(deviations > 0, deviations, 1.0)
        return cls(
            centre, spread, jitter[np.ix_(layout.random, layout.random)], extents, noise, terms
        )


def _measure(column: Floats, weights: Floats) -> tuple[float, float, float, float]:
    """Return a column's centre, spread, floor and extent."""
    seen = np.isfinite(column)
    values, places, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
    if len(values) < 2 or values[-1] - values[0] <= 1e3 * RESOLUTION * abs(values[0]):
        centre = float(values[:1].sum())
        return centre, (spread := max(abs(centre), 1.0)), spread**2 / 12, 0.0
    shares = np.bincount(places, weights[seen]) / weights[seen].sum()
    low, centre, high = values[np.searchsorted(np.cumsum(shares), np.array([0.1, 0.5, 0.9]) - 1e-9)]
    gaps = np.abs(values - centre)
    spread = (high - low) / 2.56 or float(np.median(gaps[gaps > 0]) * np.sqrt(1 - shares.max()))
    floor = float(np.median(np.diff(values))) ** 2 / 12
    top = shares.argmax()
    if shares[top] >= ATOM and counts[top] > 1:
        near = np.clip((values - centre) / spread, -1e3, 1e3)
        floor = max(floor, spread**2 * _atom_floor(near, shares, int(top)))
    return centre, spread, floor * (floor > NEGLIGIBLE * spread**2), values[-1] - values[0]


def _atom_floor(values: Floats, shares: Floats, atom: int) -> float:
    """Return the least blur with which the rows that share one value gain nothing as a cluster.

    If it stands far above the others, as zero often does, the values near it may join it. The
    blur is then tripled, since soft clusters and a skewed remainder gain more than any cut does.
    """
    order = np.argsort(np.abs(values - values[atom]), kind="stable")
    inflated = shares[atom] >= max(INFLATED, 5 * np.delete(shares, atom).max())
    sums = np.cumsum(
        shares[order, None] * (values[order, None] - values[atom]) ** [0, 1, 2], axis=0
    )
    cuts = np.searchsorted(sums[:-1, 0], np.linspace(0, 1 - ATOM, 50 if inflated else 1))
    near = sums[np.unique(cuts.clip(max=len(values) - 2))]
    parts = np.array([near, sums[-1] - near])[:, :, :, None]  # side, cut, power
    p = np.maximum(parts[:, :, 0], 1e-12)
    variances = np.maximum(parts[:, :, 2] / p - (parts[:, :, 1] / p) ** 2, 0)
    whole = sums[-1, 2] - sums[-1, 1] ** 2
    floors = whole * np.logspace(-8, 0, 257)
    gains = np.log(whole + floors) - (p * np.log((variances + floors) / p**2)).sum(axis=0)
    enough = gains.max(axis=0) <= 0
    return float(floors[enough.argmax()] if enough.any() else whole) * (3 if inflated else 1)
