"""Results that earlier versions stored open whole. Never write these fixtures again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import typoclass
from typoclass.cli import main
from typoclass.datasets import load_penguins, penguins_path

FIXTURES = Path(__file__).parent / "fixtures"
MODELS = ["cca", "lda", "cva", "ca", "gcca"]


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    """Fits of the penguins, one a model, and `unfinished`: `cca` after its first pass."""
    folder = tmp_path_factory.mktemp("format-1")
    shutil.unpack_archive(FIXTURES / "format-1.tar.xz", folder)
    return folder


@pytest.fixture(scope="module")
def with_samples(tmp_path_factory):
    """Format 1's optional parts.

    `data` is the imported penguins, `checked` their fit with a sample and a structure check,
    `unfinished` that fit after its first pass, and `grid` a fit of 10 × 6 rows of noise.
    """
    folder = tmp_path_factory.mktemp("format-1-sampled")
    shutil.unpack_archive(FIXTURES / "format-1-sampled.tar.xz", folder)
    return folder


@pytest.mark.parametrize("model", MODELS)
def test_a_result_in_format_1_opens_whole(format_1, model):
    path = format_1 / f"{model}.zarr"
    stored, loaded = zarr.open_group(path, mode="r"), typoclass.load(path)
    assert stored.attrs["format_version"] == 1
    assert type(loaded).__name__ == f"Typological{model.upper()}"
    labels = loaded.labels_.compute()
    assert len(labels) == 344
    assert np.bincount(labels[labels >= 0]).tolist() == loaded.cluster_sizes_.tolist()
    assert_allclose(loaded.eigenvalues_, stored["eigenvalues"][:], atol=1e-12)
    for name, array in stored["tables"].arrays():
        axes = {key: array.attrs[key] for key in ("index", "columns") if key in array.attrs}
        tables = [getattr(cluster, name).reindex(**axes) for cluster in loaded.clusters_]
        found, expected = np.array(tables, float), array[:]
        if tables[0].axes[-1].name == "axis":  # rounding decides the order of two tied axes
            tied = np.isclose(*loaded.eigenvalues_.T[[0, -1]], rtol=0, atol=1e-12)
            found[tied], expected[tied] = np.sort(found[tied]), np.sort(expected[tied])
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=name)
    assert len(loaded.transform(load_penguins()[:3][loaded.feature_names_in_])) == 3

    shown = json.loads(CliRunner().invoke(main, ["show", str(path), "--json"]).stdout)
    for key in ("n_rows", "n_excluded", "cluster_sizes", "objective", "history", "passes"):
        assert shown[key] == stored.attrs["summary"][key]


def test_a_checkpoint_in_format_1_resumes(format_1):
    sets = ["-x", "bill_length_mm,flipper_length_mm", "-y", "bill_depth_mm,body_mass_g"]
    options = ["-k", "3", "--criterion", "likelihood", "-o", str(format_1 / "unfinished.zarr")]
    resumed = CliRunner().invoke(main, ["fit", str(penguins_path()), *sets, *options, "--resume"])
    assert resumed.exit_code == 0 and "Pass 2" in resumed.stderr
    labels = [
        typoclass.load(format_1 / f"{name}.zarr").labels_.compute()
        for name in ("unfinished", "cca")
    ]
    assert np.array_equal(*labels)


def test_a_stored_sample_gives_the_stored_check_again(with_samples):
    path = str(with_samples / "checked.zarr")
    stored = json.loads(CliRunner().invoke(main, ["show", path, "--json"]).stdout)["structure"]
    again = typoclass.load(path).check_structure()
    assert (again.real, again.n_rows) == (stored["real"], stored["n_rows"]) == (True, 342)


def test_stored_labels_keep_their_shape(with_samples):
    grid = zarr.open_array(with_samples / "grid.zarr/grid/labels", mode="r")
    assert grid.shape == (10, 6)
    assert np.array_equal(typoclass.load(with_samples / "grid.zarr").labels_.compute(), grid[:])


def test_a_checkpoint_with_a_sample_resumes_on_an_imported_store(with_samples, monkeypatch):
    monkeypatch.chdir(with_samples)
    words = "fit data.zarr -x bill_length_mm,flipper_length_mm -y bill_depth_mm,body_mass_g -k 3"
    words += " --criterion likelihood --block-size 100 -o unfinished.zarr --resume"
    resumed = CliRunner().invoke(main, words.split())
    assert "Pass 2" in resumed.stderr and "are real groups" in resumed.stdout
    labels = [
        typoclass.load(f"{name}.zarr").labels_.compute() for name in ("unfinished", "checked")
    ]
    assert np.array_equal(*labels)
