"""Which columns a density is of, which it is given, and the coordinates that stand for them.

The coordinates are the numeric variables, then a 0/1 column for every category but each variable's
first.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments, moments_of
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.mixture.parts import Stored
from typoclass.models import Model, Study


@dataclass(frozen=True, eq=False)
class Layout(Stored, kind="layout"):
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
    def conditional(cls, variables: Variables) -> "Layout":
        """Return the layout of a density of the other sets, given the first."""
        return cls(variables, np.isin(cls.joint(variables).features, variables.features[0]))

    @classmethod
    def of(cls, model: Model, variables: Variables, n_components: int) -> "Layout":
        """Find out what the model's density is of, from its fit of some random rows."""
        joint, rng = cls.joint(variables), np.random.default_rng(0)
        d, sizes = len(variables.numeric), np.diff(variables.offsets)
        n = 4 * variables.n_features + 8
        codes = np.array([rng.permutation(n) % size for size in sizes]).reshape(-1, n).T
        moments = moments_of(Block.of(rng.standard_normal((n, d)), codes), variables.offsets)
        density = model.fit(moments, Study(variables, moments, 1, n_components, True)).gaussian()
        by_class = density.category_costs is not None
        for given in (
            [joint.features >= d] if by_class else [joint.given, cls.conditional(variables).given]
        ):
            if density.weights.shape[1] == np.count_nonzero(~given) and len(sizes) * by_class < 2:
                return cls(variables, given, by_class)
        raise InputError(
            f"The model {model.name!r} cannot be fitted as a mixture, which needs a density of all "
            "the columns, of the others given the first set, or of numbers and one class; "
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
    def conditions(self) -> Array:
        """The positions of the others."""
        return np.flatnonzero(self.given)

    @property
    def is_conditional(self) -> bool:
        """Whether the density is a regression on the first set."""
        return len(self.conditions) > 0 and not self.by_class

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

    @cached_property
    def _names(self) -> list[str]:
        """The variable of each coordinate."""
        names = [each.name for each in self.variables.numeric]
        return names + [
            v.name for v in self.variables.categorical for _ in (v.categories or ())[1:]
        ]

    @property
    def given_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._names[j] for j in self.conditions))

    def marked(self, names: Collection[str]) -> Array:
        """Mark the coordinates of these variables."""
        return np.array([name in names for name in self._names], bool)

    def whole(self, block: Block) -> Block:
        """Return the rows with gaps for the sets that they lack."""
        d, n_items = len(self.variables.numeric), len(self.dummies)
        if (block.values.shape[1], block.codes.shape[1]) == (d, n_items):
            return block
        values, codes = np.full((len(block), d), np.nan), np.full((len(block), n_items), -1)
        values[:, : block.values.shape[1]] = block.values
        codes[:, : block.codes.shape[1]] = block.codes
        return block.with_cells(Block.of(values, codes))

    def has_given(self, block: Block) -> Array:
        """Mark the rows that hold all that the density is given."""
        return np.asarray(self._held(block)[0] & block.has_offsets())

    def has_enough(self, block: Block) -> Array:
        """Mark the rows that hold that, and something more."""
        has_given, has_more = self._held(block)
        return np.asarray(has_given & has_more & block.has_offsets())

    def _held(self, block: Block) -> tuple[Array, Array]:
        """Of the columns that vary, mark the rows that hold all the given, and some other."""
        d, varied = len(self.variables.numeric), np.diff(self.variables.offsets) > 1
        firsts = [*range(d), *(span.start for span in self.dummies if span.stop > span.start)]
        needed = self.given[firsts] & (not self.by_class)
        seen = np.hstack([np.isfinite(block.values), block.codes[:, varied] >= 0], dtype=np.float32)
        # A product counts along short rows far faster than `all` and `any` do.
        given, others = (seen @ each.astype(np.float32) for each in (needed, ~needed))
        return given == needed.sum(), others > 0

    def coordinates(self, block: Block) -> Array:
        """Return the rows, with NaN in their gaps. With no categories they are not copied."""
        if block.values.shape[1] == len(self.given):
            return block.values
        values = np.zeros((len(block), len(self.given)))
        values[:, : block.values.shape[1]] = block.values
        for codes, span in zip(block.codes.T, self.dummies, strict=True):
            rows = np.flatnonzero(codes > 0)
            values.ravel()[rows * values.shape[1] + (codes[rows] + (span.start - 1))] = 1.0
            values[np.flatnonzero(codes < 0), span] = np.nan
        return values

    def moments(self, weight: float, mean: Floats, covariance: Floats) -> Moments:
        """Return the moments over the features that these over the coordinates stand for."""
        d, (base, matrix) = len(self.variables.numeric), self.expansion
        if len(base) > d:
            mean, covariance = base + mean @ matrix, matrix.T @ covariance @ matrix
            # Filled gaps can leave a share under 0. The shares must still add up to 1.
            shares, offsets = np.maximum(mean[d:], 0.0), self.variables.offsets
            mean[d:] = shares / np.add.reduceat(shares, offsets[:-1]).repeat(np.diff(offsets))
        moments = Moments.of_features(d, weight, mean, covariance)
        if not self.by_class:
            return moments
        counts = moments.counts * (moments.counts > 1e-12 * weight)
        return replace(moments, counts=counts, pairs=np.empty((0, 0)))

    def among(self, variables: Variables) -> "Layout":
        """Return the same layout for variables that have more categories."""
        d, given = len(variables.numeric), np.zeros(variables.n_features, bool)
        given[:d] = self.given[:d]
        ends = variables.offsets
        for span, first, last in zip(self.dummies, ends, ends[1:], strict=False):
            given[d + first : d + last] = self.by_class or self.given[span].any()
        return Layout(variables, given[Layout.joint(variables).features], self.by_class)
