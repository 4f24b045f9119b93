"""The data that ship with the package, and the planted stores."""

import dask
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

from literal import Paper
from typoclass.datasets import CASES, Planted, load_penguins, planted, write_planted
from typoclass.errors import InputError


def test_the_penguins_are_all_there():
    species = load_penguins()["species"].value_counts().to_dict()
    assert species == {"Adelie": 152, "Gentoo": 124, "Chinstrap": 68}


@pytest.mark.parametrize("name", CASES)
def test_blocks_sample_one_population_with_the_stated_shares_and_correlations(name):
    case = CASES[name]
    blocks = [planted(name, 20_000, seed=1, block=block) for block in range(2)]
    assert not np.allclose(blocks[0].x, blocks[1].x)
    x, y, truth, _ = map(np.concatenate, zip(*blocks, strict=True))
    assert_allclose(np.bincount(truth) / len(truth), case.shares, atol=0.01)
    for kernel in Paper(x, y, np.ones(len(x)), m=3).kernels(truth):
        assert_allclose(np.sqrt(kernel.eigenvalues[:2]), case.correlation, atol=0.01)
        assert kernel.eigenvalues[2] < 0.02


@pytest.mark.parametrize("name", CASES)
def test_the_bayes_rule_is_what_quadratic_discrimination_tends_to(name):
    x, y, truth, bayes = planted(name, 80_000)
    rows = np.hstack([x, y])
    learnt = QuadraticDiscriminantAnalysis(tol=0).fit(rows, truth).predict(rows)
    assert np.mean(learnt == bayes) > 0.95


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("lengths", [[100, 100, 100, 1], [3] * 9, [1]])
def test_a_store_holds_the_planted_blocks(tmp_path, sort, lengths):
    path, done = tmp_path / "data.zarr", []
    write_planted(
        path,
        "unequal",
        sum(lengths),
        seed=2,
        chunk_rows=lengths[0],
        sort=sort,
        on_block=done.append,
    )
    blocks = [planted("unequal", n, seed=2, block=block) for block, n in enumerate(lengths)]
    whole = Planted(*map(np.concatenate, zip(*blocks, strict=True)))
    order = np.argsort(whole.truth, kind="stable") if sort else slice(None)
    with xarray.open_zarr(path, consolidated=False) as store:
        for name, values in whole._asdict().items():
            assert_array_equal(store[name], values[order].astype("float32"))
        assert store["y"].attrs["columns"] == ["y0", "y1", "y2", "y3"]
    assert sorted(done) == sorted(lengths)


def test_a_store_is_written_here_whatever_the_scheduler(tmp_path):
    def elsewhere(*_, **__):
        raise AssertionError("a worker elsewhere would not see the folder")

    with dask.config.set(scheduler=elsewhere):
        write_planted(tmp_path / "data.zarr", "crossing", 20, chunk_rows=5)
    assert zarr.open_array(tmp_path / "data.zarr/x", mode="r")[:].all()


def test_a_store_is_replaced_only_on_request_and_only_by_a_complete_one(tmp_path):
    def interrupt(n_rows):
        raise KeyboardInterrupt

    path = tmp_path / "data.zarr"
    write_planted(path, "crossing", 10)
    with pytest.raises(InputError, match="overwrite"):
        write_planted(path, "crossing", 20)
    with pytest.raises(KeyboardInterrupt):
        write_planted(path, "crossing", 200, chunk_rows=10, overwrite=True, on_block=interrupt)
    assert list(tmp_path.iterdir()) == [path]
    assert zarr.open_array(path / "x", mode="r").shape == (10, 5)
    write_planted(path, "crossing", 20, overwrite=True)
    assert zarr.open_array(path / "x", mode="r").shape == (20, 5)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"case": "crosing"}, "crossing"),
        ({"n_rows": 0}, "rows"),
        ({"chunk_rows": 0}, "chunk"),
        ({"seed": -1}, "seed"),
        ({"dtype": "int32"}, "int32"),
    ],
)
def test_bad_settings_are_refused_and_leave_nothing(tmp_path, fault, cause):
    with pytest.raises(InputError, match=cause):
        write_planted(tmp_path / "data.zarr", **{"case": "crossing", "n_rows": 10} | fault)
    assert not list(tmp_path.iterdir())
