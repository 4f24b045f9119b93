"""Whole fits of sharded stores, variables of several dimensions and Dask frames."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from typoclass import TypologicalCCA, TypologicalGCCA, TypologicalLDA
from typoclass.cli import main
from typoclass.data import Source, columns_of
from typoclass.results import store

DIMS, SHAPE = ("time", "row", "lon"), (6, 5, 8)
QUICK = {"n_init": 1, "criterion": "likelihood"}


def crossing(n_rows):
    rng = np.random.default_rng(0)
    X, side = rng.normal(size=(n_rows, 2)), rng.choice([-1, 1], n_rows)
    return X, side * X[:, 0] + 0.1 * rng.normal(size=n_rows)


def test_shards_give_the_same_labels_on_four_threads_as_on_one(tmp_path):
    X, y = crossing(3201)
    X = zarr.create_array(tmp_path / "x", data=X, chunks=(100, 2), shards=(800, 2))
    y = zarr.create_array(tmp_path / "y", data=y, chunks=(100,), shards=(800,))
    labels = []
    for n in (1, 4):
        with dask.config.set(scheduler="threads", num_workers=n):
            fit = TypologicalCCA(block_size=100, **QUICK).fit(X, y, output=tmp_path / f"r{n}")
        labels.append(np.asarray(fit.labels_))
    assert_array_equal(*labels)
    assert np.bincount(labels[0]).tolist() == fit.cluster_sizes_.tolist()


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """A store, and the fit of its values laid flat."""
    X, y = crossing(240)
    y[17] = np.nan
    a, b, c = (xr.DataArray(v.reshape(SHAPE), dims=DIMS) for v in (*X.T, y))
    path = tmp_path_factory.mktemp("field") / "d.zarr"
    dataset = xr.Dataset({"a": a, "b": b.transpose("lon", "time", "row"), "c": c})
    dataset.chunk(time=4, lon=3).to_zarr(path, consolidated=False)
    return path, TypologicalCCA(**QUICK).fit(X, y)


@pytest.mark.parametrize("chunks", [None, {}])
def test_labels_keep_the_shape_of_the_rows(field, tmp_path, monkeypatch, chunks):
    path, flat = field
    expected = flat.labels_.reshape(SHAPE)
    data = xr.open_zarr(path, consolidated=False, chunks=chunks)
    fit = TypologicalCCA(**QUICK).fit(data[["a", "b"]], data.c)
    assert not data.a.variable._in_memory
    assert_array_equal(fit.labels_, expected)
    monkeypatch.setattr(store, "CHUNK_ROWS", 20)
    for _ in range(2):
        fit.save(tmp_path / "r", overwrite=True)
    grid = xr.open_zarr(tmp_path / "r", group="grid", consolidated=False).labels
    assert grid.dims == DIMS
    assert_array_equal(grid, expected)
    assert_array_equal(xr.open_zarr(tmp_path / "r", consolidated=False).labels, flat.labels_)
    loaded = typoclass.load(tmp_path / "r")
    assert_array_equal(loaded.labels_, expected)
    turned = data.transpose("lon", "row", "time")
    assert_array_equal(
        loaded.assign(turned[["b", "a"]], turned.c), fit.assign(data[["a", "b"]], data.c)
    )
    assert loaded.assign(data[["a", "b"]], data.c).shape == SHAPE


def test_chosen_rows_weights_and_a_start_in_shape(field):
    data = xr.load_dataset(field[0], engine="zarr", consolidated=False)
    fit = TypologicalCCA(1, row_dims=["lon", "row"]).fit(data.a, data.b)
    assert fit.labels_.shape == (8, 5) and fit.n_features_in_ == 6
    assert TypologicalGCCA(1).fit(data[["a", "b", "c"]]).labels_.shape == SHAPE
    weights = xr.DataArray(np.arange(1, 6), dims="row")
    fit = TypologicalCCA(1).fit(data[["a", "b"]], data.c, weights)
    assert fit.cluster_sizes_.tolist() == [15 * 48 - 3]
    start = field[1].labels_.reshape(SHAPE)
    fit = TypologicalCCA(init=start, **QUICK).fit(data[["a", "b"]], data.c)
    assert_array_equal(fit.labels_, start)
    assert fit.partial_fit(data[["a", "b"]].head(time=2), data.c[:2]).labels_.shape == (2, 5, 8)


@pytest.mark.parametrize("flags", [[], ["--row-dims", ",".join(DIMS)]])
def test_dimensions_on_the_command_line(field, tmp_path, flags):
    path, flat = field
    call = ["fit", str(path), "-x", "a,b", "-y", "c", "-k", "2", "-o", str(tmp_path / "r"), *flags]
    outcome = CliRunner().invoke(main, [*call, "--criterion", "likelihood", "--n-init", "1"])
    assert outcome.exit_code == 0, outcome.output
    assert_array_equal(typoclass.load(tmp_path / "r").labels_, flat.labels_.reshape(SHAPE))


def test_a_dask_frame_fits_as_its_pandas_frame_does():
    X, y = crossing(300)
    frame = pd.DataFrame({"a": X[:, 0], "n": pd.array((9 * X[:, 1]).astype(int), "Int64")})
    frame["kind"] = np.where(y > 0, "up", "down")
    frame.loc[250, "n"] = pd.NA
    frame["kept"] = (frame.index < 60) | (frame.index >= 130)
    lazy = dd.from_pandas(frame, npartitions=5)
    lazy, frame = (each[each.kept] for each in (lazy, frame))
    expected = TypologicalLDA(1).fit(frame[["a", "n"]], frame.kind)
    fit = TypologicalLDA(1, block_size=70).fit(lazy[["a", "n"]], lazy.kind)
    assert_allclose(fit.eigenvalues_, expected.eigenvalues_)
    assert_array_equal(fit.labels_.compute(), expected.labels_)
    assert_allclose(fit.transform(lazy).compute(), expected.transform(frame))


@pytest.mark.parametrize("parts", [[["c", "a", None], ["b", "a"]], [[3, 1, None], [2, 1]]])
def test_partitions_with_their_own_categories_agree(parts):
    series = dd.from_map(lambda part: pd.Series(part, dtype="category", name="k"), parts)
    for each in (series, series.cat.as_unknown()):
        source = Source([columns_of(each, "y")])
        assert source.variables.sets[0][0].categories == (parts[0][1], parts[1][0], parts[0][0])
        assert source.loader(0).compute().codes[:, 0].tolist() == [2, 0, -1, 1, 0]
