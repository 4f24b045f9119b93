"""What a file says of itself, or shows by its content, is read as its own library reads it."""

import datetime
import os
import zipfile
from decimal import Decimal

import anndata
import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import scipy.sparse
import xarray as xr

from typoclass import InputError, TypologicalPCA
from typoclass.tables import open_table
from typoclass.tables.dialect import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
NAN = pytest.approx(np.nan, nan_ok=True)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(paths, name, **options):
    """Return one column's values, and the notes as one text."""
    with open_table(paths, ReadOptions(**options)) as table:
        column = table.select(name)[0]
        values = column.origin.part(0, column.n_rows)()[:, column.position].tolist()
        labels = column.labels
        return [labels[code] for code in values] if labels else values, " ".join(table.notes)


def text(content, name, **options):
    with open("a.txt", "w") as file:
        file.write(content)
    return read("a.txt", name, **options)


def test_durations_are_days_whatever_their_unit():
    for unit in ("s", "ns"):
        spans = pa.array([datetime.timedelta(hours=36), None], pa.duration(unit))
        pq.write_table(pa.table({"d": spans}), f"{unit}.parquet")
    values, notes = read("*.parquet", "d")
    assert values == [1.5, NAN] * 2 and "'d' holds durations" in notes
    frame = pd.DataFrame({"d": [30 * 3600.0, 6 * 3600.0], "n": [1.0, 2]})
    pyreadstat.write_sav(frame, "a.sav", variable_format={"d": "DTIME11"})
    assert read("a.sav", "d")[0] == [1.25, 0.25]


def test_a_date_that_python_cannot_hold_is_missing_and_named():
    frame = pd.DataFrame({"d": [366.0, 9999999.0], "v": [1.0, 2]})
    pyreadstat.write_dta(frame, "a.dta", variable_format={"d": "%td"})
    values, notes = read("a.dta", "v")
    assert values == [1, 2] and "9999 in 'd'" in notes
    with open_table("a.dta") as table:
        assert table.select("d")[0].labels == ("1961-01-01",)


def test_arrow_types_are_not_read_as_text():
    pq.write_table(pa.table({"d": [Decimal("1.250"), Decimal("2.500")]}), "a.parquet")
    assert read("a.parquet", "d", decimal=",")[0] == [1.25, 2.5]
    pl.DataFrame({"c": pl.Series(["b", "a"], dtype=pl.Categorical)}).write_ipc("a.arrow")
    assert read("a.arrow", "c")[0] == ["b", "a"]


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_a_folder_with_a_log_is_named(tmp_path, log, name):
    (tmp_path / "t" / log).parent.mkdir(parents=True)
    (tmp_path / "t" / log).touch()
    pq.write_table(pa.table({"v": [1.0]}), "t/old.parquet")
    with pytest.raises(InputError, match=name):
        read("t", "v")
    (tmp_path / "t/data/year=2020").mkdir(parents=True)
    parts = [f"t/data/year=2020/{i}.parquet" for i in range(2)]
    for part in parts:
        pq.write_table(pa.table({"v": [1.0]}), part)
    for named in ("t/**/*.parquet", "t/data/*/0.parq*", "t/data/year=2020", parts):
        with pytest.raises(InputError, match=f"/t holds an? {name}"):
            read(named, "v")
    assert read(parts[0], "v")[0] == [1]
    (tmp_path / "t" / log).unlink()
    assert read(parts, "v")[0] == [1, 1]


@pytest.mark.parametrize(
    ("start", "words"), [(b"FCS3.1    \0\0", "FCS.*flowio"), (b"II*\0\10\0", "GeoTIFF.*rioxarray")]
)
def test_a_foreign_format_is_named_with_its_library(tmp_path, start, words):
    (tmp_path / "data").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=words):
        read("data", "0")


def test_strict_open_xml():
    book = openpyxl.Workbook()
    for row in [("a", "b"), (1, 2), (3, 4), (7, 1)]:
        book.active.append(row)
    book.save("usual.xlsx")
    with zipfile.ZipFile("usual.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for part in (b"spreadsheetml/", b"officeDocument/"):
                usual = b"schemas.openxmlformats.org/" + part + b"2006/"
                content = content.replace(usual, b"purl.oclc.org/ooxml/" + part)
            new.writestr(name, content)
    assert read("a.xlsx", "a")[0] == [1, 3, 7]


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "f4", "f8"])
@pytest.mark.parametrize("scale", [None, 0.5])
def test_unwritten_cells_are_missing_as_in_netcdf4(kind, scale):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 3)
        variable = file.createVariable("v", kind, ("time",))
        if scale:
            variable.scale_factor = scale
        variable[:2] = [1, 2]
        assert variable[:].mask.tolist() == [False, False, True]
    assert read("a.nc", "v")[0] == [1, 2, NAN]


@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize(("length", "names"), [(5, "ab"), (None, "a"), (None, "ab")])
def test_a_classic_file_is_whole_or_refused(form, length, names):
    with netCDF4.Dataset("a.nc", "w", format=f"NETCDF3_{form}") as file:
        file.history = "x" * 601
        file.createDimension("time", length)
        for name in names:
            file.createVariable(name, "i2", ("time",))[:5] = [1, 2, 3, 4, 5]
    assert read("a.nc", "a")[0] == [1, 2, 3, 4, 5]
    os.truncate("a.nc", os.path.getsize("a.nc") - 3)
    with pytest.raises(InputError, match="cut short"):
        read("a.nc", "a")


def test_a_variable_of_times_is_counted_as_in_the_first_file():
    for day, unit in ((1, "hours"), (2, "days")):
        units = {"units": f"{unit} since 2000-01-0{day}"}
        times = {"time": ("time", [0.0, 1.0], units)}
        xr.Dataset({"peak": ("time", [1.0, 2.0], units)}, times).to_netcdf(f"{day}.nc")
    assert read(["1.nc", "2.nc"], "peak")[0] == [1, 2, 48, 72]


@pytest.mark.parametrize("odd", ["block", "ragged", "type", "link"])
def test_hdf5_is_read_despite_what_is_not_used(odd):
    with h5py.File("a.h5", "w", userblock_size=1024 if odd == "block" else 0) as file:
        file["g/a"] = np.array([1, 2, -9], "i2")
        file["g/a"].attrs.update(scale_factor=0.5, _FillValue=np.int16(-9))
        if odd == "ragged":
            file.create_dataset("r", (3,), h5py.vlen_dtype("i4"))
        elif odd != "block":
            file["other"] = np.dtype("f4") if odd == "type" else h5py.SoftLink("/nowhere")
    assert read("a.h5", "g/a")[0] == [0.5, 1, NAN]


def test_anndata_is_known_by_content_and_with_fixed_size_attributes():
    anndata.AnnData(scipy.sparse.csr_matrix(np.eye(3))).write_h5ad("cells.h5")
    with h5py.File("cells.h5", "a") as file:
        for node in (file["X"], file["obs"], file["var"]):
            for key in {"encoding-type", "_index"} & {*node.attrs}:
                node.attrs[key] = np.bytes_(node.attrs[key])
    with open_table("cells.h5") as table:
        assert [column.name for column in table.select("X")] == ["0", "1", "2"]


@pytest.mark.parametrize("name", ["a.h5ad", "a.h5"])
def test_a_compressor_that_is_not_installed_is_named(name):
    if name == "a.h5ad":
        anndata.AnnData(None, pd.DataFrame(index=["a"]), pd.DataFrame(index=["g"])).write_h5ad(name)
    with h5py.File(name, "a") as file:
        file.pop("X", None)
        unknown = {"compression": 511, "allow_unknown_filter": True}
        array = file.create_dataset("X", (1, 1), "f8", chunks=(1, 1), **unknown)
        array.id.write_direct_chunk((0, 0), bytes(8))
    with pytest.raises(InputError, match=r"filter 511.*hdf5plugin"):
        read(name, "X")


def test_a_selection_from_a_backed_raw_is_refused():
    cells = anndata.AnnData(np.random.default_rng(0).normal(size=(20, 2)))
    cells.raw = cells.copy()
    cells.write_h5ad("a.h5ad")
    raw = anndata.read_h5ad("a.h5ad", backed="r").raw
    assert TypologicalPCA(1).fit(raw).n_features_in_ == 2
    with pytest.raises(InputError, match="backed raw"):
        TypologicalPCA(1).fit(raw[:, ["1", "0"]])


def test_flags_are_dropped_but_units_are_not():
    values, notes = text("geo\tv\nA\t45.3 p\nB\t: \nC\t7.5 \nD\t: c\nE\t12 bu\n", "v")
    assert values == [45.3, NAN, 7.5, NAN, 12] and "'v' holds values such as '45.3 p'" in notes
    assert text("id,v\nA,5 s\nB,3 d\nC,4 s\n", "v")[0] == ["5 s", "3 d", "4 s"]


def test_lists_of_answers_and_padded_codes_get_a_note():
    assert "several answers" in text('id,q\nA,1\nB,"1,2"\nC,3\nD,"2,4"\n', "q")[1]
    with open_table("a.txt") as table:
        assert {*table.select("q")[0].distinct()} == {1, 3, "1,2", "2,4"}
    assert text('id,q\nA,1\nB,"1,2"\nC,3\nD,"4,2"\n', "q") == ([1, 1.2, 3, 4.2], "")
    assert "'003.0', with leading zeros" in text("id,d\nA,272.4\nB,003.0\nC,0.5\n", "d")[1]


def test_headers_among_formats_codes_and_wavelengths():
    values = [*range(20, 40)]
    rows = "".join(f"p{i}\t{i}\t{i % 7}.5\n" for i in values)
    assert text("site\tflow\tstage\n5s\t14n\t14n\n" + rows, "flow")[0] == values
    assert text("probe\t2400.5\t2450.5\n" + rows, "2400.5")[0] == values
    rows = "".join(f"2023 {i} {i % 7 if i % 5 else 'MM'}\n" for i in values)
    assert text("#YY WSPD WVHT\n#yr m/s m\n" + rows, "WSPD")[0] == values


@pytest.mark.parametrize("n_rows", [60, 6000])
def test_rows_that_dominate_are_named(n_rows):
    rng = np.random.default_rng(0)
    lands = rng.lognormal([15, 10, 6], 0.4, (n_rows, 3))
    parts = [lands[start::3].sum(axis=0) for start in range(3)] + [lands[9:].sum(axis=0)]
    notes = TypologicalPCA(1).fit(np.insert(lands, [4, 20, 30, 40], parts, axis=0)).notes_
    assert any("rows 5, 22, 33 and 44 make over 99%" in note for note in notes)
    assert not any("totals" in note for note in TypologicalPCA(1).fit(lands).notes_)
