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
        assert_allclose(np.array(tables, float), array[:], rtol=1e-7, atol=1e-9, err_msg=name)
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
