"""Rows of CSV or JSON Lines as they arrive. A line is a row, and is read on its own."""

import codecs
import csv
import json
import select
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from io import BufferedIOBase
from typing import Any, NamedTuple

from typoclass.errors import InputError
from typoclass.tables.decoding import MAX_LINE
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.json_records import Record, flat_record

#: About the most that is answered at once.
BATCH_BYTES = 2**19
#: The reading options that need to see a whole file.
_OF_FILES = ("sheet", "widths", "header_rows", "totals")
# In the order that settles a tie.
_SEPARATORS = ",\t;|"


def arriving(stream: BufferedIOBase, options: ReadOptions) -> Iterator[list[str]]:
    """Give the whole lines that have arrived, and wait only when there are none."""
    if given := [name for name in _OF_FILES if getattr(options, name) is not None]:
        raise InputError(
            f"`{given[0]}` cannot be used when rows are streamed from standard input; drop it."
        )
    encoding = "utf-8-sig" if options.encoding in (None, "utf-8") else str(options.encoding)
    decoder, rest = codecs.getincrementaldecoder(encoding)("replace"), ""
    to_skip = options.skip_rows or 0
    while data := _arrived(stream):
        *lines, rest = (rest + decoder.decode(data)).split("\n")
        rest = rest[: MAX_LINE + 1]  # which is enough to refuse it
        lines, to_skip = lines[to_skip:], max(to_skip - len(lines), 0)
        if lines:
            yield lines
    if (rest := rest + decoder.decode(b"", final=True)) and not to_skip:
        yield [rest]


def _arrived(stream: BufferedIOBase) -> bytes:
    data = stream.read1(BATCH_BYTES)
    with suppress(OSError, ValueError):  # not every stream can be asked, nor any on Windows
        while 0 < len(data) < BATCH_BYTES and select.select([stream], [], [], 0)[0]:
            if stream.isatty() or not (more := stream.read1(BATCH_BYTES)):
                break
            data += more
    return data


class ParsedLines(NamedTuple):
    """Some rows' cells by the place of their column, and what is wrong with the bad rows."""

    n_rows: int
    cells: Mapping[int, Sequence[Any]]
    faults: dict[int, str]

    def part(self, start: int, stop: int) -> "ParsedLines":
        cells = {j: column[start:stop] for j, column in self.cells.items()}
        faults = {i - start: fault for i, fault in self.faults.items() if start <= i < stop}
        return ParsedLines(stop - start, cells, faults)


def is_json(line: str) -> bool:
    """A stream may be joined in the middle of a record, so either end will do."""
    return line.lstrip().startswith("{") or line.rstrip().endswith("}")


class LineSplitter:
    """Cuts lines into fields, as the first line shows."""

    def __init__(self, first: str, options: ReadOptions) -> None:
        self.separator = options.separator or max(_SEPARATORS, key=first.count)
        try:
            self.names = [name.strip() for name in self._fields(first)]
        except ValueError as fault:
            raise InputError(f"The first line cannot be read: it {fault}.") from None
        if options.header is False:
            self.names = [f"column_{j}" for j in range(len(self.names))]

    def rows(self, lines: Sequence[str], wanted: Sequence[int]) -> ParsedLines:
        rows, faults, width = [], {}, len(self.names)
        for i, line in enumerate(lines):
            try:
                if len(fields := self._fields(line)) != width:
                    raise ValueError(
                        f"has {len(fields)} of {width} fields" if line.strip() else "is empty"
                    )
            except ValueError as fault:
                fields, faults[i] = [""] * width, str(fault)
            rows.append(fields)
        return ParsedLines(len(rows), {j: [row[j] for row in rows] for j in wanted}, faults)

    def _fields(self, line: str) -> list[str]:
        if len(line := line.removesuffix("\r")) > MAX_LINE:
            raise ValueError("is too long")
        if '"' not in line:
            return line.split(None if self.separator == " " else self.separator)
        try:
            return next(
                csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            raise ValueError("has a quotation mark that is stray or not closed") from None


_DECODER = json.JSONDecoder(object_pairs_hook=flat_record, strict=False)


def record_of(line: str) -> Record | str:
    """Return a line's object, flattened, or else what is wrong with the line."""
    if not line.strip() or len(line) > MAX_LINE:
        return "is too long" if line.strip() else "is empty"
    try:
        record = _DECODER.decode(line)
    except (ValueError, RecursionError) as error:
        return f"is not a JSON record ({getattr(error, 'msg', str(error))[:100]})"
    return record if isinstance(record, dict) else "is not a JSON record"


def rows_of(records: Sequence[Record | str], names: Mapping[int, str]) -> ParsedLines:
    """Take these keys of some records, among which text says what is wrong with a row."""
    faults = {i: each for i, each in enumerate(records) if isinstance(each, str)}
    good = [{} if isinstance(each, str) else each for each in records]
    return ParsedLines(
        len(good), {j: [each.get(key) for each in good] for j, key in names.items()}, faults
    )
