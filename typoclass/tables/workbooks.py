"""Save any other workbook as the usual .xlsx, so that one set of rules finds every table."""

import re
import shutil
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.worksheet.cell_range import CellRange

from typoclass.errors import InputError, needs

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")
_DAMAGED = zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError
#: The row and the column, from 0, of the first cell and of the last.
Merged = tuple[tuple[int, int], tuple[int, int]]


def save_as_xlsx(path: str, kind: str, target: str) -> None:
    """Copy each sheet's name, visibility, values and merged cells."""
    book = openpyxl.Workbook(write_only=True)
    for title, is_visible, rows, merged in _sheets(path, kind):
        sheet = book.create_sheet(re.sub(r"[\\*?:/\[\]\0-\x1f]", "_", title))
        sheet.sheet_state = "visible" if is_visible else "hidden"
        for (top, left), (bottom, right) in merged:
            sheet.merged_cells.ranges.add(CellRange(None, left + 1, top + 1, right + 1, bottom + 1))
        for row in rows:
            sheet.append([_cell(sheet, value) for value in row])
        sheet.close()
    book.create_sheet()  # there must be a visible one
    book.save(target)


def is_strict(path: str) -> bool:
    """Say whether an .xlsx is Strict Open XML, whose namespaces openpyxl does not know."""
    with suppress(*_DAMAGED), zipfile.ZipFile(path) as archive:
        return bool(_STRICT.search(archive.read("xl/workbook.xml")))
    return False


def save_as_transitional(path: str, target: str) -> None:
    """Copy Strict Open XML with the usual namespaces, which each part declares near its start."""
    try:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
            for name in old.namelist():
                with old.open(name) as source, new.open(name, "w", force_zip64=True) as copy:
                    start = source.read(2**20)
                    copy.write(_STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", start))
                    shutil.copyfileobj(source, copy)
    except _DAMAGED as error:
        raise InputError(f"{path} is a damaged workbook ({error}); copy it again.") from error


def _sheets(path: str, kind: str) -> Iterator[tuple[str, bool, list[list[Any]], list[Merged]]]:
    calamine = needs("python_calamine", "sheets")
    try:
        # Given a path, it would judge the file by its name.
        with open(path, "rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            spanned = _spanned(path) if kind == "ods" else {}
            for each in book.sheets_metadata:
                if each.typ == calamine.SheetTypeEnum.WorkSheet:
                    sheet = book.get_sheet_by_name(each.name)
                    merged = sheet.merged_cell_ranges or spanned.get(each.name, [])
                    is_visible = each.visible == calamine.SheetVisibleEnum.Visible
                    yield each.name, is_visible, sheet.to_python(skip_empty_area=False), merged
    except (GeneratorExit, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(
            f"{path} cannot be read as a workbook ({str(error)[:200]}); it may be damaged, have a "
            "password, or be another kind of document. Save the table as a plain .xlsx or as CSV."
        ) from error


def _spanned(path: str) -> dict[str, list[Merged]]:
    """Find the merged cells of each OpenDocument sheet, which calamine does not report."""
    merged: dict[str, list[Merged]] = defaultdict(list)
    title, row = "", 0

    def number(element: ElementTree.Element, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if (event, element.tag) == ("start", f"{_TABLE}table"):
                title, row = element.get(f"{_TABLE}name", ""), 0
            elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
                column = 0
                for cell in element:
                    rows, columns = number(cell, "rows-spanned"), number(cell, "columns-spanned")
                    if rows * columns > 1:
                        last = (row + rows - 1, column + columns - 1)
                        merged[title].append(((row, column), last))
                    column += number(cell, "columns-repeated")
                row += number(element, "rows-repeated")
                element.clear()
    return merged


def _cell(sheet: Any, value: Any) -> Any:
    """Return a cell that reads back as the value: openpyxl would round it, or take it for code."""
    if value == "" or isinstance(value, int):
        return None if value == "" else value
    is_number = isinstance(value, float) and value - value == 0
    text = str(value).removesuffix(".0" if is_number else " 00:00:00")
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", text))
    cell.data_type = "n" if is_number else "s"
    return cell
