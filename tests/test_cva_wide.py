"""The n × n route, against the ordinary one and against direct computation."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from typoclass import TypologicalCVA
from typoclass.cli import main
from typoclass.data import strips
from typoclass.errors import InputError, TypoclassWarning
from typoclass.reduction import all_components as wide
from typoclass.reduction.fit import ReducedFit

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")
N, P = 24, 90
METRICS = ["range", "gcf", "intersection", "combined"]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Take the route on data small enough for the ordinary one, in strips of 8 columns."""
    monkeypatch.setattr(wide, "MAX_COLUMNS", 0)
    monkeypatch.setattr(strips, "STRIP_BYTES", 8 * N * 8)


def data(seed=0, p=P):
    rng = np.random.default_rng(seed)
    y = np.repeat([0, 1, 2, 3], [4, 5, 7, 8])
    return (rng.normal(size=(N, p)) + rng.normal(size=(4, p))[y]) * rng.uniform(0.5, 3, p), y


def fit(X, y, weights=None, **options):
    fitted = TypologicalCVA(n_clusters=1, **options).fit(X, y, weights)
    assert isinstance(fitted.clusters_[0], ReducedFit)
    return fitted


def ordinary(X, y, weights=None, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wide, "MAX_COLUMNS", 10**9)
        fitted = TypologicalCVA(n_clusters=1, **options).fit(X, y, weights)
    assert not isinstance(fitted.clusters_[0], ReducedFit)
    return fitted


def assert_same(got, wanted, new, tolerance=1e-8):
    tables, others = got.clusters_[0].tables(), wanted.clusters_[0].tables()
    assert list(tables) == list(others)
    for name, table in others.items():
        assert [list(axis) for axis in tables[name].axes] == [list(axis) for axis in table.axes]
        assert_allclose(tables[name], table, rtol=tolerance, atol=tolerance, err_msg=name)
    assert_array_equal(got.labels_, wanted.labels_)
    assert_allclose(got.eigenvalues_, wanted.eigenvalues_, atol=tolerance)
    assert got.objective_ == pytest.approx(wanted.objective_, abs=tolerance)
    assert got.notes_ == wanted.notes_
    assert_allclose(got.transform(new), wanted.transform(new), atol=tolerance)
    assert got.clusters_[0].leading_variables() == wanted.clusters_[0].leading_variables()
    if wanted.clusters_[0].weights.size:
        assert_array_equal(got.predict(new), wanted.predict(new))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("awkward", [False, True])
def test_equals_the_ordinary_route(metric, standardize, awkward):
    (X, y), new, weights = data(), data(1)[0], None
    options = {"metric": metric, "standardize": standardize}
    if awkward:
        weights = np.random.default_rng(2).uniform(0.5, 3, N)
        weights[5], X[:, 7], X[2, 80], X[9, 3], new[4, 50] = 0, 0.1, np.nan, np.inf, np.nan
        X[2, 0] = X[5, 1] = 1e15  # an excluded row must leave no trace
        options |= {"weighted": False, "n_components": 2}
    got = fit(X, y, weights, **options)
    assert_same(got, ordinary(X, y, weights, **options), new)
    assert (got.n_excluded_, got.n_passes_) == ((3, 3) if awkward else (0, 2))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rank", [6, N - 3])
def test_columns_of_lower_rank(metric, rank):
    (X, y), mixing = data(p=rank), np.random.default_rng(3).normal(size=(rank, P))
    X = X @ mixing
    assert_same(fit(X, y, metric=metric), ordinary(X, y, metric=metric), data(1)[0], 1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_large_offset_changes_nothing(standardize):
    X, y = data()
    X, options = np.round(X * 1024) / 1024, {"metric": "combined", "standardize": standardize}
    far, near = fit(X + 2.0**30, y, **options), ordinary(X, y, **options)
    for name, table in near.clusters_[0].tables().items():
        assert_allclose(getattr(far.clusters_[0], name), table, rtol=1e-8, atol=1e-8)
    assert_allclose(far.transform(X + 2.0**30), near.transform(X), atol=1e-5)


def test_distances_are_those_of_the_pseudoinverse():
    X, y = data()
    means = np.array([X[y == g].mean(axis=0) for g in range(4)])
    gaps = (means[:, None] - means) @ np.linalg.pinv(X - means[y], rcond=1e-10)
    assert_allclose(fit(X, y).clusters_[0].distances, np.linalg.norm(gaps, axis=2), atol=1e-10)


def test_the_other_parts_of_the_fit():
    X, y = data()
    got, wanted = fit(X, y).clusters_[0], ordinary(X, y).clusters_[0]
    assert_allclose(got.x_loadings, wanted.x_loadings, atol=1e-9)
    assert_allclose(got.decompose(2), wanted.decompose(2), atol=1e-9)
    assert_allclose(got.intersection_distances(), wanted.intersection_distances())
    assert_allclose(got.centroids, wanted.centroids, atol=1e-9)
    with pytest.raises(AttributeError, match="coordinates has no 'within'"):
        _ = got.within


@pytest.mark.parametrize("kind", ["zarr", "dask"])
@pytest.mark.parametrize(("chunks", "passes"), [((N, 7), 2), ((5, 11), 2), ((5, P), 3)])
def test_lazy_input(tmp_path, kind, chunks, passes):
    X, y = data()
    X = X.astype(np.float32)
    stored = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=chunks)
    lazy, groups = (stored, y) if kind == "zarr" else (da.from_zarr(stored), da.from_array(y, 7))
    got, wanted = fit(lazy, groups, metric="combined"), ordinary(X, y, metric="combined")
    assert_same(got, wanted, lazy)
    assert got.n_passes_ == passes
    assert isinstance(got.transform(lazy), da.Array)
    assert_array_equal(got.assign(lazy, groups), np.zeros(N))
    assert_allclose(got.transform(X, groups), wanted.transform(X), atol=1e-8)


@pytest.mark.parametrize("chunks", [(N, 4), (2, P)])
def test_no_read_holds_the_whole_array(tmp_path, monkeypatch, chunks):
    X, y = data()
    stored, sizes = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=chunks), []
    read = strips._read
    monkeypatch.setattr("typoclass.data.block_sizes.BLOCK_BYTES", 8 * P * 2)

    def measured(function, takes, *parts):
        sizes.append(read(np.size, takes, *parts))
        return read(function, takes, *parts)

    monkeypatch.setattr(strips, "_read", measured)
    fit(stored, y).transform(stored).compute()
    assert max(sizes) <= N * 8


def test_on_dask_workers(tmp_path):
    from distributed import Client, LocalCluster

    X, y = data()
    stored = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(5, P))
    wanted = ordinary(X, y)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster, Client(cluster):
        assert_same(fit(stored, y), wanted, da.from_array(X, (N, 30)))


def test_frames_are_matched_by_name():
    X, y = data()
    frame = pd.DataFrame(X, columns=[f"gène {j}" for j in range(P)])
    assert_same(fit(frame, y), ordinary(frame, y), frame.iloc[:, ::-1])


@pytest.mark.parametrize("metric", ["gcf", "combined"])
def test_save_load_and_pickle(tmp_path, metric):
    X, y = data()
    fitted, path = fit(X, y, metric=metric, standardize=True), tmp_path / "result.zarr"
    fitted.save(path)
    for copy in (typoclass.load(path), pickle.loads(pickle.dumps(fitted))):
        assert_same(copy, fitted, data(1)[0], 1e-12)
        assert (copy.standardize, copy.n_features_in_) == (True, P)
    weights = xr.open_zarr(path, group="tables", consolidated=False)["weights"]
    assert_allclose(weights[0], fitted.clusters_[0].weights)
    assert weights.attrs["index"] == "wide/names"
    assert xr.open_zarr(path, group="wide", consolidated=False)["names"][-1] == f"x{P - 1}"


def test_command_line(tmp_path):
    (X, y), store, result = data(), str(tmp_path / "data.zarr"), str(tmp_path / "result.zarr")
    root = zarr.create_group(store)
    root.create_array("x", data=X, chunks=(3, P))
    root.create_array("group", data=y)
    call = ["fit", store, "-x", "x[89],5:80,x[5]", "-y", "group", "--model", "cva"]
    fitted = CliRunner().invoke(main, [*call, "-k", "1", "-o", result, "--json"])
    assert json.loads(fitted.stdout)["n_rows"] == N
    assert "perfect separation is automatic" in fitted.stderr
    wanted = ordinary(X[:, [89, *range(4, 79), 5]], y).clusters_[0].weights
    assert_allclose(typoclass.load(result).clusters_[0].weights, wanted, atol=1e-9)
    assert "x[89]" in CliRunner().invoke(main, ["show", result]).stdout
    assert not (tmp_path / "result.zarr" / "work").exists()
    refused = CliRunner().invoke(main, [*call, "-k", "2"])
    assert refused.exit_code == 2
    assert "separate perfectly in every cluster" in refused.stderr


def test_warnings():
    X, y = data()
    X[:, 3] *= 1e9
    assert "'x3' varies so much more" in fit(X, y).notes_[0]
    with pytest.warns(TypoclassWarning, match="perfect separation is automatic"):
        assert len(fit(X, y, standardize=True).notes_) == 1


@pytest.mark.parametrize(
    ("value", "reason"), [(np.nan, "only 0 of the 24"), (1.0, "constant"), (1e200, "overflow")]
)
def test_refusals(value, reason):
    X, y = data()
    with pytest.raises(InputError, match=reason):
        fit(X * value if value > 1 else np.full_like(X, value), y)
