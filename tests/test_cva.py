"""Canonical variate analysis with W of full rank: against R, direct computation and simulation."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.stats import f_oneway, kstest
from sklearn.datasets import load_iris, load_wine

import typoclass
from typoclass import TypologicalCVA, TypologicalLDA
from typoclass.cli import main
from typoclass.errors import InputError, TypoclassWarning

pytestmark = pytest.mark.filterwarnings("error::typoclass.errors.TypoclassWarning")


def groups(sizes=(10, 25, 40, 70, 15), p=6, seed=0, apart=1.0):
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(y), p)) + apart * rng.normal(size=(len(sizes), p))[y]
    return X @ (np.eye(p) + rng.uniform(size=(p, p)) / 2) + 3, y


def summary(X, y):
    frame = pd.DataFrame(X)
    residuals = frame - frame.groupby(y).transform("mean")
    return frame.groupby(y).mean(), frame.groupby(y).size(), residuals.T @ residuals


def test_iris_against_r():
    """R's summary(manova(...), test="Wilks") and MASS::lda."""
    model = TypologicalCVA(1).fit(*load_iris(return_X_y=True))
    fit = model.clusters_[0]
    wilks = [0.0234386306508782, 199.145343540085, 8, 288, 1.36500583258927e-112]
    assert_allclose(fit.significance.loc[1], wilks, rtol=1e-10)
    assert_allclose(fit.anova["F"], [2366.1067960734363, 20.9762416327959], rtol=1e-12)
    scaling = [
        [0.829377642266006, -0.0241021488769521],
        [1.534473067700012, -2.1645212346584399],
        [-2.201211655561773, 0.9319212100293717],
        [-2.810460308843104, -2.8391878529827346],
    ]
    assert_allclose(-fit.weights * 147**0.5, scaling, rtol=1e-10)
    assert_allclose(model.eigenvalues_[0], fit.ratios / (1 + fit.ratios))


@pytest.mark.parametrize("metric", ["range", "gcf", "combined"])
@pytest.mark.parametrize("weighted", [True, False])
def test_the_fit_form_solves_the_ratio_form(weighted, metric):
    X, y = groups()
    means, sizes, W = (table.to_numpy() for table in summary(X, y))
    means = means - X.mean(axis=0)
    B = (means.T * (sizes if weighted else 1)) @ means
    model = TypologicalCVA(1, metric=metric, weighted=weighted).fit(X, y)
    fit = model.clusters_[0]
    v, ratios = fit.weights.to_numpy(), eigh(B, W, eigvals_only=True)[::-1][:4]
    assert_allclose(fit.ratios, ratios)
    assert_allclose(B @ v, W @ v * ratios, atol=1e-9)
    assert_allclose(v.T @ W @ v, np.eye(4), atol=1e-11)
    assert_allclose(fit.profiles, v.T @ W)
    assert_allclose(fit.canonical_means @ fit.profiles, means)
    assert_allclose(fit.distances, cdist(means, means, "mahalanobis", VI=np.linalg.inv(W)))
    assert_allclose(fit.share_of_two, ratios[:2].sum() / ratios.sum())
    scores = model.transform(X)
    assert_allclose(pd.DataFrame(scores).groupby(y).mean(), fit.canonical_means)
    assert_allclose(fit.anova["F"], f_oneway(*(scores[y == j] for j in range(5))).statistic)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_a_fit_of_lower_rank_is_eckart_and_youngs(rank):
    X, y = groups()
    means, _, W = (table.to_numpy() for table in summary(X, y))
    Y, M = (means - X.mean(axis=0))[y], np.linalg.cholesky(np.linalg.inv(W))
    u, s, vt = np.linalg.svd(Y @ M, full_matrices=False)
    best = u[:, :rank] * s[:rank] @ vt[:rank]
    fit = TypologicalCVA(1, rank).fit(X, y).clusters_[0]
    assert_allclose(fit.fitted_means.to_numpy()[y] @ M, best, atol=1e-12)
    fitted, residual = (best**2).sum(), ((Y @ M - best) ** 2).sum()
    assert_allclose(
        fit.anova.loc[rank, ["fitted", "residual", "quality"]],
        [fitted, residual, fitted / (fitted + residual)],
        atol=1e-12,
    )
    assert_allclose(fit.group_quality[rank].to_numpy()[y], (best**2).sum(1) / ((Y @ M) ** 2).sum(1))
    assert_allclose(fit.distances, cdist(means @ M, means @ M))
    assert fit.weights.shape == (6, rank)


def test_collinear_means_have_one_axis():
    means = np.outer([0, 1, 3, 7], [0.1, 0.7, -0.3])
    fit = TypologicalCVA().fit_summary(means, [5, 6, 7, 8], np.diag([1.0, 2, 3])).clusters_[0]
    assert len(fit.ratios) == 1
    assert fit.share_of_two == 1


def test_predict_is_the_nearest_canonical_mean_and_ignores_group_size():
    X, y = groups(apart=0.4)
    means, _, W = summary(X, y)
    model = TypologicalCVA(1).fit(X, y)
    nearest = cdist(X, means, "mahalanobis", VI=np.linalg.inv(W)).argmin(axis=1)
    assert_array_equal(model.predict(X), nearest)
    assert_array_equal(model.predict(dask.array.from_array(X, (50, 6))).compute(), nearest)
    assert (TypologicalLDA(1).fit(X, y).predict(X) != nearest).any()
    flat = TypologicalCVA(1, 1).fit(X, y)
    nearest = cdist(flat.transform(X), flat.clusters_[0].canonical_means).argmin(axis=1)
    assert_array_equal(flat.predict(X), nearest)


def test_the_tests_and_radii_hold_their_level():
    """400 samples whose means differ on one axis: the test of the second is then a true null."""
    rng, sizes = np.random.default_rng(0), np.array([200, 300, 500])
    y, truth = np.repeat([0, 1, 2], sizes), np.array([[0, 0], [2, 0], [5, 0]])
    tails, means_inside, rows_inside = [], [], []
    for _ in range(400):
        X = truth[y] + rng.normal(size=(len(y), 2))
        means = np.array([X[y == j].mean(axis=0) for j in range(3)])
        W = (X - means[y]).T @ (X - means[y])
        fit = TypologicalCVA(confidence=0.9).fit_summary(means, sizes, W).clusters_[0]
        v, radii = fit.weights.to_numpy(), fit.radii.to_numpy()
        new = truth + rng.normal(size=(3, 2))
        tails.append(fit.significance.loc[2, "p"])
        means_inside.append(np.linalg.norm((truth - means) @ v, axis=1) < radii[:, 0])
        rows_inside.append(np.linalg.norm((new - means) @ v, axis=1) < radii[:, 1])
    assert kstest(tails, "uniform").pvalue > 0.001
    error = (0.9 * 0.1 / 1200) ** 0.5
    assert_allclose([np.mean(means_inside), np.mean(rows_inside)], 0.9, atol=4 * error)


def test_whole_weights_are_repeated_rows_in_every_table():
    X, y = groups()
    times = np.random.default_rng(0).integers(1, 4, len(y))
    weighted = TypologicalCVA(1).fit(X, y, times).clusters_[0].tables()
    repeated = TypologicalCVA(1).fit(X.repeat(times, 0), y.repeat(times)).clusters_[0].tables()
    for name, table in repeated.items():
        assert_allclose(weighted[name], table, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_the_clusters_are_those_of_lda_and_each_has_the_analysis_of_its_rows(criterion):
    (X, y), (far, _) = groups([60, 70, 80], 3), groups([60, 70, 80], 3, seed=1)
    X, y = np.r_[X, far + 10], np.r_[y, y]
    labels = TypologicalLDA(2, criterion=criterion).fit(X, y).labels_
    model = TypologicalCVA(2, criterion=criterion, metric="combined", weighted=False).fit(X, y)
    assert_array_equal(model.labels_, labels)
    for i, fit in enumerate(model.clusters_):
        alone = TypologicalCVA(1, weighted=False).fit(X[labels == i], y[labels == i])
        assert_frame_equal(fit.distances, alone.clusters_[0].distances)
        assert_frame_equal(fit.weights, alone.clusters_[0].weights)
        assert fit.significance.columns[-1] == "p if the partition were fixed"


def test_clusters_that_lack_groups_predict_and_are_stored(tmp_path):
    X, y = groups([40] * 4, 3, apart=20)
    with pytest.warns(TypoclassWarning, match="holds only the class 0"):
        model = TypologicalCVA(2, criterion="likelihood", init=(y == 0).astype(int)).fit(X, y)
    assert [list(fit.distances) for fit in model.clusters_] == [[1, 2, 3], [0]]
    assert [len(fit.ratios) for fit in model.clusters_] == [2, 0]
    assert_array_equal(model.predict(X), y)
    model.save(tmp_path / "r.zarr")
    stored = zarr.open_array(tmp_path / "r.zarr/tables/distances", mode="r")
    assert stored.attrs["index"] == [1, 2, 3, 0]
    assert_allclose(stored[0, :3, :3], model.clusters_[0].distances)
    assert CliRunner().invoke(main, ["show", str(tmp_path / "r.zarr")]).exit_code == 0


def test_a_summary_gives_what_its_rows_give_and_is_saved_and_shown(tmp_path):
    wine = load_wine(as_frame=True)
    X, y = wine.data, wine.target.map(dict(enumerate(["c", "a", "b"])))
    means, sizes, W = summary(X, y)
    from_rows = TypologicalCVA(1, weighted=False).fit(X, y)
    model = TypologicalCVA(weighted=False).fit_summary(means[::-1], sizes, W.iloc[::-1, ::-1])
    model.save(tmp_path / "r.zarr")
    for each in (model, typoclass.load(tmp_path / "r.zarr")):
        assert isinstance(each, TypologicalCVA)
        assert (len(each.labels_), each.n_excluded_, each.weighted) == (0, 0, False)
        assert_allclose(each.objective_, from_rows.objective_)
        assert_array_equal(each.predict(X), from_rows.predict(X))
        assert_allclose(each.transform(X), from_rows.transform(X), atol=1e-12)
        for name, table in from_rows.clusters_[0].tables().items():
            assert_frame_equal(pd.DataFrame(each.clusters_[0].tables()[name]), pd.DataFrame(table))
    shown = CliRunner().invoke(main, ["show", str(tmp_path / "r.zarr")])
    assert shown.exit_code == 0
    assert "canonical means" in shown.output


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"means": [1, 2]}, "a row a group"),
        ({"means": [[1, 2]]}, "at least two groups"),
        ({"means": [[1, 2], [3]]}, "numbers only"),
        ({"means": [[1, 2], [3, np.nan]]}, "missing"),
        ({"means": pd.DataFrame(np.eye(2), ["a", "a"])}, "repeats"),
        ({"means": pd.DataFrame(np.eye(2), ["a", "b"]), "sizes": pd.Series([3, 4])}, "labels"),
        ({"sizes": [3]}, "2 whole numbers"),
        ({"sizes": [3, 0]}, "from 1 up"),
        ({"within": np.eye(3)}, "give 2 × 2"),
        ({"within": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"within": [[1, 2], [2, 1]]}, "negative eigenvalue"),
    ],
)
def test_a_bad_summary_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        TypologicalCVA().fit_summary(
            **{"means": np.eye(2), "sizes": [3, 4], "within": np.eye(2)} | change
        )


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"metric": "rnage"}, "'range'"),
        ({"weighted": "no"}, "True or False"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"n_components": 2}, "up to 1"),
        ({"center": False}, "always centres"),
    ],
)
def test_a_bad_option_is_refused(option, message):
    with pytest.raises(InputError, match=message):
        TypologicalCVA(**option).fit_summary(np.eye(2), [3, 4], np.eye(2))
