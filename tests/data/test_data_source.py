import json
import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from typoclass.core.block import Block
from typoclass.data import Source, columns_of
from typoclass.data.loading import interleave
from typoclass.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(50, 4))


def source_of(*objects, **options):
    return Source([columns_of(o, name) for o, name in zip(objects, "xyz", strict=False)], **options)


def load(source):
    loaders = [pickle.loads(pickle.dumps(source.loader(b))) for b in range(source.n_blocks)]
    blocks = [f.compute() if dask.is_dask_collection(f) else f() for f in loaders]
    assert [len(block) for block in blocks] == np.diff(source.bounds).tolist()
    for block in blocks:
        assert block.values.flags.c_contiguous
        assert block.values.nbytes + block.codes.nbytes == source.row_bytes * len(block)
    return Block.concatenate(blocks)


def unknown_chunks(values):
    padded = da.from_array(np.vstack([values[:20], np.full((15, 4), 9.0), values[20:]]), (10, 4))
    return padded[padded[:, 0] < 9]


@pytest.mark.parametrize(
    ("wrap", "lazy"),
    [
        (np.asfortranarray, False),
        (np.ndarray.tolist, False),
        (lambda v: v.astype(object), False),
        (lambda v: v.astype(">f8"), False),
        (pd.DataFrame, False),
        (xr.DataArray, False),
        (lambda v: zarr.create_array({}, data=v, chunks=(8, 3)), True),
        (lambda v: da.from_array(v, chunks=((3, 30, 17), (1, 3))), True),
        (lambda v: da.from_array(v.astype(object), chunks=20), True),
        (unknown_chunks, True),
        (lambda v: xr.DataArray(v).chunk(11), True),
    ],
)
@pytest.mark.parametrize("block_size", [None, 7])
def test_every_holder_gives_the_same_rows(wrap, lazy, block_size):
    x = columns_of(wrap(VALUES), "x")
    assert [column.name for column in x] == ["x0", "x1", "x2", "x3"]
    source = Source([[x[3], x[0]], columns_of(VALUES[:, 1:3], "y")], block_size=block_size)
    assert source.lazy == lazy
    assert_array_equal(load(source).values, VALUES[:, [3, 0, 1, 2]])


def test_interleaving_over_many_tiles(monkeypatch):
    monkeypatch.setattr("typoclass.data.loading.TILE_BYTES", 1)
    wide = np.random.default_rng(1).normal(size=(2500, 9))
    pieces = [wide[:, 1:4], wide[::-1, 5:], wide[:, ::2], wide[:, :1], wide.astype("f4")]
    assert_array_equal(interleave(pieces, 2500, np.float64), np.hstack(pieces))


def test_one_array_in_order_is_not_copied_and_a_loader_carries_only_its_rows():
    values = np.ones((10_000, 4), "f4")
    x = columns_of(values, "x")
    loader = Source([x[:2], x[2:]], block_size=100).loader(3)
    assert np.shares_memory(loader().values, values)
    assert len(pickle.dumps(loader)) < 3000


def test_zarr_loaders_survive_a_move_and_a_rewrite(tmp_path, monkeypatch):
    for values, chunks in ((VALUES, (10, 4)), (VALUES[:30].astype("f4"), (7, 2))):
        monkeypatch.chdir(tmp_path)
        source = source_of(zarr.create_array("a", data=values, chunks=chunks, overwrite=True))
        monkeypatch.chdir(tmp_path.parent)
        assert len(pickle.dumps(source.loader(0))) < 1000
        assert_array_equal(load(source).values, values)


def test_dask_computes_only_the_chunks_of_a_block():
    seen = []

    def note(chunk):
        seen.append(chunk[0])
        return chunk

    source = source_of(da.arange(100, chunks=10).map_blocks(note, meta=np.arange(0)), block_size=15)
    assert not seen
    assert source.loader(1).compute().values[:, 0].tolist() == list(range(15, 30))
    assert sorted(seen) == [10, 20]


def test_an_xarray_dataset_stays_on_disk(tmp_path):
    variables = {"t": ("row", VALUES[:, 0]), "u": (("band", "row"), VALUES[:, 1:].T)}
    xr.Dataset(variables, {"band": [4, 5, 6]}).to_zarr(tmp_path / "d", consolidated=False)
    dataset = xr.open_zarr(tmp_path / "d", chunks=None, consolidated=False)
    source = source_of(dataset[["t", "u"]])
    assert source.lazy
    assert source.variables.feature_names(0) == ["t", "u[4]", "u[5]", "u[6]"]
    assert_array_equal(load(source).values, VALUES)


def test_kinds_and_missing_values_of_a_frame():
    frame = pd.DataFrame(
        {
            "flag": [True, False, True],
            "count": pd.array([1, None, 3], "Int64"),
            "boxed": np.array([1, None, 2.5], object),
            "text": ["b", None, "a"],
            "level": pd.Categorical(["low", "high", None], ["low", "high"]),
            "when": pd.date_range("2020", periods=3, tz="UTC"),
        }
    )
    *usable, when = columns_of(frame, "x")
    assert [c.categories for c in usable] == [None, None, None, ("a", "b"), ("low", "high")]
    block = load(Source([usable]))
    assert_array_equal(block.values, [[1, 1, 1], [0, np.nan, np.nan], [1, 3, 2.5]])
    assert block.codes.tolist() == [[1, 0], [-1, 1], [0, -1]]
    assert load(Source([[when]])).values[:, 0].tolist() == [18262, 18263, 18264]
    with pytest.raises(InputError, match="'when' holds datetime"):
        Source([[when]], categorical=[0])


def test_mixed_lists_and_masks():
    block = load(source_of([[1.5, "a"], [2, "b"]], np.ma.array([1, 2], mask=[0, 1])))
    assert_array_equal(block.values, [[1.5, 1], [2, np.nan]])
    assert block.codes.tolist() == [[0], [1]]


@pytest.mark.parametrize("wrap", [np.array, lambda v: da.from_array(np.array(v), chunks=2)])
@pytest.mark.parametrize("categorical", [[1], ["Y"]])
def test_numbers_as_categories(wrap, categorical):
    source = source_of(np.ones(4), wrap([10, 2.5, np.nan, 10]), categorical=categorical)
    assert json.dumps(source.variables.sets[1][0].categories) == "[2.5, 10]"
    assert load(source).codes[:, 0].tolist() == [1, 0, -1, 1]


@pytest.mark.parametrize(
    "new", [["c", "new", "a"], pd.Categorical.from_codes([0, 1, 3], ["c", "new", "unused", "a"])]
)
def test_new_rows_take_the_fitted_categories(new):
    fitted = source_of(["a", "b", "c"], ["1", "2", "3+"], categorical=[1]).variables
    source = source_of(new, [2, 1, 7], like=fitted)
    assert source.variables == fitted
    assert source.unseen == {"x": ["new"], "y": [7]}
    assert load(source).codes.tolist() == [[2, 1], [-1, 0], [0, -1]]


def test_weights():
    source = Source(
        [columns_of([1, 2, 3], "x")], weights=columns_of([2, 0, -1], "w")[0], block_size=2
    )
    assert source.weighted and source.loader(0)().weights.tolist() == [2, 0]
    with pytest.raises(InputError, match="Row 3 has the negative weight -1"):
        source.loader(1)()


@pytest.mark.parametrize(
    ("width", "chunks", "rows", "decoded_rows"),
    [
        (10, [1000], 250_000, 250_000),
        (10, [65_536], 262_144, 262_144),
        (10, [2_000_000], 2_000_000, 2_000_000),
        (10, [40_000, 60_000], 240_000, 480_000),
        (1000, [1000], 8000, 8000),
    ],
)
def test_default_blocks_are_whole_chunks(width, chunks, rows, decoded_rows):
    arrays = [zarr.zeros((10**7, width), chunks=(n, width), dtype="f4") for n in chunks]
    source = source_of(*arrays)
    assert source.bounds[1] == rows and source.bounds[-1] == 10**7
    assert source.chunk_bytes == decoded_rows * width * 4


@pytest.mark.parametrize(
    ("objects", "options", "message"),
    [
        ([VALUES, VALUES[1:]], {}, "50 rows but 'y0' has 49"),
        ([], {}, "set of variables is empty"),
        ([VALUES[:0]], {}, "no rows"),
        ([VALUES[:, :0]], {}, r"0 feature\(s\) \(shape=\(50, 0\)\)"),
        ([VALUES[None]], {}, "3 dimensions"),
        ([[[1], [1, 2]]], {}, "differ in length"),
        ([VALUES * 1j], {}, "Complex data not supported"),
        ([[1, 2, "n.d.", 4]], {}, "'x' should hold numbers, but row 3 holds 'n.d.'"),
        ([pd.Series(["1", "??", "3"], name="a")], {}, r"'a' should .* row 2 holds '\?\?'"),
        ([np.arange(10_001)], {"categorical": [0]}, "more than 10,000 categories"),
        ([VALUES], {"categorical": ["x9"]}, "no column 'x9'"),
        ([VALUES], {"block_size": 0}, "block size is 0"),
        ([VALUES[:, :3]], {"like": source_of(VALUES).variables}, "3 columns .* fitted on 4"),
        ([["a"]], {"like": source_of([1.0]).variables}, "should hold numbers"),
    ],
)
def test_bad_input(objects, options, message):
    with pytest.raises(InputError, match=message):
        source_of(*objects, **options)


def test_an_entry_that_is_neither_text_nor_number():
    with pytest.raises(TypeError, match=r"argument must be .* string.* number"):
        source_of(np.array([1.0, {"a": 1}], object))
