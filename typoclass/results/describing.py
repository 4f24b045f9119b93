"""Describe the clusters by other columns: one read of all the rows, or two to correct them."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block, Floats
from typoclass.core.settings import Settings
from typoclass.core.variables import Variable, Variables
from typoclass.criteria import decoded
from typoclass.data import Column, Source
from typoclass.data.dimensions import along, require_rows
from typoclass.data.folding import RowShape
from typoclass.data.table import quoted
from typoclass.errors import InputError
from typoclass.execution.runner import Event, Runner, ignore, waves
from typoclass.reduction.column_moments import ColumnMoments
from typoclass.results import bch
from typoclass.results.description import CategoricalDescription, Description, NumericDescription
from typoclass.results.labels import labels_reader
from typoclass.results.result import Result

#: A column with more categories is left out.
MAX_CATEGORIES = 1000
#: So is one with more than these, if they have under two rows each.
FEW_CATEGORIES = 20
METHODS = ("labels", "bch")


@dataclass(frozen=True)
class DescriptionRequest:
    """The columns to describe a fit by, and `notes` on those that cannot serve."""

    source: Source
    notes: tuple[str, ...]
    method: str = "labels"

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        n_rows: int,
        row_shape: RowShape,
        weights: Column | None = None,
        categorical: Collection[Column] = (),
        block_size: int | None = None,
        *,
        method: str = "labels",
        groups: Column | None = None,
        fitted: Collection[str] = (),
    ) -> Self:
        """Check the columns against the rows of a fit, which need not have run yet.

        Only the method "bch" has a use for the fit's `groups`, and the names of its columns.
        """
        if method not in METHODS:
            raise InputError(f'`method` must be "labels" or "bch", not {method!r}.')
        columns = list(dict.fromkeys(columns))
        name, times = Counter(column.name for column in columns).most_common(1)[0]
        if times > 1:
            raise InputError(f"{times} of the columns to describe are named {name!r}; give one.")
        declared = {column.name for column in categorical}
        weights = weights and along([weights], row_shape)[0]
        kept, notes = {}, []
        for column in along(columns, row_shape):
            require_rows(
                f"Column {column.name!r}", column.n_rows, column.origin.row_shape, n_rows, row_shape
            )
            try:
                kept[column] = _variable(column, column.name in declared)
            except InputError as reason:
                notes.append(str(reason))
        if not kept:
            raise InputError(f"There is nothing to describe the clusters by. {notes[0]}")
        like = Variables((tuple(kept.values()),))
        groups = along([groups], row_shape)[0] if groups and method == "bch" else None
        source = Source(
            [list(kept)], weights=weights, groups=groups, block_size=block_size, like=like
        )
        notes = [f"Not described: {note}" for note in notes]
        if method == "bch" and (used := [each.name for each in kept if each.name in fitted]):
            notes.append(
                "The BCH correction holds for columns that took no part in the fit, so it "
                f"overstates the differences in {quoted(used, 6)}."
            )
        return cls(source, tuple(notes), method)


def _variable(column: Column, declared: bool) -> Variable:
    declared = declared or column.is_labelled()
    if not (declared or column.origin.dtype.kind in "bMm" or column.is_categorical()):
        column.require_numbers()
        return Variable(column.name)
    n = len(column.tally.distinct - (set() if column.labels is None else {-1}))  # no category
    if n > MAX_CATEGORIES or n > max(FEW_CATEGORIES, column.n_rows / 2):
        many = f"over {MAX_CATEGORIES:,}" if column.tally.overflows else f"{n:,}"
        raise InputError(
            f"Column {column.name!r} has {many} different values in {column.n_rows:,} rows, like "
            "an identifier, so their shares would be meaningless; group them into fewer categories."
        )
    if not n:
        raise InputError(f"Column {column.name!r} has only missing values.")
    return Variable(column.name, column.shown(column.distinct()))


class DescriptionSums(NamedTuple):
    """What some rows add to a description.

    Attributes
    ----------
    rows : (clusters,) the rows described
    n_fractional : those of them whose weight is no whole number
    n_values, moments : (clusters, numeric columns) over the values present
    counts : (clusters, categorical columns) those of them that have a category
    tables : for each such column, (clusters, categories) their weights
    """

    rows: Array
    n_outliers: int
    n_fractional: int
    n_values: Array
    moments: ColumnMoments
    counts: Array
    tables: list[Floats]

    def joined(self, other: "DescriptionSums") -> "DescriptionSums":
        return DescriptionSums(
            self.rows + other.rows,
            self.n_outliers + other.n_outliers,
            self.n_fractional + other.n_fractional,
            self.n_values + other.n_values,
            self.moments.joined(other.moments),
            self.counts + other.counts,
            list(map(np.add, self.tables, other.tables)),
        )


def describe(
    result: Result,
    subject: DescriptionRequest,
    runner: Runner,
    report: Callable[[Event], None] = ignore,
    wave_size: int = Settings.wave_size,
) -> Description:
    """Sum up each column by the label that the fit gave each row."""
    source, k = subject.source, len(result.moments)
    (variables,), bounds = source.variables.sets, source.bounds.tolist()
    sizes = [len(each.categories) for each in variables if each.categories]

    corrects = subject.method == "bch"
    if corrects and (reason := bch.why_not(result)):
        raise InputError(reason)

    def by_block(stage: str, task: Callable[..., Any], *given: Any) -> Iterator[Any]:
        def task_of(b: int) -> Callable[[Block], Any]:
            return partial(task, *given, labels_reader(result.labels, bounds[b], bounds[b + 1]))

        in_waves = waves(range(source.n_blocks), wave_size, stage, report)
        return (each for _, each in runner.map_blocks(task_of, in_waves, source))

    sums = reduce(DescriptionSums.joined, by_block("Describing", _sums, k, sizes, not corrects))
    rows = np.append(sums.rows, sums.rows.sum())
    if not rows[-1]:
        raise InputError("No row with a cluster has a weight above 0; check `sample_weight`.")
    pooled = reduce(ColumnMoments.joined, map(ColumnMoments, *sums.moments))
    by_column = (np.vstack(both).T for both in zip(sums.moments, pooled, strict=True))
    numbers = zip(sums.n_values.T, map(ColumnMoments, *by_column), strict=True)
    tables = zip(sums.counts.T, sums.tables, strict=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = tuple(
            _categories(each, rows, *next(tables))
            if each.categories
            else _numbers(each.name, rows, *next(numbers))
            for each in variables
        )
    if corrects:
        parts = by_block("Correcting", _terms, k, pooled.mean, sizes, not sums.n_fractional)
        columns = bch.corrected(result, columns, bch.total(parts, source.groups is not None))
    counts = int(rows[-1]), source.n_rows - int(rows[-1]), sums.n_outliers
    return Description(columns, *counts, source.weighted, subject.notes, subject.method)


def _terms(
    k: int, centres: Floats, sizes: list[int], copies: bool, read: Callable[[], Array], block: Block
) -> Any:
    """Return a block's part in `bch.total`. The weights may count `copies` of the rows."""
    labels = np.where(block.in_context(), read(), EXCLUDED).astype(np.intp)
    terms = bch.Terms.of(block, labels, k, centres, sizes)
    if block.groups.size:
        return terms.by_group()
    return terms.products(block.row_weights() if copies else None)


def _sums(
    k: int, sizes: Sequence[int], with_outliers: bool, read: Callable[[], Array], block: Block
) -> DescriptionSums:
    labels, outliers = decoded(read())
    used = (labels != EXCLUDED) & block.in_context() & (with_outliers | ~outliers)
    labels, weights = labels.astype(np.intp), block.row_weights()
    moments = np.zeros((len(ColumnMoments._fields), k, block.values.shape[1]))
    n_values = np.zeros(moments.shape[1:], np.int64)
    for j, values in enumerate(block.values.T):
        if (present := used & np.isfinite(values)).any():
            n_values[:, j] = np.bincount(labelled := labels[present], minlength=k)
            moments[..., j] = _moments_by_label(k, labelled, weights[present], values[present])
    counts, tables = np.zeros((k, len(sizes)), np.int64), []
    for j, (codes, size) in enumerate(zip(block.codes.T, sizes, strict=True)):
        present_labels = labels[present := used & (codes >= 0)]
        counts[:, j] = np.bincount(present_labels, minlength=k)
        cells = np.bincount(present_labels * size + codes[present], weights[present], k * size)
        tables.append(cells.reshape(k, size).astype(np.float64))
    rows = np.bincount(labels[used], minlength=k)
    n_outliers, n_fractional = int((outliers & used).sum()), int((weights[used] % 1 > 0).sum())
    return DescriptionSums(
        rows, n_outliers, n_fractional, n_values, ColumnMoments(*moments), counts, tables
    )


def _moments_by_label(k: int, labels: Array, weights: Floats, values: Array) -> ColumnMoments:
    # Measured from one of its own values, a cluster's constant column has exactly no spread.
    origins = np.zeros(k)
    origins[labels] = values
    weight: Array = np.bincount(labels, weights, k)
    offsets = values - origins[labels]
    mean = np.bincount(labels, weights * offsets, k) / np.where(weight > 0, weight, 1)
    offsets -= mean[labels]
    squares: Array = np.bincount(labels, weights * offsets * offsets, k)
    return ColumnMoments(weight, origins + mean, squares)


def _numbers(name: str, rows: Array, count: Array, moments: ColumnMoments) -> NumericDescription:
    count, weight, squares = np.append(count, count.sum()), moments.weight, moments.squares
    # Whole weights count as copies of a row, and small ones as no fewer rows than there are.
    n = np.maximum(weight, count)
    std = np.sqrt(squares / weight * n / (n - 1))
    explained = float(np.clip(1 - squares[:-1].sum() / squares[-1], 0, 1))
    mean = np.where(count > 0, moments.mean, np.nan)
    return NumericDescription(name, count, rows - count, weight, mean, std, explained)


def _categories(
    variable: Variable, rows: Array, count: Array, table: Floats
) -> CategoricalDescription:
    met = np.flatnonzero(table.any(axis=0))
    categories = tuple((variable.categories or ())[j] for j in met)
    count, table = np.append(count, count.sum()), np.vstack([table, table.sum(axis=0)])[:, met]
    weight = table.sum(axis=1)
    shares, filled = table / weight[:, None], np.flatnonzero(weight[:-1])
    association = math.nan
    if (room := min(len(filled), len(met)) - 1) > 0:
        distances = ((shares[filled] - shares[-1]) ** 2 / shares[-1]).sum(axis=1)
        association = min(math.sqrt(distances @ weight[filled] / weight[-1] / room), 1.0)
    return CategoricalDescription(
        variable.name, count, rows - count, weight, categories, shares, association
    )
