"""Generalised canonical analysis, and categorical columns in canonical sets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from typoclass import InputError, TypoclassWarning, TypologicalCCA, TypologicalGCCA, load
from typoclass.datasets import load_penguins, planted

SETS = [[0, 1, 2], [3, 4], [5, 6, 7, 8]]


@pytest.fixture(scope="module")
def data():
    return planted("crossing", 3000)


def test_two_sets_give_one_plus_the_canonical_correlations(data):
    both = TypologicalGCCA(3, 4, sets=[range(5), range(5, 9)], init=data.truth, max_passes=1)
    pair = TypologicalCCA(3, 4, init=data.truth, max_passes=1)
    with pytest.warns(TypoclassWarning, match="stopped after"):
        both.fit(np.hstack([data.x, data.y]))
        pair.fit(data.x, data.y)
    assert_allclose(both.eigenvalues_, 1 + np.sqrt(pair.eigenvalues_), atol=1e-11)


@pytest.mark.parametrize("center", [True, False])
def test_the_eigenvalues_are_those_of_the_sum_of_the_projectors(data, center):
    z = np.hstack([data.x, data.y])[:200] + 1
    fit = TypologicalGCCA(1, 3, sets=SETS, center=center, block_size=70).fit(z)
    z0 = z - center * z.mean(axis=0)
    projectors = [z0[:, own] @ np.linalg.pinv(z0[:, own]) for own in SETS]
    values, vectors = np.linalg.eigh(sum(projectors))
    values, vectors = values[:-4:-1], vectors[:, :-4:-1]
    assert_allclose(fit.eigenvalues_[0], values, atol=1e-10)
    assert_allclose(fit.objective_, 9 - values.sum(), atol=1e-10)
    scores = fit.transform(z) / np.sqrt(200)
    assert_allclose(scores, vectors * np.sign((scores * vectors).sum(axis=0)), atol=1e-8)
    lengths = [np.linalg.norm(projector @ vectors, axis=0) for projector in projectors]
    assert_allclose(fit.clusters_[0].set_correlations, lengths, atol=1e-9)


def test_the_likelihood_has_a_full_covariance(data):
    z = np.hstack([data.x, data.y])
    fit = TypologicalGCCA(3, sets=SETS, criterion="likelihood", init=data.truth).fit(z)
    expected = 0.0
    for i, share in enumerate(fit.cluster_sizes_ / len(z)):
        log_det = np.linalg.slogdet(np.cov(z[fit.labels_ == i].T, bias=True))[1]
        expected += share * (log_det - 2 * np.log(share))
    assert_allclose(fit.objective_, expected, atol=1e-9)


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_planted_clusters_are_found(data, criterion):
    fit = TypologicalGCCA(3, sets=[range(5), range(5, 9)], criterion=criterion)
    found = adjusted_rand_score(data.truth, fit.fit(np.hstack([data.x, data.y])).labels_)
    assert found > adjusted_rand_score(data.truth, data.bayes) - 0.05


def test_categorical_sets_equal_mjca_on_the_indicator_matrix():
    r = json.loads((Path(__file__).parent / "reference" / "mjca.json").read_text())
    traits = load_penguins()[["species", "island", "sex", "year"]]
    fit = TypologicalGCCA(1, 7, categorical=["year"], block_size=50).fit(traits)
    assert_allclose(fit.eigenvalues_[0] / 4, r["inertias"], atol=1e-10)

    local = fit.clusters_[0]
    assert [name.replace("=", ":") for name in local.category_means.index] == r["categories"]
    principal, shares = np.array(r["principal"]), local.moments.centre[:, None]
    loadings = principal * np.sqrt(shares / (1 - shares))
    largest = (np.abs(loadings) > np.abs(loadings).max(axis=0) - 1e-9).argmax(axis=0)
    signs = np.sign(loadings[largest, range(4)])
    assert_allclose(local.category_means.iloc[:, :4], principal * signs, atol=1e-8)
    scores = fit.transform(traits.dropna()[:5])[:, :4]
    assert_allclose(scores, np.array(r["first_rows"]) * signs, atol=1e-8)


def test_a_categorical_column_in_cca_acts_as_its_indicators():
    penguins = load_penguins().dropna()
    x, y = penguins[["island", "bill_length_mm", "sex"]], penguins[["body_mass_g", "species"]]
    init = np.arange(len(x)) % 2
    settings = {"init": init, "schedule": "sequential", "block_size": 100, "min_cluster_size": 100}
    with pytest.warns(TypoclassWarning):
        coded = TypologicalCCA(2, 1, max_passes=2, **settings).fit(x, y)
        dummies = [pd.get_dummies(part, drop_first=True, dtype=float) for part in (x, y)]
        plain = TypologicalCCA(2, 1, max_passes=2, **settings).fit(*dummies)
    assert (coded.labels_ != init).any() and (coded.labels_ == plain.labels_).all()
    assert_allclose(coded.eigenvalues_, plain.eigenvalues_, atol=1e-9)
    assert "island=Dream" in coded.clusters_[0].x_loadings.index


def test_new_rows_match_by_name_and_may_lack_unused_columns():
    penguins = load_penguins().dropna()
    fit = TypologicalGCCA(1, sets=[["bill_depth_mm", "island"], ["body_mass_g"]]).fit(penguins)
    some = penguins[["body_mass_g", "island", "bill_depth_mm"]]
    assert_allclose(fit.transform(some), fit.transform(penguins))
    design = pd.get_dummies(some[["island", "bill_depth_mm"]], dtype=float).to_numpy()
    fitted = design @ np.linalg.lstsq(design, some.body_mass_g)[0]
    assert_allclose(fit.predict(some.assign(body_mass_g=np.nan))[:, 0], fitted)


def test_sets_and_categorical_columns_may_be_listed_in_arrays(tmp_path):
    frame = load_penguins()[["year", "body_mass_g", "sex", "bill_depth_mm"]]
    fit = TypologicalGCCA(1, sets=np.arange(4).reshape(2, 2), categorical=frame.columns[::2])
    fit.fit(frame).save(tmp_path / "r")
    loaded = load(tmp_path / "r")
    assert (loaded.sets, loaded.categorical) == ([[0, 1], [2, 3]], ["year", "sex"])
    assert "year=2007" in loaded.clusters_[0].category_means.index


@pytest.mark.parametrize(
    ("sets", "words"),
    [([[0, 1]], "two or more sets"), ([[0], [7]], "0 to 4"), ([["x1"], ["z"]], "'z'")],
)
def test_bad_sets_are_named(data, sets, words):
    with pytest.raises(InputError, match=words):
        TypologicalGCCA(1, sets=sets).fit(data.x)
