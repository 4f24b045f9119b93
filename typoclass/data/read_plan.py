"""Plan the reads of a block: one for each array in use, and each column's place in those."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.variables import Category, Variable, Variables
from typoclass.data.column import Column, by_origin
from typoclass.data.derived import DerivedColumn, stored_columns
from typoclass.data.loading import BlockLayout, BlockLoader, ColumnSpan, IdColumn
from typoclass.data.origins import Origin
from typoclass.parsing.categories import TRUTHS, Lookup, Recode, in_order, match

if TYPE_CHECKING:
    from dask.delayed import Delayed


class ReadPlan:
    """How to read any range of rows as a block.

    Parameters
    ----------
    sets, variables : the columns, and the kinds and categories that they are read as
    concomitants : those that `variables.context` lists
    single : by role, the columns of weights, groups, offset, trials and sequence that are given

    Attributes
    ----------
    origins : the arrays that are read, narrowed to the columns in use
    row_bytes : the size of one row of a block, without its weight
    unseen : by column, the categories that `variables` lack
    """

    def __init__(
        self,
        sets: Sequence[Sequence[Column]],
        variables: Variables,
        concomitants: Sequence[Column],
        single: Mapping[str, Column],
    ) -> None:
        columns, context = list(chain(*sets)), variables.context
        everything = [*columns, *concomitants, *single.values()]
        self.origins, self._spans = plan_reads(stored_columns(everything))
        derived = [c for c in dict.fromkeys(everything) if isinstance(c, DerivedColumn)]
        self._spans |= {c: ColumnSpan(part, 0) for part, c in enumerate(derived, len(self.origins))}
        self.unseen: dict[str, list[Category]] = {}

        def numbers(role: str) -> ColumnSpan | None:
            return self._numbers(single[role]) if role in single else None

        def ids(role: str) -> IdColumn | None:
            column = single.get(role)
            return IdColumn.of(self._spans[column], column.labels) if column else None

        n_responses = sum(v.categories is None for v in chain(*variables.sets[1:]))
        layout = replace(
            self._cells(columns, list(chain(*variables.sets))),
            weights=numbers("weights"),
            groups=ids("groups"),
            series=ids("sequence"),
            in_time=context.in_time,
            offsets=numbers("offset"),
            trials=numbers("trials"),
            n_shifted=n_responses if context.subtracts_offset else 0,
            derived=tuple(
                (c.origin.derivation, tuple(map(self._numbers, c.origin.bases))) for c in derived
            ),
        )
        if terms := context.concomitants:
            sizes = tuple(len(each.categories) for each in terms if each.categories)
            layout = replace(layout, concomitants=(self._cells(concomitants, terms), sizes))
        self._layout, n_codes = layout, len(layout.codes)
        n_doubles = len(single.keys() - {"weights"}) + len(context.terms) + context.in_time
        self.row_bytes = np.dtype(layout.dtype).itemsize * (len(columns) - n_codes)
        self.row_bytes += 4 * n_codes + 8 * n_doubles

    def loader(self, start: int, stop: int) -> "Callable[[], Block] | Delayed":
        parts: list[Any] = [origin.part(start, stop) for origin in self.origins]
        waits = [origin.delayed for origin in self.origins]
        readers = tuple(None if wait else part for part, wait in zip(parts, waits, strict=True))
        loader = BlockLoader(self._layout, start, readers)
        if not any(waits):
            return loader
        from dask.delayed import delayed

        task = delayed(loader.__call__, name=f"block-{uuid4().hex}")
        block: Delayed = task(*compress(parts, waits), pure=False)
        return block

    def _numbers(self, column: Column) -> ColumnSpan:
        column.require_numbers()
        return self._spans[column]._replace(mark=column.mark)

    def _cells(self, columns: Sequence[Column], variables: Sequence[Variable]) -> BlockLayout:
        values, codes, is_single = [], [], True
        for column, variable in zip(columns, variables, strict=True):
            if variable.categories is None:
                if _spells_truths(column):  # as a file does the booleans that a fit had
                    encode = self._encoder(column, (False, True))
                    values.append(self._spans[column]._replace(truths=encode))
                else:
                    values.append(self._numbers(column))
                is_single = is_single and np.can_cast(column.origin.dtype, np.float32)
            else:
                codes.append((self._spans[column], self._encoder(column, variable.categories)))
        return BlockLayout(np.float32 if is_single else np.float64, _runs(values), tuple(codes))

    def _encoder(self, column: Column, known: Sequence[Category]) -> Callable[[Array], Array]:
        categories = stored = column.distinct()
        if column.spellings:
            spelt: dict[Category, str] = dict(column.spellings)
            stored = in_order(column.tally.distinct)
            categories = tuple(spelt.get(value, value) for value in stored)
        codes = match(shown := column.shown(categories), known)
        if column.value_labels:  # the fit may have had the codes without their labels
            codes = max(
                codes, match(categories, known), key=lambda option: np.count_nonzero(option >= 0)
            )
        unseen = np.flatnonzero(codes < 0).tolist()
        if unseen and column.labels is not None:
            # A declared category may have no rows.
            unseen = [code for code in unseen if code in column.tally.distinct]
        if unseen:
            self.unseen[column.name] = [shown[code] for code in unseen]
        if column.labels is None:
            return Lookup(dict(zip(stored, codes.tolist(), strict=True)))
        return Recode(column.name, codes)


def _spells_truths(column: Column) -> bool:
    words = column.tally.distinct if column.is_text else column.labels
    if not words:
        return False
    return all(str(word).strip().lower() in TRUTHS for word in words)


def plan_reads(columns: Sequence[Column]) -> tuple[list[Origin], dict[Column, ColumnSpan]]:
    """Return one read for each array in use, and each column's place in what those give."""
    origins = []
    places: dict[Column, ColumnSpan] = {}
    for part, (origin, members) in enumerate(by_origin(columns).items()):
        narrowed, held = origin.narrow(sorted({column.position for column in members}))
        origins.append(narrowed)
        places.update((c, ColumnSpan(part, bisect_left(held, c.position))) for c in members)
    return origins, places


def _runs(spans: Sequence[ColumnSpan]) -> tuple[ColumnSpan, ...]:
    """Join the columns that are neighbours both in their part and in the block."""
    joined = list(spans[:1])
    for span in spans[1:]:
        last = joined[-1]
        follows = (span.part, span.first) == (last.part, last.first + last.width)
        if follows and span.mark == last.mark and not (span.truths or last.truths):
            joined[-1] = last._replace(width=last.width + span.width)
        else:
            joined.append(span)
    return tuple(joined)
