"""Give each row of a table the columns that a second table has for its id.

The first table keeps its rows and their order. Neither table is held in memory.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.data.block_sizes import default_block_size, scan_ranges
from typoclass.data.column import Column
from typoclass.data.origins import MemoryOrigin, Origin
from typoclass.data.table import Table, casefolded, quoted
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.data.zarr_tables import ROWS
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.locations import reporting
from typoclass.tables.appending import CHUNK_BYTES
from typoclass.tables.binary import from_numpy
from typoclass.tables.ids import ids_of, loose_key
from typoclass.tables.pairing import ABSENT, BLANK, HashedIds, RowPairs, n_shares, paired

#: Goes before the name of a joined column, if the first table has that name.
PREFIX = "joined."
_SHOWN = 3
#: So many ids that found no match are searched for one that is spelt nearly alike.
_COMPARED = 10_000
_HELD_BYTES = 2**25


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
    """A second table, ready to be joined by its column `key`. Messages call it `source`.

    Its working files go in `folder`.
    """

    def __init__(self, table: Table, key: Column, source: str, folder: str) -> None:
        self.source, self.key, self.folder = source, key, folder
        self.columns = [c for c in table.columns if c is not key and c.n_rows == key.n_rows]
        if not self.columns:
            raise InputError(f"{source} has no column but its ids, so there is nothing to `join`.")
        with reporting("Writing", folder):
            self.ids = HashedIds(f"{folder}/theirs", _ids(key), n_shares(key.n_rows))
        rows, count = self.ids.repeats(_SHOWN + 1)
        if count:
            raise InputError(
                f"{source} has more than one row for {count:,} of its ids in {key.name!r} "
                f"({quoted(_ids_at(key, rows), _SHOWN)}); keep one row for each id."
            )

    def named(self, table: Table) -> dict[Column, Column]:
        """Return, by a stand-in that has no rows and a name of its own, each column to be added."""
        taken = {casefolded(name) for name in (*(c.name for c in table.columns), *table.arrays)}
        nothing, added = MemoryOrigin(np.empty(0)), {}
        for column in self.columns:
            name = column.name
            while casefolded(name) in taken:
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
            matches = self._match(key)
            written = [
                _write(group, f"joined_{i}", [added[each] for each in stand_ins], key, matches)
                for i, stand_ins in enumerate(by_origin.values())
            ]
        for stand_ins, (path, labels) in zip(by_origin.values(), written, strict=True):
            origin = ZarrOrigin(stores.open_array(location, path), location)
            origin.row_shape = key.origin.row_shape
            for position, stand_in in enumerate(stand_ins):
                column = added[stand_in]
                facts = labels, column.stray, column.advice, column.numerals, column.spellings
                filled[stand_in] = Column(
                    stand_in.name, origin, position, *facts, value_labels=column.value_labels
                )
        notes = [matches.note]
        if renamed := [new.name for new, old in added.items() if new.name != old.name]:
            notes.append(
                f"Some columns of {self.source} have the same name as one in the data, so they "
                f"were renamed {quoted(renamed, 6)}."
            )
        return replace(
            table,
            columns=[*table.columns, *(filled.get(each, each) for each in added)],
            history=(*table.history, *notes),
            along=None,  # other rows would have other ids
        )

    def _match(self, key: Column) -> "Matches":
        """Look up each id of the first table, and count what did not pair one to one."""
        with reporting("Writing", self.folder):
            pairs = paired(HashedIds(f"{self.folder}/ours", _ids(key), self.ids.n_shares), self.ids)
        rows, n_unmatched = pairs.rows.first_rows(ABSENT, ABSENT, _COMPARED)
        unmatched = list(dict.fromkeys(_ids_at(key, rows)))
        unused = _ids_at(self.key, pairs.uses.first_rows(0, 0, _SHOWN + 1)[0])
        n_blank = pairs.rows.first_rows(BLANK, BLANK, 0)[1]
        hint = _near_miss(unmatched, self.key)
        if not (n_matched := key.n_rows - n_unmatched - n_blank):
            raise InputError(
                f"No id in {key.name!r} ({quoted(unmatched, _SHOWN) or 'all missing'}) is among "
                f"those of {self.source} ({quoted(unused, _SHOWN) or 'all missing'}); check `on`."
                + hint
            )
        sentences = [
            f"Joined {self.source} on {key.name!r}: {n_matched:,} of {key.n_rows:,} rows match."
        ]
        lacking = "so their joined columns are missing"
        if n_unmatched:
            shown = quoted(unmatched, _SHOWN)
            sentences.append(f"Rows whose id it lacks, {lacking}: {n_unmatched:,} ({shown}).")
        if n_blank:
            sentences.append(f"Rows with no id, {lacking}: {n_blank:,}.")
        if n_shared := sum(int(uses[uses > 1].sum()) for _, uses in pairs.uses.parts()):
            shown = quoted(
                _ids_at(self.key, pairs.uses.first_rows(2, np.inf, _SHOWN + 1)[0]), _SHOWN
            )
            sentences.append(f"Rows that share an id, and so its values: {n_shared:,} ({shown}).")
        if n_unused := pairs.uses.first_rows(BLANK, 0, 0)[1]:
            shown = quoted(unused, _SHOWN) or "with no id"
            sentences.append(f"Rows of that file left unused: {n_unused:,} ({shown}).")
        complete = n_matched == key.n_rows
        return Matches(pairs, complete, " ".join(sentences) + hint)


@dataclass(frozen=True)
class Matches:
    """The pairs of rows, whether every row of the first table has one, and the counts in words."""

    pairs: RowPairs
    complete: bool
    note: str


def _near_miss(unmatched: Sequence[str], known: Column) -> str:
    alike = {loose_key(each): each for each in reversed(unmatched)}
    for _, ids in _ids(known) if unmatched else ():
        for other in filter(None, ids):
            if (each := alike.get(loose_key(other))) is not None:
                pair = f"{each!r} and {other!r}"
                return f" {pair} are different ids; if they mean one, spell them alike."
    return ""


def _blocks(columns: Sequence[Column]) -> Iterator[tuple[slice, Array]]:
    """Read columns of one array, a block at a time."""
    positions = [column.position for column in columns]
    origin, held = columns[0].origin.narrow(sorted(positions))
    places = np.searchsorted(held, positions)
    for start, stop in scan_ranges([origin]):
        yield slice(start, stop), origin.read(start, stop)[:, places]


def _ids(column: Column) -> Iterator[tuple[slice, Array]]:
    return ((at, ids_of(column, stored[:, 0])) for at, stored in _blocks([column]))


def _ids_at(column: Column, rows: Array) -> list[str]:
    """Return the ids in some rising rows."""
    ids: list[str] = []
    for at, block_ids in _ids(column) if len(rows) else ():
        ids += block_ids[rows[(rows >= at.start) & (rows < at.stop)] - at.start].tolist()
        if len(ids) == len(rows):
            break
    return ids


def _runs(columns: Sequence[Column]) -> Iterator[tuple[int, Array]]:
    """Read columns of one array in runs of about `_HELD_BYTES`, each with its first row."""
    held: list[Array] = []
    start = size = 0
    for at, block in _blocks(columns):
        held.append(block)
        size += block.size * (8 if block.dtype.kind in "biuf" else 80)
        if size >= _HELD_BYTES or at.stop == columns[0].n_rows:
            run, held, size = np.concatenate(held), [], 0
            yield start, run
            start = at.stop


def _write(
    group: zarr.Group, path: str, columns: Sequence[Column], key: Column, matches: Matches
) -> tuple[str, Any]:
    """Write columns of one array in the first table's order; return `path` and their labels."""
    dtype: Any = next(_blocks(columns))[1].dtype
    missing: Any = np.nan
    kept = np.empty(0, np.int64)
    if (labels := columns[0].labels) is not None:
        # A category that only unused rows have is none of the joined table's.
        for at, block in _blocks(columns):
            codes = block[matches.pairs.uses.read(at.start, at.stop) > 0]
            kept = np.union1d(kept, codes[codes >= 0])
        labels, dtype, missing = tuple(labels[code] for code in kept), np.int32, -1
    elif dtype.kind not in "biuf":
        dtype, missing = str, ""
    elif dtype.kind != "f" and matches.complete:
        missing = 0
    else:
        dtype = np.result_type(dtype, np.float32)
    n_rows, width = key.n_rows, len(columns)
    # In the chunks of the first table, unless that would make them too large.
    block_rows = default_block_size([], 8 * width)
    size = min(
        block_rows if (edges := key.origin.edges) is None else int(edges[1]), block_rows, n_rows
    )
    array = stores.create_array(
        group,
        path,
        shape=[n_rows, width],
        chunks=[size, min(CHUNK_BYTES // (8 * size), width)],
        dtype=dtype,
        dimensions=[ROWS, f"{path}_column"],
        fill_value=missing,
    )
    step = block_rows - block_rows % size
    for first, values in _runs(columns):
        if labels is not None:
            values = np.where(values < 0, -1, np.searchsorted(kept, values))
        elif dtype is str:
            texts = from_numpy(values.ravel()).fill_null("").to_numpy(zero_copy_only=False)
            values = texts.reshape(values.shape)
        for start in range(0, n_rows, step):
            rows = matches.pairs.rows.read(start, start + step) - first
            inside, span = (rows >= 0) & (rows < len(values)), slice(start, start + step)
            if not first:
                block = np.full((len(rows), width), missing, object if dtype is str else dtype)
            elif inside.any():
                block = np.array(array[span])
            else:
                continue
            block[inside] = values[rows[inside]]
            array[span] = block
    return path, labels
