"""The command line, as a user meets it."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import typoclass
from typoclass.cli import main
from typoclass.datasets import penguins_path
from typoclass.report.report_file import SIGNATURE

SETS = ["-x", "bill_length_mm,flipper_length_mm", "-y", "bill_depth_mm,body_mass_g"]
FIT = ["fit", penguins_path(), *SETS, "-k", "3", "--criterion", "likelihood"]


def run(*arguments):
    return CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False
    )


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def result(tmp_path):
    assert run(*FIT, "-o", tmp_path / "result.zarr").exit_code == 0
    return tmp_path / "result.zarr"


def test_the_demo_finds_the_species_and_the_regimes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "typoclass-demo.html"
    page.write_text("mine")
    refused = run("demo")
    assert (refused.exit_code, page.read_text()) == (2, "mine")
    assert "no typoclass report" in refused.stderr
    page.write_bytes(SIGNATURE)
    demo = run("demo")
    pca, cca, diday = map(float, re.findall(r"adjusted Rand index (-?\d\.\d+)", demo.stdout))
    assert demo.exit_code == 0
    assert min(pca, cca) >= 0.9
    assert diday > float(re.search(r"true parameters give (\d\.\d+)", demo.stdout)[1]) - 0.05
    assert demo.stdout.count("These clusters are real groups") == 3
    assert page.read_bytes().startswith(SIGNATURE)
    assert "These clusters are real groups" in page.read_text()


def test_help_loads_no_heavy_library():
    code = "import sys, typoclass.cli; print({'numpy', 'dask', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_json_is_one_object_that_show_repeats(result):
    fitted = run(*FIT, "--json")
    summary = json.loads(fitted.stdout)
    assert (summary["n_rows"], summary["n_excluded"], summary["converged"]) == (342, 2, True)
    assert summary["history"][-1] == summary["objective"]
    assert "rows moved" in fitted.stderr
    assert json.loads(run("show", result, "--json").stdout) == summary


def test_plain_zarr_and_xarray_open_a_result(result):
    labels = zarr.open_group(result, mode="r")["labels"][:]
    dataset = xr.open_zarr(result, consolidated=False)
    assert (dataset["labels"].values == labels).all()
    assert np.bincount(labels + 1).tolist() == [2, *dataset["cluster_sizes"].values]
    tables = xr.open_zarr(result, group="tables", consolidated=False)
    loaded = typoclass.load(result)
    assert (tables["x_weights"][1].values == loaded.clusters_[1].x_weights.values).all()
    assert not (result / "work").exists()


def test_show_prints_names_as_they_are(tmp_path):
    rows = np.random.default_rng(0).standard_normal((50, 2))
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", header="[red]a,[/b]", comments="")
    run("fit", tmp_path / "t.csv", "-x", "0", "-y", "1", "-k", 1, "-o", tmp_path / "r")
    shown = run("show", tmp_path / "r").stdout
    assert "[red]a" in shown and "[/b]" in shown and "y loadings" in shown


def test_an_imported_table_fits_as_the_table_does(tmp_path):
    assert run("import", penguins_path(), tmp_path / "p.zarr").exit_code == 0
    assert run("fit", tmp_path / "p.zarr", *FIT[2:], "--json").stdout == run(*FIT, "--json").stdout


def test_a_generated_store_fits(tmp_path):
    run("generate", tmp_path / "d.zarr", "--rows", 3000, "--chunk-rows", 700)
    fitted = run("fit", tmp_path / "d.zarr", "-x", "x", "-y", "y", "-k", 3, "--json")
    assert np.min(json.loads(fitted.stdout)["eigenvalues"]) > 0.85


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "absent.zarr", *SETS], "does not exist"),
        ([*FIT, "-x", "bill_lenght_mm"], "did you mean 'bill_length_mm'"),
        ([*FIT, "-k", "60"], "at least 360 rows"),
        ([*FIT, "-m", "3"], "at most 2 axes"),
        ([*FIT, "--model", "ccca"], "did you mean 'cca'"),
        ([*FIT, "--min-cluster-size", "200"], "need 600 rows"),
        (["fit", "word.csv", "-x", "a", "-y", "b", "-k", "1"], "row 3 holds 'oops'"),
        (["fit", "ragged.zarr", "-x", "a", "-y", "b"], "has 20 rows but 'b' has 21"),
    ],
)
def test_bad_input_gets_one_sentence_and_leaves_nothing(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "word.csv").write_text("a,b\n1,2\n2,1\noops,4\n4,3\n5,5\n")
    group = zarr.open_group("ragged.zarr", mode="w")
    group["a"], group["b"] = np.arange(20.0), np.arange(21.0)
    failed = run(*arguments, "-o", "out.zarr")
    assert failed.exit_code == 2
    assert words in failed.stderr and failed.stderr.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ragged.zarr", "word.csv"]


class TestAnExistingOutput:
    def test_is_kept_without_overwrite(self, result):
        before = files(result)
        refused = run(*FIT, "-o", result)
        assert (refused.exit_code, files(result)) == (2, before)
        assert "--overwrite" in refused.stderr

    def test_is_kept_when_it_is_no_result(self, tmp_path):
        (tmp_path / "thesis.txt").write_text("years of work")
        assert run(*FIT, "-o", tmp_path, "--overwrite").exit_code == 2
        assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]

    def test_is_kept_when_the_new_fit_fails(self, result):
        before = files(result.parent)
        assert run(*FIT, "--min-cluster-size", 200, "-o", result, "--overwrite").exit_code == 2
        assert files(result.parent) == before

    def test_is_replaced_with_overwrite(self, result):
        assert run(*FIT, "-k", 2, "-o", result, "--overwrite").exit_code == 0
        assert len(typoclass.load(result).clusters_) == 2
        assert list(result.parent.iterdir()) == [result]


def test_a_newer_format_is_refused(result):
    zarr.open_group(result, mode="r+").attrs["format_version"] = 99
    shown = run("show", result)
    assert shown.exit_code == 2 and "upgrade typoclass" in shown.stderr
