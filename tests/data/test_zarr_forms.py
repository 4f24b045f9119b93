"""Zarr stores as other tools write them, read in place."""

import math
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, TransposeCodec
from zarr.storage import ZipStore

from typoclass.data import Source, columns_of, folding, origins
from typoclass.data.folding import boxes
from typoclass.data.storage_notes import TALL_BYTES
from typoclass.data.zarr_tables import zarr_table
from typoclass.errors import InputError
from typoclass.tables import open_table

pytestmark = pytest.mark.filterwarnings("ignore:The data type .* Zarr V3 specification")
VALUES = np.arange(1, 116).reshape(23, 5)
DIMS = ("time", "lat", "lon")


def source_of(path, *specs, row_dims=None, **options):
    table = zarr_table(str(path), row_dims)
    return Source([table.select(spec) for spec in specs], **options)


def read(source):
    """Read every block as a worker would."""
    loaders = (pickle.loads(pickle.dumps(source.loader(b))) for b in range(source.n_blocks))
    return np.concatenate([loader().values for loader in loaders])


def names(source):
    return [variable.name for members in source.variables.sets for variable in members]


@pytest.mark.parametrize("dtype", ["i1", ">u2", ">i4", "u8", "f2", ">f4", "<f8", "?"])
@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "chunks": (4, 2), "order": "F"},
        {"chunks": (4, 5), "compressors": BloscCodec()},
        {"chunks": (4, 5), "compressors": BloscCodec(), "serializer": BytesCodec(endian="big")},
        {"chunks": (5, 5), "compressors": BloscCodec(), "filters": TransposeCodec(order=(1, 0))},
        {"chunks": (2, 5), "compressors": BloscCodec(), "shards": (8, 5)},
    ],
)
def test_any_type_byte_order_and_layout(tmp_path, dtype, layout):
    values = VALUES.astype(dtype)
    zarr.create_array(tmp_path / "x", shape=values.shape, dtype=dtype, **layout)[:] = values
    assert_array_equal(read(source_of(tmp_path / "x", "x", block_size=7)), values)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("folder", [".", "d.zarr"])
def test_a_zip_with_subgroups_is_reopened_and_left_alone(tmp_path, zarr_format, folder):
    group = zarr.create_group(tmp_path / "d.zarr", zarr_format=zarr_format)
    group.create_array("x", data=VALUES, chunks=(4, 2))
    group.create_group("more").create_array("y", data=VALUES[:, 0], chunks=(9,))
    top = tmp_path / "d.zarr" if folder == "." else tmp_path
    path = shutil.make_archive(str(tmp_path / "d"), "zip", top, folder)
    before = (tmp_path / "d.zip").read_bytes()
    source = source_of(path, "x", "more/y", block_size=6)
    with open_table(path) as table:
        assert not table.imported
    assert_array_equal(read(source), np.c_[VALUES, VALUES[:, 0]])
    assert source.notes == ()
    with ZipStore(path, mode="r") as store:
        array = zarr.open_array(store, path="x" if folder == "." else "d.zarr/x", mode="r")
        loader = pickle.dumps(Source([columns_of(array, "x")]).loader(0))
    assert VALUES.tobytes() not in loader
    assert_array_equal(pickle.loads(loader)().values, VALUES)
    assert (tmp_path / "d.zip").read_bytes() == before


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "_FillValue": -999, "scale_factor": 0.1, "add_offset": 273.15},
        {"dtype": "i4", "missing_value": -1, "scale_factor": 0.25},
        {"dtype": "u1", "_FillValue": 255},
        {"dtype": "i1", "_FillValue": -1, "_Unsigned": "true"},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "f4", "_FillValue": -9999.9, "add_offset": 0.1},
        {"dtype": "f8", "missing_value": -9.0},
        {},
    ],
)
def test_values_are_those_that_xarray_decodes(tmp_path, zarr_format, encoding):
    values = np.where(VALUES % 7 == 3, np.nan, 2.0 * VALUES - 2)
    options = {"zarr_format": zarr_format, "consolidated": False}
    dataset = xr.Dataset({"x": (("row", "band"), values)})
    dataset.to_zarr(tmp_path / "d", encoding={"x": {**encoding, "chunks": (8, 5)}}, **options)
    decoded = xr.open_zarr(tmp_path / "d", **options).x.values
    assert_array_equal(np.isnan(decoded), np.isnan(values))
    assert_array_equal(read(source_of(tmp_path / "d", "x")), decoded)
    raw = zarr.open_array(tmp_path / "d/x", mode="r")
    assert_array_equal(read(Source([columns_of(raw, "x")])), decoded)


def test_the_fill_value_of_format_2_is_a_marker_only_in_xarrays_stores(tmp_path):
    array = zarr.create_array(tmp_path / "x", data=VALUES - 1, zarr_format=2, fill_value=0)
    assert_array_equal(read(source_of(tmp_path / "x", "x")), VALUES - 1)
    array.attrs["_ARRAY_DIMENSIONS"] = ["row", "column"]
    source = source_of(tmp_path / "x", "x")
    assert np.isnan(read(source)[0, 0]) and "Zeros in 'x' count as missing" in source.notes[0]


def test_the_short_cut_for_plain_chunks_is_decoded_and_folded_too(tmp_path):
    stored = np.arange(60, dtype="i2").reshape(5, 3, 4)
    attributes = {"_FillValue": 7, "scale_factor": 0.5}
    options = {"chunks": (2, 3, 4), "compressors": BloscCodec(), "dimension_names": DIMS}
    zarr.create_array(tmp_path / "x", data=stored, attributes=attributes, **options)
    source = source_of(tmp_path / "x", "x", row_dims=["lon", "time"], block_size=7)
    expected = np.where(stored == 7, np.nan, stored / 2).transpose(2, 0, 1).reshape(20, 3)
    assert_array_equal(read(source), expected)


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}])
def test_absent_chunks_are_counted(tmp_path, options):
    group = zarr.create_group(tmp_path / "d", **options)
    group.create_array("x", shape=(23, 5), chunks=(4, 5), dtype="f8")[:9] = VALUES[:9]
    group.create_array("x2", data=VALUES, chunks=(4, 2))
    archive = shutil.make_archive(str(tmp_path / "d"), "zip", tmp_path / "d")
    for path in (tmp_path / "d", archive):
        (note,) = source_of(path, "x", "x2").notes
        assert "lacks 3 of the 6 chunks of 'x' (read as 0.0). " in note
        assert source_of(path, "x2").notes == ()


@pytest.mark.parametrize(
    ("shape", "chunks", "row_dims", "fault"),
    [
        ((10**6, 500), (10**4, 500), None, "decode 500 times"),
        ((10**6, 1), (10, 1), None, "small and many"),
        ((10**9, 1), (10**9, 1), None, "over 1 GB"),
        ((5000, 200, 200), (5000, 10, 10), DIMS, "decode 24 times"),
        ((5000, 200, 200), (10, 100, 100), DIMS, None),
        ((10**8, 2), (10**5, 2), None, None),
    ],
)
def test_a_slow_layout_draws_a_hint(tmp_path, shape, chunks, row_dims, fault):
    dims = DIMS[: len(shape)]
    zarr.create_array(tmp_path / "x", shape=shape, chunks=chunks, dtype="f8", dimension_names=dims)
    source = source_of(tmp_path / "x", "0", row_dims=row_dims)
    hints = [note for note in source.notes if "typoclass import" in note]
    assert [fault in hint for hint in hints] == ([True] if fault else [])
    assert not row_dims or source.chunk_bytes <= TALL_BYTES / 16


def test_boxes_cover_any_range_in_order():
    flat = np.arange(24).reshape(2, 3, 1, 4)
    for start in range(24):
        for stop in range(start + 1, 25):
            pieces = [flat[box].ravel() for box in boxes(flat.shape, start, stop)]
            assert np.concatenate(pieces).tolist() == list(range(start, stop))


@pytest.fixture(scope="module")
def climate(tmp_path_factory):
    random = np.random.default_rng(0).normal
    dataset = xr.Dataset(
        {
            "heat": (DIMS, random(size=(5, 3, 4))),
            "rain": (("lon", "time", "lat"), random(size=(4, 5, 3))),
            "wind": (("time", "level", "lat", "lon"), random(size=(5, 2, 3, 4))),
            "height": (("lat", "lon"), random(size=(3, 4))),
            "index": (("time", "kind"), random(size=(5, 2))),
            "crs": ((), 0),
        },
        {"lat": [10.5, 20, 30], "level": [500, 850], "kind": ["east", "west"]},
    ).assign_coords(area=(("lat", "lon"), np.ones((3, 4))))
    path = tmp_path_factory.mktemp("climate") / "d"
    dataset.chunk(time=2, lat=2, lon=3).to_zarr(path, consolidated=False)
    return path, dataset


def folded(dataset, variables, rows):
    pieces = []
    for array in (dataset[name] for name in variables):
        array = array.expand_dims({d: dataset.sizes[d] for d in rows if d not in array.dims})
        n_rows = math.prod(dataset.sizes[dim] for dim in rows)
        pieces.append(array.transpose(*rows, ...).values.reshape(n_rows, -1))
    return np.hstack(pieces)


@pytest.mark.parametrize(
    ("variables", "row_dims", "rows"),
    [
        (["heat", "rain", "wind"], None, DIMS),
        (["heat", "rain", "lat"], None, DIMS),
        (["heat", "height"], None, ("lat", "lon")),
        (["rain", "index"], None, ("time",)),
        (["heat", "rain"], ("lon", "lat"), ("lon", "lat")),
        (["height", "wind", "index"], DIMS, DIMS),
    ],
)
def test_dimensions_become_rows_and_columns(climate, monkeypatch, variables, row_dims, rows):
    path, dataset = climate
    expected = folded(dataset, variables, rows)
    for size, most in ((7, 2**20), (None, 40)):
        monkeypatch.setattr(folding, "SLAB_BYTES", most)
        monkeypatch.setattr(origins, "SLAB_BYTES", most)
        source = source_of(path, *variables, row_dims=row_dims, block_size=size)
        assert source.row_shape == tuple((dim, dataset.sizes[dim]) for dim in rows)
        assert_array_equal(read(source), expected)
    if "lat" not in variables:
        source = Source([columns_of(dataset[name], "x", row_dims) for name in variables])
        assert_array_equal(read(source), expected)


def test_coordinates_name_columns_and_are_not_among_them(climate):
    path, dataset = climate
    listing = [column.name for column in zarr_table(str(path)).columns]
    assert not {"lat", "level", "kind", "area", "crs"} & {name.split("[")[0] for name in listing}
    assert names(source_of(path, "heat", "wind")) == ["heat", "wind[500]", "wind[850]"]
    source = source_of(path, "west", "wind[850,20.0,3],wind[500,30.0,1]", row_dims=["time"])
    wind = dataset.wind.values
    assert_array_equal(read(source).T, [dataset["index"][:, 1], wind[:, 1, 1, 3], wind[:, 0, 2, 1]])


def test_rows_that_cannot_be_matched_are_refused(climate):
    path, dataset = climate
    with pytest.raises(InputError, match=r"dimensions \(tim\); choose the rows among .*time"):
        zarr_table(str(path), ["tim"])
    with pytest.raises(InputError, match=r"'height' runs along .* `row_dims`"):
        source_of(path, "height", "index")
    with pytest.raises(InputError, match="'lat' in different orders"):
        Source([columns_of(dataset.heat, "x"), columns_of(dataset.rain[:, :, ::-1], "y")])


def test_two_tables_that_share_both_dimensions_draw_a_note():
    X = xr.DataArray(VALUES, dims=("row", "column"))
    source = Source([columns_of(X, "x"), columns_of(X, "y")])
    assert source.n_rows == VALUES.size and "share both dimensions" in source.notes[0]
    source = Source([columns_of(X, "x", ["row"]), columns_of(X, "y", ["row"])])
    assert (source.n_rows, source.notes) == (23, ())
    X = X.assign_coords(column=list("abcde"))
    source = Source([columns_of(X[:, :2], "x"), columns_of(X[:, 2:4], "y")])
    assert names(source) == list("abcd")
