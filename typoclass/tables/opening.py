"""The one reading path: from what the user names to a `Table`, or to a store of its own."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from typoclass.data import anndata_tables, netcdf_arrays, zarr_tables
from typoclass.data.column import Column
from typoclass.data.derived import stored_columns
from typoclass.data.netcdf_tables import file_table
from typoclass.data.origins import MemoryOrigin
from typoclass.data.row_times import NONE
from typoclass.data.table import Table, match_names
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.locations import Location, locate
from typoclass.tables import inputs
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import Paths

if TYPE_CHECKING:
    import zarr

    from typoclass.tables.readers import TableReader

#: Picks from a table, by their names and places alone, the columns that will be read.
Choice = Callable[[Table], Iterable[Column]]


@contextmanager
def open_table(
    paths: Paths,
    options: ReadOptions | None = None,
    row_dims: Sequence[str] | None = None,
    *,
    only: Choice | None = None,
    time: str | None = NONE,
    join: Location | None = None,
    on: str | None = None,
) -> Iterator[Table]:
    """Open Zarr, NetCDF or HDF5 in place, or table files through a temporary store.

    Parameters
    ----------
    paths : path or sequence of paths
        One Zarr array or group; NetCDF or HDF5 files; or table files of any format, all with
        the same columns. Each may be a URL, a pattern such as `parts/*.csv`, or `-` for standard
        input.
    options : ReadOptions, optional
        How to read table files, where that should not be detected.
    row_dims : sequence of str, optional
        The dimensions that make the rows, in data that names its own.
    only : callable, optional
        Takes a table that has only names, and returns the columns to import. The others keep
        their names and places, but have no rows.
    time : str or None, default "none"
        A column of timestamps to import beside those; for None, the likeliest, if there is one.
    join : path, optional
        A second table, whose columns follow those of the first.
    on : str, optional
        The column of ids by which their rows are paired, or `first=second` for two names.
    """
    locations = inputs.expand(paths)
    if join is None and on is None:
        opened = _opened(locations, options, row_dims, only, time=time)
    else:
        opened = _joined(locations, options, row_dims, only, join, on, time)
    with opened as table:
        yield table


@contextmanager
def _joined(
    locations: Sequence[str],
    options: ReadOptions | None,
    row_dims: Sequence[str] | None,
    only: Choice | None,
    join: Location | None,
    on: str | None,
    time: str | None = NONE,
) -> Iterator[Table]:
    from typoclass.tables.joining import Join, id_column

    if join is None or not on:
        raise InputError("`join` names a second table and `on` its column of ids; give both.")
    others = inputs.expand(join)
    if inputs.STDIN in others and inputs.STDIN in locations:
        raise InputError("Standard input can be read only once; give `join` a file.")
    source = "standard input" if join == inputs.STDIN else os.path.basename(str(join).rstrip("/"))
    first, _, second = on.partition("=")
    own_key = partial(id_column, spec=first, source="the data")
    its_key = partial(id_column, spec=second or first, source=source)
    # The other options describe the first table's files.
    is_file = options and options.missing and not _is_store(others, None, None)
    its_options = ReadOptions(missing=options.missing) if options and is_file else None

    def chosen(table: Table, added: Iterable[Column]) -> set[Column]:
        both = replace(table, columns=[*table.columns, *added])
        return set(stored_columns([*only(both)]) if only else both.columns)

    with (
        _opened(others, its_options, None, None, its_key) as other,
        tempfile.TemporaryDirectory(prefix="typoclass-") as folder,
    ):
        joining = Join(other, its_key(other), source, folder)
        with _opened(
            locations, options, row_dims, lambda t: chosen(t, joining.named(t)), own_key, time
        ) as table:
            added, store = joining.named(table), locate(os.path.join(folder, "joined.zarr"))
            table = replace(table, notes=(*table.notes, *other.notes), along=None)
            table = joining.onto(table, own_key(table), added, chosen(table, added), store)
            _release_buffers()
            yield table


@contextmanager
def _opened(
    locations: Sequence[str],
    options: ReadOptions | None,
    row_dims: Sequence[str] | None,
    only: Choice | None,
    key: Callable[[Table], Column] | None = None,
    time: str | None = NONE,
) -> Iterator[Table]:
    """Open one table. `key` picks a column of ids, which is imported as it is spelt."""
    if _is_annotated(locations, options, row_dims):
        yield anndata_tables.annotated_table(locations[0])
        return
    if _are_netcdf(locations, options):
        with _netcdf_table(locations, row_dims) as table:
            yield table
        return
    if _is_store(locations, options, row_dims):
        yield zarr_tables.zarr_table(locations[0], row_dims)
        return

    with tempfile.TemporaryDirectory(prefix="typoclass-") as folder:
        store = locate(os.path.join(folder, "data.zarr"))
        with _files(locations, options) as reader:
            nothing = MemoryOrigin(np.empty(0))
            named = Table(columns := [Column(name, nothing) for name in reader.names])
            ids = columns.index(key(named)) if key else None
            chosen = set(stored_columns([*only(named)]) if only else ()) or set(columns)
            wanted = [j for j, column in enumerate(columns) if column in chosen or j == ids]
            if (clock := _time_column(reader, time)) in wanted:
                clock = None  # it has another use, and stays as it is spelt
            wanted = wanted if clock is None else sorted([*wanted, clock])
            with stores.new_data_store(store, overwrite=False) as group:
                source = _shown(locations)
                _, notes = _write(reader, wanted, group, source, options, ids=ids, clock=clock)
        for j, column in zip(wanted, zarr_tables.zarr_table(store).columns, strict=True):
            columns[j] = column
        _release_buffers()
        yield Table(columns, notes=notes, imported=True)


def _release_buffers() -> None:
    """Arrow keeps the memory that it has freed, which the fit could not then use."""
    import pyarrow

    pyarrow.default_memory_pool().release_unused()


def _time_column(reader: "TableReader", time: str | None) -> int | None:
    """Return the place of the column of this name or, for None, of the likeliest for the time."""
    from typoclass.tables.dates import likeliest_time

    if time is None:
        return likeliest_time(reader)
    return None if time == NONE else match_names([time], reader.names).get(time, [None])[0]


def import_table(
    paths: Paths,
    store: Location,
    options: ReadOptions | None = None,
    row_dims: Sequence[str] | None = None,
    *,
    overwrite: bool = False,
    chunk_rows: int | None = None,
    on_note: Callable[[str], None] | None = None,
    join: Location | None = None,
    on: str | None = None,
) -> int:
    """Copy a table into a Zarr group in bounded memory, and return its number of rows.

    Parameters
    ----------
    paths, options, row_dims, join, on
        As for `open_table`. A Zarr store is copied too, which gives it new chunks.
    store : path
        Where the group appears, once it is complete.
    overwrite : bool
        Whether to replace a data store that typoclass wrote. Nothing else is ever replaced.
    chunk_rows : int, optional
        Rows in a chunk. By default, those of a block of all the columns.
    on_note : callable, optional
        Takes each sentence on what was assumed in reading.
    """
    from typoclass.tables.importing import copy_store

    if chunk_rows is not None and chunk_rows < 1:
        raise InputError(f"A chunk cannot have {chunk_rows} rows; give 1 or more.")
    locations = inputs.expand(paths)
    if _is_annotated(locations, options, row_dims, copying=True):
        raise InputError(f"{locations[0]} is AnnData, which needs no import; fit it where it is.")
    is_netcdf = _are_netcdf(locations, options)
    is_store = not is_netcdf and _is_store(locations, options, row_dims)
    # The store comes first, so that a refused one costs no download and uses up no pipe.
    with stores.new_data_store(store, overwrite=overwrite) as group:
        if join is not None or on is not None:
            with _joined(locations, options, row_dims, None, join, on) as table:
                n_rows, notes = copy_store(table, group, locations[0], chunk_rows)
        elif is_netcdf:
            with _netcdf_table(locations, row_dims) as table:
                n_rows, notes = copy_store(table, group, locations[0], chunk_rows)
        elif is_store:
            table = zarr_tables.zarr_table(locations[0], row_dims)
            n_rows, notes = copy_store(table, group, locations[0], chunk_rows)
        else:
            with _files(locations, options) as reader:
                wanted, source = range(len(reader.names)), _shown(locations)
                n_rows, notes = _write(reader, wanted, group, source, options, chunk_rows)
    if on_note:
        for note in notes:
            on_note(note)
    return n_rows


def _write(
    reader: "TableReader",
    wanted: Sequence[int],
    group: "zarr.Group",
    source: str,
    options: ReadOptions | None,
    chunk_rows: int | None = None,
    ids: int | None = None,
    clock: int | None = None,
) -> tuple[int, tuple[str, ...]]:
    """Write columns of table files, without their totals.

    The column `ids` stays as it is spelt, and the column `clock` is read as timestamps.
    """
    from typoclass.tables.converters import Converter
    from typoclass.tables.dates import DateConverter  # a store needs no Arrow
    from typoclass.tables.ids import IdConverter
    from typoclass.tables.importing import write_columns
    from typoclass.tables.total_rows import TotalsFound, WithoutTotals

    rows = WithoutTotals(reader, options or ReadOptions())
    while True:
        converters: dict[int, Converter] = (
            {} if ids is None else {ids: IdConverter(reader.names[ids])}
        )
        converters |= {} if clock is None else {clock: DateConverter()}
        try:
            return write_columns(rows, wanted, group, source, options, chunk_rows, converters)
        except TotalsFound:
            for key in list(group):
                del group[key]


def _is_annotated(
    locations: Sequence[str],
    options: ReadOptions | None,
    row_dims: Sequence[str] | None,
    copying: bool = False,
) -> bool:
    # Under another name it can also be read as plain HDF5, which these need.
    by_content = not (row_dims or copying or locations[1:])
    first = next((each for each in locations if anndata_tables.is_h5ad(each, by_content)), None)
    if first is None:
        first = locations[0]
        if not (_is_store(locations, None, None) and anndata_tables.is_annotated(first)):
            return False
        if (row_dims or copying) and anndata_tables.is_dense_store(first):
            return False
    if len(locations) > 1:
        raise InputError(
            f"{first} is AnnData, which is read alone; join several with "
            "anndata.experimental.concat_on_disk."
        )
    if row_dims is not None or options not in (None, ReadOptions()):
        raise InputError(f"{first} is AnnData, whose rows are its cells; drop the reading options.")
    return True


def _are_netcdf(locations: Sequence[str], options: ReadOptions | None) -> bool:
    if not any(known := [netcdf_arrays.is_netcdf(each) for each in locations]):
        return False
    first = locations[known.index(True)]
    if not all(known):
        raise InputError(
            f"{first} is NetCDF or HDF5, but {locations[known.index(False)]} is not, or is not "
            "there; give files of one kind."
        )
    if options not in (None, ReadOptions()):
        raise InputError(f"{first} is NetCDF or HDF5; drop the options that describe table files.")
    return True


@contextmanager
def _netcdf_table(locations: Sequence[str], row_dims: Sequence[str] | None) -> Iterator[Table]:
    with inputs.local_files(locations) as files:
        yield file_table({each.path: each.name for each in files}, row_dims)


def _is_store(
    locations: Sequence[str], options: ReadOptions | None, row_dims: Sequence[str] | None
) -> bool:
    first = locations[0]
    files = inputs.files_at(first) if len(locations) == 1 else locations
    zipped = files == [first] and os.path.isfile(first) and stores.zipped_root(first) is not None
    is_store = zipped or not files
    if is_store and options not in (None, ReadOptions()) and os.path.exists(first):
        raise InputError(f"{first} is read as Zarr; drop the options that describe table files.")
    if row_dims is not None and not is_store:
        raise InputError("Only Zarr, NetCDF and HDF5 have dimensions; drop `row_dims`.")
    return is_store


def _shown(locations: Sequence[str]) -> str:
    first = "Standard input" if locations[0] == inputs.STDIN else locations[0]
    return f"{first}, like the other files," if len(locations) > 1 else first


@contextmanager
def _files(locations: Sequence[str], options: ReadOptions | None) -> Iterator["TableReader"]:
    from typoclass.tables.readers import StackedFiles

    with (
        inputs.local_files(locations) as files,
        tempfile.TemporaryDirectory(prefix="typoclass-") as scratch,
    ):
        yield StackedFiles(files, options or ReadOptions(), scratch)
