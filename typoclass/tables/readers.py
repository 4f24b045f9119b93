"""Table files of any format, read one after another as batches of Arrow arrays."""

import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os.path import basename
from typing import Any, Protocol
from urllib.parse import urlsplit

import pyarrow as pa

from typoclass.data.table import folded
from typoclass.errors import InputError
from typoclass.storage.locations import cause_of
from typoclass.tables.binary import ArrayFile, ParquetFile
from typoclass.tables.cells import Batch
from typoclass.tables.delimited import Delimited
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import TableFile

_AS_XLSX = "save it as a plain .xlsx or as CSV"
_BY_NAME = "name the file itself, uncompressed, with the ending .nc or .h5"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": f"an old (.xls) or password-protected workbook; {_AS_XLSX}",
    b"\x89HDF": f"an HDF5 or netCDF file; {_BY_NAME}",
    b"CDF\x01": f"a netCDF file; {_BY_NAME}",
    b"CDF\x02": f"a netCDF file; {_BY_NAME}",
    b"ARROW1\0": "an Arrow (Feather) file; save it as Parquet",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
}


class Reader(Protocol):
    """A table that can be read more than once.

    Attributes
    ----------
    names : of the columns, in order; they may repeat
    notes : what the user should know of how it was read; complete after a whole read
    """

    names: list[str]
    notes: list[str]

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        """Give these columns from the first row, some rows at a time, as text or typed."""
        ...


class _Part:
    """A file's own columns, and after them its partition keys."""

    def __init__(self, file: TableFile, options: ReadOptions) -> None:
        self.file = file
        with self._named():
            self.reader = _open_file(file.path, options)
        self.width = len(self.reader.names)
        keys = [key for key in file.keys if key not in self.reader.names]
        self.names = [*self.reader.names, *keys]

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        # One column at least, to count the rows.
        own = [j for j in columns if j < self.width] or [0]
        with self._named():
            for batch in self.reader.batches(own):
                if not (n_rows := len(batch[0])):
                    continue
                if own != columns:
                    read = dict(zip(own, batch, strict=True))
                    batch = [read[j] if j < self.width else self._key(j, n_rows) for j in columns]
                yield batch

    def _key(self, j: int, n_rows: int) -> Any:
        return pa.repeat(pa.scalar(self.file.keys[self.names[j]], pa.string()), n_rows)

    def shown(self, text: str) -> str:
        """Speak of the file by the user's name for it, not by that of its temporary copy."""
        return text.replace(self.file.path, self.file.name)

    def briefly(self, note: str) -> str:
        """A note goes wherever the result does, so it gives no folder, and no query of a URL."""
        name = self.file.name
        return note.replace(
            self.file.path, basename(urlsplit(name).path if "://" in name else name)
        )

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

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        for part, places in zip(self.parts, self.places, strict=True):
            yield from part.batches([places[j] for j in columns])
        # What holds for many files is said once.
        alike = defaultdict(list)
        for part in self.parts:
            for note in dict.fromkeys(part.reader.notes):
                alike[note.replace(part.file.path, "")].append(part.briefly(note))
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
        ours, theirs = (list(map(folded, each)) for each in (ours, theirs))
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


def _open_file(path: str, options: ReadOptions) -> Reader:
    """Choose a local file's reader by its content."""
    try:
        with open(path, "rb") as file:
            head = file.read(512)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({cause_of(error)}); check the file.") from error
    members = _members(path) if head.startswith(b"PK\x03\x04") else []
    if any(name.startswith("xl/workbook") and name.endswith(".xml") for name in members):
        from typoclass.tables.excel import Sheet  # openpyxl is slow to load

        return Sheet(path, options)
    if what := _foreign(head, members):
        raise InputError(f"{path} is {what}.")
    if options.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets; drop `sheet`.")
    # A text's first column may be named PAR1, but no such text holds Thrift's control bytes.
    if head.startswith(b"PAR1") and any(byte < 9 or byte == 0x15 for byte in head):
        return ParquetFile(path)
    if head.startswith(b"\x93NUMPY"):
        return ArrayFile(path)
    return Delimited(path, options)


def _members(path: str) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is a damaged workbook or zip file; copy it again.") from error


def _foreign(head: bytes, members: list[str]) -> str | None:
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        return f"an .xlsb or OpenDocument file; {_AS_XLSX}"
    if members and all(name.endswith(".npy") for name in members):
        return "an .npz archive; save one array with numpy.save"
    return next((what for start, what in _FOREIGN.items() if head.startswith(start)), None)
