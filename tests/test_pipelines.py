"""`typoclass run`: the shipped pipelines, the checks, and what is skipped, redone and kept."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from sklearn.metrics import adjusted_rand_score

from typoclass import fitting, load
from typoclass.cli import main
from typoclass.cli.pipeline import Journal
from typoclass.datasets import penguins_path

PIPELINES = Path(__file__).parents[1] / "pipelines"
SMALL = """
data = "birds.csv"
[import]
[fit]
x = ["bill_length_mm", "flipper_length_mm"]
y = "bill_depth_mm,body_mass_g"
clusters = 2
criterion = "likelihood"
n-init = 1
check = false
[export]
"""


def run(file, *changes, flags=(), status=0):
    words = [word for change in changes for word in ("--set", change)]
    outcome = CliRunner().invoke(main, ["run", str(file), *words, *map(str, flags)])
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    return outcome


def states(outcome):
    return dict(re.findall(r"^\[(\w+)\] (.*)$", outcome.stdout, re.MULTILINE))


def ran(outcome):
    return [step for step, state in states(outcome).items() if state != "up to date"]


@pytest.fixture
def file(tmp_path):
    folder = tmp_path / "study [1]"
    folder.mkdir()
    shutil.copy(penguins_path(), folder / "birds.csv")
    (folder / "small.toml").write_text(SMALL)
    return folder / "small.toml"


@pytest.fixture
def out(file):
    return file.parent / "out" / "small"


def check_penguins(out):
    rows = pd.read_csv(out / "labels.csv").query("cluster >= 0")
    assert json.loads((out / "select.json").read_text())["best_k"] == rows.cluster.nunique() == 3
    assert adjusted_rand_score(rows.species, rows.cluster) > 0.9


def check_discriminant(out):
    rows, sex = pd.read_csv(out / "predictions.csv"), pd.read_csv(penguins_path()).sex
    (predicted,) = (name for name in rows if name.startswith("predicted"))
    assert (rows[predicted] == sex)[sex.notna()].mean() > 0.85


def check_contingency(out):
    sizes = load(out / "result.zarr").cluster_sizes_
    assert sizes.sum() == 3498
    assert sizes.min() >= 0.2 * 3498
    assert len(pd.read_csv(out / "cells.csv")) == 64


def check_large(out):
    store, labels = zarr.open_group(out / "data.zarr"), pd.read_parquet(out / "labels.parquet")
    best = adjusted_rand_score(store["truth"][:], store["bayes"][:])
    assert adjusted_rand_score(store["truth"][:], labels.cluster) > best - 0.05


SHIPPED = {
    "penguins": (check_penguins, ["select.clusters=2..3", "fit.n-init=2"]),
    "discriminant": (check_discriminant, ["fit.clusters=2", "fit.n-init=1"]),
    "contingency": (check_contingency, ["fit.n-init=1"]),
    "large": (
        check_large,
        ["generate.rows=3000", "generate.chunk-rows=1000", "fit.workers=1", "fit.n-init=2"],
    ),
}


@pytest.mark.parametrize("path", sorted(PIPELINES.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_pipeline(path, tmp_path):
    check, small = SHIPPED[path.stem]
    changes = [*small, "fit.check=false", "report.check=false"]
    assert {"fit", "report", "export"} <= set(
        ran(run(path, *changes, flags=["--output-dir", tmp_path]))
    )
    check(tmp_path)
    assert "</html>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ran(run(path, *changes, flags=["--output-dir", tmp_path])) == []
    assert f"{PIPELINES.parent / 'out' / path.stem}." in run(path, flags=["--check"]).stdout


def test_the_result_is_that_of_the_command(file, out):
    run(file, "fit.center=false", "fit.seed=3")
    words = "-x bill_length_mm,flipper_length_mm -y bill_depth_mm,body_mass_g --no-center --seed 3"
    words += " --criterion likelihood --n-init 1 --no-check --json"
    direct = CliRunner().invoke(main, ["fit", str(penguins_path()), *words.split()])
    assert load(out / "result.zarr").objective_ == json.loads(direct.stdout)["objective"]


def test_only_what_is_out_of_date_is_redone(file, out):
    assert ran(run(file)) == ["import", "fit", "export"]
    assert ran(run(file)) == []
    assert ran(run(file, "fit.workers=1")) == []
    assert ran(run(file, flags=["--redo", "fit"])) == ["fit", "export"]
    (out / "labels.csv").unlink()
    assert ran(run(file)) == ["export"]
    assert ran(run(file, "fit.clusters=1")) == ["fit", "export"]
    assert pd.read_csv(out / "labels.csv").cluster.max() == 0
    data = file.with_name("birds.csv")
    data.write_text("".join(data.read_text().splitlines(keepends=True)[:201]))
    assert ran(run(file, "fit.clusters=1")) == ["import", "fit", "export"]
    assert len(pd.read_csv(out / "labels.csv")) == 200


def test_a_pattern_notices_a_new_file(file, out):
    run(file, "data=bird*.csv", "fit.clusters=1")
    shutil.copy(penguins_path(), file.with_name("birds2.csv"))
    run(file, "data=bird*.csv", "fit.clusters=1")
    assert len(pd.read_csv(out / "labels.csv")) == 2 * 344


def test_a_failed_step_leaves_the_finished_one(file):
    run(file)
    refusal = run(file, "fit.y=body_mas_g", status=2).stderr
    assert "[fit]" in refusal
    assert "body_mass_g" in refusal
    assert ran(run(file)) == []


def stop_after_a_checkpoint(file, monkeypatch, *changes, killed=False):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "gather", stop)
        if killed:  # nothing more reaches the journal
            patch.setattr(Journal, "settle", lambda _: None)
        assert "Run the same command again" in run(file, *changes, status=1).stderr


@pytest.mark.parametrize(("earlier", "killed"), [(False, True), (True, False)])
def test_an_unfinished_fit_is_resumed(file, out, tmp_path, monkeypatch, earlier, killed):
    assert "Pass 1:" in run(file, flags=["--output-dir", tmp_path / "whole"]).stderr
    if earlier:
        run(file, "fit.clusters=1")
    stop_after_a_checkpoint(file, monkeypatch, killed=killed)
    resumed = run(file)
    assert states(resumed) == {"import": "up to date", "fit": "resuming", "export": "running"}
    assert "Pass 1:" not in resumed.stderr
    whole = load(tmp_path / "whole" / "result.zarr")
    np.testing.assert_array_equal(load(out / "result.zarr").labels_, whole.labels_)


def test_an_unfinished_fit_with_other_settings_starts_again(file, out, monkeypatch):
    stop_after_a_checkpoint(file, monkeypatch)
    assert states(run(file, "fit.clusters=1"))["fit"] == "running"
    assert len(load(out / "result.zarr").clusters_) == 1


@pytest.mark.parametrize(
    ("name", "after_a_run"),
    [
        ("labels.csv", False),
        ("pipeline.json", False),
        ("result.zarr/notes.txt", False),
        ("labels.csv", True),
        ("data.zarr/notes.txt", True),
    ],
)
def test_a_users_file_is_never_lost(file, out, name, after_a_run):
    if after_a_run:
        run(file, "fit.clusters=1")
    (out / name).parent.mkdir(parents=True, exist_ok=True)
    (out / name).write_text("mine")
    outcome = run(file, flags=["--redo", "import"], status=2)
    assert "move it away" in outcome.stderr
    assert states(outcome) == {}
    assert (out / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("fit.clusers=3", "did you mean 'clusters'?"),
        ("fit.k=3", "did you mean 'clusters'?"),
        ("fit.n_init=3", "did you mean 'n-init'?"),
        ("exprot.id=a", "no table [exprot]; did you mean 'export'?"),
        ("outputdir=a", "did you mean 'output-dir'?"),
        ("fit.clusters=three", 'fit.clusters must be a whole number, not "three"'),
        ("fit.clusters=true", "a whole number, not true"),
        ("fit.clusters=0", "fit.clusters: 0 is not in the range"),
        ("fit.center=no", "true or false"),
        ("fit.x=[1, 2]", "a list of names"),
        ("fit.criterion=best", "'diday', 'likelihood'"),
        ("fit.model=ldaa", "lda"),
        ("fit.option.scael=sum", "scale"),
        ("fit.tol=-1", "tol"),
        ("fit.set=a", "not both"),
        ("fit.overwrite=true", "leave it out"),
        ("fit=3", "must be a table"),
        ("fit.clusters", "TABLE.KEY=VALUE"),
        ("select.clusters=6..x", "select.clusters"),
        ("export.output=labels.txt", "end it in .csv"),
        ("export.output=../birds.csv", "with no folder"),
        ("export.output=data.zarr", "is taken"),
        ("export.data=birds.csv", "true or false"),
        ("generate.rows=10", "leave out data"),
        ("data=bird.csv", "does not exist"),
    ],
)
def test_a_wrong_file_is_refused_before_any_step(file, out, change, message):
    assert message in run(file, change, status=2).stderr
    assert not out.parent.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [("[fit\n", "line 1"), ("", "No data is named"), ('data = "birds.csv"', "no [fit]")],
)
def test_a_broken_file_is_refused(file, text, message):
    assert "check the path" in run(file.with_name("none.toml"), status=2).stderr
    file.write_text(text)
    assert message in run(file, status=2).stderr


def test_an_identifier_brings_in_the_data(file, out):
    run(file, "export.id=species")
    assert {"species", "cluster"} <= set(pd.read_csv(out / "labels.csv"))


def test_a_fault_in_a_borrowed_key_is_laid_on_its_own_table(file):
    assert "fit.criterion" in run(file, "select.clusters=2", "fit.criterion=best", status=2).stderr
