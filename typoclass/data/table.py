"""The columns of a store or a file, and their selection by name or index."""

import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import zarr

from typoclass.data import stores
from typoclass.data.columns import Column, array_columns
from typoclass.data.importing import ORDER, import_table
from typoclass.data.origins import ZarrOrigin
from typoclass.errors import InputError, RunError, suggestion

_INDICES = re.compile(r"([0-9]+)|([0-9]*)\s*:\s*([0-9]*)")


@dataclass(frozen=True)
class Table:
    """Columns in order, and by the name of the array that holds them."""

    columns: list[Column]
    arrays: Mapping[str, list[Column]] = field(default_factory=dict)

    def select(self, spec: str) -> list[Column]:
        """Return the columns in a comma list of names, array names, indices and ranges.

        A range such as `0:10` excludes its end. A name wins over the index that it spells.
        """
        words = spec.split(",")
        longest = 1 + max((column.name.count(",") for column in self.columns), default=0)
        chosen: list[Column] = []
        while words:
            # A name may itself hold commas, so try the longest reading first.
            for count in range(min(longest, len(words)), 0, -1):
                if found := self._find(",".join(words[:count])):
                    break
            chosen += found or self._by_index(words[0].strip())
            del words[:count]
        if not chosen:
            raise InputError(f"{spec!r} selects no column; give names, or a range such as 0:10.")
        return chosen

    def named(self, name: str) -> list[Column]:
        """Return the column of this name, or the columns of the array of this name."""
        if found := self._find(name):
            return found
        known = [*(column.name for column in self.columns), *self.arrays]
        raise InputError(f"There is no column {name!r}{suggestion(name, known)}")

    def _find(self, name: str) -> list[Column]:
        for key in (str, str.strip, lambda text: text.strip().casefold()):
            wanted = key(name)
            found = [[column] for column in self.columns if key(column.name) == wanted]
            found = found or [own for array, own in self.arrays.items() if key(array) == wanted]
            if len(found) > 1:
                which = " or ".join(
                    f"{own[0].name!r} (index {self.columns.index(own[0])})" for own in found
                )
                raise InputError(f"{name!r} could mean {which}; give the index.")
            if found:
                return list(found[0])
        return []

    def _by_index(self, word: str) -> list[Column]:
        if not word:
            return []
        if not (indices := _INDICES.fullmatch(word)):
            return self.named(word)
        single, first, end = indices.groups()
        total = len(self.columns)
        start = int(single or first or 0)
        stop = start + 1 if single else int(end or total)
        if not start < stop <= total:
            raise InputError(
                f"{word!r} is not among the {total} columns; give indices from 0 to {total - 1}, "
                f"or a range within 0:{total} (end excluded)."
            )
        return self.columns[start:stop]


@contextmanager
def open_table(path: stores.Location) -> Iterator[Table]:
    """Open a Zarr array or group in place, or a CSV file through a temporary store."""
    location = stores.locate(path)
    if not os.path.isfile(location):
        yield _stored_table(location)
        return
    with tempfile.TemporaryDirectory(prefix="typoclass-") as folder:
        store = os.path.join(folder, "data.zarr")
        import_table(location, store)
        yield _stored_table(stores.locate(store))


def _stored_table(location: str) -> Table:
    node = stores.open_node(location)
    found = _arrays(node) if isinstance(node, zarr.Group) else {PurePosixPath(location).stem: node}
    arrays = {}
    for name, array in found.items():
        if array.ndim in (1, 2):
            origin = ZarrOrigin(array, location)
            names = [name] if array.ndim == 1 else [f"{name}[{j}]" for j in range(origin.width)]
            arrays[name] = array_columns(origin, names, array.attrs)
    columns = [column for own in arrays.values() for column in own]
    if not columns:
        raise InputError(f"{location} holds no 1-D or 2-D array; give a store of rows by columns.")
    return Table(columns, arrays)


def _arrays(group: zarr.Group) -> "dict[str, zarr.Array[Any]]":
    """Give the arrays in the order that the group lists, or else by name, x2 before x10."""
    try:
        arrays = dict(group.arrays())
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"An array in {group.store_path} cannot be opened ({error}); write it again."
        ) from error
    listed = group.attrs.get(ORDER)
    order = [str(name) for name in listed] if isinstance(listed, list) else []
    if lost := [name for name in order if name not in arrays]:
        raise RunError(f"The array {lost[0]!r} is missing from {group.store_path}; import again.")
    by_name = sorted(
        arrays, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name)
    )
    return {name: arrays[name] for name in [*order, *by_name]}
