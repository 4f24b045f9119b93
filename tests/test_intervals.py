"""Bootstrap intervals, against Fisher's z, normal theory and planted figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import typoclass
from typoclass import (
    InputError,
    TypologicalCA,
    TypologicalCCA,
    TypologicalCVA,
    TypologicalGCCA,
    TypologicalLDA,
    TypologicalPCA,
    TypologicalRegression,
)
from typoclass.datasets import load_penguins

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PENGUINS = load_penguins().dropna()
BILL, BODY = ["bill_length_mm", "bill_depth_mm"], ["flipper_length_mm", "body_mass_g"]


def pair(n, rho=0.6, seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, n, 1))
    return x, rho * x + np.sqrt(1 - rho**2) * noise


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


def fisher(eigenvalue, n):
    return np.tanh(np.arctanh(np.sqrt(eigenvalue)) + np.array([-1.96, 1.96]) / np.sqrt(n - 3)) ** 2


@pytest.mark.parametrize("n", [800, 80_000])
def test_one_correlation_has_fishers_interval_whatever_part_of_the_rows_is_kept(n):
    fit = TypologicalCCA(1).fit(*pair(n))
    found = fit.intervals(n_resamples=600)
    estimate, *ends = found.eigenvalues.loc[0, 1]
    expected = fisher(estimate, n)
    assert estimate == fit.eigenvalues_[0, 0]
    assert_allclose(ends, expected, atol=0.08 * np.ptp(expected))
    assert ("scaled to all 80,000 rows" in found.words()) == (n > 5000)


@pytest.mark.parametrize("n_groups", [400, 4000])
def test_copies_of_a_row_in_one_group_tell_no_more_than_the_row(n_groups):
    x, y = pair(n_groups)
    ids = np.random.default_rng(0).permutation(np.arange(5 * n_groups) % n_groups)
    found = TypologicalCCA(1, criterion="mixture").fit(x[ids], y[ids], groups=ids).intervals()
    expected = fisher(found.eigenvalues["estimate"].item(), n_groups)
    assert_allclose(widths(found.eigenvalues), np.ptp(expected), rtol=0.2)


def test_a_mixtures_intervals_cover_the_planted_variances():
    covered = []
    for seed in range(6):
        rows = np.random.default_rng(seed).normal(size=(500, 2)) * [2, 1]
        rows[:200] = rows[:200, ::-1] + [6, 0]
        fit = TypologicalPCA(2, tails="normal", n_init=1).fit(rows)
        table = fit.intervals(n_resamples=40).eigenvalues
        truth = np.array([4, 1, 4, 1])
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
        # With known labels, a variance's interval would be 2 × 1.96 √(2/n) of it wide.
        ratios = widths(table) / (3.92 * truth * np.sqrt(2 / np.repeat([300, 200], 2)))
        assert 0.8 < ratios.mean() < 1.7
    assert np.mean(covered) > 0.8


def test_an_axis_keeps_its_sign_and_one_that_turns_is_named():
    x, y = pair(500, -0.8)
    # Two loadings of one size and opposite signs: a resample's own sign is a toss-up.
    found = TypologicalPCA(1, 1, standardize=True).fit(np.c_[x, y]).intervals(n_resamples=50)
    assert widths(found.loadings).max() < 0.05 and "Do not rely" not in found.words()
    round_cloud = TypologicalPCA(1, 1, standardize=True).fit(np.hstack(pair(500, 0.0)))
    assert "those of axis 1 of cluster 0" in round_cloud.intervals(n_resamples=50).words()


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (TypologicalCCA(2), BODY),
        (TypologicalCCA(2, criterion="likelihood", trim=True), BODY),
        (TypologicalCCA(2, criterion="mixture"), BODY),
        (TypologicalLDA(2, criterion="mixture"), "sex"),
        (TypologicalCVA(1), "species"),
        (TypologicalRegression(2), "body_mass_g"),
    ],
)
def test_every_model_gives_its_own_figures_and_says_what_is_left_out(model, y):
    found = model.fit(PENGUINS[BILL], PENGUINS[y]).intervals(n_resamples=10)
    assert_allclose(found.eigenvalues["estimate"].unstack(), model.eigenvalues_)
    for i, own in enumerate(model.clusters_):
        loadings = found.loadings["estimate"][i].unstack("axis").loc[BILL]
        assert_allclose(loadings, own.loadings_of(0, own.factors[0]))
    for table in found.tables().values():
        assert table["estimate"].between(table["lower"], table["upper"]).all()
        assert widths(table).min() > 0
    cut = model.n_clusters > 1 and model.criterion != "mixture"
    assert ("need not cover the population's" in found.words()) == cut
    assert "number of clusters and the columns" in found.words()
    assert "raise `n_resamples`" in found.words()


def test_a_stored_result_gives_the_same_intervals_and_a_seed_others(tmp_path):
    fit = TypologicalGCCA(2, sets=[BILL, BODY]).fit(PENGUINS[BILL + BODY])
    fit.save(tmp_path / "r")
    found = fit.intervals(n_resamples=5).loadings
    pd.testing.assert_frame_equal(
        typoclass.load(tmp_path / "r").intervals(n_resamples=5).loadings, found
    )
    assert not fit.intervals(n_resamples=5, seed=1).loadings.equals(found)


def test_a_table_is_resampled_by_its_counts():
    found = TypologicalCA(1).fit_table([[300, 100], [100, 300]]).intervals(n_resamples=400)
    # With even margins φ has the variance (1 − φ²)/n, and the eigenvalue is φ².
    expected = (0.5 + np.array([-1.96, 1.96]) * np.sqrt(0.75 / 800)) ** 2
    assert_allclose(found.eigenvalues.iloc[0, 1:], expected, atol=0.012)
    table = np.random.default_rng(0).integers(5, 60, (4, 5))
    split = TypologicalCA(2, 1, goal="independence").fit_table(table).intervals(n_resamples=10)
    assert split.n_resamples == 10 and f"{table.sum()} counts" in split.words()


def test_what_cannot_be_resampled_is_refused():
    x, y = pair(200)
    wide = np.random.default_rng(0).normal(size=(20, 3000))
    few = {"groups": np.arange(200) % 4}
    speck = np.r_[np.c_[x, y], 50 + np.c_[x, y][:3]]
    for fit, words in [
        (TypologicalCCA(1, keep_sample=False).fit(x, y), "`keep_sample=True`"),
        (TypologicalCVA(1).fit(wide, np.arange(20) % 2), "more columns than rows"),
        (TypologicalCA(1).fit_table([[0.3, 0.1], [0.2, 0.4]]), "not whole counts"),
        (TypologicalCCA(1, criterion="mixture").fit(x, y, **few), "10 groups or more, and has 4"),
        (TypologicalPCA(2, trim=False, min_cluster_size=3).fit(speck), "too few rows"),
    ]:
        with pytest.raises(InputError, match=words):
            fit.intervals(n_resamples=20)


@pytest.mark.parametrize(
    "bad", [{"n_resamples": 1}, {"n_resamples": 2.5}, {"confidence": 95}, {"confidence": "high"}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=f"`{next(iter(bad))}` must"):
        TypologicalCCA(1).fit(*pair(50)).intervals(**bad)
