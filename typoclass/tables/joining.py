"""Give each row of a table the columns that a second table has for its id.

The first table keeps its rows and their order, and only its ids are read, a block at a time.
The second table's ids, and those of its columns that are used, are held in memory.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import zarr

from typoclass.core.block import Array
from typoclass.data.columns import Column
from typoclass.data.origins import MemoryOrigin, Origin
from typoclass.data.sizes import BLOCK_ROWS, default_block_size, scan_ranges
from typoclass.data.stored import ROWS
from typoclass.data.table import Table, folded, quoted
from typoclass.data.zarrs import ZarrOrigin
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.tables.binary import from_numpy
from typoclass.tables.ids import ids_of, loosely
from typoclass.tables.matrix import CHUNK_BYTES

#: Goes before the name of a joined column, if the first table has that name.
PREFIX = "joined."
_SHOWN = 3


def id_column(table: Table, spec: str, source: str) -> Column:
    try:
        column, *more = table.select(spec)
    except InputError as error:
        raise InputError(
            f"Looking for the ids of {source}: {error} If the two tables name their ids "
            'differently, give both names, as in `on="sample=id"`.'
        ) from None
    if more:
        raise InputError(f"`on` names {len(more) + 1} columns of {source}; give one.")
    return column


class Join:
    """A second table, ready to be joined by its column `key`. Messages call it `source`."""

    def __init__(self, table: Table, key: Column, source: str) -> None:
        self.source, self.key = source, key
        self.columns = [c for c in table.columns if c is not key and c.n_rows == key.n_rows]
        if not self.columns:
            raise InputError(f"{source} has no column but its ids, so there is nothing to `join`.")
        ids = pd.Index(np.concatenate([own for _, own in _ids(key)]), dtype=object)
        self.rows, self.ids = np.flatnonzero(ids.notna()), ids.dropna()
        if not self.ids.is_unique:
            repeated = self.ids[self.ids.duplicated()].unique()
            raise InputError(
                f"{source} has more than one row for {len(repeated):,} of its ids in {key.name!r} "
                f"({quoted(list(repeated[: _SHOWN + 1]), _SHOWN)}); keep one row for each id."
            )

    def named(self, table: Table) -> dict[Column, Column]:
        """Return, by a stand-in that has no rows and a name of its own, each column to be added."""
        taken = {folded(name) for name in (*(c.name for c in table.columns), *table.arrays)}
        nothing, added = MemoryOrigin(np.empty(0)), {}
        for column in self.columns:
            name = column.name
            while folded(name) in taken:
                name = PREFIX + name
            added[Column(name, nothing)] = column
        return added

    def onto(
        self,
        table: Table,
        key: Column,
        added: dict[Column, Column],
        wanted: Collection[Column],
        location: str,
    ) -> Table:
        """Return the table with the `added` columns, of which the `wanted` are written out."""
        by_origin: dict[Origin, list[Column]] = {}
        for stand_in, column in added.items():
            if stand_in in wanted:
                by_origin.setdefault(column.origin, []).append(stand_in)
        filled: dict[Column, Column] = {}
        with stores.new_data_store(location, overwrite=False) as group:
            matches = self._match(key, group)
            written = [
                _write(group, f"joined_{i}", [added[each] for each in own], key, matches)
                for i, own in enumerate(by_origin.values())
            ]
        for own, (path, labels) in zip(by_origin.values(), written, strict=True):
            origin = ZarrOrigin(stores.open_array(location, path), location)
            origin.row_shape = key.origin.row_shape
            for position, stand_in in enumerate(own):
                column = added[stand_in]
                facts = labels, column.stray, column.advice, column.numerals, column.spellings
                filled[stand_in] = Column(
                    stand_in.name, origin, position, *facts, value_labels=column.value_labels
                )
        notes = [matches.note]
        if renamed := [new.name for new, old in added.items() if new.name != old.name]:
            notes.append(
                f"Both tables have some names, so those columns of {self.source} are called "
                f"{quoted(renamed, 6)}."
            )
        return replace(
            table,
            columns=[*table.columns, *(filled.get(each, each) for each in added)],
            history=(*table.history, *notes),
            along=None,  # other rows would have other ids
        )

    def _match(self, key: Column, group: zarr.Group) -> "Matches":
        """Look up each id of the first table, and count what did not pair one to one."""
        rows = stores.create_array(
            group,
            "matches",
            shape=[key.n_rows],
            chunks=[min(key.n_rows, BLOCK_ROWS)],
            dtype=np.int64,
            dimensions=[ROWS],
        )
        times = np.zeros(len(self.ids), np.int64)
        n_blank, strangers = 0, list[str]()
        for at, ids in _ids(key):
            places = self.ids.get_indexer(pd.Index(ids, dtype=object))
            rows[at] = np.append(self.rows, -1)[places]
            np.add.at(times, places[places >= 0], 1)
            blank = pd.isna(ids)
            n_blank += int(blank.sum())
            if len(strangers) < BLOCK_ROWS:
                strangers += ids[(places < 0) & ~blank].tolist()
        strangers, unused = list(dict.fromkeys(strangers)), list(self.ids[times == 0])
        hint = _near_miss(strangers, self.ids)
        if not (n_matched := int(times.sum())):
            raise InputError(
                f"No id in {key.name!r} ({quoted(strangers, _SHOWN) or 'all missing'}) is among "
                f"those of {self.source} ({quoted(unused, _SHOWN) or 'all missing'}); check `on`."
                + hint
            )
        said = [
            f"Joined {self.source} on {key.name!r}: {n_matched:,} of {key.n_rows:,} rows match."
        ]
        lacking = "so their joined columns are missing"
        if n_strangers := key.n_rows - n_matched - n_blank:
            shown = quoted(strangers, _SHOWN)
            said.append(f"Rows whose id it lacks, {lacking}: {n_strangers:,} ({shown}).")
        if n_blank:
            said.append(f"Rows with no id, {lacking}: {n_blank:,}.")
        if n_shared := int(times[times > 1].sum()):
            shown = quoted(list(self.ids[times > 1][: _SHOWN + 1]), _SHOWN)
            said.append(f"Rows that share an id, and so its values: {n_shared:,} ({shown}).")
        if n_unused := self.key.n_rows - int(np.count_nonzero(times)):
            shown = quoted(unused, _SHOWN) or "with no id"
            said.append(f"Rows of that file left unused: {n_unused:,} ({shown}).")
        complete = n_matched == key.n_rows
        return Matches(rows, self.rows[times > 0], complete, " ".join(said) + hint)


@dataclass(frozen=True)
class Matches:
    """For each row of the first table, its row in the second or -1; and the rows `used` there."""

    rows: "zarr.Array[Any]"
    used: Array
    complete: bool
    note: str


def _near_miss(strangers: Sequence[str], known: Collection[str]) -> str:
    alike = {loosely(each): each for each in known} if strangers else {}
    for each in strangers:
        if (other := alike.get(loosely(each))) is not None:
            return f" {each!r} and {other!r} are different ids; if they mean one, spell them alike."
    return ""


def _blocks(columns: Sequence[Column]) -> Iterator[tuple[slice, Array]]:
    """Read columns of one array, a block at a time."""
    positions = [column.position for column in columns]
    origin, held = columns[0].origin.narrow(sorted(positions))
    places = np.searchsorted(held, positions)
    for start, stop in scan_ranges([origin]):
        part: Any = origin.part(start, stop)
        yield slice(start, stop), (part.compute() if origin.delayed else part())[:, places]


def _ids(column: Column) -> Iterator[tuple[slice, Array]]:
    return ((at, ids_of(column, stored[:, 0])) for at, stored in _blocks([column]))


def _write(
    group: zarr.Group, path: str, columns: Sequence[Column], key: Column, matches: Matches
) -> tuple[str, Any]:
    """Write columns of one array in the first table's order; return `path` and their labels."""
    values = np.concatenate([block for _, block in _blocks(columns)])
    missing: Any = np.nan
    if (labels := columns[0].labels) is not None:
        # A category that only unused rows have is none of the joined table's.
        kept = np.unique((codes := values[matches.used])[codes >= 0])
        labels, missing = tuple(labels[code] for code in kept), -1
        values = np.where(values < 0, -1, np.searchsorted(kept, values)).astype(np.int32)
    elif values.dtype.kind not in "biuf":
        texts = from_numpy(values.ravel()).fill_null("").to_numpy(zero_copy_only=False)
        values, missing = texts.reshape(values.shape), ""
    elif values.dtype.kind != "f" and matches.complete:
        missing = 0
    else:
        values = values.astype(np.result_type(values, np.float32), copy=False)
    n_rows, width = key.n_rows, len(columns)
    # In the chunks of the first table, unless that would make them too large.
    own = default_block_size([], 8 * width)
    size = min(own if (edges := key.origin.edges) is None else int(edges[1]), own, n_rows)
    array = stores.create_array(
        group,
        path,
        shape=[n_rows, width],
        chunks=[size, min(CHUNK_BYTES // (8 * size), width)],
        dtype=str if missing == "" else values.dtype,
        dimensions=[ROWS, f"{path}_column"],
        fill_value=missing,
    )
    step = own - own % size
    for start in range(0, n_rows, step):
        rows = stores.read(matches.rows, slice(start, start + step))
        block = values[rows]
        block[rows < 0] = missing
        array[start : start + step] = block
    return path, labels
