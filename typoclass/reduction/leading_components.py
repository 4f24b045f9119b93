"""The leading principal components of one set, in a few passes.

With Z the centred and scaled columns and W the rows' weights, they are the eigenvectors V of Z′WZ,
which is a sum over blocks of rows. Or they are Z′W^½U, with U those of W^½ZZ′W^½, which is a sum
over strips of columns. A small matrix is summed whole, and a large one only multiplied by.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.linalg import orientation
from typoclass.data.reduced import Centred, Reduction
from typoclass.errors import InputError
from typoclass.reduction import spectrum
from typoclass.reduction.column_moments import ColumnMoments
from typoclass.reduction.reading import SetReader
from typoclass.reduction.request import Size

#: Up to this many rows or columns, the whole matrix takes no longer than its products would.
MAX_EXACT = 1_500
#: The most components among which the randomised route looks for a share of the variance.
MAX_FOR_A_SHARE = 100


@dataclass(frozen=True)
class LeadingComponents:
    """Finds one set's components. `column_weights` multiply the columns' variances."""

    reader: SetReader
    size: Size
    standardize: bool
    column_weights: Floats

    def find(self, location: str | None) -> tuple[Reduction, float]:
        """Return the reduction, and the share of the cells in use that are missing."""
        reader = self.reader
        n, p = reader.n_rows, len(reader.columns)
        with np.errstate(over="ignore", invalid="ignore"):  # `spectrum.exact` refuses these
            if self._is_small(n) and not self._is_small(p) and not reader.is_sparse:
                reader.narrow(location)
                spread, values, basis = self._by_strips()
            else:
                spread, values, basis = (
                    self._by_strips() if reader.suits_strips else self._by_rows()
                )
        scale = spread.scale(self.standardize, self.column_weights)
        basis *= orientation(basis) * (self._factors(spread) > 0)[:, None]
        held = float(spread.weight[~np.isnan(scale)].mean() / reader.total_weight())
        # A gap takes away from a product of two columns twice as often as from a square.
        shares, span = values / self._total(spread), np.eye(len(values))
        shares /= max(held, shares.sum()) if held < 1 - 1e-9 else 1.0
        reduction = Reduction(spread.centre, spread.deviation, scale, basis, span, shares, True)
        return reduction, 1 - held

    def _by_rows(self) -> tuple[ColumnMoments, Floats, Floats]:
        reader, p = self.reader, len(self.reader.columns)
        width = 0 if self._is_small(p) else self._width
        seed = reader.job.settings.seed
        spread, sketch, sums = (
            ColumnMoments(*np.zeros((3, p))),
            np.zeros((p, width)),
            np.zeros(width),
        )
        for block_moments, products, summed in reader.by_rows(
            lambda b: partial(_moments_and_sketch, [seed, b], width), p * (3 + width), sparse=True
        ):
            spread, sketch, sums = spread.joined(block_moments), sketch + products, sums + summed
        mean, factors = spread.centre, self._factors(spread)[:, None]

        def times(vectors: Floats | None) -> Floats:
            given = None if vectors is None else vectors * factors
            task = partial(_row_products, mean, given)
            parts = reader.by_rows(lambda _: task, p * (width or p), sparse=bool(width))
            return np.asarray(sum(parts) * factors)

        self._total(spread)
        if width:
            sketch -= np.outer(spread.mean, sums)
            values, vectors = spectrum.randomised(times, sketch * factors)
        else:
            values, vectors = spectrum.exact(times(None) * factors.T)
        count = self._count(values, spread)
        return spread, values[:count], vectors[:, :count].copy()

    def _by_strips(self) -> tuple[ColumnMoments, Floats, Floats]:
        reader, n, p = self.reader, self.reader.n_rows, len(self.reader.columns)
        weights, spread = reader.row_weights(), ColumnMoments(*np.zeros((3, p)))

        def over_strips(function: Any, vectors: Floats | None, size: int) -> Any:
            given = weights, self.standardize, vectors
            return reader.by_strips(
                lambda places: partial(function, *given, self.column_weights[places]), size
            )

        def times(vectors: Floats | None) -> Floats:
            total = np.zeros((n, n) if vectors is None else vectors.shape)
            for places, (strip_part, products) in over_strips(_strip_products, vectors, total.size):
                total += products
                for whole, part in zip(spread, strip_part, strict=True):
                    whole[places] = part
            self._total(spread)
            return total

        if self._is_small(n):
            values, vectors = spectrum.exact(times(None))
        else:
            random = np.random.default_rng(reader.job.settings.seed)
            values, vectors = spectrum.randomised(times, random.standard_normal((n, self._width)))
        basis = np.empty((p, count := self._count(values, spread)))
        for places, strip_part in over_strips(_strip_basis, vectors[:, :count].copy(), 1):
            basis[places] = strip_part
        squares, turn = spectrum.exact(basis.T @ basis)
        return spread, squares, basis @ (turn / np.sqrt(squares))

    @property
    def _width(self) -> int:
        return spectrum.block_width(self.size if isinstance(self.size, int) else MAX_FOR_A_SHARE)

    def _is_small(self, side: int) -> bool:
        return side <= max(MAX_EXACT, spectrum.N_PRODUCTS * self._width)

    def _factors(self, spread: ColumnMoments) -> Floats:
        return spread.factors(self.standardize, self.column_weights)

    def _total(self, spread: ColumnMoments) -> float:
        """Return the sum of squares of Z, and refuse a set that has none."""
        if not np.isfinite(spread.squares).all():
            raise InputError("Some values are so large that their squares overflow; rescale them.")
        if not (total := float(spread.squares @ self._factors(spread) ** 2)):
            raise InputError(
                f"Column {self.reader.columns[0].name!r} and all the others of its set are "
                "constant, missing or without weight, so there is nothing to analyse."
            )
        return total

    def _count(self, values: Floats, spread: ColumnMoments) -> int:
        count = self.size
        if not isinstance(count, int):
            count = 1 + int(values.cumsum().searchsorted(count * self._total(spread)))
            if not any(map(self._is_small, (self.reader.n_rows, len(spread.mean)))):
                count = min(count, MAX_FOR_A_SHARE)
        return min(count, len(values))


def _moments_and_sketch(
    seed: list[int], width: int, values: Any, weights: Floats
) -> tuple[ColumnMoments, Floats, Floats]:
    """Sum up a block's columns, and give random sums of its rows with the totals of their draws."""
    with np.errstate(over="ignore", invalid="ignore"):
        spread = ColumnMoments.of(values, weights)
        if not width:
            return spread, np.empty((values.shape[1], 0)), np.empty(0)
        draws = np.random.default_rng(seed).standard_normal((len(weights), width))
        draws *= np.sqrt(weights)[:, None]
        sums = draws.sum(axis=0)
        sketch = Centred(values, spread.centre).transposed_times(draws)
        return spread, sketch + np.outer(spread.mean, sums), sums


def _row_products(mean: Floats, vectors: Floats | None, values: Any, weights: Floats) -> Floats:
    """Return a block's part of X′WX, times the vectors if there are some."""
    centred = Centred(values, mean)
    if vectors is not None:
        return centred.transposed_times(centred.times(vectors) * weights[:, None])
    values *= np.sqrt(weights)[:, None]
    return np.asarray(values.T @ values)


def _scaled(
    weights: Floats, standardize: bool, column_weights: Floats, values: Floats
) -> ColumnMoments:
    """Turn a strip into its part of W^½Z, in place."""
    spread = ColumnMoments.of(values, weights)
    Centred(values, spread.centre)
    values *= spread.factors(standardize, column_weights)
    values *= np.sqrt(weights)[:, None]
    return spread


def _strip_products(
    weights: Floats,
    standardize: bool,
    vectors: Floats | None,
    column_weights: Floats,
    values: Floats,
) -> tuple[ColumnMoments, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):
        spread = _scaled(weights, standardize, column_weights, values)
        return spread, values @ (values.T if vectors is None else values.T @ vectors)


def _strip_basis(
    weights: Floats, standardize: bool, vectors: Floats, column_weights: Floats, values: Floats
) -> Floats:
    _scaled(weights, standardize, column_weights, values)
    return values.T @ vectors
