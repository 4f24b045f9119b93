"""Stream the cells of an .xlsx workbook's sheets as Python values."""

import datetime
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell

from typoclass.errors import InputError
from typoclass.storage.locations import cause_of

Cell = str | int | float | None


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
