"""Rows that a plain sample would miss, weights of any scale, and values that many rows share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

from typoclass import TypologicalCVA, TypologicalLDA, TypologicalPCA, TypologicalRegression

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")


def said(fit, words):
    return any(words in note for note in fit.notes_)


@pytest.mark.parametrize("how", ["mixture", "likelihood", "groups"])
def test_a_few_rows_that_hold_a_third_of_the_weight_are_a_cluster(how):
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat([0, 1, 2], [40_000, 40_000, 20])).repeat(2)
    rows = 12 * rng.normal(size=(3, 3))[truth] + rng.normal(size=(len(truth), 3))
    fit = TypologicalPCA(3, criterion="mixture" if how == "groups" else how, n_init=2)
    groups = np.arange(len(truth)) // 2 if how == "groups" else None
    fit.fit(rows, sample_weight=np.where(truth == 2, 2000, 1), groups=groups)
    assert fit.cluster_sizes_.tolist() == [80_000] * 3 and ari(truth, fit.labels_) == 1


@pytest.mark.parametrize(
    "make", [TypologicalPCA, TypologicalLDA, TypologicalCVA, TypologicalRegression]
)
def test_the_scale_of_weights_that_are_no_counts_changes_nothing(make):
    rng = np.random.default_rng(0)
    truth, y, weights = (
        rng.integers(2, size=500),
        rng.integers(2, size=500),
        rng.uniform(0.5, 2, 500),
    )
    rows = rng.normal(size=(500, 3)) + 4 * truth[:, None] + y[:, None]
    options = {"criterion": "mixture", "n_init": 2, "min_cluster_size": 20}
    if make is TypologicalRegression:
        y, options = (
            rows[:, 0] * (1 - 2 * truth) + rng.normal(size=500),
            options | {"errors": "model"},
        )
    first, *others = (make(2, **options).fit(rows, y, weights * s) for s in (1, 1e-6, 1e5))
    for other in others:
        assert_array_equal(other.labels_, first.labels_)
        assert_allclose([other.bic_, other.icl_], [first.bic_, first.icl_], rtol=1e-6)
        assert_allclose(getattr(other, "coef_se_", 0), getattr(first, "coef_se_", 0), rtol=1e-4)
        assert said(other, "scaled to a mean of 1") and not said(other, "minimum size")


@pytest.mark.parametrize("block_size", [None, 1000])
def test_a_rare_category_gets_its_coefficient(block_size):
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=150_000), rng.choice(["p", "q"], 150_000)
    kind[-12:] = "r"
    y = np.where(np.arange(150_000) % 2, 2 * x + 1, -x) + 0.3 * rng.normal(size=150_000)
    fit = TypologicalRegression(2, n_init=2, block_size=block_size)
    fit.fit(pd.DataFrame({"x": x, "kind": kind}), y + 10 * (kind == "r"))
    assert not fit.outliers_[-12:].any()
    assert (np.abs(fit.coef_[:, 0, -1] - 10) < 4 * fit.coef_se_[:, 0, -1]).all()


def test_a_nearly_empty_column_does_not_stop_convergence():
    rng = np.random.default_rng(0)
    truth = np.arange(200_000) % 2
    rows = np.c_[12 * truth[:, None] + rng.normal(size=(200_000, 3)), np.full(200_000, np.nan)]
    rows[-5:, -1] = 100 + rng.normal(size=5)
    fit = TypologicalPCA(2, n_init=2, max_passes=10).fit(rows)
    assert fit.converged_ and ari(truth, fit.labels_) == 1 and not fit.outliers_[-5:].any()
    assert_allclose(fit.means_[:, -1], 100, atol=3)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(("off", "step"), [(0, 1e-9), (4, 10)])
def test_a_machine_that_is_off_is_a_cluster(share, off, step):
    rng = np.random.default_rng(0)
    on = rng.random(1500) < share
    power = np.where(on, np.round(rng.normal(450, 30, 1500) / step) * step, off)
    fit = TypologicalPCA(2).fit(np.c_[power, rng.normal(size=(1500, 3))])
    assert ari(on, fit.labels_) > 0.99
    if share == 0.5:
        structure = fit.check_structure()
        assert structure.real and not structure.causes


def test_zeros_that_adjoin_the_other_values_are_no_group():
    rng = np.random.default_rng(0)
    rain = rng.lognormal(size=1500) * (rng.random(1500) < 0.5)
    assert not TypologicalPCA(2).fit(np.c_[rain, rng.normal(size=(1500, 3))]).check_structure().real


def test_a_stream_takes_in_a_concomitants_new_category_and_remembers_the_old_ones():
    rng = np.random.default_rng(0)
    site = np.r_[rng.choice(["p", "q"], 1200), ["a"] * 300]
    truth = rng.random(1500) < pd.Series(site).map({"p": 0.2, "q": 0.6, "a": 0.9}).to_numpy()
    rows, sites = rng.normal(size=(1500, 2)) + 6 * truth[:, None], pd.DataFrame({"site": site})
    fit = TypologicalPCA(2).fit(rows[:1200], concomitant=sites[:1200])
    fit.partial_fit(rows[1200:], concomitant=sites[1200:])
    assert_array_equal(fit.labels_, truth[1200:])
    p, q, a = (np.log(truth[site == s].mean() / (~truth[site == s]).mean()) for s in "pqa")
    assert_allclose(fit.tables()["concomitant"]["estimate"], [p, q - p, a - p], atol=0.01)


def test_a_row_that_lacks_only_a_concomitant_is_labelled():
    rng = np.random.default_rng(0)
    truth = np.arange(300) % 2
    hint = np.where(np.arange(300) < 20, np.nan, truth + rng.normal(size=300))
    fit = TypologicalPCA(2).fit(
        rng.normal(size=(300, 2)) + 8 * truth[:, None], concomitant=hint[:, None]
    )
    assert ari(truth, fit.labels_) == 1 and said(fit, "missing in 20 of the rows")
