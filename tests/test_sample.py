"""The sample is the usable rows of lowest key, however it comes to be drawn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from typoclass.core.settings import Settings
from typoclass.data import Source, columns_of
from typoclass.engine.job import FitJob
from typoclass.engine.sample import Reservoir, draw_sample, hashed
from typoclass.models.cca import CCA

N = 30_000


def job_of(values, block_size, weights=None):
    sets = [columns_of(values[:, :2], "x"), columns_of(values[:, 2:], "y")]
    column = None if weights is None else columns_of(weights, "w")[0]
    return FitJob(
        Source(sets, weights=column, block_size=block_size), CCA(), Settings(2, 1, seed=3)
    )


def lowest(values, count):
    order = np.argsort(hashed(np.arange(N, dtype=np.uint64), 3))
    return order[np.isfinite(values).all(axis=1)[order]][:count]


@pytest.mark.parametrize(("usable", "reads"), [(0.99, 1), (0.4, 1), (0.1, 2), (0.01, 2)])
def test_few_usable_rows_cost_a_second_read_and_change_nothing(usable, reads):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((N, 4))
    values[rng.random(N) > usable, 1] = np.nan
    sample, counted = draw_sample(job_of(values, 1700), 1000)
    assert counted == reads
    assert_array_equal(sample.positions, lowest(values, 1000))
    assert_array_equal(sample.block.values, values[sample.positions])
    assert (sample.fraction == 1) == (usable == 0.01)
    assert_array_equal(sample.ends, [np.nanmin(values, axis=0), np.nanmax(values, axis=0)])


def test_a_successor_needs_only_the_blocks_that_were_not_read():
    values = np.random.default_rng(0).standard_normal((N, 4))
    job = job_of(values, 200)
    successor = Reservoir(job, 300)
    assert draw_sample(job, 1000, successor=successor)[1] == 0
    others = [b for b in range(job.source.n_blocks) if successor.lacks(b)]
    assert 0 < len(others) <= 100
    successor.add(draw for _, draw in job.runner.map_blocks(successor.drawer, [others], job.source))
    assert_array_equal(successor.sample().positions, lowest(values, 300))


def test_a_weighted_sample_and_its_head_stand_for_the_weight_however_the_rows_are_cut():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(sigma=3, size=N)
    values = np.c_[np.log(weights), rng.standard_normal((N, 3))]
    samples = [draw_sample(job_of(values, size, weights), 4000)[0] for size in (700, N)]
    assert_array_equal(samples[0].positions, samples[1].positions)
    assert weights.argmax() in samples[0].head(100).positions
    for block in (samples[0].block, samples[0].head(1000).block):
        assert block.weights.mean() == pytest.approx(weights.mean())
        means = np.average(block.values, axis=0, weights=block.weights)
        assert_allclose(means, np.average(values, axis=0, weights=weights), atol=0.08)
