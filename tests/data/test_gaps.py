"""Masks, NaT and valid ranges are missing values, whatever holds them."""

import dask.array
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from typoclass import InputError, TypologicalCCA, TypologicalCVA, TypologicalLDA
from typoclass.data import Source, columns_of
from typoclass.execution.runner import Runner
from typoclass.tables import import_table, open_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
MASKED = np.ma.masked_equal([3, -9, 5, 7], -9)
EXPECTED = [3, np.nan, 5, 7]


def read(columns):
    source = Source([columns], block_size=2)
    blocks = Runner().fetch(source, list(range(source.n_blocks)))
    return np.concatenate([block.values[:, 0] for block in blocks]), " ".join(source.notes)


def of_object(obj):
    return read(columns_of(obj, "x"))


def of_path(path):
    with open_table(str(path)) as table:
        return read(table.select("a"))


@pytest.mark.parametrize(
    "obj",
    [
        MASKED,
        list(MASKED[:, None]),
        MASKED.astype([("a", "i8")]),
        MASKED.astype("m8[D]"),
        dask.array.from_array(MASKED, 2),
        dask.array.ma.masked_less(dask.array.from_array(MASKED.data, 3), 0),
        pd.Series(MASKED.tolist(), dtype="Int64"),
        pd.Series(MASKED.tolist(), dtype="int64[pyarrow]"),
        pl.Series(MASKED.tolist()),
        pl.DataFrame({"a": MASKED.tolist()}).cast(pl.Decimal(5, 1)),
        pa.array(MASKED.tolist()),
        pa.table({"a": pa.chunked_array([[3, None], [5, 7]])}),
        xr.DataArray(MASKED.data, attrs={"_FillValue": -9, "scale_factor": 2}),
        xr.DataArray(MASKED.data, attrs={"missing_value": -9}).chunk(3),
        dask.array.from_array(np.c_[EXPECTED], 3).map_blocks(sp.csr_array),
    ],
    ids=lambda obj: type(obj).__name__,
)
def test_masks_and_nulls(obj):
    assert_array_equal(of_object(obj)[0], EXPECTED)


def test_a_masked_class_is_neither_fitted_nor_scored():
    y = np.ma.masked_equal([0, 0, 0, 9, 1, 1, 1], 9)
    x = np.c_[[0.0, 1, 2, 3, 7, 8, 9]]
    for classes in (y, y[:, None]):
        fit = TypologicalLDA(1).fit(x, classes)
        assert fit.classes_.tolist() == [0, 1] and fit.score(x, classes) == 1


@pytest.mark.parametrize("kind", "Mm")
def test_a_time_that_is_none(kind, tmp_path):
    times = MASKED.astype(f"{kind}8[D]").filled(np.array("NaT", f"{kind}8")).astype(f"{kind}8[ms]")
    series, array = pd.Series(times), xr.DataArray(times, dims="row", name="a")
    objects = [times, series, array, array.chunk(2), pl.Series(times), pa.array(times)]
    objects.append(series.convert_dtypes(dtype_backend="pyarrow"))
    objects += [series.dt.tz_localize("UTC"), pl.Series(times).dt.date()] if kind == "M" else []
    for obj in objects:
        values, notes = of_object(obj)
        assert_array_equal(values, EXPECTED)
        assert "numbers of days" in notes
    array.to_zarr(tmp_path / "2.zarr", zarr_format=2), array.to_zarr(tmp_path / "3.zarr")
    array.to_netcdf(tmp_path / "t.nc")
    zarr.create_group(tmp_path / "plain.zarr").create_array("a", data=times)
    import_table(str(tmp_path / "3.zarr"), tmp_path / "copy.zarr")
    for name in ("2.zarr", "3.zarr", "t.nc", "plain.zarr", "copy.zarr"):
        values = of_path(tmp_path / name)[0]
        assert_array_equal(values - values[0], np.subtract(EXPECTED, 3), name)


def stored(path, values, attributes):
    plain = {key: np.asarray(value).tolist() for key, value in attributes.items()}
    zarr.create_group(path).create_array("a", data=values, attributes=plain, dimension_names=["i"])
    return path


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {"valid_range": np.float32([3, 7])}),
        ("i2", {"valid_min": np.int16(3)}),
        ("i4", {"valid_max": np.int32(7)}),
        (
            "i2",
            {
                "valid_range": np.int16([3, 7]),
                "scale_factor": np.float32(0.1),
                "add_offset": 273.15,
            },
        ),
        ("i2", {"valid_min": np.int16(3), "scale_factor": np.float32(-0.3)}),
        ("f4", {"valid_range": np.float32([3, 7]), "scale_factor": 0.1}),
        ("i1", {"valid_range": np.int8([3, -9]), "_Unsigned": "true"}),
    ],
)
def test_valid_ranges_are_those_of_netcdf4(dtype, attributes, tmp_path):
    values, path = np.array([3, -9, 5, 7, 8, 2, -2], dtype), tmp_path / "t.nc"
    with netCDF4.Dataset(path, "w") as data:
        data.createDimension("i", len(values))
        data.createVariable("a", dtype, ["i"], fill_value=99)[:] = values
        data["a"].setncatts(attributes)
    with netCDF4.Dataset(path) as data:
        expected = data["a"][:].astype(float).filled(np.nan)
        assert_allclose(of_object(data["a"])[0], expected)
    assert 0 < np.isnan(expected).sum() < 5
    found = [of_path(path), of_path(stored(tmp_path / "t.zarr", values, attributes))]
    with xr.open_dataset(path) as data:
        found += [of_object(data), of_object(data.a.load())]
    for own, notes in found:
        assert_allclose(own, expected, rtol=1e-6)
        assert "valid_range" in notes
    with xr.open_dataset(path, mask_and_scale=False) as data:
        assert_array_equal(np.isnan(of_object(data.a)[0]), np.isnan(expected))
    with h5py.File(path) as file:
        assert_array_equal(np.isnan(of_object(file["a"])[0]), np.isnan(expected))


def test_a_range_of_floats_on_packed_integers_is_unpacked(tmp_path):
    attributes = {"valid_range": [150.0, 400.0], "scale_factor": 0.01, "add_offset": 477.66}
    values = of_path(stored(tmp_path / "t", np.int16([-20000, 0, -7766]), attributes))[0]
    assert_allclose(values, [277.66, np.nan, 400])


def test_a_range_that_excludes_nothing_draws_no_note(tmp_path):
    assert of_path(stored(tmp_path / "t", np.arange(5.0), {"valid_range": [0, 4]}))[1] == ""


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i1", {"_Unsigned": "true", "missing_value": 247}),
        ("i2", {"_Unsigned": "true", "missing_value": [65527, 5], "scale_factor": 0.5}),
        ("u1", {"_Unsigned": "false", "missing_value": -9}),
        ("f8", {"missing_value": "N/A"}),
    ],
)
def test_markers_are_those_of_xarray(dtype, attributes, tmp_path):
    path = stored(tmp_path / "t", MASKED.data.astype(dtype), attributes)
    assert_array_equal(of_path(path)[0], xr.open_zarr(path, consolidated=False).a)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (np.int8(MASKED.data), {"_Unsigned": "true", "missing_value": -9}),
        (MASKED.data, {"missing_value": "-9"}),
        (np.array(["3", "none", "5", "7"], "T"), {"missing_value": "none"}),
    ],
)
def test_a_marker_counts_in_any_spelling(values, attributes, tmp_path):
    assert_array_equal(of_path(stored(tmp_path / "t", values, attributes))[0], EXPECTED)


@pytest.mark.parametrize("area", [1, 1e10])
def test_the_cosine_of_a_pole_is_no_weight(area):
    weights = np.cos(np.deg2rad(np.linspace(-90, 90, 19, dtype="f4"))) * area
    x, y = np.random.default_rng(0).normal(size=(2, 19, 1))
    assert weights[0] < 0
    fit, expected = (TypologicalCCA(1).fit(x, y, each) for each in (weights, weights.clip(0)))
    assert fit.n_excluded_ == 2 and fit.eigenvalues_ == expected.eigenvalues_
    with pytest.raises(InputError, match="negative weight"):
        TypologicalCCA(1).fit(x, y, weights - area / 1000)


def test_weights_that_leave_no_degrees_of_freedom_are_noted():
    x, y = np.random.default_rng(0).normal(size=(20, 2)), np.arange(20) % 2
    assert "weights that add up to 1," in TypologicalCVA(1).fit(x, y, np.full(20, 0.05)).notes_[0]
    assert TypologicalCVA(1).fit(x, y, np.full(20, 0.5)).notes_ == ()
