"""Local discriminant analysis against MASS::lda, and against its definitions applied to rows."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh
from scipy.stats import multivariate_normal

from typoclass import TypologicalLDA
from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label
from typoclass.core.variables import Variable, Variables
from typoclass.criteria import CRITERIA, Floor
from typoclass.datasets import load_penguins
from typoclass.models import Study
from typoclass.models.densities import PRIOR_SHRINKAGE
from typoclass.models.lda import LDA
from typoclass.results.scoring import HardScorer

MASS = json.loads((Path(__file__).parent / "reference" / "lda.json").read_text())
VARIABLES = Variables((tuple(map(Variable, "abc")), (Variable("class", (0, 1, 2, 3)),)))
SEEDS, AXES, K = st.integers(0, 2**32 - 1), st.integers(1, 3), 3


@pytest.mark.parametrize("target", ["species", "island"])
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_one_cluster_is_mass_lda(target, m, criterion):
    penguins, r = load_penguins().dropna(subset=MASS["columns"]), MASS[target]
    X, n, g = penguins[MASS["columns"]], len(penguins), 3
    model = TypologicalLDA(1, m, criterion=criterion).fit(X, penguins[target])
    fit, within = model.clusters_[0], 1 - model.eigenvalues_[0]

    assert model.classes_.tolist() == r["classes"]
    assert_allclose(fit.class_sizes / n, r["prior"], rtol=1e-12)
    assert_allclose(fit.class_means, r["means"], rtol=1e-12)
    assert_allclose(np.sqrt((1 / within - 1) * (n - g) / (g - 1)), r["svd"][:m], rtol=1e-10)
    scaling, theirs = fit.factors[0] / np.sqrt(within * n / (n - g)), np.array(r["scaling"])[:, :m]
    assert_allclose(scaling * np.sign(scaling[0] * theirs[0]), theirs, rtol=1e-9)
    assert_allclose(model.predict_proba(X.iloc[r["rows"]]), r["posterior"][m - 1], rtol=1e-9)


def case(seed, m, model=None):
    """Return weighted rows in three clusters. One lacks class 3, and one has a single row of it."""
    rng = np.random.default_rng(seed)
    labels, y = (np.arange(72) % K).astype(LABEL), np.arange(72) % 4
    y[(labels < 2) & (y == 3)], y[0] = 2, 3
    x = rng.standard_normal((72, 3)) + rng.standard_normal((K, 4, 3))[labels, y] + 5
    w = rng.uniform(0.5, 2, 72)
    block = Block.of(x, y[:, None], w)
    moments = moments_by_label(block, labels, K, VARIABLES.offsets)
    study = Study(VARIABLES, moments[0] + moments[1] + moments[2], K, m, True)
    return x, y, w, labels, block, [(model or LDA()).fit(each, study) for each in moments]


def scatters(x, y, w):
    """Return the mean, the class means, and B and W divided by the weight."""
    mean = w @ x / w.sum()
    means = np.array(
        [np.average(x[y == c], 0, w[y == c]) if (y == c).any() else mean for c in range(4)]
    )
    between, within = ((d.T * w) @ d / w.sum() for d in (means[y] - mean, x - means[y]))
    return mean, means, between, within


def section_4_3(x, y, w, labels, fits):
    """Σᵢ (m − Σⱼ a′Ba / a′Va), with the factors held fixed."""
    total = 0.0
    for i, fit in enumerate(fits):
        *_, between, within = scatters(x[labels == i], y[labels == i], w[labels == i])
        for a in fit.factors[0].T:
            total += 1 - (a @ between @ a / (a @ (between + within) @ a) if a.any() else 0)
    return total


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_sweep_makes_the_moves_of_section_4_3(seed, m):
    x, y, w, labels, block, fits = case(seed, m)
    parts = [CRITERIA["diday"].part(fit) for fit in fits]
    objective = CRITERIA["diday"].objective(parts)
    assert objective == pytest.approx(section_4_3(x, y, w, labels, fits))
    assert objective == pytest.approx(K * m - sum(fit.eigenvalues.sum() for fit in fits))

    expected, gains = labels.copy(), np.zeros(len(x))
    for row, own in enumerate(labels):
        tried = [np.where(np.arange(len(x)) == row, i, expected) for i in range(K)]
        values = np.array([section_4_3(x, y, w, each, fits) for each in tried])
        gains[row] = values[own] - np.delete(values, own).min()
        if gains[row] > 1e-12 and (expected == own).sum() > 8:
            expected[row] = values.argmin()
    rule, found = CRITERIA["diday"].rule(parts), labels.copy()
    margins = rule.reallocate(block, found, Floor(8, 0.0))
    assert (expected != labels).any()
    assert_array_equal(found, expected)
    assert_allclose(margins, np.abs(gains) * rule.unit / w, rtol=1e-5)


def mixture(x, y, w, labels, m, s):
    """Return p(x, class, cluster) as (rows, classes, clusters), and each cluster's penalty."""
    pooled, overall = scatters(x, y, w)[3], np.bincount(y, w) / w.sum()
    joint, penalties = np.zeros((len(x), 4, K)), np.zeros(K)
    for i in range(K):
        xi, yi, wi = x[labels == i], y[labels == i], w[labels == i]
        mean, means, between, within = scatters(xi, yi, wi)
        axes = eigh(between, within + s * pooled)[1][:, -m:]
        means = mean + (means - mean) @ axes @ axes.T @ (within + s * pooled)
        covariance = ((xi - means[yi]).T * wi) @ (xi - means[yi]) / wi.sum() + s * pooled
        priors = np.bincount(yi, wi, 4) / wi.sum() + PRIOR_SHRINKAGE * overall
        priors /= priors.sum()
        for c in range(4):
            density = multivariate_normal(means[c], covariance).pdf(x)
            joint[:, c, i] = density * priors[c] * wi.sum() / w.sum()
        penalties[i] = s * np.trace(np.linalg.solve(covariance, pooled))
        penalties[i] += 2 * PRIOR_SHRINKAGE * overall @ np.log(overall / priors)
    return joint, penalties


@given(SEEDS, AXES, st.sampled_from([0.01, 0.5]))
def test_the_likelihood_and_the_posteriors_are_those_of_the_mixture(seed, m, s):
    x, y, w, labels, block, fits = case(seed, m, LDA(shrinkage=s))
    joint, penalties = mixture(x, y, w, labels, m, s)
    rows, criterion = np.arange(len(x)), CRITERIA["likelihood"]
    costs = -2 * np.log(joint[rows, y]) + penalties - 3 * np.log(2 * np.pi)
    parts = [criterion.part(fit) for fit in fits]

    assert_allclose(criterion.soft_costs(parts).table(block, rows).T, costs, rtol=1e-9)
    assert criterion.objective(parts) == pytest.approx(w @ costs[rows, labels] / w.sum() - 3)
    posteriors = joint.sum(axis=2) / joint.sum(axis=(1, 2))[:, None]
    assert_allclose(
        HardScorer(fits, fits, None, True).expectations(Block.of(x)), posteriors, rtol=1e-8
    )


@given(SEEDS, AXES)
def test_reallocating_and_refitting_never_raises_the_likelihood_objective(seed, m):
    *_, labels, block, fits = case(seed, m, LDA(shrinkage=0.3))
    criterion, model, study, history = CRITERIA["likelihood"], fits[0].model, fits[0].study, []
    for _ in range(5):
        moments = moments_by_label(block, labels, K, VARIABLES.offsets)
        parts = [criterion.part(model.fit(each, study)) for each in moments]
        history.append(criterion.objective(parts))
        criterion.rule(parts).reallocate(block, labels, Floor(8, 0.0))
    assert np.diff(history).max() < 1e-12


@given(SEEDS, AXES)
def test_the_nearest_plane_rule_is_section_4_5(seed, m):
    x, y, w, labels, _, fits = case(seed, m, LDA(decision="nearest-plane"))
    distances, choices = [], []
    for i, fit in enumerate(fits):
        mean, means, between, within = scatters(x[labels == i], y[labels == i], w[labels == i])
        a, total, present = fit.factors[0], between + within, np.unique(y[labels == i])
        off = (x - mean) - (x - mean) @ a @ a.T @ total
        to_plane, to_centre = (
            (d * np.linalg.solve(total, d.T).T).sum(axis=1) for d in (off, x - mean)
        )
        distances.append(to_plane + 1e-6 * to_centre)
        choices.append(present[(((x[:, None] - means[present]) @ a) ** 2).sum(2).argmin(1)])
    expected = np.array(choices)[np.argmin(distances, axis=0), np.arange(len(x))]
    assert_array_equal(
        HardScorer(fits, fits, None, True).expectations(Block.of(x)), np.eye(4)[expected]
    )
