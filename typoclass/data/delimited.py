"""Read a CSV file as batches of text, leaving the types to the caller."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyarrow import csv

from typoclass.errors import InputError

BATCH_BYTES = 2**21
_DIALECT = csv.ParseOptions(newlines_in_values=True)


def header(path: str) -> list[str]:
    options = csv.ReadOptions(block_size=BATCH_BYTES)
    with _explained(path), csv.open_csv(path, options, _DIALECT) as reader:
        return list(reader.schema.names)


def batches(path: str, width: int, wanted: Sequence[int]) -> Iterator[list[Any]]:
    """Give the wanted columns, some rows at a time, as Arrow strings that are null if missing."""
    # Positions serve as names, since the header's own may repeat.
    keys = [str(j) for j in range(width)]
    options = csv.ReadOptions(block_size=BATCH_BYTES, column_names=keys)
    as_text = csv.ConvertOptions(
        column_types=dict.fromkeys(keys, pa.string()),
        include_columns=[keys[j] for j in wanted],
        strings_can_be_null=True,
    )
    with _explained(path), csv.open_csv(path, options, _DIALECT, as_text) as reader:
        for index, batch in enumerate(reader):
            yield (batch if index else batch.slice(1)).columns


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} cannot be read as CSV ({str(error)[:200]!r}); give comma-separated UTF-8 "
            "text with a header and the same number of fields on each line."
        ) from error
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error}); check the file.") from error
