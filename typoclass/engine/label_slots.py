"""Where a block's labels are kept between passes.

A slot is an immutable handle. Writing returns a new handle and leaves what the old one reads as it
was, so a task can be repeated, or its outcome thrown away, with no harm done.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Protocol, Self

import google_crc32c
import numpy as np
import zarr

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.errors import RunError
from typoclass.storage import direct, stores

SLOTS = "work/slots"
UNKNOWN = -1


class Slot(Protocol):
    def read(self) -> Array:
        """Return a copy of the block's labels."""

    def write(self, labels: Array) -> "Slot": ...

    def sealed(self) -> "Slot":
        """Return a handle to the same labels, whose writes leave them alone."""


@dataclass(frozen=True)
class MemorySlot:
    """Labels that travel with the task, for rows that are in the driver's memory too."""

    labels: Array

    def read(self) -> Array:
        return self.labels.copy()

    def write(self, labels: Array) -> Self:
        return type(self)(labels)

    def sealed(self) -> Self:
        return self


@dataclass(frozen=True, slots=True)
class StoredSlot:
    """Labels in one of a block's two chunks in a Zarr store.

    Every write goes to the chunk that was not `kept` at the last sealing, and is `durable` if a
    checkpoint may come to rest on it.
    With the store's `layout` (blocks, rows in the longest) its metadata is read only once.
    Sealed labels are held to their `checksum`, if that is known, since no task may write there.
    """

    location: str
    block: int
    rows: int
    current: int = 0
    kept: int = 0
    layout: tuple[int, int] | None = field(default=None, compare=False)
    durable: bool = True
    checksum: int = field(default=UNKNOWN, compare=False)

    def _array(self) -> "zarr.Array[Any]":
        return (_open if self.layout else _open.__wrapped__)(self.location, self.layout)

    def read(self) -> Array:
        array, position = self._array(), (self.current, self.block)
        if (chunk := direct.read_chunk(array, (*position, 0))) is None:
            chunk = stores.read(array, position).copy()
        labels = chunk[: self.rows]
        if self.current == self.kept and self.checksum not in (UNKNOWN, _checksum(labels)):
            raise RunError(
                f"The labels of block {self.block} in {self.location} were overwritten, perhaps by "
                "a worker that was cut off and came back; stop that worker, and start again with "
                "`overwrite=True` and without `resume=True`."
            )
        return labels

    def write(self, labels: Array) -> Self:
        direct.write_chunk(self._array(), (1 - self.kept, self.block, 0), labels, self.durable)
        return replace(self, current=1 - self.kept, checksum=_checksum(labels))

    def sealed(self) -> Self:
        return replace(self, kept=self.current)


def _checksum(labels: Array) -> int:
    return int(google_crc32c.value(labels.astype(LABEL, copy=False).tobytes()))


@dataclass(frozen=True)
class Amended:
    """A slot with new labels for some rows, which wait for its next write."""

    slot: Slot
    rows: Array
    labels: Array

    def read(self) -> Array:
        labels = self.slot.read()
        labels[self.rows] = self.labels
        return labels

    def write(self, labels: Array) -> Slot:
        return self.slot.write(labels)

    def sealed(self) -> Slot:
        return replace(self, slot=self.slot.sealed())

    def written(self) -> Slot:
        return self.write(self.read())


@lru_cache(maxsize=16)
def _open(location: str, layout: tuple[int, int] | None) -> "zarr.Array[Any]":
    """The layout settles all the metadata, so a later run at the same place is never misread."""
    return stores.open_array(location, SLOTS, write=True)


def stored_slots(
    bounds: Array,
    location: str,
    current: Sequence[int],
    durable: bool = True,
    checksums: Sequence[int] = (),
) -> list[Slot]:
    """Return sealed handles to the slots in a store, given which chunk is each block's current."""
    sizes = np.diff(bounds).tolist()
    layout, checksums = (len(sizes), max(sizes)), checksums or [UNKNOWN] * len(sizes)
    return [
        StoredSlot(location, block, rows, int(side), int(side), layout, durable, checksums[block])
        for block, (rows, side) in enumerate(zip(sizes, current, strict=True))
    ]


def create_slots(bounds: Array, location: str | None, durable: bool = True) -> list[Slot]:
    """Return a slot for each block, to be written first: in the store, if there is one."""
    sizes = np.diff(bounds).tolist()
    if location is None:
        return [MemorySlot(np.empty(0, LABEL)) for _ in sizes]
    stores.create_array(
        stores.open_group(location, write=True),
        SLOTS,
        shape=(2, len(sizes), max(sizes)),
        chunks=(1, 1, max(sizes)),
        dtype=LABEL,
        dimensions=("slot", "block", "row_in_block"),
        fill_value=EXCLUDED,
    )
    return stored_slots(bounds, location, [0] * len(sizes), durable)
