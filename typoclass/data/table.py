"""The columns of a store or a file, and their selection by name or index."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from typoclass.data.columns import Column
from typoclass.data.folding import RowShape
from typoclass.errors import InputError, suggestion

_INDICES = re.compile(r"([0-9]+)|([0-9]*)\s*:\s*([0-9]*)")


@dataclass(frozen=True)
class Table:
    """Columns in order, and by the name of the array that holds them.

    Attributes
    ----------
    notes : what the user should know of how the data was read
    row_shape : the names and lengths of the dimensions that were flattened into rows, if any
    imported : whether the columns lie in a temporary copy of table files
    """

    columns: list[Column]
    arrays: Mapping[str, list[Column]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    row_shape: RowShape = ()
    imported: bool = False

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
        if "*" in name:
            raise InputError(
                f"There is no column {name!r}, and * is no wildcard; for many columns give a range "
                f"of indices, such as 0:{len(self.columns)} (end excluded)."
            )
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
        # An import parts a matrix into columns, which its name still gathers.
        member = re.compile(re.escape(name.strip()) + r"\[[0-9]+\]")
        return [column for column in self.columns if member.fullmatch(column.name)]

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
