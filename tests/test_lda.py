"""TypologicalLDA as a user meets it."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass import TypologicalCCA, TypologicalLDA
from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label
from typoclass.core.variables import Variable, Variables
from typoclass.engine.seeds import neighbours
from typoclass.errors import InputError, TypoclassWarning
from typoclass.models import Study

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")
criteria = pytest.mark.parametrize("criterion", ["diday", "likelihood"])
IRIS, SPECIES = load_iris(return_X_y=True)


def opposed(n, seed=0):
    """Two groups in which the classes lie in opposite order, so that no one axis parts them."""
    rng = np.random.default_rng(seed)
    group, y = rng.integers(2, size=(2, n))
    x = rng.standard_normal((n, 3))
    x[:, 0] += 6 * (group ^ y)
    x[:, 1] += 8 * group
    return x, y, group


def test_iris():
    fit = TypologicalLDA(1).fit(IRIS, SPECIES).clusters_[0]
    assert_allclose(fit.correlations, [0.98482, 0.47120], atol=5e-6)
    assert_allclose(fit.between + fit.within, np.cov(IRIS.T) * 149)
    scores = pd.DataFrame(TypologicalLDA(1).fit(IRIS, SPECIES).transform(IRIS))
    assert_allclose(fit.centroids, scores.groupby(SPECIES).mean())


@criteria
@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_local_axes_class_what_one_axis_cannot_from_zarr(criterion, schedule, tmp_path):
    (x, y, _), (new_x, new_y, _) = opposed(3000), opposed(1000, seed=1)
    stored = zarr.create_array(tmp_path / "x", data=x, chunks=(500, 3))
    model = TypologicalLDA(criterion=criterion, schedule=schedule, block_size=500).fit(stored, y)
    assert model.converged_
    assert (np.diff(model.history_) <= 1e-12).all()
    assert model.score(new_x, new_y) > 0.98
    assert TypologicalLDA(1).fit(x, y).score(new_x, new_y) < 0.7
    for method in (model.predict, model.predict_proba):
        assert isinstance(method(stored), da.Array)
        assert_allclose(method(stored).compute(), method(x))


@criteria
def test_a_cluster_of_one_class_earns_nothing_and_predicts(criterion):
    model = TypologicalLDA(criterion=criterion, init=np.minimum(SPECIES, 1), max_passes=1)
    with pytest.warns(TypoclassWarning, match="Cluster 1 holds only the class 0"):
        model.fit(IRIS, SPECIES)
    assert_array_equal(model.eigenvalues_[1], 0)
    assert np.isfinite(model.objective_)
    if criterion == "diday":
        assert model.objective_ == pytest.approx(4 - model.eigenvalues_[0, 0])
    assert model.clusters_[1].centroids.isna().all(axis=1).tolist() == [False, True, True]
    assert_allclose(model.predict_proba(IRIS).sum(axis=1), 1)
    assert model.score(IRIS, SPECIES) > 0.95


@criteria
@pytest.mark.parametrize("k", [1, 2])
def test_the_class_code_as_a_column_separates_perfectly(criterion, k):
    x = np.column_stack([IRIS, SPECIES])
    model = TypologicalLDA(k, criterion=criterion).fit(x, SPECIES)
    assert model.eigenvalues_.max() == pytest.approx(1)
    assert np.isfinite(model.objective_)
    assert model.score(x, SPECIES) == 1


@criteria
@pytest.mark.parametrize("k", [1, 2])
def test_units_and_redundant_columns_change_no_posterior(criterion, k):
    model = TypologicalLDA(k, 2, criterion=criterion, init=np.arange(150) % k, max_passes=1)
    expected = model.fit(IRIS, SPECIES).predict_proba(IRIS)
    x = np.column_stack([IRIS * [1e9, 1, 1, 1e-3], IRIS[:, 1] + IRIS[:, 2], np.full(150, 0.1)])
    assert_allclose(model.fit(x, SPECIES).predict_proba(x), expected, atol=1e-9)


@pytest.mark.parametrize("k", [1, 2])
def test_whole_weights_are_repeated_rows(k):
    w, init = np.arange(150) % 3 + 1, np.arange(150) % k
    rows, options = np.repeat(np.arange(150), w), {"criterion": "likelihood", "max_passes": 1}
    weighted = TypologicalLDA(k, init=init, **options).fit(IRIS, SPECIES, w)
    repeated = TypologicalLDA(k, init=init[rows], **options).fit(IRIS[rows], SPECIES[rows])
    assert weighted.objective_ == pytest.approx(repeated.objective_)
    assert_allclose(weighted.predict_proba(IRIS), repeated.predict_proba(IRIS), atol=1e-12)


def test_the_scale_of_the_weights_does_not_alter_the_shrinkage():
    model = TypologicalLDA(criterion="likelihood", init=np.arange(150) % 2, max_passes=1)
    expected = model.fit(IRIS, SPECIES).objective_
    assert model.fit(IRIS, SPECIES, np.full(150, 1e-4)).objective_ == pytest.approx(expected)


@criteria
def test_a_class_with_no_usable_row_has_no_probability(criterion):
    model = TypologicalLDA(criterion=criterion).fit(IRIS, SPECIES, SPECIES > 0)
    assert np.isfinite(model.objective_)
    assert_array_equal(model.predict_proba(IRIS)[:, 0], 0)


@criteria
def test_a_class_too_rare_for_the_sample_is_placed(criterion):
    x, y, _ = opposed(60_000)
    y[-1] = 2
    model = TypologicalLDA(2, 1, criterion=criterion, n_init=2).fit(x, y)
    assert sum(fit.class_sizes[2] for fit in model.clusters_) == pytest.approx(1)
    assert model.score(x, y) > 0.98


def test_a_row_with_a_missing_value_gets_nan_and_the_commonest_class():
    model, x = TypologicalLDA(1).fit(IRIS[:140][10:], SPECIES[:140][10:]), IRIS[:2].copy()
    x[0, 0] = np.nan
    assert np.isnan(model.predict_proba(x)).all(axis=1).tolist() == [True, False]
    with pytest.warns(TypoclassWarning, match="commonest class"):
        assert model.predict(x).tolist() == [1, 0]


@pytest.mark.parametrize("names", [["no", "yes"], [False, True], [-1, 7]])
def test_classes_and_options_survive_saving(names, tmp_path):
    x, y, _ = opposed(300)
    model = TypologicalLDA(shrinkage=np.float32(0.25), decision="nearest-plane")
    model.fit(x, np.array(names)[y]).save(tmp_path / "fit.zarr")
    loaded = typoclass.load(tmp_path / "fit.zarr")
    assert loaded.get_params() == model.get_params()
    assert loaded.classes_.tolist() == names
    assert loaded.predict(x).dtype == np.array(names).dtype
    assert_array_equal(loaded.predict(x), model.predict(x))


def three_pairs():
    """Six classes in three overlapping pairs, the first two pairs being the nearest."""
    y = np.arange(600) % 6
    x = np.random.default_rng(0).standard_normal((600, 2))
    return x + np.array([0, 1, 20, 21, 100, 101])[y, None], y


@pytest.mark.parametrize("k", [2, 3, 5, 6, 9])
def test_the_neighbour_graph_falls_into_exactly_k_parts(k):
    x, y = three_pairs()
    variables = Variables(((Variable("a"), Variable("b")), (Variable("y", tuple(range(6))),)))
    block = Block.of(x, y[:, None])
    (pooled,) = moments_by_label(block, np.zeros(600, LABEL), 1, variables.offsets)
    labels = neighbours(block, Study(variables, pooled, k, 1, True), np.random.default_rng(0))
    assert np.unique(labels).tolist() == list(range(k))
    assert len(set(zip(labels, y, strict=True))) == max(k, 6)
    if k < 4:
        assert adjusted_rand_score(labels, y // {2: 4, 3: 2}[k]) == 1


def test_the_neighbour_start_finds_groups_of_classes():
    x, y = three_pairs()
    model = TypologicalLDA(3, 1, criterion="likelihood", init="neighbours").fit(x, y)
    assert adjusted_rand_score(model.labels_, y // 2) == 1


@pytest.mark.parametrize(
    ("model", "x", "y", "message"),
    [
        (TypologicalCCA(init="neighbours"), IRIS[:, :2], IRIS[:, 2:], "one class column"),
        (TypologicalLDA(), IRIS, np.zeros(150), "one class"),
        (TypologicalLDA(), IRIS, IRIS[:, 0], "continuous"),
        (TypologicalLDA(), IRIS, np.column_stack([SPECIES, SPECIES]), "one class column"),
        (TypologicalLDA(), pd.DataFrame({"site": ["a", "b"] * 75}), SPECIES, "'site' holds"),
        (TypologicalLDA(center=False), IRIS, SPECIES, "always centres"),
        (TypologicalLDA(shrinkage=-1), IRIS, SPECIES, "from 0 to 1"),
        (TypologicalLDA(decision="plane"), IRIS, SPECIES, "nearest-plane"),
    ],
)
def test_refusals_name_their_cause(model, x, y, message):
    with pytest.raises(InputError, match=message):
        model.fit(x, y)
