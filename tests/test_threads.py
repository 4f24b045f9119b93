"""The driver's work is shared among threads, and their number changes nothing."""

import time
from functools import partial

import dask
import numpy as np
import pytest

from typoclass import TypologicalCCA
from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label, pool
from typoclass.core.settings import Settings
from typoclass.core.variables import Variable, Variables
from typoclass.datasets import planted
from typoclass.engine.blocks import InMemory
from typoclass.engine.loop import settle
from typoclass.engine.typology import Problem
from typoclass.execution.threads import on_threads, spans
from typoclass.models.cca import CCA


def test_tasks_may_use_threads_themselves():
    inner = [partial(on_threads, [partial(pow, i, j) for j in range(4)], 2) for i in range(5)]
    assert on_threads(inner, 2) == [[i**j for j in range(4)] for i in range(5)]


def test_after_an_error_no_task_is_left_running():
    begun, ended = [], []

    def task(i):
        if i == 3:
            raise KeyError(i)
        begun.append(i)
        time.sleep(0.01)
        ended.append(i)

    with pytest.raises(KeyError):
        on_threads([partial(task, i) for i in range(1000)], 3)
    assert sorted(begun) == sorted(ended)
    assert len(begun) < 999


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_a_fit_in_several_spans_is_the_same_on_any_number_of_threads(criterion):
    data, fits = planted("crossing", 120_000), []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            fits.append(TypologicalCCA(3, criterion=criterion, n_init=2).fit(data.x, data.y))
    assert fits[0].objective_ == fits[1].objective_
    assert np.array_equal(fits[0].labels_, fits[1].labels_)


def test_spans_that_would_overdraw_a_cluster_still_settle_it_on_the_floor():
    values = np.random.default_rng(0).standard_normal((50_000, 2))
    block, labels = Block.of(values), (np.arange(len(values)) % 10 == 0).astype(LABEL)
    assert len(spans(len(block))) > 1
    variables = Variables(((Variable("x"),), (Variable("y"),)))
    moments = moments_by_label(block, labels, 2, variables.offsets)
    settings = Settings(2, 1, "likelihood", min_cluster_size=3000)
    typology = Problem.of(CCA(), settings, variables, pool(moments)).typology(moments)
    rows = InMemory(block, labels, threads=2)
    assert settle(rows, typology).objective < typology.objective
    assert np.bincount(rows.labels).tolist() == [47_000, 3000]
