"""The projection of memory. Measured peaks are in benchmarks/memory.py."""

import numpy as np
import pytest
import zarr

from typoclass import InputError, TypologicalCCA, TypologicalLDA
from typoclass.core.settings import Settings
from typoclass.data import Source, columns_of
from typoclass.datasets import planted
from typoclass.engine.job import FitJob
from typoclass.engine.memory import for_reducing, projected, within
from typoclass.execution.runner import Runner
from typoclass.models.cca import CCA


def empty(shape, chunks):
    return zarr.create_array({}, shape=shape, chunks=chunks, dtype="float32")


def job(limit, workers=None, block_size=None):
    sets = [columns_of(empty((10**8, 10), (10_000, 10)), name) for name in "xy"]
    source, settings = Source(sets, block_size=block_size), Settings(8, 2)
    return FitJob(source, CCA(), settings, Runner(workers), memory_limit=limit)


def test_blocks_shrink_to_whole_chunks_that_fit():
    sized = within(job("550MB"))
    assert projected(sized).total(2) <= 550e6 < projected(job(None)).total(2)
    assert sized.source.bounds[1] < 250_000 and sized.source.bounds[1] % 10_000 == 0


def test_more_workers_change_only_the_number_of_threads():
    one, many = within(job("600MB", workers=1)), within(job("600MB", workers=64))
    assert (one.source.bounds == many.source.bounds).all()
    assert (one.settings, one.boundary_bytes) == (many.settings, many.boundary_bytes)
    assert projected(many).total(many.runner.workers) <= 600e6


def test_a_block_size_that_was_asked_for_is_not_changed():
    with pytest.raises(InputError, match="lower the block size from 20,000,000"):
        within(job("1GB", block_size=20_000_000))


def test_a_limit_that_is_roomy_changes_nothing():
    data = planted("crossing", 2000)
    fits = [TypologicalCCA(3, memory_limit=size).fit(data.x, data.y) for size in (None, "1GB")]
    assert (fits[0].labels_ == fits[1].labels_).all()


@pytest.mark.parametrize(
    ("shape", "chunks", "k", "words"),
    [
        ((10**8, 10), (10**8, 10), 3, "smaller chunks"),
        ((10**6, 5000), (100, 5000), 3, "10,000 numeric columns, with `reduce="),
        ((10**7, 50), (1000, 50), 5000, r"clusters \(now 5,000\)"),
    ],
)
def test_what_cannot_fit_is_refused_with_both_numbers(shape, chunks, k, words):
    with pytest.raises(InputError, match=rf"about [\d,.]+ GB .* limit is 1,000 MB; .*{words}"):
        TypologicalCCA(k, memory_limit="1GB").fit(empty(shape, chunks), empty(shape, chunks))


def test_very_many_categories_are_refused():
    x = np.random.default_rng(0).standard_normal((20_000, 2))
    with pytest.raises(InputError, match="9,000 categories in 20,000 rows"):
        TypologicalLDA(1, memory_limit=10**9).fit(x, np.arange(20_000) % 9000)


@pytest.mark.parametrize(
    ("limit", "words"), [("lots", "is not a size"), ("50MB", "raise the limit")]
)
def test_an_impossible_limit_is_named(limit, words):
    with pytest.raises(InputError, match=words):
        within(job(limit))


def test_groups_are_counted_and_too_many_refused():
    values, rows = np.zeros((400_000, 2), np.float32), np.arange(400_000)

    def sized(ids):
        sets, (groups,) = [columns_of(values, name) for name in "xy"], columns_of(ids, "id")
        settings = Settings(12, 1, criterion="mixture")
        source = Source(sets, groups=groups)
        return within(FitJob(source, CCA(), settings, memory_limit="600MB"))

    assert sized(rows % 900).n_units == 900
    assert sized(rows // 10).n_units == pytest.approx(40_000, rel=0.03)
    with pytest.raises(InputError, match=r"limit is 600 MB; the [\d,]+ or so values of 'id'"):
        sized(rows)


def test_a_reduction_gets_the_threads_that_fit_or_is_refused():
    def threads(chunk_rows, limit):
        columns = columns_of(empty((10**7, 40), (chunk_rows, 40)), "x")
        whole = FitJob(Source([columns]), CCA(), Settings(2, 1), Runner(64), memory_limit=limit)
        return for_reducing(whole, columns, 3).runner.workers

    assert [threads(100_000, limit) for limit in ("600MB", "1GB", None)] == [1, 4, 64]
    with pytest.raises(
        InputError, match=r"Reducing 40 columns needs about 1,68\d MB.*smaller chunks"
    ):
        threads(10**6, "1GB")
