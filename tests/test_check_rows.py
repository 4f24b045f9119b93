"""The structure check on more rows than a fit keeps."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import typoclass
from typoclass import InputError, TypologicalPCA
from typoclass.cli import main
from typoclass.results.store import read_result

N = 6000


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    return rng.normal(size=(N + 500, 2)) + 6 * rng.integers(2, size=(N + 500, 1))


def estimator(**settings):
    return TypologicalPCA(2, criterion="likelihood", n_init=1, **settings)


def test_more_rows_than_are_kept_need_the_data(rows):
    fit = estimator().fit(rows)
    with pytest.raises(InputError, match=r"keeps 5,000 rows.*give its data"):
        fit.check_structure(n_rows=N)
    with pytest.raises(InputError, match="has 100 rows but the fit had 6,500"):
        fit.check_structure(rows[:100], n_rows=N)
    with pytest.raises(InputError, match="whole number"):
        fit.check_structure(n_rows=0)
    structure = fit.check_structure(rows, n_rows=N)
    assert structure.real and structure.n_rows == N


def test_the_data_stands_in_for_a_sample_that_was_not_kept(rows):
    weights = np.arange(500) % 3 + 1
    fit = estimator(keep_sample=False).fit(rows[:500], sample_weight=weights)
    with pytest.raises(InputError, match="had `sample_weight`"):
        fit.check_structure(rows[:500])
    assert fit.check_structure(rows[:500], sample_weight=weights, n_rows=10**9).n_rows == 500
    assert fit._result.sample is None


def test_select_takes_the_rows_asked_for(rows):
    assert typoclass.select(estimator(), rows, n_clusters=1, n_rows=N).n_rows == N


def test_the_command_line_keeps_that_many_rows_with_their_labels(rows, tmp_path):
    np.save(tmp_path / "d.npy", rows)
    words = ["fit", str(tmp_path / "d.npy"), "-x", "0:2", "--model", "pca", "--n-init", "1"]
    words += ["--criterion", "likelihood", "--check-rows", str(N), "--json"]
    outcome = CliRunner().invoke(main, [*words, "-o", str(tmp_path / "r.zarr")])
    assert json.loads(outcome.stdout)["structure"]["n_rows"] == N
    result = read_result(tmp_path / "r.zarr")
    label_of = dict(zip(rows[:, 0], result.labels[:], strict=True))
    assert [label_of[x] for x in result.sample.block.values[:, 0]] == list(result.sample.labels)
    assert len(result.sample.labels) == N
    refused = CliRunner().invoke(main, [*words, "--no-check"])
    assert "either --check-rows or --no-check" in refused.stderr
