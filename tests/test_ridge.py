"""`ridge`, against cca-zoo's figures and against the definitions worked out from the rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, eigh
from scipy.stats import multivariate_normal
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.metrics import adjusted_rand_score

from typoclass import InputError, TypologicalCCA, TypologicalGCCA, TypologicalLDA
from typoclass.cli import main
from typoclass.datasets import planted

TUMOURS = load_breast_cancer().data
RIDGE = 0.25

pytestmark = pytest.mark.filterwarnings("ignore:A few far rows")


def ridged(rows, everything):
    return np.cov(rows.T, bias=True) + RIDGE * np.diag(everything.var(axis=0))


def eigenvalues(rows, everything, cuts):
    """Those of the ridged covariance, in the metric of each set's own part of it; falling."""
    covariance = ridged(rows, everything)
    parts = [covariance[np.ix_(own, own)] for own in np.split(np.arange(rows.shape[1]), cuts)]
    return eigh(covariance, block_diag(*parts), eigvals_only=True)[::-1]


@pytest.mark.parametrize(
    ("n", "theirs"), [(569, [0.972961, 0.930487, 0.926579]), (25, [0.975057, 0.963574, 0.954305])]
)
def test_correlations_are_those_of_cca_zoo(n, theirs):
    """RidgeCCA(3, shrinkage=0.2) of cca-zoo 4.0.1, on the standardised columns."""
    x, y = np.hsplit(TUMOURS[:n], [10])
    fit = TypologicalCCA(1, n_components=3, ridge=RIDGE).fit(x, y)
    assert_allclose(fit.clusters_[0].correlations, theirs, atol=1e-6)
    a, b = fit.transform(x, y)
    assert_allclose([a.std(axis=0), b.std(axis=0)], 1)
    assert_allclose((a * b).mean(axis=0), theirs, atol=1e-6)
    assert "whatever the data" not in " ".join(fit.notes_)


def test_all_axes_predict_as_ridge_regression():
    x, y = np.hsplit(TUMOURS[:, :13], [10])
    slopes = np.linalg.solve(ridged(x, x), np.cov(x.T, y.T, bias=True)[:10, 10:])
    fit = TypologicalCCA(1, n_components=3, ridge=RIDGE).fit(x, y)
    assert_allclose(fit.predict(x), y.mean(axis=0) + (x - x.mean(axis=0)) @ slopes)


def test_several_sets():
    fit = TypologicalGCCA(1, sets=np.arange(30).reshape(3, 10).tolist(), ridge=RIDGE).fit(TUMOURS)
    assert_allclose(fit.eigenvalues_[0], eigenvalues(TUMOURS, TUMOURS, [10, 20])[:2])
    scores, own = fit.transform(TUMOURS), fit.clusters_[0]
    assert_allclose(scores.std(axis=0), 1)
    first = TUMOURS[:, :10] @ own.weights.to_numpy()[:10, 0]
    assert_allclose(own.set_correlations.iloc[0, 0], np.corrcoef(first, scores[:, 0])[0, 1])


def test_classes_get_the_ridged_within_covariance():
    x, y = load_iris(return_X_y=True)
    means = np.array([x[y == c].mean(axis=0) for c in range(3)])
    fit = TypologicalLDA(1, ridge=RIDGE).fit(x, y)
    between = np.cov(means.T, bias=True)
    assert_allclose(fit.eigenvalues_[0], eigh(between, ridged(x, x), eigvals_only=True)[:1:-1])
    within = ridged(x - means[y], x) * 150 / 147
    densities = np.array([multivariate_normal(mean, within).pdf(x) for mean in means])
    assert_allclose(fit.predict_proba(x), (densities / densities.sum(axis=0)).T, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*minimum size")
def test_no_single_move_lowers_the_ridged_w():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3))
    y = x[np.arange(300), np.arange(300) % 3, None] + rng.normal(size=(300, 2)) * [0.2, 1]
    rows = np.hstack([x, y])
    fit = TypologicalCCA(3, n_components=1, ridge=RIDGE, init=np.arange(300) % 3).fit(x, y)
    factors = [(each.x_weights.to_numpy(), each.y_weights.to_numpy()) for each in fit.clusters_]
    p, roots = x.shape[1], np.sqrt(fit.eigenvalues_[:, 0])
    own = [eigenvalues(rows[fit.labels_ == i], rows, [p])[0] - 1 for i in range(3)]
    assert_allclose(roots, own)

    forms = []
    for i, (a, b) in enumerate(factors):
        covariance = ridged(rows[fit.labels_ == i], rows)
        signal, other = np.r_[a[:, 0], 0 * b[:, 0]], np.r_[0 * a[:, 0], b[:, 0]]
        signal, other = (v / np.sqrt(v @ covariance @ v) for v in (signal, other))
        forms.append((signal - roots[i] * other, signal))

    def w(labels):
        covariances = (ridged(rows[labels == i], rows) for i in range(3))
        return sum(e @ c @ e / (s @ c @ s) for (e, s), c in zip(forms, covariances, strict=True))

    assert_allclose(w(fit.labels_), fit.objective_)
    moves = ((fit.labels_ + step * row) % 3 for row in np.eye(300, dtype=int) for step in (1, 2))
    allowed = (labels for labels in moves if np.bincount(labels).min() >= 7)  # p + q + 2
    assert min(map(w, allowed)) > fit.objective_ - 1e-9


def test_each_row_is_in_the_cluster_of_its_ridged_likelihood():
    x, y, *_ = planted("shifted", 400)
    rows = np.hstack([x, y])
    fit = TypologicalCCA(3, n_components=y.shape[1], criterion="likelihood", ridge=RIDGE).fit(x, y)
    logs = []
    for own in (rows[fit.labels_ == i] for i in range(3)):
        covariance = ridged(own, rows)
        paid = RIDGE * np.linalg.inv(covariance).diagonal() @ rows.var(axis=0) / 2
        density = multivariate_normal(own.mean(axis=0), covariance)
        logs.append(density.logpdf(rows) + np.log(len(own)) - paid)
    assert (np.argmax(logs, axis=0) == fit.labels_).all()


@pytest.mark.parametrize("criterion", ["likelihood", "mixture"])
def test_clusters_may_have_fewer_rows_than_columns(criterion):
    rng, truth = np.random.default_rng(0), np.arange(60) % 2
    x, y = np.hsplit(rng.normal(size=(60, 40)) + 2 * truth[:, None], 2)
    fit = TypologicalCCA(2, criterion=criterion, ridge=1).fit(x, y)
    assert adjusted_rand_score(truth, fit.labels_) == 1
    assert pickle.loads(pickle.dumps(fit)).clusters_[0].model.ridge == 1


def test_the_flag_and_its_refusals(tmp_path):
    pd.DataFrame(TUMOURS).add_prefix("c").to_csv(path := tmp_path / "t.csv", index=False)
    command = f"fit {path} -x c0:c9 -y c10:c29 -k 1 --json --ridge".split()
    summary = json.loads(CliRunner().invoke(main, [*command, str(RIDGE)]).stdout)
    expected = (eigenvalues(TUMOURS, TUMOURS, [10])[:2] - 1) ** 2
    assert_allclose(summary["eigenvalues"][0], expected)
    assert "--ridge must be a number from 0 up" in CliRunner().invoke(main, [*command, "-1"]).stderr
    with pytest.raises(InputError, match="`ridge` must be"):
        TypologicalLDA(ridge="auto").fit(*load_iris(return_X_y=True))
