"""Each of the loop's safeguards, on a case that goes wrong without it."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from typoclass import TypologicalCCA, TypologicalLDA
from typoclass.datasets import planted
from typoclass.engine.blocks import Streamed

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")


@pytest.mark.parametrize("seed", [0, 2])
def test_one_start_mends_a_group_cut_in_two_and_two_groups_joined(seed):
    rng, truth = np.random.default_rng(seed), np.arange(1600) % 8
    rows = rng.standard_normal((1600, 4)) + 6 * rng.standard_normal((8, 4))[truth]
    model = TypologicalCCA(8, criterion="likelihood", init="random", n_init=1, random_state=seed)
    assert adjusted_rand_score(truth, model.fit(rows[:, :2], rows[:, 2:]).labels_) > 0.98


def test_after_a_pass_whose_moves_are_all_refused_the_best_is_tried_alone():
    x, y, *_ = planted("crossing", 200, seed=22)
    start = np.random.default_rng(22).permutation(200) % 3
    model = TypologicalLDA(3, 3, init=start, min_cluster_size=40).fit(x, y.argmax(axis=1))
    gains = -np.diff(model.history_)
    stalled = np.flatnonzero(gains == 0)[0]
    assert gains[stalled + 1] > 1e-3


def test_the_first_blocks_of_a_sorted_store_do_not_steer_the_rest():
    x, y, truth, bayes = planted("crossing", 330_000)
    rows = np.argsort(truth, kind="stable")
    model = TypologicalCCA(3, block_size=110_000, wave_size=1, max_passes=2).fit(x[rows], y[rows])
    best = adjusted_rand_score(truth, bayes)
    assert adjusted_rand_score(truth[rows], model.labels_) > best - 0.01


def test_the_first_pass_holds_no_more_boundary_rows_than_its_room(monkeypatch):
    held, boundary = [], Streamed.boundary

    def measured(self):
        rows = boundary(self)
        held.append(len(rows.block) / self.capacity)
        return rows

    monkeypatch.setattr(Streamed, "boundary", measured)
    x, y, *_ = planted("crossing", 900_000)
    TypologicalCCA(3, block_size=50_000, wave_size=4, max_passes=2, n_init=2).fit(x, y)
    assert 0.9 < max(held) <= 1


@pytest.mark.parametrize(("n_rows", "reads"), [(3000, 1), (60_000, 2)])
def test_max_passes_stops_a_fit_as_soon_as_every_row_has_a_cluster(n_rows, reads):
    x, y, *_ = planted("crossing", n_rows)
    model = TypologicalCCA(3, max_passes=1, n_init=2).fit(x, y)
    assert (model.n_passes_, len(model.history_), model.labels_.min()) == (reads, 1, 0)
