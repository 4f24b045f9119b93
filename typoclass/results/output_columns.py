"""The columns that `predict` and `export` write, whatever the format."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.variables import Category, Variable
from typoclass.data import Column
from typoclass.data.row_times import Times

FLOAT = np.dtype(np.float64)
CODE = np.dtype(np.int32)
TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Field:
    """A column of output. With `categories`, it holds positions among them, or −1 for none."""

    name: str
    dtype: np.dtype[Any] = FLOAT
    categories: tuple[Category, ...] | None = None
    #: That of times in UTC, if they have one.
    zone: str | None = None


ROW = Field("row", np.dtype(np.int64))


@dataclass(frozen=True)
class CellColumns:
    """Each row's place in a contingency table. With `counts`, the rows are its cells, in order."""

    sides: tuple[Variable, ...]
    counts: Floats | None = None

    @property
    def fields(self) -> list[Field]:
        untitled = {"row": "table_row", "column": "table_column"}
        named = [Field(untitled.get(v.name, v.name), CODE, v.categories) for v in self.sides]
        return named if self.counts is None else [*named, Field("count")]

    def __call__(self, rows: Array, block: Block | None) -> list[Array]:
        if self.counts is None:
            assert block is not None
            return list(np.ascontiguousarray(block.codes.T))
        codes = np.unravel_index(rows, self.counts.shape)
        return [*(each.astype(CODE) for each in codes), self.counts[codes]]


class Identifier:
    """A column of the data that is copied to the output, and never scanned for its categories."""

    def __init__(self, column: Column) -> None:
        self._origin, held = column.origin.narrow([column.position])
        self._position = list(held).index(column.position)
        self._names = None if column.labels is None else (*map(str, column.labels), "")
        spelled = column.is_text or self._names is not None
        self.field = Field(column.name, TEXT if spelled else column.origin.dtype.newbyteorder("="))

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        """Return a small picklable function that reads these rows."""
        return _ColumnReader(
            self._origin.part(start, stop), self._position, self.field.dtype, self._names
        )


class TimeColumn:
    """The rows' times, in the largest unit that holds them."""

    def __init__(self, times: Times) -> None:
        self._times, self.field = times, Field(times.name, times.coarsest(), zone=times.zone)

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        return partial(_converted, self._times.reader(start, stop), self.field.dtype)


def _converted(read: Callable[[], Array], dtype: np.dtype[Any]) -> Array:
    return read().astype(dtype)


@dataclass(frozen=True)
class _ColumnReader:
    part: Callable[[], Array]
    position: int
    dtype: np.dtype[Any]
    names: tuple[str, ...] | None

    def __call__(self) -> Array:
        values = self.part()[:, self.position]
        if self.names is not None:
            values = np.array(self.names, object)[np.maximum(values.astype(np.intp), -1)]
        elif values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "backslashreplace")
        return values.astype(self.dtype)
