"""Columns that a formula derives from others, as their rows are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.formulas import Formula, parsed
from typoclass.data.column import Column
from typoclass.data.origins import Origin, Part
from typoclass.errors import InputError
from typoclass.parsing.categories import as_numbers


class Derivation(NamedTuple):
    """A formula, and its text. It is sent to the workers."""

    text: str
    formula: Formula

    def __call__(self, start: int, columns: Sequence[Array]) -> Floats:
        """Return (rows, 1), from the formula's columns for the rows from `start`."""
        given = dict(zip(self.formula.names, (c.astype(np.float64) for c in columns), strict=True))
        values = self.formula.of(given)
        wrong = ~np.isfinite(values)
        if wrong.any() and (wrong := wrong & np.isfinite([*given.values()]).all(axis=0)).any():
            row = int(wrong.argmax())
            cells = " and ".join(
                f"{name!r} is {column[row, 0]:g}" for name, column in given.items()
            )
            is_zero = self.formula.operation == "log" and values[row, 0] == -np.inf
            remedy = (
                "log1p and asinh take zeros" if is_zero else "correct it, or list it in `missing`"
            )
            raise InputError(
                f"{self.text} has no value in row {start + row + 1:,}, where {cells}; {remedy}."
            )
        return values


class DerivedOrigin(Origin):
    """It reads its `bases` for itself. A `Source` takes them from what it reads anyway."""

    def __init__(self, derivation: Derivation, bases: Sequence[Column]) -> None:
        super().__init__(np.broadcast_to(0.0, bases[0].n_rows))
        self.derivation, self.bases, self.row_shape = derivation, bases, bases[0].origin.row_shape
        self.lazy = any(column.origin.lazy for column in bases)
        self.delayed = any(column.origin.delayed for column in bases)

    @property
    def edges(self) -> Array | None:
        return self.bases[0].origin.edges

    def part(self, start: int, stop: int) -> Part:
        parts, places = [], []
        for column in self.bases:
            column.require_numbers()
            origin, held = column.origin.narrow([column.position])
            parts.append(origin.part(start, stop))
            places.append((list(held).index(column.position), column.mark))
        read = partial(_read, self.derivation, start, places)
        if not self.delayed:
            return partial(read, *parts)
        from dask.delayed import delayed

        task: Part = delayed(read)(*parts)
        return task


def _read(
    derivation: Derivation, start: int, places: Sequence[tuple[int, str]], *parts: Any
) -> Floats:
    arrays = (part() if callable(part) else part for part in parts)
    pairs = zip(arrays, places, strict=True)
    return derivation(start, [as_numbers(array[:, j : j + 1], mark) for array, (j, mark) in pairs])


@dataclass(frozen=True, eq=False)
class DerivedColumn(Column):
    origin: DerivedOrigin


def derived(text: str, find: Callable[[str], Sequence[Column]]) -> Column | None:
    """Return the column that a formula describes, if it is one and `find` has all its names."""
    formula = parsed(text, lambda name: len(find(name)) == 1)
    if formula is None or any(len(find(name)) != 1 for name in formula.names):
        return None
    bases = [find(name)[0] for name in formula.names]
    return DerivedColumn(text.strip(), DerivedOrigin(Derivation(text.strip(), formula), bases))


def stored_columns(columns: Sequence[Column]) -> list[Column]:
    """Put the columns that they are made of in the place of derived ones."""
    return [b for c in columns for b in (c.origin.bases if isinstance(c, DerivedColumn) else [c])]
