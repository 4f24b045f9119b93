"""The mixture against SciPy's densities and scikit-learn's EM."""

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

from typoclass import TypologicalCCA, TypologicalLDA, TypologicalPCA
from typoclass.core import compiled
from typoclass.datasets import planted
from typoclass.mixture.student.gaps import Gaps

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PLAIN = {"criterion": "mixture", "tails": "normal", "prior": 0, "trim": False}
IRIS, SPECIES = load_iris(return_X_y=True)


def clouds(n=600, seed=0, nu=np.inf):
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % 2
    rows = np.einsum("nij,nj->ni", rng.normal(size=(2, 3, 3))[truth], rng.normal(size=(n, 3)))
    if nu < np.inf:
        rows /= np.sqrt(rng.chisquare(nu, (n, 1)) / nu)
    return rows + 2.0 * truth[:, None], truth


def with_gaps(rows, share=0.2):
    rows = np.where(np.random.default_rng(1).random(rows.shape) < share, np.nan, rows)
    return rows[~np.isnan(rows).all(axis=1)]


def log_densities(rows, mean, scale, nu=None):
    """Of each row's observed cells."""
    found = np.empty(len(rows))
    for pattern in np.unique(np.isnan(rows), axis=0):
        own, seen = (np.isnan(rows) == pattern).all(axis=1), ~pattern
        part = mean[seen], scale[np.ix_(seen, seen)]
        law = multivariate_t(*part, df=nu) if nu else multivariate_normal(*part)
        found[own] = law.logpdf(rows[own][:, seen])
    return found


def joint(fit, rows):
    laws = [(each.origin, each.covariance, fit.tails_) for each in fit.clusters_]
    return np.log(fit.shares_) + np.transpose([log_densities(rows, *law) for law in laws])


@pytest.mark.parametrize("case", ["iris", "crossing"])
def test_plain_maximum_likelihood_is_scikit_learns_from_the_same_start(case):
    data = planted("crossing", 3000)
    rows, start = (IRIS, SPECIES) if case == "iris" else (np.hstack([data.x, data.y]), data.truth)
    groups = [rows[start == i] for i in range(3)]
    theirs = GaussianMixture(
        3,
        tol=1e-12,
        reg_covar=0,
        max_iter=5000,
        weights_init=np.bincount(start) / len(rows),
        means_init=[each.mean(axis=0) for each in groups],
        precisions_init=[np.linalg.inv(np.cov(each.T, bias=True)) for each in groups],
    ).fit(rows)
    ours = TypologicalPCA(3, init=start, **PLAIN).fit(rows)
    assert ours.log_likelihood_ / len(rows) == pytest.approx(theirs.score(rows), abs=1e-6)
    assert_allclose(np.sort(ours.shares_), np.sort(theirs.weights_), atol=1e-3)
    half = rows.shape[1] // 2
    two_sets = TypologicalCCA(3, half, init=start, **PLAIN).fit(rows[:, :half], rows[:, half:])
    assert two_sets.log_likelihood_ / len(rows) == pytest.approx(theirs.score(rows), abs=1e-6)


@pytest.mark.parametrize("tails", ["normal", 4, "auto"])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_likelihood_and_the_memberships_are_those_of_the_observed_cells(tails, gaps):
    rows = clouds(nu=5)[0]
    rows = with_gaps(rows) if gaps else rows
    fit = TypologicalPCA(2, **PLAIN | {"tails": tails}).fit(rows)
    logs = joint(fit, rows)
    assert fit.log_likelihood_ == pytest.approx(logsumexp(logs, axis=1).sum(), abs=1e-3)
    assert_allclose(fit.assign_proba(rows), softmax(logs, axis=1), atol=2e-3)
    assert (fit.assign(rows) == fit.labels_).all()
    assert fit.n_incomplete_ == np.isnan(rows).any(axis=1).sum()
    own = [fit.assign_proba(rows)[fit.labels_ == i, i].mean() for i in range(2)]
    assert_allclose(fit.certainty_, own)


@pytest.mark.parametrize(("k", "d", "share"), [(1, 2, 0.3), (5, 7, 0.2), (9, 12, 0.6)])
def test_gaps_get_the_conditional_gaussians_means_and_covariances(k, d, share):
    rng = np.random.default_rng(k)
    rows, means, masses = rng.normal(size=(90, d)), rng.normal(size=(k, d)), rng.random((k, 90))
    rows[rng.random(rows.shape) < share], roots = np.nan, rng.normal(size=(k, d, 2 * d))
    gaps, covariances = Gaps.of(rows), roots @ roots.mT
    log_dets, fills = gaps.complete(rows, means, precisions := np.linalg.inv(covariances))
    unknown = np.zeros_like(covariances)
    for c, i in np.ndindex(k, len(rows)):
        m, whole = np.isnan(rows[i]), covariances[c]
        slopes = np.linalg.solve(whole[~m][:, ~m], whole[~m][:, m]).T
        left = whole[m][:, m] - slopes @ whole[~m][:, m]
        assert_allclose(fills[gaps.owners == i, c], means[c, m] + slopes @ (rows[i] - means[c])[~m])
        assert log_dets[c, i] == pytest.approx(-np.linalg.slogdet(left).logabsdet)
        unknown[c][np.ix_(m, m)] += masses[c, i] * left
    assert_allclose(gaps.covariances(masses, precisions), np.tril(unknown), atol=1e-9)


def test_with_gaps_and_tails_the_fit_is_the_maximum_that_an_optimiser_finds():
    rows = with_gaps(clouds(800, nu=5)[0][::2])
    fit, lower = TypologicalPCA(1, tails=5).fit(rows), np.tril_indices(3)

    def loss(theta, nu=5):
        root = np.zeros((3, 3))
        root[lower] = theta[3:]
        return -log_densities(rows, theta[:3], root @ root.T, nu).sum()

    best = minimize(loss, np.r_[np.zeros(3), np.eye(3)[lower]], method="BFGS")
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)


def test_the_tails_are_estimated():
    fit = TypologicalPCA(2, trim=False).fit(clouds(30_000, nu=6)[0])
    assert fit.tails_ == pytest.approx(6, abs=0.5)


def test_the_likelihood_leaves_out_the_floor_of_rounded_columns():
    rows = np.round(clouds()[0])
    fit = TypologicalPCA(1, tails="normal", prior=1e-9).fit(rows)
    blurred = np.cov(rows.T, bias=True) + np.eye(3) / 12
    expected = multivariate_normal(rows.mean(axis=0), blurred).logpdf(rows).sum()
    assert fit.log_likelihood_ == pytest.approx(expected, rel=1e-6)


def test_a_heavy_prior_gives_the_clusters_one_covariance():
    rows, truth = clouds()
    rows += 3.0 * truth[:, None]
    ours = TypologicalPCA(2, tails="normal", prior=1e9, trim=False).fit(rows)
    theirs = GaussianMixture(2, covariance_type="tied", tol=1e-9, random_state=0).fit(rows)
    assert ours.log_likelihood_ / len(rows) == pytest.approx(theirs.score(rows), abs=1e-4)


def test_a_prediction_with_gaps_is_the_conditional_mean():
    rows = clouds()[0]
    fit = TypologicalCCA(2, 1, **PLAIN).fit(rows[:, :2], rows[:, 2])
    new = with_gaps(rows[:40, :2], 0.3)
    weights = softmax(joint(fit, np.c_[new, np.full(len(new), np.nan)]), axis=1)
    expected = np.zeros(len(new))
    for p, each in zip(weights.T, fit.clusters_, strict=True):
        mean, cov = each.origin, each.covariance
        for t, row in enumerate(new):
            seen = np.flatnonzero(np.isfinite(row))
            slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, 2])
            expected[t] += p[t] * (mean[2] + (row - mean[:2])[seen] @ slopes)
    assert_allclose(fit.predict(new), expected, atol=2e-3)


def test_a_row_without_its_class_counts_for_every_class():
    classes = pd.Series(SPECIES, dtype="Int64").mask(np.arange(150) % 3 == 0)
    fit = TypologicalLDA(1, criterion="mixture").fit(IRIS, classes)
    (own,) = fit.clusters_
    laws = (multivariate_normal(mean, own.within / 150) for mean in own.class_means)
    logs = np.log(own.class_sizes.to_numpy() / 150) + np.transpose([w.logpdf(IRIS) for w in laws])
    each = np.where(classes.isna(), logsumexp(logs, axis=1), logs[np.arange(150), SPECIES])
    assert fit.log_likelihood_ == pytest.approx(each.sum(), abs=1e-3)
    assert (fit.n_excluded_, fit.n_incomplete_) == (0, 50)


def test_one_cluster_is_the_classical_analysis():
    ours, theirs = TypologicalPCA(1, 3).fit(IRIS), PCA(3).fit(IRIS)
    assert_allclose(ours.eigenvalues_[0] * 150 / 149, theirs.explained_variance_)
    assert_allclose(np.abs(ours.transform(IRIS)), np.abs(theirs.transform(IRIS)), atol=1e-10)
    assert (ours.tails_, ours.n_outliers_) == (None, 0)
    standardised = TypologicalPCA(1, 4, standardize=True).fit(IRIS).eigenvalues_[0]
    assert_allclose(standardised, np.linalg.eigvalsh(np.corrcoef(IRIS.T))[::-1])
    for make, y in ((TypologicalCCA, IRIS[:, 2:]), (TypologicalLDA, SPECIES)):
        soft, hard = (make(1, criterion=c).fit(IRIS[:, :2], y) for c in ("mixture", "diday"))
        assert_allclose(soft.eigenvalues_, hard.eigenvalues_, rtol=1e-9)
        assert_allclose(soft.predict(IRIS[:, :2]), hard.predict(IRIS[:, :2]), rtol=1e-9)


def test_soft_memberships_leave_the_local_figures_unbiased():
    rng = np.random.default_rng(0)
    x, signs = rng.normal(size=(200_000, 1)), rng.choice([-1, 1], (200_000, 1))
    fit = TypologicalCCA(2, criterion="mixture").fit(x, signs * x + rng.normal(size=x.shape))
    assert_allclose(fit.eigenvalues_, 0.5, atol=0.015)
    right = np.mean(fit.labels_ == (signs[:, 0] > 0))
    assert_allclose(fit.certainty_, max(right, 1 - right), atol=0.01)


@pytest.mark.parametrize("tails", ["normal", "auto"])
def test_a_whole_weight_counts_as_copies(tails):
    rows, truth = clouds(300)
    rows[::7, 1] = np.nan
    weights = np.arange(300) % 3
    copies, options = np.repeat(np.arange(300), weights), {"tails": tails, "trim": False}
    weighted = TypologicalPCA(2, init=truth, **options).fit(rows, sample_weight=weights)
    repeated = TypologicalPCA(2, init=truth[copies], **options).fit(rows[copies])
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=0.01)
    assert_allclose(weighted.eigenvalues_, repeated.eigenvalues_, rtol=1e-3)
    assert (weighted.cluster_sizes_ == repeated.cluster_sizes_).all()


def test_the_vector_exponential_and_logarithm_are_numpys():
    @numba.njit
    def both(table):
        for row in range(0, len(table), 2):
            compiled.store(table, row, compiled.exp(compiled.load(table, row)))
            compiled.store(table, row + 1, compiled.log(compiled.load(table, row + 1)))

    table, rng = compiled.table(200, np.float64), np.random.default_rng(0)
    powers = rng.uniform(-1, 1, table[::2].shape) ** 5 * 700
    table[::2], table[1::2] = powers, np.exp(powers)
    both(table)
    assert_allclose(table[::2], np.exp(powers), rtol=1e-13)
    assert_allclose(table[1::2], np.log(np.exp(powers)), rtol=1e-15, atol=1e-15)
