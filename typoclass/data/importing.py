"""Stream a table file into a Zarr group, one array a column."""

import os
import re
from collections.abc import Sequence

from typoclass.data import stores
from typoclass.data.sizes import default_block_size
from typoclass.errors import InputError, RunError

# The attribute of a group that lists its arrays in the order of the table's columns.
ORDER = "typoclass_order"
ROWS = "row"
_PORTABLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")


def import_table(
    path: stores.Location,
    store: stores.Location,
    *,
    overwrite: bool = False,
    chunk_rows: int | None = None,
) -> int:
    """Copy a CSV file into a Zarr group in bounded memory, and return its number of rows.

    Parameters
    ----------
    path : path
        Comma-separated UTF-8 text with a header.
    store : path
        Where the group appears, once it is complete.
    overwrite : bool
        Whether to replace a data store that typoclass wrote. Nothing else is ever replaced.
    chunk_rows : int, optional
        Rows in a chunk. By default, those of a block of all the columns.
    """
    from typoclass.data import delimited
    from typoclass.data.writers import ColumnWriter

    location = stores.locate(path)
    if not os.path.isfile(location):
        raise InputError(f"{location} is not a file; check the path.")
    if chunk_rows is not None and chunk_rows < 1:
        raise InputError(f"A chunk cannot have {chunk_rows} rows; give 1 or more.")
    names = delimited.header(location)
    chunk_rows = chunk_rows or default_block_size([], 8 * len(names))
    keys = _array_names(names)
    try:
        with stores.new_data_store(store, overwrite=overwrite) as group:
            writers = [
                ColumnWriter(group, key, name, ROWS, chunk_rows)
                for key, name in zip(keys, names, strict=True)
            ]
            # A column whose type changes after its first batch is written again by a later pass.
            pending = list(range(len(names)))
            while pending:
                for batch in delimited.batches(location, len(names), pending):
                    for j, texts in zip(pending, batch, strict=True):
                        writers[j].add(texts)
                pending = [j for j in pending if not writers[j].finish()]
            if writers[0].n_rows == 0:
                raise InputError(f"{location} has a header but no rows; give a table with data.")
            group.attrs[ORDER] = keys
    except OSError as error:
        raise RunError(f"Importing to {store} failed ({error}); check the disk.") from error
    return writers[0].n_rows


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
