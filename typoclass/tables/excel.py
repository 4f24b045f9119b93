"""Stream one sheet of an .xlsx workbook as a table."""

import datetime
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from decimal import Decimal
from itertools import islice, zip_longest
from math import isclose
from typing import Any

import openpyxl
import pyarrow as pa
from openpyxl.cell.read_only import ReadOnlyCell

from typoclass.data.table import folded, quoted
from typoclass.errors import InputError
from typoclass.storage.locations import cause_of
from typoclass.tables.binary import batch_rows
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import SAMPLE_ROWS, find_header
from typoclass.tables.numerals import Notation, Written, is_gap, marks_of, shown_marks

# As a Python object, a cell takes about this many times the room that it does in Arrow.
_BULK = 8
Cell = str | int | float | None


class Sheet:
    """The table on the sheet that `options` names, or else on the first that has one."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.notes: list[str] = []
        skip = options.skip_rows or 0
        with workbook(path) as book:
            sheets = book.worksheets
            sheet = (
                self._likeliest(sheets) if options.sheet is None else self._named(sheets, options)
            )
            self.title: str = sheet.title
            rows = first_rows(sheet, SAMPLE_ROWS, skip)
        # A table need not start in column A, though a title may.
        filled = [row for row in rows if _count(row)]
        tabular = [row for row in filled if _count(row) > 1] or filled
        self.left = min((_indent(row) for row in tabular), default=0)
        width = max(map(len, filled), default=0)
        rows = [[*row, *[None] * (width - len(row))][self.left :] for row in rows]
        header = find_header(rows, options, path)
        self.names, self.top = header.names, skip + header.start
        self.notes += header.notes
        columns = zip_longest(*rows[header.start :])
        marks = shown_marks([cell for cell in own if isinstance(cell, str)] for own in columns)
        likely = marks.pop() if len(marks) == 1 else None
        self.notation = replace(Notation.given(options), likely=likely, file=path)

    def _named(self, sheets: Sequence[Any], options: ReadOptions) -> Any:
        known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        known |= {folded(sheet.title): sheet for sheet in sheets}
        if (found := known.get(folded(str(options.sheet)))) is None:
            raise InputError(
                f"{self.path} has no sheet {options.sheet!r}; give one of {_titles(sheets)}."
            )
        return found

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
            rows = self._body(islice(everything, self.top, None))
            while batch := list(islice(rows, size)):
                yield [self._array([r[j] if j < len(r) else None for r in batch]) for j in columns]
        if cells := [unsaved[self.left + j] for j in columns if self.left + j in unsaved]:
            self.notes.append(
                f"{self.path}: the formula in {cells[0]} has no saved value, so it and any like it "
                "count as missing; open the workbook in a spreadsheet and save it again."
            )

    def _body(self, rows: Iterator[list[Cell]]) -> Iterator[list[Cell]]:
        """Give the table's part of each row that is not empty, and report what may mislead."""
        sums = [0.0] * len(self.names)
        last: list[Cell] = []
        n_rows = end = 0
        for place, whole in enumerate(rows, 1):
            if _count(row := whole[self.left : self.left + len(self.names)]):
                for j, cell in enumerate(last):
                    sums[j] += cell if isinstance(cell, int | float) else 0
                last, n_rows, end = row, n_rows + 1, place
                yield row
        if end > n_rows:
            self.notes.append(
                f"{self.path}: skipped empty rows inside the table ({end - n_rows:,}); to match "
                "output to the sheet's rows, use `identifier`."
            )
        if n_rows > 3 and _holds_sums(last, sums):
            self.notes.append(
                f"{self.path}: row {self.top + end} holds the sums of the rows above, but was read "
                "as data; if it is a total, delete it."
            )

    def _array(self, cells: list[Cell]) -> Any:
        texts = {cell for cell in cells if isinstance(cell, str)}
        if not texts and all(cell is None or abs(float(cell)) < 2**53 for cell in cells):
            return pa.array(cells, pa.float64())
        numeric = all(marks_of(t) or is_gap(t) or t in self.notation.missing for t in texts)
        if numeric:
            cells = [_without_mark(cell) if isinstance(cell, float) else cell for cell in cells]
        spelt = [None if cell is None else str(cell) for cell in cells]
        return Written(self.notation).wrap_array(pa.array(spelt, pa.string()))


def _holds_sums(row: Sequence[Cell], sums: Sequence[float]) -> bool:
    """Say whether most of a row's numbers, zeros aside, are these sums."""
    equal = [
        isclose(cell, total, rel_tol=1e-6)
        for cell, total in zip(row, sums, strict=False)
        if isinstance(cell, int | float) and cell
    ]
    return 2 * sum(equal) > len(equal)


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
    return bool(marks_of(cell)) if isinstance(cell, str) else cell is not None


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


def first_rows(sheet: Any, count: int, skip: int = 0) -> list[list[Cell]]:
    rows = islice(sheet.iter_rows(values_only=True), skip, skip + count)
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
