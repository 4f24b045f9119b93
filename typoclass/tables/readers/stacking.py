"""Several files with the same columns, read as one table."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import TableFile
from typoclass.tables.readers.signatures import open_file


class _Part:
    """A file's own columns, and after them its partition keys."""

    def __init__(self, file: TableFile, options: ReadOptions) -> None:
        self.file = file
        with self._named():
            self.reader = open_file(file.path, options)
        self.width = len(self.reader.names)
        keys = [key for key in file.keys if key not in self.reader.names]
        self.names = [*self.reader.names, *keys]

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        # One column at least, to count the rows.
        own = sorted(j for j in columns if j < self.width) or [0]
        with self._named():
            for batch in self.reader.batches(own):
                if n_rows := len(batch[0]):
                    read = dict(zip(own, batch, strict=True))
                    yield [read[j] if j < self.width else self._key(j, n_rows) for j in columns]

    def _key(self, j: int, n_rows: int) -> Any:
        return pa.repeat(pa.scalar(self.file.keys[self.names[j]], pa.string()), n_rows)

    def shown(self, text: str) -> str:
        """Speak of the file by the user's name for it, not by that of its temporary copy."""
        return text.replace(self.file.path, self.file.name)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.shown(str(error))) from error


class Stack:
    """The rows of each file in turn, under the names and in the column order of the first."""

    def __init__(self, files: Sequence[TableFile], options: ReadOptions) -> None:
        self.parts = [_Part(file, options) for file in files]
        self.names = self.parts[0].names
        self.places = [_places(self.parts[0], part) for part in self.parts]
        self.notes: list[str] = []

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        for part, places in zip(self.parts, self.places, strict=True):
            yield from part.batches([places[j] for j in columns])
        # What holds for many files is said once.
        alike = defaultdict(list)
        for part in self.parts:
            for note in dict.fromkeys(part.reader.notes):
                alike[note.replace(part.file.path, "")].append(part.shown(note))
        self.notes = [
            f"{first} The same holds for {len(more):,} more of the files." if more else first
            for first, *more in alike.values()
        ]


def _places(first: _Part, part: _Part) -> list[int]:
    """Return where each column of the first file lies in another."""
    if first.names == part.names:
        return list(range(len(first.names)))
    ours, theirs = first.names, part.names
    if set(ours) != set(theirs):
        ours, theirs = ([name.strip().casefold() for name in each] for each in (ours, theirs))
    for has, lacks, own, other in ((first, part, ours, theirs), (part, first, theirs, ours)):
        if surplus := Counter(own) - Counter(other):
            name = has.names[own.index(next(iter(surplus)))]
            raise InputError(
                f"{lacks.file.name} lacks the column {name!r} of {has.file.name}; "
                "give files with the same columns."
            )
    places = {name: j for j, name in enumerate(theirs)}
    if ours == theirs:
        return list(range(len(ours)))
    if len(places) < len(theirs):
        name = part.names[places[Counter(theirs).most_common(1)[0][0]]]
        raise InputError(
            f"{part.file.name} has its columns in another order than {first.file.name}, and "
            f"more than one named {name!r}; rename them."
        )
    return [places[name] for name in ours]
