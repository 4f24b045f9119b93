"""The estimator against a literal version of Diday's §2, and that version against his lemma."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from literal import Paper
from typoclass import TypologicalCCA
from typoclass.datasets import planted

# Clusters this small may end on the size floor, which is reported.
pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")

N_ROWS, K, FLOOR = 150, 3, 30

either_centring = pytest.mark.parametrize("center", [True, False], ids=["centred", "uncentred"])
either_weighting = pytest.mark.parametrize("weighted", [False, True], ids=["plain", "weighted"])
either_criterion = pytest.mark.parametrize("criterion", ["diday", "likelihood"])
either_schedule = pytest.mark.parametrize("schedule", ["sequential", "parallel"])
one_or_two_axes = pytest.mark.parametrize("m", [1, 2])


def problem(*, m=2, center=True, weighted=False, n_rows=N_ROWS, seed=0):
    """Planted rows, off the origin so that centring matters, and a start that is half noise."""
    x, y, truth, _ = planted("crossing", n_rows, seed=seed)
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, n_rows) if weighted else np.ones(n_rows)
    start = np.where(rng.random(n_rows) < 0.5, truth, rng.permutation(n_rows) % K)
    return Paper(x + 1, y - 0.5, weights, m, center, FLOOR), start


def fit(paper, start, **settings):
    model = TypologicalCCA(
        n_clusters=K,
        n_components=paper.m,
        center=paper.center,
        min_cluster_size=FLOOR,
        init=start,
        **{"max_passes": 500} | settings,
    )
    return model.fit(paper.x, paper.y, sample_weight=paper.weights)


def assert_same_partition(model, labels):
    """Equal label for label, but for the final numbering by falling size."""
    ours = np.asarray(model.labels_)
    numbering = np.array([ours[labels == i][0] for i in range(K)])
    assert sorted(numbering) == list(range(K))
    assert_array_equal(ours, numbering[labels])
    assert (np.diff(model.cluster_sizes_) <= 0).all()


@either_centring
@either_weighting
@one_or_two_axes
@pytest.mark.parametrize("block_size", [7, 64, N_ROWS])
def test_sequential_is_the_paper_to_the_letter(center, weighted, m, block_size):
    paper, start = problem(m=m, center=center, weighted=weighted)
    partitions = paper.run(start, block_size)
    assert (partitions[-1] != start).sum() > 10

    model = fit(paper, start, schedule="sequential", block_size=block_size)
    assert_same_partition(model, partitions[-1])
    assert_allclose(model.history_, [paper.criterion(p) for p in partitions], rtol=1e-8)
    assert model.converged_


@pytest.mark.parametrize("block_size", [1, 40])
def test_sequential_stopped_early_is_the_paper_stopped_early(block_size):
    paper, start = problem(seed=1)
    for passes, labels in enumerate(paper.run(start, block_size)[:3], start=1):
        model = fit(paper, start, schedule="sequential", block_size=block_size, max_passes=passes)
        assert_same_partition(model, labels)
        assert model.n_passes_ == passes


@either_centring
@either_weighting
@one_or_two_axes
@pytest.mark.parametrize("block_size", [25, 128])
def test_parallel_ends_where_the_paper_would_move_no_row(center, weighted, m, block_size):
    paper, start = problem(m=m, center=center, weighted=weighted, n_rows=300)
    assert paper.restless_rows(start)

    model = fit(paper, start, schedule="parallel", block_size=block_size)
    assert model.converged_
    assert paper.restless_rows(np.asarray(model.labels_)) == []


@either_criterion
@either_schedule
@pytest.mark.parametrize("seed", range(4))
def test_the_objective_never_rises_from_a_random_partition(criterion, schedule, seed):
    paper, _ = problem(weighted=seed % 2, n_rows=600, seed=seed)
    start = np.random.default_rng(seed).permutation(600) % K
    model = fit(paper, start, criterion=criterion, schedule=schedule, block_size=75)
    assert np.diff(model.history_).max() <= 1e-12
    assert model.history_[-1] < model.history_[0]
    assert model.objective_ == pytest.approx(model.history_[-1], abs=1e-12)


@either_criterion
@either_schedule
@either_weighting
@one_or_two_axes
def test_the_results_are_those_of_the_labels(criterion, schedule, weighted, m):
    """Moments updated by the moved rows alone must not drift from the rows."""
    paper, start = problem(m=m, weighted=weighted, n_rows=400)
    model = fit(paper, start, criterion=criterion, schedule=schedule, block_size=64)
    labels = np.asarray(model.labels_)
    objective = paper.criterion if criterion == "diday" else paper.likelihood_criterion

    assert model.history_[0] == pytest.approx(objective(start), abs=1e-8)
    assert model.objective_ == pytest.approx(objective(labels), abs=1e-8)
    assert_allclose(model.eigenvalues_, [a.eigenvalues for a in paper.kernels(labels)], rtol=1e-8)
    assert_allclose(model.cluster_sizes_, np.bincount(labels, paper.weights))


seeds, axes = st.integers(0, 2**32 - 1), st.integers(1, 4)


@given(seed=seeds, m=axes, n_rows=st.integers(30, 80), weight=st.floats(1e-3, 1e3))
def test_lemma_1(seed, m, n_rows, weight):
    """Rᵢ⁺ = Rᵢ + D, for any factors: the cluster's own or not."""
    paper, _ = problem(m=m, center=False, weighted=True, n_rows=n_rows, seed=seed)
    paper.weights[0] = weight
    row = np.arange(n_rows)
    members = row > 0
    for factors in (paper.factors(members), paper.factors(row % 2 == 1)):
        expected = paper.r(members, factors) + paper.similarity(0, members, factors)
        assert paper.r(row >= 0, factors) == pytest.approx(expected, rel=1e-9)


@given(seed=seeds, m=axes, center=st.booleans())
def test_a_refit_leaves_one_less_the_eigenvalue_on_each_axis(seed, m, center):
    """Eq. (1), so that W = km − Σλ."""
    paper, start = problem(m=m, center=center, weighted=True, seed=seed)
    explained = sum(kernel.eigenvalues.sum() for kernel in paper.kernels(start))
    assert paper.criterion(start) == pytest.approx(K * m - explained, rel=1e-6)
