"""The time of each row, wherever the input keeps it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from typoclass.core.block import Array
from typoclass.data.column import Column
from typoclass.data.coordinates import GridCoordinate, as_dates, is_time
from typoclass.data.dimensions import CubeColumn
from typoclass.data.folding import RowShape
from typoclass.data.origins import Part, computed
from typoclass.data.source import Source
from typoclass.data.table import Table
from typoclass.errors import InputError, RunError
from typoclass.parsing import timestamps
from typoclass.parsing.timestamps import FIRST_ROWS, TIME, ZONE

if TYPE_CHECKING:
    import pandas as pd

#: The times that are in memory at once.
CHUNK_ROWS = 1_000_000
#: In place of a column's name: take no column for the time.
NONE = "none"


class LazyTimes(Protocol):
    """Times that are read when they are needed."""

    def __len__(self) -> int: ...

    def reader(self, start: int, stop: int) -> Callable[[], Array]: ...


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time, as datetime64[us], with NaT where it is unknown.

    Attributes
    ----------
    name : that of the column, the index or the coordinate
    values : one for each row, or for each place along a dimension of the rows
    zone : if the times have one; they are then in UTC
    along : if the values are a coordinate's, its dimension and those of the rows
    """

    name: str
    values: "Array | LazyTimes"
    zone: str | None = None
    along: tuple[str, RowShape] | None = None

    def __len__(self) -> int:
        return math.prod(n for _, n in self.along[1]) if self.along else len(self.values)

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        """Return a picklable function that gives these rows' times."""
        if not isinstance(self.values, np.ndarray):
            return self.values.reader(start, stop)
        if self.along and len(self.along[1]) > 1:
            dims, lengths = zip(*self.along[1], strict=True)
            run = math.prod(lengths[dims.index(self.along[0]) + 1 :])
            return partial(_repeated, self.values, run, start, stop)
        return partial(np.asarray, self.values[start:stop], TIME)

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """Give all the times, some at once, each lot with its first row."""
        for start in range(0, len(self), CHUNK_ROWS):
            yield start, self.reader(start, min(start + CHUNK_ROWS, len(self)))()

    def at(self, positions: Array) -> Array:
        """Return the times of scattered rows."""
        times, chunks = np.empty(len(positions), TIME), positions // CHUNK_ROWS
        for chunk in np.unique(chunks).tolist():
            rows = positions[chunks == chunk]
            start = int(rows.min())
            times[chunks == chunk] = self.reader(start, int(rows.max()) + 1)()[rows - start]
        return times

    def loaded(self) -> "Times":
        return replace(self, values=self.reader(0, len(self))()) if self.lazy else self

    def on_the_clock(self, times: Array) -> "pd.DatetimeIndex":
        """Return some of these times as a clock in their zone shows them."""
        return on_the_clock(times, self.zone)

    def coarsest(self) -> np.dtype[Any]:
        """Return the type of the largest unit, from days down, that holds all the times."""
        units = ["s", "ms"] if self.zone else ["D", "s", "ms"]
        for _, times in self.chunks():
            known = times[~np.isnat(times)]
            if not (units := [u for u in units if (known.astype(f"M8[{u}]") == known).all()]):
                return TIME
        return np.dtype(f"M8[{units[0]}]")


def _repeated(values: Array, run: int, start: int, stop: int) -> Array:
    return np.asarray(values, TIME)[np.arange(start, stop) // run % len(values)]


def on_the_clock(times: Array, zone: str | None) -> "pd.DatetimeIndex":
    import pandas as pd

    index = pd.DatetimeIndex(times)
    return index.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else index


def of_coordinates(coordinates: Mapping[str, GridCoordinate], rows: RowShape) -> Times | None:
    """Return the times of the first coordinate of dates that runs along one of these dimensions."""
    for name, coordinate in sorted(coordinates.items(), key=lambda pair: pair[1].dims != pair[:1]):
        suits = coordinate.is_time and len(coordinate.dims) == 1
        if suits and (dates := as_dates(coordinate.values, coordinate.attributes)) is not None:
            return Times(name, dates, along=(coordinate.dims[0], rows))
    return None


def of_index(index: Any) -> Times | None:
    """Return the times of a pandas index, or of its first level that has such."""
    import pandas as pd

    for level, kind in enumerate(getattr(index, "levels", [index])):
        if isinstance(kind, pd.DatetimeIndex | pd.PeriodIndex):
            values = index.get_level_values(level)
            name = "time" if values.name is None else str(values.name)
            values = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
            return Times(name, np.asarray(values.values), zone_name(values.tz))
    return None


def zone_name(zone: Any) -> str | None:
    """Name a time zone as pandas and Arrow read it back; one with no name counts as UTC."""
    import pyarrow as pa

    with suppress(pa.ArrowException, TypeError, ValueError):
        return None if zone is None else str(pa.lib.tzinfo_to_string(zone))
    return "UTC"


@dataclass(frozen=True)
class _ColumnTimes:
    column: Column
    decode: Callable[[Array], Array]

    def __len__(self) -> int:
        return self.column.n_rows

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        return partial(_decoded, self.decode, _reader(self.column, start, stop))


def _reader(column: Column, start: int, stop: int) -> Callable[[], Array]:
    origin, held = column.origin.narrow([column.position])
    return partial(_cells, origin.part(start, stop), list(held).index(column.position))


def _cells(part: Part, position: int) -> Array:
    return computed(part)[:, position]


def _decoded(decode: Callable[[Array], Array], read: Callable[[], Array]) -> Array:
    return np.asarray(decode(read()), TIME)


def _by_code(times: Array, codes: Array) -> Array:
    return np.asarray(times[np.maximum(codes, -1)])


def _counted(attributes: Mapping[str, str], counts: Array) -> Any:
    return as_dates(counts, attributes)


def of_column(column: Column) -> Times | None:
    """Return a column's times, if it holds dates, ISO 8601 text, or counts since a date."""
    attributes = column.cube.attributes if isinstance(column, CubeColumn) else {}
    kind, zone = column.origin.dtype.kind, attributes.get(ZONE)
    decode: Callable[[Array], Array] = np.asarray
    if not column.n_rows:
        return None
    head = _reader(column, 0, min(FIRST_ROWS, column.n_rows))
    if column.labels is not None or column.is_text:
        texts = head().tolist() if column.labels is None else column.labels[:FIRST_ROWS]
        if not timestamps.are_timestamps(texts):
            return None
        decode, zone = timestamps.from_objects, timestamps.zone_of(texts)
        if column.labels is not None:
            decode = partial(_by_code, timestamps.from_objects([*column.labels, ""]))
    elif kind in "iuf" and is_time(attributes):
        decode = partial(_counted, {k: str(v) for k, v in attributes.items()})
        if decode(head()) is None:
            return None
    elif kind != "M":
        return None
    return Times(column.name, _ColumnTimes(column, decode), zone)


def likeliest(columns: Sequence[Column], n_rows: int) -> Times | None:
    """Return the times of the column that is likeliest to hold the rows' time."""
    names, candidates, heads = [column.name for column in columns], {}, {}
    for j in timestamps.candidates(names):
        # A fit has no need of a column that cannot be read.
        with suppress(InputError, RunError):
            if columns[j].n_rows == n_rows and (times := of_column(columns[j])):
                candidates[j], heads[j] = times, times.reader(0, min(FIRST_ROWS, n_rows))()
    return None if (best := timestamps.likeliest(names, heads)) is None else candidates[best]


def named_column_times(table: Table, name: str, n_rows: int) -> Times:
    """Return the times of a column that the user named."""
    column, *others = table.named(name)
    if others or not (times := of_column(column)):
        raise InputError(
            f"{name!r} is not a column of timestamps; give one written like 2024-03-01 or "
            "2024-03-01 06:30:00."
        )
    if len(times) != n_rows:
        raise InputError(f"Column {name!r} has {len(times):,} rows, not {n_rows:,}; name another.")
    return times


def of_table(table: Table, source: Source, name: str | None = None) -> Times | None:
    """Return the times of a source's rows: those of a name, a coordinate or a likely column."""
    if name == NONE:
        return None
    coordinates = {
        key: coordinate for key, coordinate in source.grids.rows.items() if name in (None, key)
    }
    if times := of_coordinates(coordinates, source.row_shape):
        return times
    if name is not None:
        return named_column_times(table, name, source.n_rows)
    too_long_to_keep = [c for dim, _ in source.row_shape for c in table.arrays.get(dim, ())]
    return likeliest([*too_long_to_keep, *table.columns], source.n_rows)
