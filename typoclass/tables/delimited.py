"""Read delimited text as batches of strings, leaving the types to the caller.

Arrow parses each block of lines. It takes only rows of one length, so a block that it cannot
vouch for goes to Python's `csv`, which also knows the number of a faulty line. Arrow pays
for each column of each block, so a wide table is parsed as one long column.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, islice, takewhile, zip_longest
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from typoclass.data.block_sizes import MANY_COLUMNS
from typoclass.errors import InputError
from typoclass.parsing.numerals import may_contain
from typoclass.tables.batches import Batch, WideBatch
from typoclass.tables.decoding import MAX_LINE, TextFile
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import COMMENT, SAMPLE_ROWS, find_header
from typoclass.tables.notation import NotatedText, Notation, decimal_marks, is_gap, shown_marks
from typoclass.tables.preamble import preamble_lines

BATCH_BYTES = 2**22
# The layout is taken from about this much text, or from this many lines if they are very long.
_SAMPLE_BYTES, _FEWEST_LINES = 2**21, 8
# In the order that settles a tie: the later ones are the more common inside a value.
_SEPARATORS = "\t;|, "
_TABS = re.compile(r'("[^"]*")|\t')


class DelimitedFile:
    """CSV, TSV or space-separated text, compressed or not."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.notes: list[str] = []
        self.file = TextFile(path, options.encoding, self.notes)
        self.skipped = options.skip_rows or 0
        if options.skip_rows is None:
            with self.file.open() as stream:
                self.skipped = preamble_lines(iter(partial(self.file.line, stream), ""))
        passed, lines = self.skipped, self._sample()
        declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*\n', lines[0]) if lines else None
        if declared:
            del lines[0]
            self.skipped += 1
        try:
            self.separator = options.separator or (
                declared[1] if declared else find_separator(lines)
            )
            rows = list(split(lines, self.separator))
        except csv.Error:
            raise self._unclosed(None) from None
        header = find_header(rows, options, path, self.skipped)
        if passed and options.skip_rows is None and not header.notes:
            self._note(f"skipped {passed:,} lines as comments; if that is wrong, give `skip_rows`.")
        self.names = header.names
        self.wide = len(self.names) > MANY_COLUMNS
        self.notes += header.notes
        taken = _lines_taken(lines, self.separator, header.start)
        self.skipped += taken
        above = list(filter(None, map(_bare, lines[:taken])))
        #: The lines above the data, and the last of them, by which they are known if they recur.
        self.above, self.heading = set(above), above[-1] if above and header.repeats else ""
        self.type = NotatedText(find_notation(rows[header.start :], self.separator, options, path))

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        with self.file.open() as stream, ThreadPoolExecutor(1) as ahead:
            blocks = self._blocks(stream)
            coming = ahead.submit(next, blocks, None)
            while (block := coming.result()) is not None:
                coming = ahead.submit(next, blocks, None)
                if isinstance(block, WideBatch):
                    yield WideBatch(self.type.wrap_array(block.select(columns).flat), len(columns))
                else:
                    yield [self.type.wrap_array(block[j]) for j in columns]

    def _sample(self) -> list[str]:
        lines: list[str] = []
        size = filled = 0
        with self.file.open() as stream:
            self._skip(stream)
            while filled < SAMPLE_ROWS and (line := self.file.line(stream)):
                lines.append(line)
                size, filled = size + len(line), filled + bool(line.strip(" ,;|\t\n"))
                if size >= (_SAMPLE_BYTES if filled >= _FEWEST_LINES else 2 * MAX_LINE):
                    break
        lines = list(io.StringIO(self.file.mend("".join(lines))))
        # A quote in a comment opens nothing.
        for i, line in enumerate(takewhile(COMMENT.match, lines)):
            lines[i] = line.replace('"', "") if line.count('"') % 2 else line
        return lines

    def _skip(self, stream: IO[str]) -> None:
        for _ in range(self.skipped):
            if not self.file.line(stream):
                break

    def _blocks(self, stream: IO[str]) -> Iterator[Batch]:
        self._skip(stream)
        done = self.skipped  # lines
        held_back = 0  # empty rows
        while text := stream.read(BATCH_BYTES):
            text = self.file.mend(text + self.file.line(stream))
            for start in range(0, len(text) - MAX_LINE, MAX_LINE // 8):
                if text.find("\n", start, start + MAX_LINE) < 0:
                    raise self.file.too_long()
            text = self._without_comments_and_headers(text)
            data = text.encode()
            if (block := self._regular(text, data)) is not None:
                done += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            else:
                block, done = self._irregular(text, stream, done)
            if len(block) == 1:  # with no separators, a line of spaces is a blank line
                block = [block[0].filter(pc.invert(pc.utf8_is_space(block[0])).fill_null(True))]
            # A row of empty cells keeps its place, so that output lines up; but not at the end.
            if filled := _last_filled(block):
                if held_back:
                    yield _empty(held_back, len(block))
                held_back = 0
                yield _first_rows(block, filled)
            held_back += len(block[0]) - filled

    def _without_comments_and_headers(self, text: str) -> str:
        """Empty the lines that repeat the header, as joined files do, and those of comments."""
        width = len(self.names)
        commented = "#" in text and (text[0] == "#" or "\n#" in text)
        repeated = self.heading and self.heading in text
        if not (commented or repeated):
            return text
        lines, in_quotes = text.split("\n"), False
        again = repeated and any(_bare(line) == self.heading for line in lines)
        for i, line in enumerate(lines):
            if in_quotes:
                pass
            elif again and line and _bare(line) in self.above:
                self._note("the header is repeated among the rows; the repeats were skipped.")
                lines[i] = ""
            elif (
                re.match("#+( |$)", line) and width > 1 and not _is_row(line, self.separator, width)
            ):
                self._note("lines among the rows that start with '# ' were skipped as comments.")
                lines[i] = ""
            in_quotes ^= lines[i].count('"') % 2 == 1
        return "\n".join(lines) or "\n"

    def _regular(self, text: str, data: bytes) -> Batch | None:
        """Parse rows of one length, or return None if Arrow might read them wrongly."""
        separator, width, quoted = self.separator, len(self.names), '"' in text
        if separator == " ":
            if any(run in text for run in ("  ", "\t", "\n ", " \n")) or text[0] == " ":
                return None
        elif not separator.isascii() or (quoted and f'{separator} "' in text):
            return None
        first = text[: text.find("\n")]
        trailing = first.endswith(separator) and first.count(separator) == width
        if self.wide:
            cells = _as_cells(data, separator, width + trailing)
            if cells is None or (trailing and cells[width].null_count < cells.n_rows):
                return None
            return cells.select(range(width))
        if (block := _as_columns(data, separator, width + trailing)) is None:
            return None
        if trailing and (last := block.pop()).null_count < len(last):
            return None
        # A line end inside a value may come from a quote that is never closed.
        return None if quoted and any(may_contain(column, "\n") for column in block) else block

    def _irregular(self, text: str, stream: IO[str], done: int) -> tuple[Batch, int]:
        """Parse these lines, and any more that the last row needs; count on from line `done`."""
        block_lines, width = list(io.StringIO(text)), len(self.names)
        more = map(self.file.mend, iter(partial(self.file.line, stream), ""))
        end, rows = done + len(block_lines), []
        short: list[tuple[int, list[str]]] = []
        for lines, row in self._records(chain(block_lines, more), done):
            number, done = done + 1, done + lines
            if any(cell.strip() for cell in row):
                if len(row) != width:
                    if any(cell.strip() for cell in row[width:]):
                        raise self._ragged(number, row)
                    if len(row) < width:
                        short.append((number, row))
                    row = row[:width] + [""] * (width - len(row))
                rows.append(row)
            elif len(row) >= width > 1:
                rows.append([""] * width)
            if done >= end:
                break
        at_end = len(text) < BATCH_BYTES
        while at_end and short:
            if not any(rows[-1]):
                rows.pop()
            elif _is_footnote(short[-1][1], rows[-1]):
                self._note(f"skipped line {short.pop()[0]}, {rows.pop()[0][:40]!r}, as a footnote.")
            else:
                break
        if short and self.separator == " ":
            raise self._ragged(*short[0])
        if short and not any("too few fields" in note for note in self.notes):
            self._note(
                f"some lines have too few fields, the first being line {short[0][0]}; their last "
                "columns count as missing."
            )
        if self.wide:
            return WideBatch(
                pa.array([c or None for row in rows for c in row], pa.string()), width
            ), done
        columns = zip(*rows, strict=True) if rows else [()] * width
        return [pa.array([c or None for c in column], pa.string()) for column in columns], done

    def _records(self, lines: Iterable[str], done: int) -> Iterator[tuple[int, list[str]]]:
        """Give each row with the number of lines that it takes."""
        taken: list[str] = []

        def noted() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                yield line

        try:
            for row in split(noted(), self.separator):
                if len(taken) > 1:
                    list(split(taken, self.separator, strict=True))
                yield len(taken), row
                done += len(taken)
                taken.clear()
        except csv.Error:
            raise self._unclosed(done + 1) from None

    def _note(self, text: str) -> None:
        if (note := f"{self.file.path}: {text}") not in self.notes:
            self.notes.append(note)

    def _ragged(self, number: int, row: list[str]) -> InputError:
        return InputError(
            f"Line {number} of {self.file.path} has {len(row)} fields where {len(self.names)} are "
            f"expected, when split at {self.separator!r}; correct the line, or give `separator` "
            "or `skip_rows`."
        )

    def _unclosed(self, number: int | None) -> InputError:
        where = f"on line {number}" if number else "near the start"
        return InputError(
            f"A quote that opens {where} of {self.file.path} is not closed; close or remove it."
        )


def _as_columns(data: bytes, separator: str, width: int, blanks: bool = False) -> list[Any] | None:
    """Parse with Arrow, if every row has this width. With `blanks`, an empty line is a row."""
    keys = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=keys),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=not blanks
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _as_cells(data: bytes, separator: str, width: int) -> WideBatch | None:
    """Parse rows of this width as one column, by giving each field a line of its own."""
    text = np.frombuffer(data.removesuffix(b"\n") + b"\n", np.uint8).copy()
    line_ends, cuts = text == ord("\n"), text == ord(separator)
    if b'"' in data:
        quotes = text == ord('"')
        inside = np.logical_xor.accumulate(quotes)
        # Counting quotes tells what is inside them only if each opens a field, or is doubled.
        may_open = np.roll(line_ends | cuts | quotes, 1)
        if (inside & (line_ends | (quotes & ~may_open))).any():
            return None
        cuts &= ~inside
    ends = np.flatnonzero(cuts | line_ends)
    if not np.array_equal(ends[width - 1 :: width], np.flatnonzero(line_ends)):
        return None
    text[ends] = ord("\n")
    parsed = _as_columns(text.tobytes(), separator, 1, blanks=True)
    return WideBatch(parsed[0], width) if parsed and len(parsed[0]) == len(ends) else None


def _empty(n_rows: int, width: int) -> Batch:
    if width > MANY_COLUMNS:
        return WideBatch(pa.nulls(n_rows * width, pa.string()), width)
    return [pa.nulls(n_rows, pa.string())] * width


def _first_rows(block: Batch, count: int) -> Batch:
    if isinstance(block, WideBatch):
        return WideBatch(block.flat[: count * block.width], block.width)
    return [column[:count] for column in block]


def _lines_taken(lines: Sequence[str], separator: str, n_rows: int) -> int:
    """Count the lines of the first rows; a quoted value may hold line ends."""
    rest = iter(lines)
    list(islice(split(rest, separator), n_rows))
    return len(lines) - len(list(rest))


def _bare(line: str) -> str:
    """Return what is the same in each copy of a header's line."""
    return line.lstrip("\ufeff# ").rstrip(',;|\t" \n')


def _is_row(line: str, separator: str, width: int) -> bool:
    """Say whether a line has the table's fields, and a number in one after the first."""
    row = next(split([line.replace('"', "")], separator))
    return len(row) == width and any(decimal_marks(cell.strip()) for cell in row[1:])


def _is_footnote(short: list[str], last: list[str]) -> bool:
    """Say whether a short row is the table's last, and reads as a remark."""
    if short != last[: len(short)]:
        return False
    first = short[0]
    prose = 2 * len(short) <= len(last) or first.startswith("#") or first.endswith(":")
    has_numbers = any(decimal_marks(cell.strip()) for cell in [first, *short[1:-1]])
    return prose and not has_numbers and (len(short) == 1 or ":" in first)


def _last_filled(block: Batch) -> int:
    """Return the number of rows up to the last one that has a value."""
    if isinstance(block, WideBatch):
        return -(-_last_filled([block.flat]) // block.width)
    filled = 0
    for column in block:
        if filled < len(column):
            has_value = pc.invert(pc.utf8_is_space(column[filled:]).fill_null(True))
            places = np.flatnonzero(has_value.to_numpy(zero_copy_only=False))
            filled += int(places[-1]) + 1 if len(places) else 0
    return filled


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    """Give the fields of each row. A space as separator stands for any run of spaces and tabs."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if separator == " ":
        lines = (_without_tabs(line).strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _without_tabs(line: str) -> str:
    return _TABS.sub(lambda match: match[1] or " ", line) if "\t" in line else line


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator that cuts the most rows alike, and into the most numbers."""
    n_comments = len(list(takewhile(COMMENT.match, lines)))
    lines = lines[n_comments:] if 1 < n_comments < len(lines) else lines
    lines = [line for line in lines if not re.match("# (?!of )", line)] or lines
    # One name above 1,5 and 2,5 is one column.
    one_name = len(lines) > 1 and not re.search(r"[,;|\t]", lines[0]) and "," in lines[1]
    if one_name and all(decimal_marks(text := line.strip()) or is_gap(text) for line in lines[1:]):
        return ";"
    # So is one name above 17 kg and 18 kg.
    unit, *more = {line.strip().partition(" ")[2] for line in lines[1:]} - {""} or {"0"}
    one_word = bool(lines) and not re.search(r"[,;|\s]", lines[0].strip())
    if one_word and not more and unit[0].isalpha() and decimal_marks(lines[1].strip(), units=True):
        return ";"
    alike: dict[str, list[list[str]]] = {}
    for separator in _SEPARATORS:
        rows = [row for row in split(lines, separator) if any(row)]
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if lengths and 2 * lengths.total() >= len(rows):
            usual = max(lengths, key=lambda length: (lengths[length], length))
            alike[separator] = [row for row in rows if len(row) == usual]
    if not alike:
        return ","
    # Spaces inside values, as in 12 ± 3, cut the rows alike but not the header.
    heading = {each: rows for each, rows in alike.items() if rows[0] in split(lines[:1], each)}
    if " " not in heading and any(len(r) > len(alike.get(" ", ())) for r in heading.values()):
        alike.pop(" ", None)

    def merit(separator: str) -> tuple[bool, bool, float, int]:
        rows = alike[separator]
        cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
        cells = [cell for cell in cells if not is_gap(cell)]
        words = [cell for cell in cells if not decimal_marks(cell)]
        # Cut at the wrong character, every row keeps the right one inside a word.
        rivals = [other for other in alike if other not in (separator, " ")]
        rivals = [other for other in rivals if len(alike[other]) >= len(rows)]
        kept = sum(any(other in word for other in rivals) for word in words)
        clean = 2 * kept < len(rows[-20:])
        regular = 2 * len(rows) > max(map(len, alike.values()))
        return regular, clean, round(1 - len(words) / max(len(cells), 1), 1), len(rows)

    best = max(alike, key=merit)
    # Spaces inside the values of a tabbed table must not pass for separators.
    tabbed = len(alike.get("\t", [])) >= len(alike[best]) - 1
    return "\t" if best == " " and tabbed and "\t" in alike else best


def find_notation(
    rows: Sequence[Sequence[str]], separator: str, options: ReadOptions, file: str
) -> Notation:
    """Return what rows of data show of the decimal mark."""
    columns = list(zip_longest(*(row[:200] for row in rows), fillvalue=""))
    shown = shown_marks(columns)
    # Between commas, "1,2" may as well be a list, so it says nothing of the other columns.
    no_list = any(re.match(r"\s*(-[0-9]+|0|[0-9.]+\.[0-9]{3}),", c) for row in rows for c in row)
    trusted = len(shown) == 1 and (shown != {separator} or no_list)
    # 987 above 1.234 is how a spreadsheet with decimal commas writes counts.
    counts = separator != "," and any(
        any("." in cell for cell in column) and any(cell.strip().isdecimal() for cell in column)
        for column in columns
    )
    return replace(
        Notation.given(options),
        likely=min(shown) if trusted else None,
        plain=separator != ";" and "," not in shown and not counts,
        file=file,
    )
