"""`partial_fit` follows a changing stream: it forgets, and it opens clusters."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import typoclass
from typoclass import (
    InputError,
    TypoclassWarning,
    TypologicalCCA,
    TypologicalLCA,
    TypologicalPCA,
    TypologicalRegression,
)
from typoclass.mixture.recent_rows import HELD_ROWS

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
CENTRES = np.array([[0, 0, 0, 0], [5, 5, 5, 5], [4, -4, 4, -4]])


def clouds(rng, regimes):
    return {"X": CENTRES[regimes] + rng.normal(size=(len(regimes), 4))}


def two_sets(rng, regimes):
    rows = clouds(rng, regimes)["X"]
    return {"X": rows[:, :2], "y": rows[:, 2:]}


def lines(rng, regimes):
    x = rng.uniform(1, 3, size=(len(regimes), 1))
    return {"X": x, "y": np.array([0, 6, -6])[regimes] * x[:, 0] + rng.normal(size=len(x))}


def spells(rng, regimes):
    regimes[:] = np.repeat(regimes[::25], 25)
    return clouds(rng, regimes) | {"sequence": np.full(len(regimes), "north")}


def counts(rng, regimes):
    x = rng.uniform(0, 1, size=(len(regimes), 1))
    offset = rng.uniform(0, 0.5, len(x))
    means = np.exp(np.array([1, 3.5, 5])[regimes] + x[:, 0] / 2 + offset)
    return {"X": x, "y": rng.poisson(means), "offset": offset}


def answers(rng, regimes):
    usual = np.array([[0] * 9, [1] * 9, [0, 1, 2] * 3])[regimes]
    noisy = np.where(rng.random(usual.shape) < 0.1, rng.integers(3, size=usual.shape), usual)
    return {"X": pd.DataFrame(np.array([*"abc"])[noisy]).add_prefix("q")}


def mixed(rng, regimes):
    """With gaps, and a category that only the new regime has."""
    frame = pd.DataFrame(clouds(rng, regimes)["X"]).add_prefix("v")
    frame = frame.mask(rng.random(frame.shape) < 0.02)
    kinds = np.where(regimes == 2, "a", rng.choice(["b", "c"], len(regimes)))
    return {"X": frame.assign(kind=kinds)}


def in_context(rng, regimes):
    n = len(regimes)
    beside = {"concomitant": rng.normal(size=(n, 1)), "sample_weight": rng.uniform(5, 15, n)}
    return clouds(rng, regimes) | beside


KINDS = {
    "clouds": (TypologicalPCA, clouds),
    "tied": (partial(TypologicalPCA, covariance_type="tied", trim=False), clouds),
    "cca": (partial(TypologicalCCA, n_components=1, criterion="mixture"), two_sets),
    "lines": (TypologicalRegression, lines),
    "counts": (partial(TypologicalRegression, family="poisson"), counts),
    "gate": (partial(TypologicalRegression, gate=True), two_sets),
    "chain": (partial(TypologicalPCA, markov=True), spells),
    "items": (TypologicalLCA, answers),
    "mixed": (TypologicalPCA, mixed),
    "context": (TypologicalPCA, in_context),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_regime_becomes_the_next_cluster_also_after_saving(kind, tmp_path):
    (make, draw), rng = KINDS[kind], np.random.default_rng(0)
    fit = make(2, n_init=2, half_life=3000, max_clusters=5)
    first, steady, changed = (rng.integers(k, size=n) for k, n in ((2, 1000), (2, 1100), (3, 1400)))
    numbers = fit.partial_fit(**draw(rng, first)).labels_[first == 0].mean().round()
    fit.partial_fit(**draw(rng, steady))
    assert len(fit.clusters_) == 2
    fit.save(tmp_path / "fit.zarr")
    others = typoclass.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))
    rows, later = draw(rng, changed), draw(rng, changed[:300])
    with pytest.warns(TypoclassWarning, match="A new regime became cluster 2"):
        fit.partial_fit(**rows)
    assert len(fit.clusters_) == 3
    assert np.mean(fit.labels_ == np.array([numbers, 1 - numbers, 2])[changed]) > 0.97
    fit.partial_fit(**later)
    for other in others:
        other = pickle.loads(pickle.dumps(other.partial_fit(**rows))).partial_fit(**later)
        assert_array_equal(other.labels_, fit.labels_)
        assert_array_equal(other._result.mixture.vector(), fit._result.mixture.vector())


@pytest.mark.parametrize("noise", ["skewed", "heavy", "smooth", "glitches"])
def test_a_steady_stream_opens_none_in_bounded_memory(noise):
    rng, shape = np.random.default_rng(0), (11_000, 4)
    rows = {
        "skewed": rng.lognormal(0, 0.8, shape),
        "heavy": rng.standard_t(2, shape),
        "smooth": lfilter([0.3], [1, -0.95], rng.normal(size=shape), axis=0),
        "glitches": rng.normal(size=shape),
    }[noise] + CENTRES[rng.integers(2, size=shape[0])]
    if noise == "glitches":
        rows[9000:9200] = rng.uniform(-500, 500, (200, 4))
    fit = (
        TypologicalPCA(2, n_init=2, max_clusters=5)
        .partial_fit(rows[:2000])
        .partial_fit(rows[2000:])
    )
    assert len(fit.clusters_) == 2 and fit.cluster_sizes_.sum() == len(rows)
    assert len(fit._result.recent.rows) == HELD_ROWS


def test_a_rare_regime_opens_from_one_cluster_but_not_past_the_limit():
    rng = np.random.default_rng(0)
    fit = TypologicalPCA(1, trim=True, max_clusters=2).partial_fit(rng.normal(size=(4000, 4)))
    regimes = 2 * (rng.random(5000) < 0.02)
    fit.partial_fit(**clouds(rng, regimes))
    assert_allclose(fit.means_, CENTRES[[0, 2]], atol=0.35)
    assert fit.cluster_sizes_.sum() == pytest.approx(9000)
    assert fit.cluster_sizes_[1] == pytest.approx(np.count_nonzero(regimes), rel=0.15)
    assert len(fit.partial_fit(**clouds(rng, np.ones(500, int))).clusters_) == 2


@pytest.mark.parametrize("markov", [False, True])
def test_a_sudden_regime_leaves_the_rows_before_it_as_they_were(markov):
    rng, regimes = np.random.default_rng(0), np.repeat([0, 0, 1] * 5 + [2] * 5, 50)
    fit = TypologicalPCA(2, n_init=1, markov=markov, max_clusters=3)
    fit.partial_fit(**clouds(rng, regimes[:750])).partial_fit(**clouds(rng, regimes))
    assert_array_equal(fit.labels_, regimes)
    assert fit.n_outliers_ < 3
    assert_allclose(fit.means_, CENTRES, atol=0.2)


def test_an_outage_forgets_nothing():
    rows = clouds(np.random.default_rng(0), np.arange(200) % 2)["X"]
    fit = TypologicalPCA(2, n_init=1, half_life=1).partial_fit(rows)
    assert fit.partial_fit(np.full((1200, 4), np.nan)).cluster_sizes_.tolist() == [100, 100]


def test_a_row_counts_half_after_a_half_life():
    rng = np.random.default_rng(0)
    old, new = rng.normal(size=(2000, 2)), rng.normal(size=(800, 2)) + 3
    fit = TypologicalPCA(1, half_life=400).partial_fit(old).partial_fit(new)
    weights = 0.5 ** (np.r_[np.full(2000, 800), np.arange(800)[::-1] // 50 * 50] / 400)
    assert_allclose(fit.means_[0], np.average(np.r_[old, new], axis=0, weights=weights))
    assert_allclose(fit.covariances_[0], np.cov(np.r_[old, new].T, aweights=weights, ddof=0), 1e-6)
    assert_allclose(fit.cluster_sizes_, [weights.sum()])
    assert fit._result.recent is None and not fit._result.weighted


@pytest.mark.parametrize("most", [None, 4])
def test_a_drift_is_followed_and_an_absent_regime_is_known_again(most):
    rng = np.random.default_rng(0)
    fit = TypologicalPCA(2, n_init=2, half_life=200, max_clusters=most)
    fit.partial_fit(**clouds(rng, np.repeat([0, 1], [600, 400])))
    fit.partial_fit(rng.normal(size=(12_000, 4)) - np.linspace(0, 4, 12_000)[:, None])
    assert_allclose(fit.means_, [[-4] * 4, CENTRES[1]], atol=0.5)
    assert "2 clusters" in fit._repr_html_()
    assert (fit.partial_fit(**clouds(rng, np.ones(100, int))).labels_ == 1).all()
    assert not fit.outliers_.any()


def test_the_tails_are_those_of_the_stream_and_not_of_its_last_rows():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(6000, 3)) / np.sqrt(rng.chisquare(6, (6000, 1)) / 6)
    rows[::2] += 20
    fit = TypologicalPCA(2, n_init=1, half_life=10**6).partial_fit(rows[:5000])
    for start in range(5000, 6000, 20):
        assert 5 < fit.partial_fit(rows[start : start + 20]).tails_ < 7.5


@pytest.mark.parametrize(
    ("options", "beside", "words"),
    [
        ({"half_life": 0}, {}, "number of rows from 1 up"),
        ({"half_life": "1h"}, {}, "number of rows from 1 up"),
        ({"max_clusters": 1}, {}, "from the 2 clusters"),
        ({"half_life": 9, "criterion": "likelihood"}, {}, 'needs `criterion="mixture"`'),
        ({"max_clusters": 3}, {"groups": np.arange(40) // 2}, "cannot be used with `groups`"),
        ({"max_clusters": 3, "keep_sample": False}, {}, "needs recent rows"),
    ],
)
def test_wrong_settings_are_refused(options, beside, words):
    with pytest.raises(InputError, match=words):
        TypologicalPCA(2, **options).partial_fit(np.eye(40, 3), **beside)
