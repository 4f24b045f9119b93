"""The rows' times in a result store, beside the labels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data.row_times import CHUNK_ROWS, Times
from typoclass.parsing.categories import NO_TIME
from typoclass.parsing.timestamps import TIME
from typoclass.results.labels import ScratchFolder
from typoclass.storage import direct, stores

TIMES = "times"
CF_UNITS = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class StoredTimes:
    """The array `times` of a result store. `scratch` holds on to a temporary one."""

    location: str
    n_rows: int
    scratch: ScratchFolder | None = field(default=None, compare=False, repr=False)

    def __len__(self) -> int:
        return self.n_rows

    def reader(self, start: int, stop: int) -> Callable[[], Array]:
        return partial(_read, self.location, start, stop)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.n_rows)


def _read(location: str, start: int, stop: int) -> Array:
    return stores.read(stores.open_array(location, TIMES), slice(start, stop)).view(TIME)


def write_times(times: Times | None, location: str) -> None:
    """Store the times, unless they are a coordinate's, which a result keeps anyway."""
    if times is None or times.along:
        return
    array = stores.create_array(
        stores.open_group(location, write=True),
        TIMES,
        shape=(len(times),),
        chunks=(min(len(times), CHUNK_ROWS),),
        dtype=np.int64,
        dimensions=("row",),
        fill_value=NO_TIME,
        attributes=CF_UNITS,
    )
    for start, values in times.chunks():
        direct.write_chunk(array, (start // CHUNK_ROWS,), values.view(np.int64))


def detached_times(
    times: Times | None, location: str | None, scratch: ScratchFolder | None = None
) -> Times | None:
    """Return times that outlast their input: those in this store, or else in memory."""
    if times is None or not times.lazy:
        return times
    if location is None:
        return times.loaded()
    return replace(times, values=StoredTimes(location, len(times), scratch))
