"""Singular W, from rows: the general canonical form, the four metrics and the closed forms."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.spatial.distance import pdist, squareform

from typoclass import TypologicalCVA
from typoclass.errors import InputError, TypoclassWarning

METRICS = ["range", "gcf", "intersection", "combined"]
SIZES = [2, 3, 3, 3, 4, 5]  # n = 20 and k = 6, as in Albers and Gower's eq. (16)


def rows(p, sizes=SIZES, seed=0):
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(y), p)) + rng.normal(size=(len(sizes), p))[y]
    return X * rng.uniform(0.5, 3, p) + 5, y


def direct(X, y):
    """The centred means, the residuals, B and W, straight from the rows."""
    X = X - X.mean(axis=0)
    means = np.array([X[y == group].mean(axis=0) for group in np.unique(y)])
    residuals = X - means[y]
    return means, residuals, means[y].T @ means[y], residuals.T @ residuals


def quietly(X, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TypoclassWarning)
        return TypologicalCVA(1, **options).fit(X, y)


def null_distances(X, y):
    means, residuals, _, _ = direct(X, y)
    return squareform(pdist(means @ null_space(residuals, rcond=1e-10)))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("p", "blocks"),
    [(9, (5, 4, 0, 0)), (30, (0, 14, 5, 11)), (19, (0, 14, 5, 0)), (16, (3, 11, 2, 0))],
    ids=["eq. 12", "eq. 13", "eq. 13 at p = n - 1", "eq. 16"],
)
def test_the_general_form_has_the_block_pattern_of_each_rank_case(p, blocks, standardize):
    X, y = rows(p)
    _, _, B, W = direct(X, y)
    form = quietly(X, y, standardize=standardize).clusters_[0].general_form()
    L = form.transform
    assert form.blocks == blocks
    assert_array_equal(form.within, np.repeat([1, 1, 0, 0], blocks))
    assert_array_equal(form.between > 0, np.repeat([True, False, True, False], blocks))
    assert_allclose(L.T @ W @ L, np.diag(form.within), atol=1e-9)
    assert_allclose(L.T @ B @ L, np.diag(form.between), atol=1e-8)
    assert_allclose(form.inverse @ L, np.eye(p), atol=1e-9)
    assert_allclose(W @ L @ L.T @ W, W, atol=1e-8)


@pytest.mark.parametrize("p", [9, 14, 16, 19, 30])
def test_each_metric_gives_the_distances_of_its_definition(p):
    X, y = rows(p)
    means, _, B, W = direct(X, y)
    inverse, null = np.linalg.pinv(W, rtol=1e-11), null_space(W, rcond=1e-11)
    deviations = means - means @ null @ np.linalg.pinv(null.T @ B @ null, rtol=1e-11) @ null.T @ B

    def generalised(points):
        gaps = points[:, None] - points
        return np.einsum("ijp,pq,ijq->ij", gaps, inverse, gaps)

    expected = {
        "range": generalised(means),
        "gcf": generalised(deviations),
        "intersection": null_distances(X, y) ** 2,
        "combined": generalised(means) + null_distances(X, y) ** 2,
    }
    for metric, squares in expected.items():
        fit = quietly(X, y, metric=metric).clusters_[0]
        assert_allclose(fit.distances**2, squares, rtol=1e-8, atol=1e-12)
        assert_allclose(squareform(pdist(fit.canonical_means)), fit.distances, atol=1e-9)
        assert_allclose(fit.profiles @ fit.weights, np.eye(len(fit.ratios)), atol=1e-9)
        v = fit.weights.to_numpy()
        assert_allclose(v.T @ B @ v, np.diag(fit.ratios), atol=1e-7)
        if metric in ("range", "gcf"):
            assert_allclose(v.T @ W @ v, np.eye(v.shape[1]), atol=1e-9)
            whole = fit.fitted_means + fit.null_means @ fit.null_profiles
            assert_allclose(whole, means, atol=1e-9)
        if metric == "combined":
            assert_allclose(fit.fitted_means, means, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("equation", "sizes"),
    [*((e, s) for e in ("5", "7", "B.5") for s in ([3, 6], [2, 3, 7], SIZES)), ("6", [3, 6])],
)
def test_the_closed_forms_equal_the_direct_computation(equation, sizes, unit):
    X, y = rows(40, sizes)
    fit = quietly(X * unit, y).clusters_[0]
    assert_allclose(fit.intersection_distances(equation), null_distances(X * unit, y), rtol=1e-9)


def test_the_closed_forms_say_when_they_do_not_apply():
    with pytest.raises(InputError, match="dimension 5, and here it is 2"):
        quietly(*rows(16)).clusters_[0].intersection_distances()
    fit = quietly(*rows(30)).clusters_[0]
    with pytest.raises(InputError, match="two groups"):
        fit.intersection_distances("6")
    with pytest.raises(InputError, match="must be one of"):
        fit.intersection_distances("8")


@pytest.mark.parametrize(("p", "perfect"), [(15, 1), (16, 2), (30, 5)])
def test_random_groups_separate_perfectly_and_the_user_is_told_why(p, perfect):
    X, y = np.random.default_rng(1).normal(size=(20, p)), rows(p)[1]
    with pytest.warns(TypoclassWarning, match="automatic"):
        model = TypologicalCVA(1, metric="intersection").fit(X, y)
    assert_array_equal(model.predict(X), y)
    assert_allclose(model.eigenvalues_[0, :perfect], 1)
    fit = model.clusters_[0]
    assert len(fit.ratios) == perfect
    assert (fit.radii == 0).all(axis=None)
    assert np.isinf(fit.anova["F"]).all()
    assert fit.significance["p"].isna().all()


def test_a_class_code_separates_perfectly_and_that_is_not_called_automatic():
    X, y = rows(3, [40, 50, 60])
    with pytest.warns(TypoclassWarning, match="singular W") as caught:
        model = TypologicalCVA(1, metric="intersection").fit(np.c_[X, y], y)
    assert not any("automatic" in str(warning.message) for warning in caught)
    assert_allclose(model.eigenvalues_[0, 0], 1)
    assert_array_equal(model.predict(np.c_[X, y]), y)
    assert_allclose(model.clusters_[0].distances, [[0, 1, 2], [1, 0, 1], [2, 1, 0]])
    in_range = quietly(np.c_[X, y], y).clusters_[0]
    assert_allclose(in_range.distances, quietly(X, y).clusters_[0].distances)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("p", "blocks"), [(16, (3, 11, 2, 0)), (30, (0, 14, 5, 11))])
def test_ranks_survive_offsets_units_far_groups_and_merged_blocks(p, blocks, seed):
    X, y = rows(p, seed=seed)
    rng = np.random.default_rng(seed)
    X = (X + 100 * rng.normal(size=(6, p))[y] + 1e4) * 10.0 ** rng.uniform(-4.5, 4.5, p)
    assert quietly(X, y, block_size=3).clusters_[0].general_form().blocks == blocks


def test_redundant_columns_in_far_apart_units_change_no_distance():
    X, y = rows(4, [30, 40, 50])
    wide = np.c_[X * [1e9, 1e9, 1, 1e-9], 1e9 * (X[:, 0] + X[:, 1]), np.full(len(y), 7.0)]
    fit = quietly(wide, y).clusters_[0]
    assert fit.general_form().blocks == (2, 2, 0, 2)
    assert_allclose(fit.distances, quietly(X, y).clusters_[0].distances, rtol=1e-10)


@pytest.mark.parametrize("metric", METRICS)
def test_standardising_is_the_analysis_of_z_scores(metric):
    X, y = rows(16)
    ours = quietly(X * np.geomspace(1e-4, 1e4, 16), y, metric=metric, standardize=True)
    theirs = quietly((X - X.mean(axis=0)) / X.std(axis=0), y, metric=metric)
    assert_allclose(ours.clusters_[0].distances, theirs.clusters_[0].distances, rtol=1e-8)
    assert_allclose(
        ours.clusters_[0].canonical_means, theirs.clusters_[0].canonical_means, atol=1e-8
    )


@pytest.mark.parametrize(("metric", "p"), [("gcf", 30), ("intersection", 5)])
def test_a_metric_with_no_axis_says_so_and_can_be_saved(metric, p, tmp_path):
    with pytest.warns(TypoclassWarning) as caught:
        model = TypologicalCVA(1, metric=metric).fit(*rows(p))
    assert any("no axis" in str(warning.message) for warning in caught)
    assert model.clusters_[0].weights.shape == (p, 0)
    assert (model.clusters_[0].distances == 0).all(axis=None)
    model.save(tmp_path / "empty.zarr")
    with pytest.raises(InputError, match="no axis"):
        model.predict(rows(p)[0])


@pytest.mark.parametrize("metric", METRICS)
def test_groups_of_one_row_have_a_zero_w(metric):
    X, y = rows(5, [1, 1, 1])
    tables = quietly(X, y, metric=metric).clusters_[0].tables()
    apart = metric in ("intersection", "combined")
    assert_allclose(tables["distances"], apart * squareform(pdist(X)))
