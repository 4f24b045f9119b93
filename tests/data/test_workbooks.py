"""An .xls or .ods workbook reads as the same sheets do in .xlsx."""

import datetime

import pytest
import xlwt
from odf import opendocument, table, text

from typoclass.errors import InputError
from typoclass.tables import open_table
from typoclass.tables.dialect import ReadOptions

DAY = datetime.date(2024, 3, 1)
SHEETS = {
    "Cover": [["About this file"]],
    "Data": [
        ["A title"],
        [],
        [None, "site", "a", "day"],
        [None, "=north", 0.1 + 0.2, DAY],
        [None, None, 2, DAY],
        [None, "south", None, DAY],
        [None, "east", -4.5, DAY],
    ],
}


def cells(rows):
    return [(i, j, v) for i, row in enumerate(rows) for j, v in enumerate(row) if v is not None]


def xls(path):
    book = xlwt.Workbook()
    for title, rows in SHEETS.items():
        sheet = book.add_sheet(title)
        for i, j, value in cells(rows):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="yyyy-mm-dd" * (value == DAY)))
    sheet.merge(3, 4, 1, 1)
    book.save(path)


def ods(path):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in SHEETS.items():
        book.spreadsheet.addElement(sheet := table.Table(name=title))
        for values in rows:
            sheet.addElement(row := table.TableRow())
            for value in values or [None]:
                if isinstance(value, str):
                    cell = table.TableCell(valuetype="string", numberrowsspanned=1 + ("=" in value))
                    cell.addElement(text.P(text=value))
                elif value == DAY:
                    cell = table.TableCell(valuetype="date", datevalue=str(value))
                else:
                    cell = table.TableCell(
                        **{"valuetype": "float", "value": value} if value else {}
                    )
                row.addElement(cell)
    book.save(path)


@pytest.mark.parametrize("write", [xls, ods])
def test_the_table_is_found_by_the_rules_of_xlsx(tmp_path, write):
    write(str(path := tmp_path / "book.dat"))
    with open_table(path) as found:
        site, a, day = found.columns
        assert (site.name, site.categories) == ("site", ("=north", "east", "south"))
        assert -1 not in site.tally.distinct  # the merged cell fills both its rows
        assert a.tally.distinct == {0.1 + 0.2, 2, -4.5}
        assert day.categories == ("2024-03-01",)
        assert "book.dat: read the sheet 'Data'" in " ".join(found.notes)
    with pytest.raises(InputError, match=r"book.dat has no sheet 'x'"):
        open_table(path, ReadOptions(sheet="x")).__enter__()


@pytest.mark.parametrize("write", [xls, ods])
def test_a_workbook_cut_short_is_refused(tmp_path, write):
    write(str(path := tmp_path / "book"))
    path.write_bytes(path.read_bytes()[:1200])
    with pytest.raises(InputError, match="damaged"):
        open_table(path).__enter__()
