"""`reduce`, against an exact PCA that is followed by a plain fit."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import typoclass
from typoclass import (
    TypologicalCCA,
    TypologicalCVA,
    TypologicalGCCA,
    TypologicalLDA,
    TypologicalPCA,
    TypologicalRegression,
)
from typoclass.cli import main
from typoclass.data import block_sizes, strips
from typoclass.engine import checkpoint
from typoclass.errors import InputError, TypoclassWarning
from typoclass.reduction import leading_components

N, P, Q, RANK = 300, 90, 40, 4


def planted(n=N, p=P, seed=0):
    """Two sets with four factors each, whose relation differs between two groups."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % 3 // 2
    u = rng.normal(size=(n, RANK)) * [4, 3, 2.5, 2] + 12 * groups[:, None]
    v = u * np.where(groups, -0.8, 0.8)[:, None] + rng.normal(size=(n, RANK))
    x, y = (f @ rng.normal(size=(RANK, d)) + rng.normal(size=(n, d)) for f, d in ((u, p), (v, Q)))
    return x + 5, y, groups


X, Y, GROUPS = planted()


def exact(x, count=RANK, weights=None, standardize=False, column_weights=1.0):
    """Return the scores, the columns' weights in them, and the shares of variance."""
    w = np.ones(len(x)) if weights is None else weights
    centred = x - np.average(x, axis=0, weights=w)
    spread = np.sqrt(np.average(centred**2, axis=0, weights=w)) if standardize else 1.0
    factors = np.ones(x.shape[1]) * np.sqrt(column_weights) / spread
    _, values, axes = np.linalg.svd(centred * factors * np.sqrt(w)[:, None], full_matrices=False)
    basis = axes[:count].T * factors[:, None]
    return centred @ basis, basis, values[:count] ** 2 / (values**2).sum()


def assert_same_axes(found, expected, atol=1e-6):
    found, expected = np.asarray(found), np.asarray(expected)
    assert_allclose(found * np.sign(np.nansum(found * expected, axis=0)), expected, atol=atol)


@pytest.fixture
def small(monkeypatch):
    """Take the randomised route, in several blocks or strips."""
    monkeypatch.setattr(leading_components, "MAX_EXACT", 0)
    monkeypatch.setattr(block_sizes, "BLOCK_BYTES", 8 * P * 70)
    monkeypatch.setattr(strips, "STRIP_BYTES", 8 * N * 30)


def stored(path, x, chunks):
    return zarr.create_array(path, data=x, chunks=chunks)


@pytest.mark.parametrize("form", ["array", "rows", "columns", "dask", "sparse"])
@pytest.mark.parametrize(
    ("shape", "most_exact"), [((N, P), 0), ((N, P), P), ((80, 400), 0), ((80, 400), 80)]
)
def test_every_route_finds_the_exact_components(
    small, monkeypatch, tmp_path, most_exact, form, shape
):
    monkeypatch.setattr(leading_components, "MAX_EXACT", most_exact)
    monkeypatch.setattr(block_sizes, "BLOCK_BYTES", 8 * shape[1] * shape[0] // 3)
    monkeypatch.setattr(strips, "STRIP_BYTES", 8 * shape[1] * shape[0] // 4)
    x, rng = planted(*shape)[0], np.random.default_rng(1)
    weights, area = rng.integers(0, 4, len(x)), rng.uniform(0.5, 2, shape[1])
    given = {
        "array": lambda: x,
        "rows": lambda: stored(tmp_path, x, (60, shape[1])),
        "columns": lambda: stored(tmp_path, x, (shape[0], shape[1] // 3)),
        "dask": lambda: da.from_array(x, (150, 200)),
        "sparse": lambda: sparse.csr_array(x),
    }[form]()
    fit = TypologicalPCA(1, RANK, reduce=RANK, standardize=True, column_weights=area)
    fit.fit(given, sample_weight=weights)
    scores, basis, shares = exact(x, RANK, weights, True, area)
    assert_allclose(fit.reductions_[0].shares, shares, rtol=1e-6)
    assert_same_axes(fit.reductions_[0].components, basis, atol=1e-5)
    assert_same_axes(fit.transform(given), scores, atol=1e-3)
    assert fit._result.summary()["reduction"]["passes"] <= 5 + 1  # one sums up the columns


@pytest.mark.parametrize("criterion", ["diday", "likelihood", "mixture"])
def test_cca_is_that_of_the_exact_scores(small, criterion):
    (u, a, _), (v, b, _) = exact(X), exact(Y, 3)
    settings = {"criterion": criterion, "init": GROUPS, "prior": 0, "trim": False}
    fit = TypologicalCCA(reduce=(RANK, 3), **settings).fit(X, Y)
    plain = TypologicalCCA(**settings).fit(u, v)
    assert_array_equal(fit.labels_, plain.labels_)
    assert_allclose(fit.eigenvalues_, plain.eigenvalues_, atol=1e-6)
    assert_same_axes(fit.clusters_[1].x_weights, a @ plain.clusters_[1].x_weights.to_numpy())
    assert_same_axes(fit.clusters_[1].y_weights, b @ plain.clusters_[1].y_weights.to_numpy())
    assert_array_equal(fit.assign(X, Y), plain.assign(u, v))
    assert_allclose(fit.predict(X), Y.mean(axis=0) + plain.predict(u) @ b.T, atol=1e-3)


def test_loadings_are_correlations_with_the_original_columns():
    one = TypologicalCCA(1, reduce=RANK).fit(X, Y)
    assert_allclose(one.clusters_[0].x_loadings, np.corrcoef(X.T, one.transform(X).T)[:P, P:])
    two = TypologicalPCA(2, reduce=RANK).fit(X)
    rows = two.labels_ == 1
    observed = np.corrcoef(X[rows].T, two.transform(X)[rows].T)[:P, P:]
    assert np.abs(two.clusters_[1].loadings - observed).to_numpy().mean() < 0.02


@pytest.mark.parametrize(
    ("kind", "y"), [(TypologicalLDA, GROUPS), (TypologicalCVA, GROUPS), (TypologicalCCA, Y[:, :3])]
)
def test_all_components_change_no_table(kind, y):
    x = X[:, :7]
    fit, plain = kind(1, reduce=7).fit(x, y), kind(1).fit(x, y)
    for name, table in plain.clusters_[0].tables().items():
        own = getattr(fit.clusters_[0], name)
        assert all(a.equals(b) for a, b in zip(own.axes, table.axes, strict=True))
        assert_allclose(own.abs(), table.abs(), atol=1e-8, err_msg=name)
    assert_allclose(fit.predict(x), plain.predict(x))


def test_gcca_reduces_the_sets_that_are_wide():
    x, sets = np.hstack([X[:, :6], Y[:, :2], Y[:, 2:8]]), [range(6), [6, 7], range(8, 14)]
    assert [r is None for r in TypologicalGCCA(1, sets=sets, reduce=3).fit(x).reductions_] == [
        0,
        1,
        0,
    ]
    fit = TypologicalGCCA(1, sets=sets, reduce=(6, None, 6)).fit(x)
    plain = TypologicalGCCA(1, sets=sets).fit(x)
    for name in ("weights", "loadings"):
        assert_same_axes(getattr(fit.clusters_[0], name), getattr(plain.clusters_[0], name))
    assert_same_axes(fit.transform(x), plain.transform(x))


@pytest.mark.parametrize("k", [1, 2])
def test_a_regression_has_coefficients_and_errors_by_column(k):
    x, y, settings = X[:, :5], Y[:, 0], {"prior": 0, "tails": "normal", "trim": False}
    settings["init"] = GROUPS if k > 1 else "auto"
    fit = TypologicalRegression(k, reduce=5, **settings).fit(x, y)
    plain = TypologicalRegression(k, **settings).fit(x, y)
    for name in ("coef_", "coef_se_", "intercept_", "intercept_se_"):
        assert_allclose(getattr(fit, name), getattr(plain, name), rtol=5e-3, atol=1e-3)
    assert fit.clusters_[0].coefficients.index.equals(plain.clusters_[0].coefficients.index)


def test_a_share_takes_the_fewest_components_that_hold_it():
    held = exact(X, 6)[2].cumsum()
    assert len(TypologicalPCA(1, reduce=held[2] - 1e-6).fit(X).reductions_[0].shares) == 3
    assert len(TypologicalPCA(1, reduce=held[2] + 1e-6).fit(X).reductions_[0].shares) == 4


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, lambda x: da.from_array(x, (N, 9))])
def test_masked_columns_come_back_as_nan_and_gaps_count_as_means(small, form):
    x, sea = X.copy(), np.arange(P) % 6 > 0
    x[:, ~sea], x[5, 1], x[6, :70], x[7, 2] = np.nan, np.nan, np.nan, np.inf
    fit = TypologicalPCA(1, RANK, reduce=RANK).fit(form(x))
    for table in (fit.clusters_[0].weights, fit.clusters_[0].loadings):
        assert_array_equal(table.isna().all(axis=1), ~sea)
        assert table[sea].notna().all(axis=None)
    known = np.where(np.isfinite(x), x, np.nan)[:, sea]
    filled = np.where(np.isnan(known), np.nanmean(known, axis=0), known)
    assert_same_axes(fit.reductions_[0].components[sea], exact(filled)[1], atol=1e-4)
    assert_array_equal(np.flatnonzero(np.asarray(fit.labels_) < 0), [6])
    assert_array_equal(fit.assign(form(x)), fit.labels_)


def test_a_result_keeps_the_basis_and_answers_in_the_original_columns(tmp_path):
    x, y = pd.DataFrame(X).add_prefix("gene"), pd.DataFrame(Y).add_prefix("protein")
    fit = TypologicalCCA(criterion="mixture", reduce=(RANK, 3), standardize=True).fit(x, y)
    for _ in range(2):
        fit.save(tmp_path / "fit.zarr", overwrite=True)
    for again in (typoclass.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        assert (list(again.reduce), again.standardize) == ([RANK, 3], True)
        assert_array_equal(again.assign(x.iloc[:, ::-1], y), fit.labels_)
        assert_allclose(again.reductions_[1].shares, fit.reductions_[1].shares)
        pd.testing.assert_frame_equal(again.clusters_[1].y_loadings, fit.clusters_[1].y_loadings)
    assert list(fit.clusters_[0].y_weights.index) == list(y)
    assert fit.check_structure(x, y, n_repeats=2).real
    assert set(fit.intervals(n_resamples=5).loadings.index.unique("variable")) == {*x, *y}
    warm = TypologicalCCA(criterion="mixture", reduce=(RANK, 3), init=tmp_path / "fit.zarr")
    assert_array_equal(warm.fit(x, y).labels_, fit.labels_)
    before = fit.labels_
    assert_array_equal(fit.partial_fit(x[:50], y[:50]).labels_, before[:50])


def test_select_reduces_once():
    chosen = typoclass.select(TypologicalPCA(reduce=RANK), X, n_clusters=[1, 2], stability=False)
    assert chosen.best_k == 2


def test_the_command_line_fits_shows_and_predicts(tmp_path):
    def run(*words):
        outcome = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    data, result, table = tmp_path / "data.zarr", tmp_path / "fit.zarr", tmp_path / "rows.csv"
    for name, values in (("x", X), ("y", Y)):
        zarr.open_group(data).create_array(name, data=values, chunks=(100, 1000))
    fit = ["fit", data, "-x", "x", "-y", "y", "--criterion", "mixture", "--no-check", "-o", result]
    summary = json.loads(run(*fit, "--reduce", "4,3", "--json"))["reduction"]
    assert [each["n_components"] for each in summary["sets"]] == [4, 3]
    assert "reduced to 3 principal components" in " ".join(run("show", result).split())
    run("predict", result, data, "-o", table)
    assert pd.read_csv(table).filter(like="predicted").shape == (N, Q)
    run(*fit, "--reduce", "4,3", "--resume")
    refused = CliRunner().invoke(main, [*map(str, fit), "--reduce", "5,3", "--resume"])
    assert "reduce was [4, 3] and is now [5, 3]" in " ".join(refused.output.split())


def test_the_same_on_a_cluster_and_when_resumed(small, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    x, y = stored(tmp_path / "x", X, (150, P)), stored(tmp_path / "y", Y, (N, 20))
    fit = TypologicalCCA(criterion="mixture", reduce=RANK, n_init=1)
    wanted = fit.fit(x, y).labels_.compute(), fit.eigenvalues_, fit.n_passes_

    def assert_same():
        for found, expected in zip(
            (fit.labels_, fit.eigenvalues_, fit.n_passes_), wanted, strict=True
        ):
            assert_array_equal(found, expected)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, processes=False, **local) as cluster, Client(cluster):
        fit.fit(x, y)
    assert_same()

    def cut(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", cut)
        fit.fit(x, y, output=tmp_path / "fit.zarr")
    monkeypatch.delattr(leading_components.LeadingComponents, "find")
    with pytest.raises(InputError, match="the data has changed"):
        fit.fit(X[:, ::-1], y, output=tmp_path / "fit.zarr", resume=True)
    fit.fit(x, y, output=tmp_path / "fit.zarr", resume=True)
    assert_same()


def test_weights_by_latitude_by_variable_and_from_a_file(tmp_path):
    grid = {"lat": np.linspace(-80, 80, 9), "lon": np.arange(10.0)}
    field = xr.DataArray(X.reshape(N, 9, 10), {"time": range(N), **grid}, name="t")
    area = np.cos(np.radians(field.lat)).rename("area")
    flat = np.repeat(area.to_numpy(), 10)
    shares = exact(X, column_weights=flat)[2]
    for weights in ("latitude", area):
        fit = TypologicalPCA(1, reduce=RANK, column_weights=weights, row_dims="time").fit(field)
        assert_allclose(fit.reductions_[0].shares, shares)
    means = fit.to_xarray()["means"].squeeze("cluster")
    assert_allclose(means, field.mean("time"))
    xr.merge([field, area]).to_zarr(tmp_path / "t.zarr", consolidated=False)
    np.savetxt(tmp_path / "weights.txt", flat)
    for weights in ("latitude", "area", str(tmp_path / "weights.txt")):
        words = f"-x t --row-dims time --model pca -k 1 --reduce {RANK} --json --column-weights"
        outcome = CliRunner().invoke(
            main, ["fit", str(tmp_path / "t.zarr"), *words.split(), weights]
        )
        assert outcome.exit_code == 0, outcome.output
        assert_allclose(json.loads(outcome.stdout)["reduction"]["sets"][0]["share"], shares.sum())


def test_a_fit_that_is_too_wide_names_a_reduce_that_works(monkeypatch):
    # A machine with enough memory would set about the fit that has no limit.
    machine = psutil.virtual_memory()._replace(total=2 * 10**9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    x = planted(200, 1000)[0]
    for settings in ({"n_clusters": 1, "memory_limit": "600MB"}, {"n_clusters": 2}):
        with pytest.raises(InputError, match=r"`reduce=(\d+)`") as refusal:
            TypologicalPCA(**settings).fit(x)
    count = int(str(refusal.value).split("`reduce=")[1].split("`")[0])
    assert TypologicalPCA(2, reduce=count, n_init=1).fit(x).n_features_in_ == 1000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reduce": 0}, "whole number of components"),
        ({"reduce": 1.5}, "whole number of components"),
        ({"reduce": (2, 2, 2)}, "3 values for 2 sets"),
        ({"reduce": 2, "n_components": 3}, "at most 2 axes"),
        ({"reduce": 2, "center": False}, "centres the columns"),
        ({"standardize": True}, "add `reduce`"),
        ({"column_weights": np.ones(P)}, "add `reduce`"),
        ({"reduce": 2, "column_weights": [1, 2]}, "2 values for 90 columns"),
        ({"reduce": 2, "column_weights": -np.ones(P)}, "'x0' has the weight -1"),
        ({"reduce": 2, "column_weights": np.zeros(P)}, "nothing to analyse"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        TypologicalCCA(**settings).fit(X, Y)


def test_too_few_dimensions_are_noted():
    with pytest.warns(TypoclassWarning, match="span 3 dimensions"):
        TypologicalPCA(1, reduce=5).fit(X[:, :3] @ Y[:3])
