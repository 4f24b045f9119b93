import csv
import json
import subprocess
import sys
import tempfile

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from typoclass.core.block import Block
from typoclass.data import Source
from typoclass.data.table import match_names
from typoclass.errors import InputError
from typoclass.tables import delimited, import_table, open_table


def load(*sets, **options):
    source = Source(sets, **options)
    return Block.concatenate([source.loader(b)() for b in range(source.n_blocks)])


@pytest.fixture
def table_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 4096)

    def write(*rows):
        with open(tmp_path / "t.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        return tmp_path / "t.csv"

    return write


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("select") / "d.zarr"
    group = zarr.create_group(path)
    names = ["Mass", "mass", " Depth", "a,b", "0"]
    group.create_array("m", data=np.ones((3, 5)), attributes={"columns": names})
    group.create_array("x10", data=np.ones(3))
    group.create_array("x2", data=np.ones((3, 2)))
    group.create_array("z", shape=(), dtype="f8")
    with open_table(path) as opened:
        yield opened


@pytest.mark.parametrize(
    ("spec", "names"),
    [
        ("mass, Mass", ["mass", "Mass"]),
        ("DEPTH ,a,b,x10", [" Depth", "a,b", "x10"]),
        ("X2,x2[0]", ["x2[0]", "x2[1]", "x2[0]"]),
        ("1:3,7", ["mass", " Depth", "x10"]),
        ("6:,", ["x2[1]", "x10"]),
        ("0", ["0"]),
    ],
)
def test_select(table, spec, names):
    assert [column.name for column in table.select(spec)] == names


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("detph", "did you mean ' Depth'"),
        ("MASS", "could mean 'Mass'"),
        ("0:9", "from 0 to 7"),
        ("3:3", "end excluded"),
        (" ", "selects no column"),
    ],
)
def test_select_explains_itself(table, spec, message):
    with pytest.raises(InputError, match=message):
        table.select(spec)


@pytest.mark.parametrize(
    ("dtype", "options", "itemsize"),
    [
        ("f4", {"chunks": (10, 2)}, 4),
        ("f2", {"chunks": (10, 6), "shards": (20, 6)}, 4),
        (">f8", {"chunks": (7, 6), "zarr_format": 2, "order": "F"}, 8),
        (">i2", {"chunks": (50, 1), "zarr_format": 2}, 4),
        ("i4", {"chunks": (9, 4)}, 8),
    ],
)
def test_zarr_layouts(tmp_path, dtype, options, itemsize):
    values = np.arange(300).reshape(50, 6).astype(dtype)
    zarr.create_array(tmp_path / "d.zarr", data=values, **options)
    with open_table(tmp_path / "d.zarr") as table:
        block = load(table.select("5,0"), table.select("d[1]"), block_size=13)
        assert_array_equal(load(table.select("d")).values, values)
    assert_array_equal(block.values, values[:, [5, 0, 1]])
    assert block.values.itemsize == itemsize


def test_zarr_categories(tmp_path):
    group = zarr.create_group(tmp_path / "d")
    for name, codes in (("coded", [1, -1, 0]), ("wrong", [0, 1, 2])):
        group.create_array(name, data=np.array(codes), attributes={"categories": ["z", "a"]})
    group.create_array("text", shape=(3,), chunks=(2,), dtype=str)[:] = ["b", "a", ""]
    with open_table(tmp_path / "d") as table:
        assert [c.categories for c in table.select("coded,text")] == [("z", "a"), ("a", "b")]
        assert load(table.select("coded,text")).codes.tolist() == [[1, 1], [-1, 0], [0, -1]]
        with pytest.raises(InputError, match="holds the code 2"):
            load(table.select("wrong"))


@pytest.mark.parametrize("dtype", ["<f8", "|O"])
def test_the_pickle_codec_is_refused(tmp_path, dtype):
    zarr.create_group(tmp_path / "d", zarr_format=2).create_array("x", data=np.ones(3))
    file = tmp_path / "d/x/.zarray"
    changes = {"filters": [{"id": "pickle"}], "dtype": dtype}
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))
    for path in ("d", "d/x"):
        with pytest.raises(InputError, match="pickle"), open_table(tmp_path / path):
            pass


@pytest.mark.parametrize("name", ["typo.zarr", "."])
def test_no_store_is_an_error_and_creates_nothing(tmp_path, name):
    with pytest.raises(InputError, match="check the path"), open_table(tmp_path / name):
        pass
    assert not list(tmp_path.iterdir())


def test_import_keeps_names_order_and_values(table_file, tmp_path):
    names = ["z", "Z", "a/b", "..", "zarr.json", "row", "", "é\n", "z", "column_2", "n" * 300]
    values = np.random.default_rng(0).normal(size=(60, len(names)))
    path = table_file([*names, "kind"], *([*row, "ba"[i % 2]] for i, row in enumerate(values)))
    assert import_table(path, tmp_path / "d", chunk_rows=25) == 60
    with open_table(tmp_path / "d") as table:
        assert [column.name for column in table.columns] == [*names, "kind"]
        assert table.columns[-1].categories == ("a", "b")
        block = load(table.columns)
    assert_array_equal(block.values, values)
    assert block.codes[:, 0].tolist() == [1, 0] * 30
    assert_array_equal(xr.open_zarr(tmp_path / "d", consolidated=False)["z"], values[:, 0])


def test_types_that_change_late(table_file, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 2**16)
    rows = [[i, i, "", f"id{i}", i % 2] for i in range(10_500)]
    names = ["real", "stray", "late", "id", "grade"]
    path = table_file(names, *rows, [" 1.5 ", "oops", "word", "NA", "2+"])
    import_table(path, tmp_path / "d", chunk_rows=4000)
    assert zarr.open_array(tmp_path / "d/id")[-2:].tolist() == ["id10499", ""]
    with open_table(tmp_path / "d") as table:
        block = load(table.select("real,late,grade"), categorical=["grade"])
        assert block.values[-2:, 0].tolist() == [10_499, 1.5]
        assert block.codes[-2:].tolist() == [[-1, 1], [0, 2]]
        for name, word in (("stray", "oops"), ("grade", "2")):
            with pytest.raises(InputError, match=f"'{name}'.* row 10501 holds '{word}"):
                Source([table.select(name)])
        with pytest.raises(InputError, match="more than 10,000 categories"):
            Source([table.select("id")])


@pytest.mark.parametrize("rows", [[], [["a", "b"]], [["a", "b"], *[[1, 2]] * 3000, [1, 2, 3]]])
def test_a_failed_import_leaves_nothing(table_file, tmp_path, rows):
    path = table_file(*rows)
    with pytest.raises(InputError, match=r"t\.csv"):
        import_table(path, tmp_path / "d", chunk_rows=500)
    assert list(tmp_path.iterdir()) == [path]


def test_the_temporary_store_is_removed(table_file, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = table_file(["a", "b"], [1, "NA"], [2, 3])
    with open_table(path) as table:
        assert_array_equal(load(table.columns).values, [[1, np.nan], [2, 3]])
        assert len(list(tmp_path.iterdir())) == 2
    assert list(tmp_path.iterdir()) == [path]


def test_heavy_libraries_load_only_when_used():
    heavy = "{'pandas', 'pyarrow', 'dask.array', 'xarray'}"
    code = f"import sys, typoclass.data; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("wanted", "names", "places"),
    [
        (["a"], ["A", " a", "a"], {"a": [2]}),
        (["a"], ["A", " a"], {"a": [1]}),
        (["a", "b"], ["B ", "A", "A"], {"a": [1, 2], "b": [0]}),
        (["T", "t"], ["T", "T "], {"T": [0]}),
        (["a", "a "], ["a"], {"a": [0]}),
        ([" a", "a "], ["a"], {}),
    ],
)
def test_the_closest_spelling_wins_and_stands_for_one_name(wanted, names, places):
    assert match_names(wanted, names) == places
