"""Stream a table file into a Zarr group, one array a column."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import zarr

from typoclass.data.sizes import default_block_size
from typoclass.data.stored import ORDER
from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions

if TYPE_CHECKING:
    from typoclass.tables.forms import Form
    from typoclass.tables.readers import Reader

ROWS = "row"
_PORTABLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")


def write_columns(
    reader: "Reader",
    wanted: Sequence[int],
    group: zarr.Group,
    source: str,
    options: ReadOptions | None = None,
    chunk_rows: int | None = None,
    forms: "Mapping[int, Form] | None" = None,
) -> tuple[int, tuple[str, ...]]:
    """Write the wanted columns, and return the number of rows and the notes for the user.

    A column's form follows from its values, unless `forms` gives it.
    """
    from typoclass.tables.writers import ColumnWriter

    names = reader.names
    if not names:
        raise InputError(f"{source} has no columns; give a table with data.")
    # Of all the columns, so that the blocks of a fit don't depend on which were imported.
    chunk_rows = chunk_rows or default_block_size([], 8 * len(names))
    keys = _array_names(names)
    writers = {j: ColumnWriter(group, keys[j], names[j], ROWS, chunk_rows, options) for j in wanted}
    for j, form in (forms or {}).items():
        writers[j].form = form
    # A column whose type changes after its first batch is written again by a later pass.
    pending = list(wanted)
    while pending:
        for batch in reader.batches(pending):
            for j, values in zip(pending, batch, strict=True):
                writers[j].add(values)
        pending = [j for j in pending if not writers[j].finish()]
    if not (n_rows := writers[wanted[0]].n_rows):
        raise InputError(f"{source} has a header but no rows; give a table with data.")
    group.attrs[ORDER] = [keys[j] for j in wanted]
    return n_rows, (*reader.notes, *(note for each in writers.values() for note in each.notes))


def _array_names(names: Sequence[str]) -> list[str]:
    """Name each array after its column, if every file system and xarray can take that name."""
    taken = {ROWS}
    keys = []
    for j, name in enumerate(names):
        key = name if _PORTABLE.fullmatch(name) else f"column_{j}"
        while key.casefold() in taken:
            key += "_"
        taken.add(key.casefold())
        keys.append(key)
    return keys
