"""The mixture and trimming on awkward data, and all that the other criteria promise."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score as ari

import typoclass
from typoclass import (
    InputError,
    TypologicalAnalysis,
    TypologicalCA,
    TypologicalCCA,
    TypologicalCVA,
    TypologicalGCCA,
    TypologicalLDA,
    TypologicalPCA,
    models,
)
from typoclass.datasets import load_penguins, planted
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PENGUINS = load_penguins()
SIZES = ["bill_length_mm", "flipper_length_mm", "bill_depth_mm", "body_mass_g"]
IRIS, SPECIES = load_iris(return_X_y=True)
DATA = planted("crossing", 3000)
BAYES = ari(DATA.truth, DATA.bayes)


def spoiled(how, data=DATA):
    rng, rows = np.random.default_rng(0), np.hstack([data.x, data.y])
    bad = rng.random(len(rows)) < {"wild": 0.01, "code": 0.003, "gaps": 0}.get(how, 0.05)
    if how == "wild":
        rows[bad] *= 20
    elif how == "code":
        rows[np.flatnonzero(bad), rng.integers(9, size=bad.sum())] = -999
    elif how == "scattered":
        rows[bad] = rng.uniform(rows.min(axis=0), rows.max(axis=0), (bad.sum(), 9))
    elif how == "far":
        rows[bad] += 30 * rows.std(axis=0)
    else:
        rows[rng.random(rows.shape) < 0.1] = np.nan
    return rows[:, :5], rows[:, 5:], bad


def said(fit, words):
    return any(words in note for note in fit.notes_)


def test_real_groups_are_found():
    assert ari(SPECIES, TypologicalPCA(3).fit_predict(IRIS)) > 0.9
    wines, grapes = load_wine(return_X_y=True)
    assert ari(grapes, TypologicalPCA(3).fit_predict(wines)) > 0.85


@pytest.mark.parametrize("extra", [[], ["sex", "year"]])
def test_columns_of_few_values_take_part_without_taking_over(extra):
    fit = TypologicalPCA(3).fit(PENGUINS[SIZES + extra])
    used = fit.labels_ >= 0
    assert ari(PENGUINS["species"][used], fit.labels_[used]) > 0.9
    assert fit.n_excluded_ == (0 if extra else 2)


def test_a_column_that_is_often_zero_does_not_take_over():
    rng = np.random.default_rng(0)
    spend = np.where(rng.random(150) < 0.5, 0.0, rng.lognormal(size=150))
    assert ari(SPECIES, TypologicalPCA(3).fit_predict(np.c_[IRIS, spend])) > 0.8


def test_a_column_behind_the_split_is_named():
    flag = np.arange(400) % 2
    rows = np.random.default_rng(0).normal(size=(400, 2)) + 6 * flag[:, None]
    fit = TypologicalPCA(2).fit(pd.DataFrame(rows, columns=["a", "b"]).assign(flag=flag))
    assert said(fit, "follow the values of column 'flag'")


@pytest.mark.parametrize("item", ["sex", "species"])
def test_an_item_shifts_the_numbers_unless_it_marks_the_groups(item):
    penguins = load_penguins()
    labels = TypologicalPCA(3).fit_predict(penguins[[*penguins.columns[2:6], item]])
    assert ari(penguins["species"], labels) > 0.95


@pytest.mark.parametrize("criterion", ["mixture", "diday", "likelihood"])
@pytest.mark.parametrize("how", ["wild", "code", "scattered"])
def test_outliers_are_flagged_and_shape_no_cluster(criterion, how):
    x, y, bad = spoiled(how)
    fit = TypologicalCCA(3, criterion=criterion, trim=True).fit(x, y)
    assert ari(DATA.truth[~bad], fit.labels_[~bad]) > BAYES - 0.03
    assert fit.outliers_[bad].mean() >= 0.95 and fit.outliers_[~bad].mean() < 0.005
    assert (fit.n_outliers_, fit.n_excluded_) == (fit.outliers_.sum(), 0)
    assert_array_equal(np.bincount(fit.labels_), fit.cluster_sizes_)
    assert_array_equal(fit.assign(x, y)[bad], fit.labels_[bad])


def test_one_trimmed_cluster_is_the_classical_analysis_of_the_other_rows():
    x, y, _ = spoiled("wild")
    fit = TypologicalCCA(1, trim=True).fit(x, y)
    rest = TypologicalCCA(1).fit(x[~fit.outliers_], y[~fit.outliers_])
    assert fit.n_outliers_ > 20
    assert_allclose(fit.eigenvalues_, rest.eigenvalues_)


@pytest.mark.parametrize("criterion", ["mixture", "likelihood"])
def test_a_small_far_group_is_a_cluster(criterion):
    x, y, far = spoiled("far")
    fit = TypologicalCCA(4, criterion=criterion, trim=True).fit(x, y)
    assert_array_equal(fit.labels_ == 3, far)
    assert fit.n_outliers_ < 5 and ari(DATA.truth[~far], fit.labels_[~far]) > BAYES - 0.03


@pytest.mark.parametrize(("how", "k", "warned"), [("wild", 3, True), ("code", 1, True)])
def test_without_trimming_a_note_says_that_a_few_rows_dominate(how, k, warned):
    assert said(TypologicalCCA(k).fit(*spoiled(how)[:2]), "`trim=True`")
    assert not said(TypologicalCCA(k).fit(DATA.x, DATA.y), "`trim=True`")


def test_rows_with_gaps_are_used_and_the_other_criteria_say_so():
    x, y, _ = spoiled("gaps")
    x[0], y[0], x[1] = np.nan, np.inf, np.nan
    fit = TypologicalCCA(3, criterion="mixture").fit(x, y)
    assert np.flatnonzero(fit.labels_ < 0).tolist() == [0]
    whole = np.isfinite(np.c_[x, y]).all(axis=1)
    assert fit.n_incomplete_ == (~whole).sum() - 1
    assert ari(DATA.truth[whole], fit.labels_[whole]) > BAYES - 0.04
    for answers in (fit.predict(x), fit.transform(x)):
        assert np.flatnonzero(np.isnan(answers).any(axis=1)).tolist() == [0, 1]
    assert said(TypologicalCCA(3).fit(x, y), '`criterion="mixture"` can use rows that have missing')


def test_every_row_may_have_gaps_of_its_own():
    rng = np.random.default_rng(0)
    truth = np.arange(600) % 2
    rows = rng.normal(size=(600, 24)) + 2.0 * truth[:, None]
    rows[rng.random(rows.shape) < 0.4] = np.nan
    fit = TypologicalPCA(2, n_init=2).fit(rows)
    assert fit.n_incomplete_ == 600 and ari(truth, fit.labels_) > 0.97


@models.model("lines", criteria=("diday", "likelihood"))
def Lines(cluster):
    """The density of one Y given one X."""
    (xx, xy), (_, yy) = cluster.covariance
    error, log_det = np.array([-xy / xx, 1.0]), np.log(yy - xy**2 / xx)
    density = models.Gaussian(error[:, None] / np.exp(log_det / 2), cluster.origin, *[log_det] * 2)
    ratios = models.Ratios(error[None, None], np.eye(2)[None, 1:])
    return models.Fit([xy**2 / xx / yy], [], ratios, gaussian=density, n_parameters=3)


def test_a_plug_in_with_a_conditional_density_has_the_mixture():
    rng = np.random.default_rng(0)
    x, slopes = rng.lognormal(size=2000), rng.choice([-1.0, 2.0], 2000)
    y = slopes * x + 0.1 * rng.normal(size=2000)
    x[:5] = np.nan
    fit = TypologicalAnalysis(2, model=Lines(), criterion="mixture").fit(x[:, None], y)
    found = sorted(each.covariance[0, 1] / each.covariance[0, 0] for each in fit.clusters_)
    assert_allclose(found, [-1, 2], atol=0.01)
    assert fit.n_excluded_ == 5


FITS = {
    "cca": lambda **o: TypologicalCCA(3, **o).fit(
        PENGUINS[[*SIZES[:2], "sex"]], PENGUINS[SIZES[2:]]
    ),
    "lda": lambda **o: TypologicalLDA(2, **o).fit(PENGUINS[SIZES], PENGUINS["sex"]),
    "cva": lambda **o: TypologicalCVA(2, **o).fit(PENGUINS[SIZES], PENGUINS["island"]),
    "gcca": lambda **o: TypologicalGCCA(3, **o).fit(PENGUINS[[*SIZES, "island", "sex"]]),
    "pca": lambda **o: TypologicalPCA(3, **o).fit(PENGUINS[SIZES]),
}


@pytest.mark.parametrize(
    "options", [{"criterion": "mixture"}, {"criterion": "diday", "trim": True}]
)
@pytest.mark.parametrize("name", FITS)
def test_every_model_is_stored_pickled_and_reported(name, options, tmp_path):
    fit = FITS[name](n_init=2, **options)
    y = PENGUINS if name == "cca" else PENGUINS["island" if name == "cva" else "sex"]
    fit.save(tmp_path / "r")
    for again in (typoclass.load(tmp_path / "r"), pickle.loads(pickle.dumps(fit))):
        assert type(again) is type(fit) and again.get_params() == fit.get_params()
        assert_array_equal(again.labels_, fit.labels_)
        assert_array_equal(again.outliers_, fit.outliers_)
        assert_allclose(again.assign_proba(PENGUINS, y), fit.assign_proba(PENGUINS, y), atol=1e-12)
        assert again.log_likelihood_ == fit.log_likelihood_
    if fit.log_likelihood_:
        assert_array_equal(fit.assign(PENGUINS, y), fit.labels_)
    assert_array_equal(np.bincount(fit.labels_[fit.labels_ >= 0]), fit.cluster_sizes_)
    if name in ("lda", "pca"):
        fit.report(tmp_path / "r.html", check=False)
        assert "Cluster 1" in (tmp_path / "r.html").read_text()


@pytest.fixture(scope="module")
def large():
    data = planted("crossing", 130_000)
    x, y, bad = spoiled("wild", data)
    x[::11, 2] = np.nan
    return x, y, bad, data


def test_beyond_the_sample_few_passes_do_and_no_thread_or_laziness_matters(large):
    x, y, bad, data = large
    model = TypologicalCCA(3, criterion="mixture", block_size=20_000, n_init=2)
    with dask.config.set(num_workers=1):
        eager = pickle.loads(pickle.dumps(model.fit(x, y)))
    lazy = model.fit(da.from_array(x, 20_000), da.from_array(y, 20_000))
    assert lazy.converged_ and 2 < lazy.n_passes_ <= 5
    assert (np.diff(lazy.history_) <= 0).all()
    assert lazy.history_.tolist() == eager.history_.tolist()
    assert isinstance(lazy.outliers_, da.Array)
    assert_array_equal(lazy.outliers_, eager.outliers_)
    assert_array_equal(lazy.labels_, eager.labels_)
    good = ~bad & np.isfinite(x[:, 2])
    assert ari(data.truth[good], eager.labels_[good]) > ari(data.truth, data.bayes) - 0.01


@pytest.mark.parametrize("criterion", ["mixture", "likelihood"])
def test_a_fit_that_is_cut_off_resumes_to_the_same_result(large, criterion, tmp_path, monkeypatch):
    x, y, *_ = large
    model = TypologicalCCA(3, criterion=criterion, trim=True, block_size=20_000, n_init=2)
    whole, write = pickle.loads(pickle.dumps(model.fit(x, y))), checkpoint.write

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", write_and_stop)
        model.fit(x, y, output=tmp_path / "r")
    other = y.copy()
    other[5, 0] += 1
    with pytest.raises(InputError, match="has changed"):
        model.fit(x, other, output=tmp_path / "r", resume=True)
    for _ in range(2):  # the second finds it complete
        model.fit(x, y, output=tmp_path / "r", resume=True)
        assert model.history_.tolist() == whole.history_.tolist()
        assert_array_equal(model.labels_, whole.labels_)
        assert_array_equal(model.outliers_, whole.outliers_)


@pytest.mark.parametrize("criterion", ["mixture", "diday"])
def test_a_stream_keeps_its_clusters_and_its_outliers(criterion):
    x, y, bad = spoiled("wild")
    model = TypologicalCCA(3, criterion=criterion, trim=True)
    for rows in np.split(np.arange(3000), 3):
        model.partial_fit(x[rows], y[rows])
        assert model.outliers_[bad[rows]].all()
    assert model.cluster_sizes_.sum() == 3000
    assert bad.sum() <= model.n_outliers_ < bad.sum() + 10
    assert ari(DATA.truth[~bad], model.assign(x, y)[~bad]) > BAYES - 0.04


@pytest.mark.parametrize("options", [{"criterion": "mixture"}, {"trim": True}])
def test_a_stream_takes_in_new_categories(options):
    rng = np.random.default_rng(0)
    rows, kinds = rng.normal(size=(900, 3)), np.array(["b", "c"] * 300 + ["a", "b", "c"] * 100)
    rows[:, 0] += 8.0 * (kinds == "a") + 4.0 * (kinds == "b")
    rows[:, 1] += 8.0 * (rng.random(900) < 0.5)
    classifier, axes = TypologicalLDA(2, **options), TypologicalPCA(2, **options)
    frame = pd.DataFrame(rows[:, 1:], columns=["u", "v"]).assign(kind=kinds)
    for part in np.split(np.arange(900), 3):
        classifier.partial_fit(rows[part], kinds[part])
        axes.partial_fit(frame.iloc[part])
    assert classifier.classes_.tolist() == ["a", "b", "c"]
    assert classifier.score(rows, kinds) > 0.9
    assert ari(rows[:, 1] > 4, axes.assign(frame)) > 0.95
    assert axes.n_outliers_ + classifier.n_outliers_ < 20


def test_a_warm_start_crosses_criteria(tmp_path):
    TypologicalCCA(3).fit(DATA.x, DATA.y, output=tmp_path / "hard")
    soft = TypologicalCCA(3, criterion="mixture", init=tmp_path / "hard")
    soft.fit(DATA.x, DATA.y, output=tmp_path / "soft")
    hard = TypologicalCCA(3, init=tmp_path / "soft").fit(DATA.x, DATA.y)
    assert min(ari(DATA.truth, each.labels_) for each in (soft, hard)) > BAYES - 0.03


@pytest.mark.parametrize("prior", ["auto", 0])
def test_a_singular_cluster_gives_a_finite_fit_and_a_note(prior):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 3))
    rows[:100] = 10 + rng.normal(size=(100, 1)) * [1, 2, 3]
    fit = TypologicalPCA(2, prior=prior).fit(rows)
    assert fit.cluster_sizes_.tolist() == [200, 100]
    assert np.isfinite([fit.log_likelihood_, *fit.eigenvalues_.ravel()]).all()
    assert said(fit, "Cluster 1 is singular")


@pytest.mark.parametrize(
    "change",
    [
        lambda z: z * [1e-9, 1, 1e9, 1] + [0, 1e7, 0, 0],
        lambda z: np.c_[z, np.full(len(z), 7.0)],
        lambda z: np.c_[z, z[:, 0]],
        lambda z: np.where(np.arange(z.size).reshape(z.shape) == 5, 1e30, z),
        lambda z: z.astype(np.float32),
    ],
    ids=["units", "constant", "twice", "sentinel", "single"],
)
@pytest.mark.parametrize("make", [TypologicalPCA, TypologicalGCCA])
def test_awkward_columns_change_little(change, make):
    labels = make(3, criterion="mixture").fit(change(IRIS)).labels_
    assert ari(SPECIES, labels) > 0.85


def test_the_check_and_select_work_and_point_to_the_mixture():
    x, y = PENGUINS[SIZES[:2]], PENGUINS[SIZES[2:]]
    assert TypologicalCCA(3, criterion="mixture").fit(x, y).check_structure().real
    slices = TypologicalCCA(3).fit(x, y).check_structure()
    assert not slices.real and '`criterion="mixture"`' in slices.words()
    cloud = np.random.default_rng(0).normal(size=(500, 4))
    assert not TypologicalPCA(2).fit(cloud).check_structure().real
    assert (
        "mixture" not in TypologicalCCA(2).fit(cloud[:, :2], cloud[:, 2:]).check_structure().words()
    )
    assert typoclass.select(TypologicalPCA(), cloud, n_clusters=[1, 2]).best_k == 1
    assert typoclass.select(TypologicalPCA(), PENGUINS[SIZES], n_clusters=range(1, 5)).best_k == 3


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (TypologicalCCA(criterion="mixture", tails=-1), "`tails` must be"),
        (TypologicalCCA(criterion="mixture", tails="heavy"), "`tails` must be"),
        (TypologicalCCA(criterion="mixture", prior=np.nan), "`prior` must be"),
        (TypologicalCCA(trim=0.1), "`trim` must be"),
        (TypologicalCCA(tails=4), '`tails` is a setting of `criterion="mixture"`'),
        (TypologicalCA(criterion="mixture"), "no criterion 'mixture', which needs a density"),
        (TypologicalCA(trim=True), "all categories"),
    ],
)
def test_bad_settings_are_named(model, words):
    with pytest.raises(InputError, match=words):
        model.fit(SPECIES[:, None], SPECIES[::-1])
