"""Table files of any format, read one after another as batches of Arrow arrays."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os.path import basename
from typing import Any, Protocol
from urllib.parse import urlsplit

import pyarrow as pa

from typoclass.core.variables import Category
from typoclass.data.table import casefolded
from typoclass.errors import InputError
from typoclass.tables import fixed_width, format_detection
from typoclass.tables.batches import Batch
from typoclass.tables.binary import ArrayFile, ArrowFile, ParquetFile
from typoclass.tables.decoding import TextFile
from typoclass.tables.delimited import DelimitedFile
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import TableFile
from typoclass.tables.json_records import JsonFile
from typoclass.tables.statistical import PROGRAMS, StatisticalFile

ValueLabels = dict[str, dict[Category, str]]


class TableReader(Protocol):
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


class _NamedFile:
    """A file's own columns, and after them its partition keys."""

    def __init__(self, file: TableFile, options: ReadOptions, copy: str) -> None:
        self.file, self.copy = file, copy
        with self._named():
            self.reader = _open_file(file.path, options, copy)
        self.width = len(self.reader.names)
        keys = [key for key in file.keys if key not in self.reader.names]
        self.names = [*self.reader.names, *keys]

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        # One column at least, to count the rows.
        stored = [j for j in columns if j < self.width] or [0]
        with self._named():
            for batch in self.reader.batches(stored):
                if not (n_rows := len(batch[0])):
                    continue
                if stored != columns:
                    read = dict(zip(stored, batch, strict=True))
                    batch = [read[j] if j < self.width else self._key(j, n_rows) for j in columns]
                yield batch

    def _key(self, j: int, n_rows: int) -> Any:
        return pa.repeat(pa.scalar(self.file.keys[self.names[j]], pa.string()), n_rows)

    def shown(self, text: str) -> str:
        """Speak of the file by the user's name for it, not by that of its temporary copy."""
        return text.replace(self.file.path, self.file.name).replace(self.copy, self.file.name)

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


class StackedFiles:
    """The rows of each file in turn, under the names and in the column order of the first."""

    def __init__(self, files: Sequence[TableFile], options: ReadOptions, scratch: str) -> None:
        self.parts = [
            _NamedFile(file, options, f"{scratch}/{i}.copy") for i, file in enumerate(files)
        ]
        self.names = self.parts[0].names
        self.places = [_places(self.parts[0], part) for part in self.parts]
        self.value_labels = _merged_labels(self.parts, self.places)
        self.notes: list[str] = []

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        for part, places in zip(self.parts, self.places, strict=True):
            yield from part.batches([places[j] for j in columns])
        # What holds for many files is said once.
        alike = defaultdict(list)
        for part in self.parts:
            for note in dict.fromkeys(part.reader.notes):
                text = note.replace(part.copy, part.file.path)
                alike[text.replace(part.file.path, "")].append(part.briefly(text))
        self.notes = [
            f"{first} The same holds for {len(more):,} more of the files." if more else first
            for first, *more in alike.values()
        ]


def _places(first: _NamedFile, part: _NamedFile) -> list[int]:
    """Return where each column of the first file lies in another."""
    if first.names == part.names:
        return list(range(len(first.names)))
    ours, theirs = first.names, part.names
    if set(ours) != set(theirs):
        ours, theirs = (list(map(casefolded, each)) for each in (ours, theirs))
    for has, lacks, names, other in ((first, part, ours, theirs), (part, first, theirs, ours)):
        if surplus := Counter(names) - Counter(other):
            name = has.names[names.index(next(iter(surplus)))]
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


def _merged_labels(parts: Sequence[_NamedFile], places: Sequence[list[int]]) -> ValueLabels:
    """Gather the files' value labels under the first's names. They must agree on each code."""
    merged: ValueLabels = {}
    for part, columns in zip(parts, places, strict=True):
        if not (labels := value_labels(part.reader)):
            continue
        for name, place in zip(parts[0].names, columns, strict=True):
            known = merged.setdefault(name, {})
            codes = {casefolded(label): code for code, label in known.items()}
            for code, label in labels.get(part.names[place], {}).items():
                if casefolded(first := known.setdefault(code, label)) == casefolded(label):
                    continue
                clash = f"code {code} of {name!r} is {label!r}, but {first!r} in an earlier file"
                if casefolded(label) in codes:
                    raise InputError(f"In {part.file.name}, {clash}; code the files alike.")
                part.reader.notes.append(f"In {part.file.path}, {clash}, whose label is used.")
    return {name: known for name, known in merged.items() if known}


def value_labels(reader: TableReader) -> ValueLabels:
    """Return the labels of each column's codes, which only some readers have."""
    return getattr(reader, "value_labels", {})


def _open_file(path: str, options: ReadOptions, copy: str) -> TableReader:
    """Choose a local file's reader by its content.

    A format that shares the rules of another is first saved in that one, at `copy`.
    """
    kind = format_detection.format_of(path)
    if kind == "text":
        format_detection.refuse_foreign(path)
    elif options.widths:
        raise InputError(f"{path} is not text, so it has no fixed widths; drop `widths`.")
    if kind in ("xlsx", "xls", "xlsb", "ods"):
        from typoclass.tables.excel import Sheet  # openpyxl is slow to load
        from typoclass.tables.workbooks import is_strict, save_as_transitional, save_as_xlsx

        if kind != "xlsx":
            save_as_xlsx(path, kind, copy)
            path = copy
        elif is_strict(path):
            save_as_transitional(path, copy)
            path = copy
        return Sheet(path, options)
    if options.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets; drop `sheet`.")
    if kind in PROGRAMS:
        return StatisticalFile(path, kind, options)
    if kind in _TYPED:
        return _TYPED[kind](path)
    # Whoever gives a separator knows the file to be a table, whatever its first cell looks like.
    if options.separator is None:
        text = TextFile(path, options.encoding, [])
        if format_detection.text_format(path, text.encoding) == "json":
            return JsonFile(path, options)
        if layout := fixed_width.find_layout(text, options):
            note = fixed_width.save_with_tabs(text, layout, options, copy)
            reader = DelimitedFile(
                copy, replace(options, encoding=None, separator="\t", widths=None)
            )
            reader.notes[:0] = [*text.notes, note]
            return reader
    return DelimitedFile(path, options)


_TYPED: dict[str, Callable[[str], TableReader]] = {
    "parquet": ParquetFile,
    "arrow": ArrowFile,
    "npy": ArrayFile,
}
