"""The covariance types, and what users of scikit-learn's GaussianMixture reach for."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t, norm
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold

import typoclass
from typoclass import (
    InputError,
    TypologicalCCA,
    TypologicalGCCA,
    TypologicalLDA,
    TypologicalPCA,
    TypologicalRegression,
)
from typoclass.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PLAIN = {"criterion": "mixture", "tails": "normal", "prior": 0, "trim": False}
TYPES = ["full", "tied", "diag", "tied_diag", "spherical"]
IRIS, SPECIES = load_iris(return_X_y=True)


def of_type(kind, n=1500, seed=0, d=4):
    rng = np.random.default_rng(seed)
    roots = np.exp(rng.normal(size=(3, d, 1)) / 2) * np.eye(d)
    if kind in ("full", "tied"):
        roots = roots + rng.normal(size=(3, d, d)) / 2
    if kind == "spherical":
        roots = np.array([0.5, 1, 2])[:, None, None] * np.eye(d)
    truth = np.arange(n) % 3
    own = roots[truth * (not kind.startswith("tied"))]
    return 5 * np.eye(d)[truth] + np.einsum("nij,nj->ni", own, rng.normal(size=(n, d))), truth


def with_gaps(rows):
    gaps = np.random.default_rng(1).random(rows.shape) < 0.25
    return np.where(gaps & ~gaps.all(axis=1, keepdims=True), np.nan, rows)


def by_scipy(fit, rows):
    logs = np.empty((len(rows), len(fit.shares_)))
    for pattern in np.unique(np.isnan(rows), axis=0):
        own, seen = (np.isnan(rows) == pattern).all(axis=1), ~pattern
        for i, (mean, covariance) in enumerate(zip(fit.means_, fit.covariances_, strict=True)):
            part = mean[seen], covariance[np.ix_(seen, seen)]
            law = multivariate_t(*part, df=fit.tails_) if fit.tails_ else multivariate_normal(*part)
            logs[own, i] = law.logpdf(rows[own][:, seen])
    return logsumexp(logs + np.log(fit.shares_), axis=1)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_plain_maximum_likelihood_is_scikit_learns(kind):
    start = GaussianMixture(3, covariance_type=kind, reg_covar=0)
    start._initialize(IRIS, np.eye(3)[SPECIES])
    roots = start.precisions_cholesky_
    start.set_params(
        weights_init=start.weights_,
        means_init=start.means_,
        precisions_init=roots @ roots.mT if kind in ("full", "tied") else roots**2,
    )
    with pytest.warns(Warning, match="converge"):
        theirs = start.set_params(tol=0, max_iter=400).fit(IRIS)
    ours = TypologicalPCA(3, covariance_type=kind, init=SPECIES, **PLAIN).fit(IRIS)
    assert_allclose(ours.score_samples(IRIS), theirs.score_samples(IRIS), atol=1e-6, rtol=0)
    assert ours.score(IRIS) == pytest.approx(theirs.score(IRIS), abs=1e-9)
    assert ours.bic_ == pytest.approx(theirs.bic(IRIS), abs=1e-6)
    order = np.argsort(theirs.means_[:, 0])[np.argsort(np.argsort(ours.means_[:, 0]))]
    assert_allclose(ours.means_, theirs.means_[order], atol=1e-6)
    assert_allclose(ours.predict_proba(IRIS), theirs.predict_proba(IRIS)[:, order], atol=1e-6)


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("k", [1, 3])
def test_with_gaps_tails_and_the_prior_the_densities_are_those_of_the_parameters(kind, k):
    rows = with_gaps(of_type("full", 400)[0].round(1))
    fit = TypologicalPCA(k, covariance_type=kind, trim=False, n_init=2).fit(rows)
    logs, covariances = fit.score_samples(rows), fit.covariances_
    assert_allclose(logs, by_scipy(fit, rows), atol=1e-4)  # `shares_` are one step further on
    assert logs.sum() == pytest.approx(fit.log_likelihood_)
    assert_allclose(fit.score_samples(da.from_array(rows, 150)).compute(), logs)
    assert (np.ptp(covariances, axis=0).max() == 0) == (kind.startswith("tied") or k == 1)
    assert (np.count_nonzero(covariances) == 4 * k) == (kind not in ("full", "tied"))
    assert (np.ptp(covariances[0].diagonal()) == 0) == (kind == "spherical")


def test_a_diagonal_fit_with_gaps_and_tails_is_the_maximum_that_an_optimiser_finds():
    rows = with_gaps(of_type("diag", 300, d=3)[0])
    fit = TypologicalPCA(1, tails=5, covariance_type="diag").fit(rows)

    class Law:
        shares_, tails_ = [1.0], 5

    def loss(theta):
        Law.means_, Law.covariances_ = [theta[:3]], [np.diag(np.exp(theta[3:]))]
        return -by_scipy(Law, rows).sum()

    assert fit.log_likelihood_ == pytest.approx(-minimize(loss, np.ones(6)).fun, abs=1e-5)


def test_the_local_axes_of_diagonal_clusters_show_the_correlations_that_are_left():
    rows, truth = of_type("tied")
    fit = TypologicalPCA(3, covariance_type="diag", **PLAIN).fit(rows + 20 * np.eye(4)[truth])
    own = rows[fit.labels_ == 0]
    assert_allclose(fit.clusters_[0].covariance, np.cov(own.T, bias=True), atol=1e-8)


@pytest.mark.parametrize("kind", TYPES)
def test_auto_finds_the_type(kind, tmp_path):
    fit = TypologicalPCA(3, covariance_type="auto", n_init=2).fit(of_type(kind)[0])
    fit.save(tmp_path / "r")
    again = typoclass.load(tmp_path / "r")
    assert (again.covariance_type, again.covariance_type_, fit.covariance_type_) == (
        "auto",
        kind,
        kind,
    )


def test_select_names_the_type():
    model = TypologicalPCA(covariance_type="auto", n_init=2)
    chosen = typoclass.select(model, of_type("tied_diag", 600)[0], None, [1, 3], stability=False)
    assert chosen.best_k == 3 and 'covariance_type="tied_diag"' in chosen.words()


def test_regressions_with_one_variance_have_the_errors_of_that_likelihood():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = np.where(rng.random(400) < 0.4, 1 + 2 * x, -x) + 0.7 * rng.normal(size=400)
    fit = TypologicalRegression(2, covariance_type="tied", **PLAIN).fit(x[:, None], y)

    def loss(theta):
        laws = [norm.pdf(y, theta[i] + theta[2 + i] * x, theta[4]) for i in range(2)]
        return -np.log(theta[5] * laws[0] + (1 - theta[5]) * laws[1]).sum()

    theta = np.r_[fit.intercept_[:, 0], fit.coef_[:, 0, 0], fit.scale_[0, 0], fit.shares_[0]]
    assert fit.scale_[0] == fit.scale_[1] and -loss(theta) == pytest.approx(fit.log_likelihood_)
    steps = 1e-4 * np.eye(6)
    hessian = [
        [
            loss(theta + a + b) - loss(theta + a - b) - loss(theta - a + b) + loss(theta - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-8).diagonal())
    assert_allclose(np.r_[fit.intercept_se_[:, 0], fit.coef_se_[:, 0, 0]], errors[:4], rtol=1e-4)


def test_tied_canonical_analyses_share_one_covariance_of_the_rank_asked_for():
    rows = of_type("tied")[0]
    fit = TypologicalCCA(3, 1, criterion="mixture", covariance_type="tied").fit(*np.hsplit(rows, 2))
    assert_allclose(np.ptp(fit.covariances_, axis=0), 0, atol=1e-9)
    assert np.linalg.matrix_rank(fit.covariances_[0, :2, 2:], tol=1e-9) == 1


def test_one_diagonal_discriminant_analysis_is_naive_bayes_with_pooled_variances():
    fit = TypologicalLDA(1, criterion="mixture", covariance_type="diag").fit(IRIS, SPECIES)
    means = np.array([IRIS[i == SPECIES].mean(axis=0) for i in range(3)])
    deviations = (IRIS - means[SPECIES]).std(axis=0)
    logs = norm.logpdf(IRIS[:, None], means, deviations).sum(axis=2) - np.log(3)
    assert_allclose(fit.score_samples(IRIS, SPECIES), logs[range(150), SPECIES], atol=1e-6)
    assert_allclose(fit.score_samples(IRIS), logsumexp(logs, axis=1), atol=1e-6)
    assert_allclose(fit.predict_proba(IRIS), np.exp(logs.T - logsumexp(logs, axis=1)).T, atol=1e-6)


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_hard_clusters_are_scored_as_gaussians(criterion):
    fit = TypologicalPCA(3, criterion=criterion).fit(IRIS)
    assert_allclose(fit.means_[1], IRIS[fit.labels_ == 1].mean(axis=0))
    assert_allclose(fit.covariances_[1], np.cov(IRIS[fit.labels_ == 1].T, bias=True), atol=1e-7)
    assert_allclose(fit.score_samples(with_gaps(IRIS)), by_scipy(fit, with_gaps(IRIS)))


def test_after_reduce_the_means_are_in_the_inputs_columns():
    reduced, whole = (TypologicalPCA(1, reduce=size).fit(IRIS) for size in (4, None))
    assert_allclose(reduced.means_, whole.means_)
    assert_allclose(reduced.covariances_, whole.covariances_, atol=1e-7)


@pytest.mark.parametrize("k", [1, 3])
def test_new_rows_are_flagged_as_the_fitted_ones_were(k):
    rows = with_gaps(of_type("full")[0])
    rows[::100] += 500 * np.random.default_rng(0).normal(size=(15, 4))
    fit = TypologicalPCA(k, trim=True).fit(rows)
    assert fit.outliers_[::100].all() and fit.n_outliers_ < 25
    assert_array_equal(fit.flag_outliers(da.from_array(rows, 400)).compute(), fit.outliers_)


def test_a_fit_that_does_not_trim_says_so():
    with pytest.warns(typoclass.TypoclassWarning, match="`trim=True`"):
        assert not TypologicalPCA(1).fit(IRIS).flag_outliers(IRIS + 100).any()


def test_a_grid_search_goes_by_the_held_out_likelihood():
    grid, folds = {"n_clusters": [1, 3], "covariance_type": ["diag", "tied"]}, KFold(2)
    search = GridSearchCV(TypologicalPCA(n_init=1), grid, cv=folds).fit(of_type("tied", 600)[0])
    assert search.best_params_ == {"n_clusters": 3, "covariance_type": "tied"}


def test_every_method_takes_groups_and_concomitants():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=100).repeat(4)
    rows, classes = rng.normal(size=(400, 3)) + 1.5 * truth[:, None], rng.integers(2, size=400)
    hint = {"concomitant": (truth + rng.normal(size=400))[:, None]}
    both = hint | {"groups": np.arange(400) // 4}
    fit = TypologicalPCA(2)
    labels, scores = fit.fit_predict(rows, **both), fit.fit_transform(rows, **both)
    assert_array_equal(fit.predict(rows, **both), labels)
    assert (fit.predict(rows, **hint) != labels).any()
    assert_array_equal(fit.predict_proba(rows, **both).argmax(axis=1), labels)
    assert_allclose(fit.transform(rows, **both), scores)
    assert 400 * fit.score(rows, **both) == pytest.approx(fit.log_likelihood_)
    assert_array_equal(fit.flag_outliers(rows, **both), fit.outliers_)
    assert TypologicalGCCA(2, criterion="mixture").fit(rows, **hint).predict(
        rows, **hint
    ).shape == (400, 1)
    assert (
        TypologicalLDA(2, criterion="mixture")
        .fit(rows, classes, **hint)
        .score(rows, classes, **hint)
        > 0.5
    )


def test_the_command_line_fits_a_type_and_writes_densities(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(with_gaps(IRIS), columns=list("abcd")).to_csv("iris.csv", index=False)

    def run(words):
        outcome = CliRunner().invoke(main, words.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.stderr
        return outcome.stdout

    summary = json.loads(
        run("fit iris.csv --model pca -x a:d -k 3 --covariance-type tied --no-check --json -o r")
    )
    run("predict r iris.csv --density -o new.csv")
    run("export r --data iris.csv --density -o old.csv")
    assert summary["covariance_type"] == "tied"
    for name in ("new.csv", "old.csv"):
        assert pd.read_csv(name)["log_density"].sum() == pytest.approx(summary["log_likelihood"])


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (TypologicalPCA(covariance_type="diagonal"), "did you mean 'diag'"),
        (TypologicalCCA(covariance_type="tied"), 'is a setting of `criterion="mixture"`'),
        (TypologicalCCA(criterion="mixture", covariance_type="diag"), "the sets are unrelated"),
        (TypologicalPCA(covariance_type="tied", center=False), "set `center=True`"),
    ],
)
def test_bad_types_are_named(model, words):
    with pytest.raises(InputError, match=words):
        model.fit(IRIS[:, :2], IRIS[:, 2:])
