"""Stream one sheet of an .xlsx workbook as a table."""

import datetime
import re
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from decimal import Decimal
from itertools import islice, zip_longest
from typing import Any

import openpyxl
import pyarrow as pa
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils.cell import range_boundaries

from typoclass.data.table import casefolded, quoted
from typoclass.errors import InputError
from typoclass.storage.locations import cause_of
from typoclass.tables.binary import batch_rows
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import SAMPLE_ROWS, find_header
from typoclass.tables.notation import NotatedText, Notation, decimal_marks, is_gap, shown_marks
from typoclass.tables.preamble import LEFT, MOST_PROSE

# As a Python object, a cell takes about this many times the room that it does in Arrow.
_BULK = 8
Cell = str | int | float | None
#: The first row of a merged range, the row after its last, and its first column, all from 0.
Merged = tuple[int, int, int]
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]{1,3}[0-9]+:[A-Z]{1,3}[0-9]+)[\"']")


class Sheet:
    """The table on the sheet that `options` names, or else on the first that has one."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.notes: list[str] = []
        with workbook(path) as book:
            sheets = book.worksheets
            sheet = (
                self._likeliest(sheets) if options.sheet is None else self._named(sheets, options)
            )
            self.title: str = sheet.title
            skip = _remarks_above(sheet) if options.skip_rows is None else options.skip_rows
            self.merged = merged_cells(sheet)
            rows = list(filled_down(first_rows(sheet, skip + SAMPLE_ROWS), self.merged))[skip:]
        # A table need not start in column A, though a title may.
        filled = [row for row in rows if _count(row)]
        tabular = [row for row in filled if _count(row) > 1] or filled
        self.left = min((_indent(row) for row in tabular), default=0)
        width = max(map(len, filled), default=0)
        rows = [[*row, *[None] * (width - len(row))][self.left :] for row in rows]
        header = find_header(rows, options, path, skip)
        self.names, self.top = header.names, skip + header.start
        self.notes += header.notes
        #: The rows of the header, which may come again.
        above = (_spelt(row[: len(self.names)]) for row in rows[: header.start])
        self.above = {row for row in above if header.repeats and len(row) > 1}
        if any(top >= self.top for top, _, _ in self.merged):
            self.notes.append(f"{path}: the value of a merged cell was given to each of its rows.")
        columns = zip_longest(*rows[header.start :])
        marks = shown_marks(
            [cell for cell in column if isinstance(cell, str)] for column in columns
        )
        likely = marks.pop() if len(marks) == 1 else None
        self.notation = replace(Notation.given(options), likely=likely, file=path)

    def _named(self, sheets: Sequence[Any], options: ReadOptions) -> Any:
        known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        known |= {casefolded(sheet.title): sheet for sheet in sheets}
        if (named := known.get(casefolded(str(options.sheet)))) is None:
            raise InputError(
                f"{self.path} has no sheet {options.sheet!r}; give one of {_titles(sheets)}."
            )
        return named

    def _likeliest(self, sheets: Sequence[Any]) -> Any:
        """Pass over hidden sheets, empty ones, and those of words alone, such as a cover."""
        merits = {}
        for sheet in sheets:
            if rows := [row for row in first_rows(sheet, SAMPLE_ROWS) if _count(row)]:
                is_table = sum(_count(row) > 1 for row in rows) > 2
                numeric = sum(any(map(_is_number, row)) for row in rows) > 1
                merits[sheet] = (sheet.sheet_state == "visible", is_table, numeric)
        if not merits:
            raise InputError(f"{self.path} has only empty sheets; give a table with data.")
        best = max(merits, key=merits.__getitem__)
        if others := [sheet for sheet in merits if sheet is not best]:
            self.notes.append(
                f"{self.path}: read the sheet {best.title!r}; `sheet` chooses another: "
                f"{_titles(others)}."
            )
        return best

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        unsaved: dict[int, str] = {}
        size = batch_rows(_BULK * len(self.names))
        with closing(all_rows(self.path, self.title, unsaved)) as everything:
            rows = self._body(islice(filled_down(everything, self.merged), self.top, None))
            while batch := list(islice(rows, size)):
                yield [self._array([r[j] if j < len(r) else None for r in batch]) for j in columns]
        if cells := [unsaved[self.left + j] for j in columns if self.left + j in unsaved]:
            self.notes.append(
                f"{self.path}: the formula in {cells[0]} has no saved value, so it and any like it "
                "count as missing; open the workbook in a spreadsheet and save it again."
            )

    def _body(self, rows: Iterator[list[Cell]]) -> Iterator[list[Cell]]:
        """Give the table's part of each row that is not empty, and report what may mislead."""
        n_rows = end = repeats = 0
        remarks: list[list[Cell]] = []  # held back, in case they are footnotes
        for place, whole in enumerate(rows, 1):
            if not _count(row := self._part(whole)):
                continue
            if _spelt(row) in self.above:
                repeats += 1
            elif self._is_remark(row, apart=place > end + len(remarks) + 1) and len(remarks) < 200:
                remarks.append(row)
            else:
                yield from (*remarks, row)
                n_rows, end, remarks = n_rows + len(remarks) + 1, place, []
        if remarks:
            self.notes.append(
                f"{self.path}: skipped {str(remarks[0][0])[:40]!r} and all else below row "
                f"{self.top + end} as footnotes."
            )
        if repeats:
            self.notes.append(
                f"{self.path}: the header is repeated among the rows; the repeats were skipped."
            )
            n_rows += repeats
        if end > n_rows:
            self.notes.append(
                f"{self.path}: skipped empty rows inside the table ({end - n_rows:,}); to match "
                "output to the sheet's rows, use `identifier`."
            )

    def _part(self, whole: list[Cell]) -> list[Cell]:
        return whole[self.left : self.left + len(self.names)]

    def _is_remark(self, row: list[Cell], apart: bool) -> bool:
        if len(self.names) < 2 or _count(row) > 1 or not isinstance(text := row[0], str):
            return False
        return not _is_number(text) and (apart or bool(re.search(r"^[#*]|: ", text)))

    def _array(self, cells: list[Cell]) -> Any:
        texts = {cell for cell in cells if isinstance(cell, str)}
        if not texts and all(cell is None or abs(float(cell)) < 2**53 for cell in cells):
            return pa.array(cells, pa.float64())
        numeric = all(decimal_marks(t) or is_gap(t) or t in self.notation.missing for t in texts)
        if numeric:
            cells = [_without_mark(cell) if isinstance(cell, float) else cell for cell in cells]
        spelt = [None if cell is None else str(cell) for cell in cells]
        return NotatedText(self.notation).wrap_array(pa.array(spelt, pa.string()))


def _spelt(row: Sequence[Cell]) -> tuple[Cell, ...]:
    return tuple(cell for cell in row if cell is not None)


def _remarks_above(sheet: Any) -> int:
    """Count the rows of one text each that lie well above the table, if there are very many."""
    for i, row in enumerate(islice(sheet.iter_rows(values_only=True), MOST_PROSE)):
        if len(cells := _spelt(list(map(_plain, row)))) > 1:
            return i - LEFT if i > 3 * LEFT else 0
        if cells and _is_number(cells[0]):
            break
    return 0


def merged_cells(sheet: Any) -> list[Merged]:
    """List the ranges that are merged over several rows, which a streamed sheet does not give."""
    references, rest = set(), b""
    with sheet._get_source() as source:
        while chunk := source.read(2**20):
            if b"mergeCell" in (text := rest + chunk):
                references.update(_MERGED.findall(text))
            rest = text[-100:]
    ranges = (range_boundaries(each.decode()) for each in references)
    return sorted((top - 1, bottom, left - 1) for left, top, _, bottom in ranges if bottom > top)


def filled_down(rows: Iterable[list[Cell]], merged: Sequence[Merged]) -> Iterator[list[Cell]]:
    """Give each row of a merged range the value that its first row holds."""
    coming, active = deque(merged), dict[int, tuple[int, Cell]]()
    for i, row in enumerate(rows):
        while coming and coming[0][0] == i:
            _, stop, j = coming.popleft()
            active[j] = (stop, row[j] if j < len(row) else None)
        active = {j: cell for j, cell in active.items() if i < cell[0]}
        # A tall title is not repeated into rows that hold nothing else.
        for j, (_, value) in active.items() if _count(row) else ():
            row += [None] * (j + 1 - len(row))
            row[j] = value
        yield row


def _without_mark(number: float) -> str:
    """Spell 2.5 as 25e-1, which says nothing of the decimal mark of the numbers stored as text."""
    if number.is_integer() and abs(number) < 2**53:
        return str(int(number))
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _count(row: Sequence[Cell]) -> int:
    return len(row) - row.count(None)


def _indent(row: Sequence[Cell]) -> int:
    return next(j for j, cell in enumerate(row) if cell is not None)


def _is_number(cell: Cell) -> bool:
    return bool(decimal_marks(cell)) if isinstance(cell, str) else cell is not None


def _titles(sheets: Sequence[Any]) -> str:
    return quoted([sheet.title for sheet in sheets], 12)


@contextmanager
def workbook(path: str, *, formulas: bool = False) -> Iterator[Any]:
    """Open a workbook for its saved values, or for its formulas."""
    # Openpyxl warns of styles and extensions that it drops, none of which holds a value.
    warnings.filterwarnings("ignore", module=r"openpyxl\.")
    try:
        # Given a path, it would judge the file by its name.
        with (
            open(path, "rb") as file,
            closing(
                openpyxl.load_workbook(
                    file, read_only=True, data_only=not formulas, keep_links=False
                )
            ) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers understate them
            yield book
    except (InputError, MemoryError):
        raise
    except Exception as error:  # those of zip, of XML and of openpyxl share no base
        raise InputError(
            f"{path} cannot be read as a workbook ({cause_of(error)[:200]}); open it in a "
            "spreadsheet and save it again."
        ) from error


def first_rows(sheet: Any, count: int) -> list[list[Cell]]:
    rows = islice(sheet.iter_rows(values_only=True), count)
    return [list(map(_plain, row)) for row in rows]


def all_rows(path: str, title: str, unsaved: dict[int, str]) -> Generator[list[Cell], None, None]:
    """Give every row, and record in `unsaved` each column's first formula that has no value."""
    with ExitStack() as opened:
        sheet = opened.enter_context(workbook(path))[title]
        formulas: Iterator[tuple[int, Any]] | None = None
        for i, row in enumerate(sheet.iter_rows()):
            # Such a formula reads like a blank cell with a style, so only those are looked up.
            if blank := [j for j, cell in enumerate(row) if _is_blank(cell) and j not in unsaved]:
                if formulas is None:
                    twin = opened.enter_context(workbook(path, formulas=True))[title]
                    formulas = enumerate(twin.iter_rows(values_only=True))
                written = next(cells for at, cells in formulas if at == i)
                unsaved.update((j, row[j].coordinate) for j in blank if written[j] is not None)
            yield [_plain(cell.value) for cell in row]


def _is_blank(cell: Any) -> bool:
    return cell.value is None and isinstance(cell, ReadOnlyCell) and cell.data_type == "n"


def _plain(value: Any) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return value if value is None or isinstance(value, int | float) else str(value)
