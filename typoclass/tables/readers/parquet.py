"""Read a Parquet file a batch at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from typoclass.errors import InputError
from typoclass.storage.locations import cause_of
from typoclass.tables.readers.typed import batch_rows


class ParquetFile:
    """The columns of one file. It is open only while it is read, for a folder may hold many."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[str] = []
        with self._opened() as file:
            self.names: list[str] = file.schema_arrow.names

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted = [self.names[j] for j in columns]
        # Arrow selects by name, and takes "a.b" for a field of "a" too; failing that, read all.
        roots = {name.partition(".")[0] for name in self.names if "." in name}
        by_name = len(set(self.names)) == len(self.names) and roots.isdisjoint(self.names)
        with self._opened() as file:
            size = batch_rows(len(wanted if by_name else self.names))
            for batch in file.iter_batches(size, columns=wanted if by_name else None):
                keys: Sequence[str | int] = wanted if by_name else columns
                yield [batch.column(key) for key in keys]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            # With a buffer, a large row group is not loaded whole.
            with pq.ParquetFile(
                self.path, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True
            ) as file:
                yield file
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{self.path} cannot be read as Parquet ({cause_of(error)[:200]}); "
                "copy or write it again."
            ) from error
