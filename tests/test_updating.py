"""Warm starts and partial_fit."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass import InputError, TypologicalCA, TypologicalCCA, TypologicalGCCA, TypologicalLDA
from typoclass.cli import main
from typoclass.datasets import load_penguins, planted, write_planted

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
PENGUINS = load_penguins()
MEASURES = PENGUINS[["bill_length_mm", "bill_depth_mm", "body_mass_g"]]


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_a_stream_finds_the_clusters_and_keeps_their_numbers(criterion):
    data, stream, labels = planted("crossing", 20_000), TypologicalCCA(3, criterion=criterion), []
    for rows in np.split(np.arange(20_000), 8):
        labels.append(stream.partial_fit(data.x[rows], data.y[rows]).labels_)
    labels = np.concatenate(labels)
    assert (
        adjusted_rand_score(data.truth, labels) > adjusted_rand_score(data.truth, data.bayes) - 0.02
    )
    assert np.bincount(labels).tolist() == stream.cluster_sizes_.tolist()
    counted = TypologicalCCA(3, criterion=criterion, init=labels, max_passes=1).fit(data.x, data.y)
    assert_allclose(stream.objective_, counted.objective_, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "x", "y"),
    [
        (TypologicalCCA, MEASURES, PENGUINS[["flipper_length_mm", "island"]]),
        (TypologicalLDA, MEASURES, PENGUINS["species"]),
        (TypologicalCA, PENGUINS["island"], PENGUINS["species"]),
        (TypologicalGCCA, PENGUINS[["species", "sex", "body_mass_g"]], PENGUINS["year"]),
    ],
)
def test_one_cluster_streamed_is_one_cluster_fitted(make, x, y, tmp_path):
    # The rows are sorted by species, so the last block brings a new category.
    stream, whole = make(1, 1), make(1, 1).fit(x, y)
    for rows in (slice(200), slice(200, 201), slice(201, None)):
        stream.partial_fit(x[rows], y[rows])
    stream.save(tmp_path / "r")
    stream = typoclass.load(tmp_path / "r")
    assert stream.n_excluded_ == whole.n_excluded_
    assert_allclose(stream.eigenvalues_, whole.eigenvalues_, atol=1e-12)
    assert_allclose(stream.transform(x), whole.transform(x), atol=1e-9)


def test_classes_can_be_announced_before_they_come():
    stream = TypologicalLDA(1)
    stream.partial_fit(MEASURES[:100], PENGUINS.species[:100], classes=PENGUINS.species.unique())
    stream.partial_fit(MEASURES[100:], PENGUINS.species[100:])
    whole = TypologicalLDA(1).fit(MEASURES, PENGUINS.species)
    assert_allclose(stream.predict_proba(MEASURES), whole.predict_proba(MEASURES), atol=1e-10)


def test_the_notes_follow_the_rows():
    stream = TypologicalLDA(1)
    stream.partial_fit(MEASURES[:100], PENGUINS.species[:100], classes=PENGUINS.species.unique())
    assert "only the class 'Adelie'" in stream.notes_[0]
    assert stream.partial_fit(MEASURES[100:], PENGUINS.species[100:]).notes_ == ()


def test_a_grown_store_starts_from_the_earlier_result(tmp_path):
    def fit(*arguments):
        run = CliRunner().invoke(
            main, ["fit", *map(str, arguments), "-x", "x", "-y", "y", "--json"]
        )
        return json.loads(run.stdout)

    for rows in (10_000, 70_000):
        write_planted(tmp_path / f"{rows}.zarr", "unequal", rows, chunk_rows=10_000)
    result, chosen = tmp_path / "result.zarr", ["-k", 3, "--criterion", "likelihood"]
    fit(tmp_path / "10000.zarr", *chosen, "-o", result)
    warm = fit(tmp_path / "70000.zarr", "--init", result, "-o", result, "--overwrite")
    cold = fit(tmp_path / "70000.zarr", *chosen)
    assert (warm["n_rows"], warm["criterion"], warm["converged"]) == (70_000, "likelihood", True)
    assert warm["passes"] < cold["passes"]
    assert warm["objective"] == pytest.approx(cold["objective"], abs=1e-4)


def test_a_warm_start_takes_new_categories_and_refuses_other_columns(tmp_path):
    x, y = PENGUINS["island"], PENGUINS["species"]
    TypologicalCA(2).fit(x[:250], y[:250], output=tmp_path / "r")
    assert TypologicalCA(2, init=tmp_path / "r").fit(x, y).cluster_sizes_.sum() == 344
    with pytest.raises(InputError, match="has 2 clusters, not 3"):
        TypologicalCA(3, init=tmp_path / "r").fit(x, y)
    with pytest.raises(InputError, match="has the columns"):
        TypologicalCA(2, init=str(tmp_path / "r")).fit(PENGUINS["sex"], y)


@pytest.mark.parametrize(("first", "later"), [(4, 200), (200, 4), (5, 5)])
def test_a_small_batch_moves_the_tails_only_by_its_share(first, later):
    rng = np.random.default_rng(0)

    def rows(n, degrees):
        student = rng.normal(size=(n, 3)) / np.sqrt(rng.chisquare(degrees, (n, 1)) / degrees)
        return student + 12 * rng.integers(2, size=(n, 1))

    batches = [rows(5000, first), rows(300, later), rows(300, later)]
    stream = typoclass.TypologicalPCA(2)
    for batch in batches:
        stream.partial_fit(batch)
    at_once = typoclass.TypologicalPCA(2).fit(np.vstack(batches))
    assert 1 / stream.tails_ == pytest.approx(1 / at_once.tails_, abs=0.035)
