"""Parquet, Excel, NumPy and several files at once, each against the values that were written."""

import datetime
import gzip
import io
import re
import sys
import tempfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal

from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.tables import binary, delimited, import_table, open_table
from typoclass.tables.dialect import ReadOptions

NAN = np.nan
ROWS = [["a", "b", "kind"], [1.5, 2, "u"], [3.25, 4, "v"], [5, 6, "u"]]
VALUES = {"a": [1.5, 3.25, 5], "b": [2, 4, 6], "kind": ["u", "v", "u"]}


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    """Check after every test, failed reads included, that no temporary file is left."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())


def contents(column):
    source = Source([[column]])
    block = source.loader(0)()
    if column.categories is None:
        return [None if np.isnan(value) else value for value in block.values[:, 0].tolist()]
    return [column.categories[code] if code >= 0 else None for code in block.codes[:, 0]]


def read(paths, spec=":", **options):
    with open_table(paths, ReadOptions(**options)) as table:
        return {column.name: contents(column) for column in table.select(spec)}


def notes(paths):
    with open_table(paths) as table:
        return " ".join(table.notes)


def parquet(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, re.sub(pattern, replacement, data))


def test_parquet_types(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "BATCH_CELLS", 16)
    columns = {
        "single": pa.array([0.5, None, 2], pa.float32()),
        "count": pa.array([1, 2, None], pa.uint8()),
        "price": pa.array([1, 2, 3], pa.int32()).cast(pa.decimal128(12, 2)),
        "country": ["NA", "SE", "NO"],
        "when": [datetime.datetime(2020, 1, day) for day in (1, 2, 3)],
        "list": [[1], [], None],
        "record": [{"a": 1}] * 3,
        "bytes": [b"\xff", b"", None],
    }
    assert read(parquet(tmp_path / "t.parquet", columns), "0:4") == {
        "single": [0.5, None, 2],
        "count": [1, 2, None],
        "price": [1, 2, 3],
        "country": ["NA", "SE", "NO"],
    }


def test_parquet_names_that_repeat_or_hold_dots(tmp_path):
    pq.write_table(pa.table([[1], [2], [3]], ["a", "a", "a.b"]), tmp_path / "t")
    with open_table(tmp_path / "t") as table:
        assert list(map(contents, table.columns)) == [[1], [2], [3]]


def test_a_marker_of_absence_in_a_typed_file(tmp_path):
    path = parquet(tmp_path / "t.parquet", {"a": [1.0, -999.0], "b": ["?", "u"]})
    assert read(path, missing=("-999", "?")) == {"a": [1, None], "b": [None, "u"]}


def test_parts_with_different_dictionaries(tmp_path):
    for name, values in (("0", ["a", "c"]), ("1", ["a", "b"])):
        parquet(tmp_path / f"{name}.parquet", {"kind": pa.array(values).dictionary_encode()})
    with open_table(tmp_path) as table:
        assert table.columns[0].categories == ("a", "b", "c")
        assert contents(table.columns[0]) == ["a", "c", "a", "b"]


def test_partition_keys_are_columns(tmp_path):
    folder = tmp_path / "run=1" / "data"
    columns = {"v": [1.0, 2.0, 3.0], "year": [9, 10, 10], "site": ["a/b c", "x", None]}
    pq.write_to_dataset(pa.table(columns), folder, ["year", "site"])
    (folder / "_SUCCESS").touch()
    parquet(folder / "_temporary" / "0.parquet", {"v": [99.0]})
    for paths in (folder, f"{folder}/**/*-0.parquet"):
        found = read(paths)
        assert list(found) == list(columns)
        assert sorted(zip(*found.values(), strict=True)) == [*zip(*columns.values(), strict=True)]


def test_a_damaged_part_is_named_and_the_import_leaves_nothing(tmp_path):
    parquet(tmp_path / "d/0.parquet", VALUES)
    path = parquet(tmp_path / "d/1.parquet", VALUES)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"1\.parquet cannot be read as Parquet"):
        import_table(tmp_path / "d", tmp_path / "out.zarr")
    assert [each.name for each in tmp_path.iterdir()] == ["d"]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Survey of 2020"], ["Source:", "the office"], [], *ROWS],
        [[], [], *([None, None, *row] for row in ROWS)],
        [ROWS[0], [], ROWS[1], [None, " "], *ROWS[2:], []],
        [[f" {cell} " for cell in row] for row in ROWS],
        [ROWS[0], ["1,5", "2", "u"], ["3,25", 4, "v"], ROWS[3]],
    ],
    ids=["plain", "title", "offset", "empty rows", "numbers as text", "decimal commas"],
)
def test_sheets_as_people_fill_them(tmp_path, rows):
    found = read(workbook(tmp_path / "t.xlsx", data=rows))
    assert {name.strip(): values for name, values in found.items()} == VALUES


def test_cells_keep_their_values(tmp_path):
    rows = [["a", "b", "day"], [1.234, "NA", datetime.date(2020, 1, 2)], [0.1 + 0.7, "#DIV/0!"]]
    found = read(workbook(tmp_path / "t.xlsx", data=[*rows, [1e-300, 7]]))
    assert found == {
        "a": [1.234, 0.1 + 0.7, 1e-300],
        "b": [None, None, 7],
        "day": ["2020-01-02", None, None],
    }


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path / "t.xlsx", cover=[["Read me"]], data=ROWS, more=[["c"], [7]])
    assert read(path) == VALUES
    assert re.search("'data'.*`sheet`.*'more'", notes(path))
    assert read(path, sheet="MORE") == read(path, sheet="3") == {"c": [7]}
    with pytest.raises(InputError, match=r"no sheet 'dta'.*'data'"):
        read(path, sheet="dta")


def test_formulas_give_their_saved_values(tmp_path):
    path = workbook(tmp_path / "t.xlsx", data=[["a", "b"], [1, "=A2*2"], [2, "=A3*2"]])
    rewrite(path, rb"<f>A2\*2</f><v ?/?>(</v>)?", b"<f>A2*2</f><v>2</v>")
    assert read(path) == {"a": [1, 2], "b": [2, None]}
    assert re.search("B3.*no saved value", notes(path))


def test_totals_and_skipped_rows_are_reported_once(tmp_path):
    assert not notes(workbook(tmp_path / "plain.xlsx", data=[*ROWS, ROWS[1], [" "]]))
    for name in "12":
        workbook(tmp_path / f"t{name}.xlsx", data=[*ROWS, [], [9.75, 12, "Yhteensä"]])
    said = notes(tmp_path / "t*.xlsx")
    assert said.count("are totals") == said.count("empty rows inside the table (1)") == 1
    assert "1 more of the files" in said


def test_a_sheet_that_understates_its_size(tmp_path):
    path = workbook(tmp_path / "t.xlsx", data=ROWS)
    rewrite(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1:A2"')
    assert read(path) == VALUES


def test_a_word_among_a_sheets_numbers(tmp_path):
    with pytest.raises(InputError, match=r"'a'.*row 4 holds 'oops'"):
        read(workbook(tmp_path / "t.xlsx", data=[*ROWS, ["oops", 1, "u"]]))


@pytest.mark.parametrize(("dtype", "order"), [("<f8", "C"), (">f4", "F"), ("f2", "C"), ("i2", "F")])
def test_numpy_matrices(tmp_path, monkeypatch, dtype, order):
    monkeypatch.setattr(binary, "BATCH_CELLS", 8)
    values = np.arange(30).reshape(10, 3).astype(dtype, order=order)
    np.save(tmp_path / "t.npy", values)
    assert list(read(tmp_path / "t.npy").values()) == values.T.tolist()


def test_numpy_records(tmp_path):
    dtype = [("m", ">f8"), ("at", "i4", 2), ("kind", "S2"), ("in", [("u", "U1")]), ("z", "c8")]
    records = [(1.5, (1, 2), b"a", ("é",), 1j), (NAN, (3, 4), b"", ("f",), 0)]
    np.save(tmp_path / "t.npy", np.array(records, dtype))
    assert read(tmp_path / "t.npy", "m,at,kind,in.u") == {
        "m": [1.5, None],
        "at[0]": [1, 3],
        "at[1]": [2, 4],
        "kind": ["a", None],
        "in.u": ["é", "f"],
    }


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "objects"), (np.ones((2, 2, 2)), "3 dimensions"), (np.ones((0, 2)), "rows")],
)
def test_numpy_refusals(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.npy")


def test_content_decides_the_format(tmp_path):
    (tmp_path / "text.xlsx").write_text("PAR1,b\n1,2\n")
    assert read(tmp_path / "text.xlsx") == {"PAR1": [1], "b": [2]}
    assert read(parquet(tmp_path / "parquet.csv", VALUES)) == VALUES
    assert read(workbook(tmp_path / "book.xls", data=ROWS)) == VALUES
    (tmp_path / "old.xlsx").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    np.savez(tmp_path / "t.npz", np.ones(3))
    for name, message in (("old.xlsx", "workbook"), ("t.npz", "numpy.save")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_several_files_in_any_format_and_column_order(tmp_path):
    (tmp_path / "p1.csv").write_text("a,b,kind\n1.5,2,u\n")
    parquet(tmp_path / "p2.parquet", {"kind": ["v"], "B": [4], "a": [3.25]})
    (tmp_path / "p3.csv").write_text("a,b,kind\n")
    workbook(tmp_path / "p10.xlsx", data=[["b", "a", "kind"], [6, 5, "u"]])
    assert read(tmp_path / "p*") == VALUES
    assert read([tmp_path / "p10.xlsx", tmp_path / "p1.csv"], "a") == {"a": [5, 1.5]}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("a\n1\n", r"2\.csv lacks the column 'b'"),
        ("b,c,a\n1,2,3\n", r"1\.csv lacks the column 'c'"),
    ],
)
def test_files_with_other_columns_are_refused(tmp_path, second, message):
    (tmp_path / "1.csv").write_text("a,b\n1,2\n")
    (tmp_path / "2.csv").write_text(second)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "*.csv")
    with pytest.raises(InputError, match=r"a pattern such as '.*/\*\.csv'"):
        read(tmp_path)


def test_patterns(tmp_path):
    path = parquet(tmp_path / "t[1].parquet", VALUES)
    assert read(path) == VALUES
    for paths, message in ((tmp_path / "*.csv", "No file matches"), ([path, path], "twice")):
        with pytest.raises(InputError, match=message):
            read(paths)


def test_standard_input(tmp_path, monkeypatch):
    data = parquet(tmp_path / "t", VALUES).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert read("-") == VALUES
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data[:-9])))
    with pytest.raises(InputError, match=r"^standard input cannot be read"):
        read("-")


def test_standard_input_is_read_again_for_a_column_that_changes_type(monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 512)
    data = gzip.compress(b"n,kind\n" + b"1,2\n" * 300 + b"1,u\n" * 400)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert read("-", "kind") == {"kind": ["2"] * 300 + ["u"] * 400}


def test_files_at_urls(tmp_path):
    data = parquet(tmp_path / "download", VALUES).read_bytes()
    workbook(tmp_path / "t.xlsx", data=ROWS)
    fsspec.filesystem("memory").pipe("/tables/n=1/0.parquet", data)
    assert read("memory://tables") == VALUES | {"n": [1, 1, 1]}
    assert read("memory://tables/*/*.parquet") == VALUES
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{http.server_port}"
        try:
            assert read(f"{url}/download") == read(f"{url}/t.xlsx") == VALUES
            with pytest.raises(InputError, match="check the path"):
                read(f"{url}/typo.csv")
        finally:
            http.shutdown()


def test_only_the_chosen_columns_are_imported(tmp_path, scratch):
    with open_table(parquet(tmp_path / "t", VALUES), only=lambda t: t.select("1")) as table:
        assert [column.name for column in table.columns] == list(VALUES)
        assert contents(table.columns[1]) == VALUES["b"]
        assert [each.parent.name for each in scratch.glob("*/data.zarr/*/zarr.json")] == ["b"]


def test_importing_a_store_gives_it_new_chunks(tmp_path):
    values = np.arange(20.0).reshape(10, 2)
    group = zarr.create_group(tmp_path / "old")
    group.create_array("x", data=values, chunks=(3, 1))
    group.create_array("kind", data=np.arange(10) % 3 - 1, attributes={"categories": ["u", "v"]})
    assert import_table(tmp_path / "old", tmp_path / "new", chunk_rows=5) == 10
    assert read(tmp_path / "new") == read(tmp_path / "old")
    with open_table(tmp_path / "new") as table:
        source = Source([table.select("x")])
        assert source.chunk_rows == 5
        assert_array_equal(source.loader(0)().values, values)


@pytest.mark.parametrize("categories", [[30, 10, 20], ["1", "2", "3"], ["low", "high", "NA"]])
def test_importing_a_store_keeps_its_categories(tmp_path, categories):
    codes = np.array([2, -1, 0, 1])
    zarr.create_array(tmp_path / "kind", data=codes, attributes={"categories": categories})
    import_table(tmp_path / "kind", tmp_path / "new", chunk_rows=3)
    assert read(tmp_path / "new") == {"kind": [categories[2], None, *categories[:2]]}
    with open_table(tmp_path / "new") as table:
        assert table.columns[0].categories == tuple(categories)


def test_importing_a_store_keeps_the_doubt_about_a_number(tmp_path):
    (tmp_path / "t.csv").write_text("a;b\n1.234;1\n2.500;2\n")
    import_table(tmp_path / "t.csv", tmp_path / "old")
    import_table(tmp_path / "old", tmp_path / "new")
    with pytest.raises(InputError, match=r"'1\.234'.*`decimal`"):
        read(tmp_path / "new", "a")
