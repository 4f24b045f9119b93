"""Fits of more rows than the sample holds, which take the path that large stores take."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from typoclass import TypologicalCCA, TypologicalPCA, TypologicalRegression
from typoclass.core.block import Block
from typoclass.datasets import planted
from typoclass.datasets.planted import Case, draw
from typoclass.engine import first_pass
from typoclass.engine.blocks import InMemory

either_criterion = pytest.mark.parametrize("criterion", ["diday", "likelihood"])


@pytest.fixture(scope="module")
def data():
    return planted("crossing", 300_000)


def assert_at_rest(model, x, y):
    """The labels give the model's own moments, and the paper's rule moves none of them."""
    again = TypologicalCCA(**model.get_params())
    again.set_params(init=np.asarray(model.labels_), schedule="sequential").fit(x, y)
    assert again.n_passes_ == 2
    assert (np.asarray(again.labels_) == np.asarray(model.labels_)).all()
    assert_allclose(again.eigenvalues_, model.eigenvalues_, atol=1e-11)
    assert_allclose(again.objective_, model.objective_, atol=1e-10)


@either_criterion
@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_the_planted_clusters_are_found(data, criterion, order):
    rows = np.argsort(data.truth) if order == "sorted" else np.arange(len(data.x))
    x, y = data.x[rows].astype(np.float32), data.y[rows].astype(np.float32)
    x[10_000:20_000] = np.nan
    model = TypologicalCCA(3, criterion=criterion, block_size=5000).fit(x, y)
    used = model.labels_ >= 0
    truth, bayes = data.truth[rows][used], data.bayes[rows][used]
    assert np.flatnonzero(~used).tolist() == list(range(10_000, 20_000))
    assert (
        adjusted_rand_score(truth, model.labels_[used]) > adjusted_rand_score(truth, bayes) - 0.01
    )
    assert (np.diff(model.history_) <= 1e-12).all()
    assert_at_rest(model, x, y)


def test_lazy_input_gives_the_same_labels_lazily(data):
    model = TypologicalCCA(3, block_size=40_000)
    eager = model.fit(data.x, data.y).labels_
    lazy = model.fit(da.from_array(data.x, 70_000), da.from_array(data.y, 70_000)).labels_
    del model
    assert isinstance(lazy, da.Array)
    assert (lazy.compute() == eager).all()


@pytest.mark.filterwarnings("ignore:.*minimum size")
@either_criterion
def test_the_floor_holds_for_the_whole_data(criterion):
    data = planted("unequal", 120_000)
    model = TypologicalCCA(3, criterion=criterion, min_cluster_size=30_000, block_size=9000)
    model.set_params(max_passes=8)
    with pytest.warns(UserWarning):
        model.fit(data.x, data.y)
    assert model.cluster_sizes_.min() >= 30_000
    assert (np.bincount(model.labels_) == model.cluster_sizes_).all()
    assert (np.diff(model.history_) <= 1e-12).all()


def test_the_pilot_grows_with_the_columns():
    rows = draw(Case((1 / 8,) * 8, p=30, q=30), 25_000, seed=0, block=0, bayes=True)
    model = TypologicalCCA(8, init="random", n_init=2).fit(rows["x"], rows["y"])
    found, best = (adjusted_rand_score(rows["truth"], z) for z in (model.labels_, rows["bayes"]))
    assert found > best - 0.05


def test_sixteen_clusters_part_in_the_starts():
    rows = draw(Case((1 / 16,) * 16, p=10, q=10), 100_000, seed=7, block=0, bayes=True)
    model = TypologicalCCA(16).fit(rows["x"], rows["y"])
    found, best = (adjusted_rand_score(rows["truth"], z) for z in (model.labels_, rows["bayes"]))
    assert found > best - 0.02 and model.n_passes_ <= 5


def test_moves_that_wait_in_memory_give_the_fit_that_writes_them_at_once(data, tmp_path):
    x, y = (da.from_array(part[:120_000], 20_000) for part in (data.x, data.y))
    model = TypologicalCCA(3, init=np.arange(120_000) % 3, block_size=20_000)
    waiting, history = np.asarray(model.fit(x, y).labels_), model.history_
    assert model.n_passes_ > 2
    assert (np.asarray(model.fit(x, y, output=tmp_path / "result.zarr").labels_) == waiting).all()
    assert (model.history_ == history).all()


@pytest.mark.parametrize(("offset", "dtype"), [(0.0, "f4"), (1000.0, "f4"), (1e7, "f8")])
def test_many_rows_in_single_precision_give_the_fit_of_double(offset, dtype, monkeypatch):
    data = planted("crossing", 70_001)
    x, y = (data.x + offset).astype(dtype), data.y.astype(dtype)
    y[::9, 0], y[5, 1] = np.nan, np.finfo(dtype).max ** 0.4
    model = TypologicalCCA(3, criterion="mixture", n_init=1)
    double = clone(model).fit(x, y)
    monkeypatch.setattr(first_pass, "MANY_ROWS", 1)
    single = model.fit(x, y)
    assert 0 < abs(single.log_likelihood_ - double.log_likelihood_) < 0.5
    assert np.mean(single.labels_ == double.labels_) > 0.999
    assert_allclose(single.covariances_, double.covariances_, atol=2e-3)
    assert_array_equal(single.assign(x, y), single.labels_)
    exact = single.score_samples(x.astype(float), y.astype(float))
    assert_allclose(single.score_samples(x, y), exact, atol=1e-9)


@pytest.mark.parametrize("noise", [5e-3, 5e-4])
def test_single_precision_moves_no_slope_by_a_tenth_of_its_error(noise, monkeypatch):
    """With so little noise the sums cancel, and at the last the fit must keep to float64."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70_000, 2))
    y = x[:, 0] * rng.choice([-1, 1], len(x)) + x[:, 1] + noise * rng.normal(size=len(x))
    double = TypologicalRegression(2, n_init=1).fit(x, y)
    monkeypatch.setattr(first_pass, "MANY_ROWS", 1)
    single = clone(double).fit(x, y)
    assert (np.abs(single.coef_ - double.coef_) < 0.1 * double.coef_se_).all()
    assert_allclose(single.coef_se_, double.coef_se_, rtol=1e-3)


def test_groups_that_threads_share_stay_whole():
    rng = np.random.default_rng(0)
    groups = np.arange(60_000) // 7
    truth = rng.integers(2, size=groups[-1] + 1)[groups]
    rows = rng.normal(size=(len(groups), 2)) + truth[:, None]
    fit = TypologicalPCA(2, n_init=1).fit(rows, groups=groups)
    block = replace(Block.of(rows), groups=groups.astype(np.uint64) + 1)
    cuts = InMemory(block).bounds
    assert len(cuts) > 2 and not (cuts[:-1] % 7).any()
    assert len(InMemory(block.take(rng.permutation(len(block)))).bounds) == 2
    assert adjusted_rand_score(truth, fit.labels_) > 0.85


@pytest.mark.parametrize("chance", [first_pass.CHANCE, 1e6])
def test_a_skimmed_first_pass_changes_nothing_and_is_never_the_last(chance, monkeypatch):
    """With the large tolerance, the first pass already finds the fit converged."""
    data = planted("shifted", 120_000)
    rows = pd.DataFrame(data.x).add_prefix("x").assign(item=np.where(data.y[:, 0] > 0, "a", "b"))
    monkeypatch.setattr(first_pass, "CHANCE", chance)
    skimmed = TypologicalPCA(4, n_init=1).fit(rows)
    monkeypatch.setattr(first_pass, "SKIMMING_PASSES", 10**9)
    full = clone(skimmed).fit(rows)
    assert skimmed.n_passes_ == full.n_passes_ + (chance > 1)
    assert_array_equal(skimmed.labels_, full.labels_)
    assert skimmed.log_likelihood_ == pytest.approx(full.log_likelihood_, abs=1e-6)
    pd.testing.assert_frame_equal(skimmed.tables()["items"], full.tables()["items"])
