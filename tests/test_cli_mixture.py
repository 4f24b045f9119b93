"""The mixture and one set of columns, on the command line and in what it prints and writes."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass.cli import main
from typoclass.datasets import load_penguins, penguins_path

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

TRUTH = np.arange(300) // 180
WILD, GAPPED, EMPTY = [0, 1, 299], [10, 11, 12, 200], [20]
ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
ROWS += 4 * TRUTH[:, None]
ROWS.loc[WILD, "a"] = [-999, 999, -500]
ROWS.loc[GAPPED, "b"] = np.nan
ROWS.loc[EMPTY] = np.nan
ONE_SET = "-x a,b,c --model pca --n-init 2"
BIRDS = "-x bill_length_mm,flipper_length_mm -y bill_depth_mm,body_mass_g"


def run(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def settings_of(path):
    return zarr.open_group(path, mode="r").attrs["settings"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixture")
    ROWS.assign(name="row").to_csv(folder / "rows.csv", index=False)
    data, result = (shlex.quote(str(folder / name)) for name in ("rows.csv", "fit.zarr"))
    run(f"fit {data} {ONE_SET} --tails 30 --prior 1.5 --trim --no-check -o {result}")
    return folder


@pytest.fixture(autouse=True)
def here(folder, tmp_path, monkeypatch):
    """A working directory with rows.csv and its fit.zarr."""
    for name in ("rows.csv", "fit.zarr"):
        (tmp_path / name).symlink_to(folder / name)
    monkeypatch.chdir(tmp_path)


def test_one_set_gets_the_mixture_as_the_estimator_does():
    fit = typoclass.TypologicalPCA(2, n_init=2, tails=30, prior=1.5).fit(ROWS)
    summary = json.loads(run("show fit.zarr --json").stdout)
    assert (summary["criterion"], summary["tails"]) == ("mixture", 30)
    assert [summary[f"n_{key}"] for key in ("outliers", "incomplete", "excluded")] == [3, 4, 1]
    assert_allclose(summary["log_likelihood"], fit.log_likelihood_)
    chosen = json.loads(run(f"select rows.csv {ONE_SET} -k 1..2 --tails normal --json").stdout)
    assert (chosen["measure"], chosen["best_k"]) == ("gap", 2)


def test_the_summary_and_the_page_count_rows_by_their_labels():
    fit = typoclass.load("fit.zarr")
    labels = np.asarray(fit.labels_)
    own = fit.assign_proba(ROWS).max(axis=1)
    shown, page = run("show fit.zarr").stdout, fit._repr_html_()
    for name, rows in [("0", labels == 0), ("1", labels == 1), ("all rows", labels >= 0)]:
        line = re.search(rf"^ +{name} +(\d+) +(\S+) +(\S+)%", shown, re.MULTILINE)
        assert line.groups()[:2] == (str(rows.sum()), f"{rows.sum() / 299:.1%}")
        assert float(line[3]) == pytest.approx(100 * own[rows].mean(), abs=0.06)
        assert f">{line[1]}<" in page and f">{line[3]}%<" in page
    assert f"Cluster 0 ({(labels == 0).sum()} rows)" in shown
    for words in (
        "3 rows were set aside as outlying (1.0%)",
        "4 rows were used",
        "ν = 30.",
        "1 with no value at all",
    ):
        assert words in shown and words in page
    assert "% of them." in page and "share of variance on the first axis is" in page


def test_intervals_are_shown_on_request():
    line = "show fit.zarr --intervals --resamples 5 --confidence 0.9"
    expected = typoclass.load("fit.zarr").intervals(n_resamples=5, confidence=0.9)
    found, shown = json.loads(run(f"{line} --json").stdout)["intervals"], run(line).stdout
    for name, table in expected.tables().items():
        pd.testing.assert_frame_equal(pd.DataFrame(found[name]), table.reset_index())
        assert all(f"{each:.4g}" in shown for each in table["upper"])
    assert "Cluster 1: 90% intervals" in shown and "--resamples" in shown


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr"])
@pytest.mark.parametrize("command", ["predict fit.zarr", "export fit.zarr --data"])
def test_memberships_and_outliers_are_written(command, ending):
    run(f"{command} rows.csv -x a,b,c --memberships -o out.{ending}")
    if ending == "zarr":
        rows = pd.DataFrame({name: each[:] for name, each in zarr.open_group("out.zarr").arrays()})
    else:
        rows = getattr(pd, f"read_{ending}")(f"out.{ending}")
    assert rows.outlier.dtype == bool and np.flatnonzero(rows.outlier).tolist() == WILD
    expected = typoclass.load("fit.zarr").assign_proba(ROWS)
    assert_allclose(rows[["membership_0", "membership_1"]], expected, atol=1e-12)
    assert np.flatnonzero(rows.cluster < 0).tolist() == EMPTY
    assert adjusted_rand_score(TRUTH, rows.cluster) > 0.9


@pytest.mark.parametrize(
    ("options", "flagged"), [("--no-trim", False), ("--criterion likelihood --trim", True)]
)
def test_the_outlier_column_comes_with_trimming(options, flagged):
    shown = run(f"fit rows.csv {ONE_SET} {options} --no-check -o r.zarr").stdout
    run("export r.zarr -o out.csv")
    rows = pd.read_csv("out.csv")
    assert list(rows) == ["row", "cluster", *["outlier"] * flagged]
    assert ("Outliers" in shown, "certainty" in shown) == (flagged, not flagged)
    sizes = re.findall(r"(?m)^Cluster \d \((\d+) rows", run("show r.zarr").stdout)
    assert_array_equal(list(map(int, sizes)), np.bincount(rows.cluster[rows.cluster >= 0]))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", ["mixture", 30, 1.5, True]),
        ("--criterion mixture --tails normal --no-trim", ["mixture", "normal", 1.5, False]),
        ("--criterion likelihood", ["likelihood", "auto", "auto", "auto"]),
    ],
)
def test_a_warm_start_takes_over_the_settings_with_the_criterion(options, expected):
    run(f"fit rows.csv -x a,b,c --init fit.zarr {options} --no-check -o r.zarr")
    settings = settings_of("r.zarr")
    assert [settings[name] for name in ("criterion", "tails", "prior", "trim")] == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"fit rows.csv {ONE_SET} --tails -1", "--tails must be"),
        (f"select rows.csv {ONE_SET} --prior much", "--prior must be"),
        ("fit rows.csv -x a -y b --tails 4", "--tails is a setting of --criterion mixture"),
        ("fit rows.csv -x a,b", "for one set, -x and --model pca"),
        ("fit rows.csv --model pca", "name them with -x"),
        ("fit rows.csv --model pca -x a -y b", "needs one set"),
        ("show fit.zarr --resamples 9", "settings of --intervals"),
        ("export fit.zarr --memberships -o out.csv", "give it with --data"),
    ],
)
def test_a_wrong_call_is_told_its_fault(line, words):
    assert words in run(line, status=2).stderr


@pytest.mark.parametrize("way", ["fit", "warm start", "pipeline"])
def test_clusters_that_are_not_real_come_with_the_command_for_real_ones(way):
    Path("my birds.csv").write_bytes(Path(penguins_path()).read_bytes())
    Path("r-mixture.zarr").write_text("mine")
    fit, result = f"fit 'my birds.csv' {BIRDS} --n-init 1 --missing -999", "r-mixture-2.zarr"
    if way == "fit":
        printed = run(f"{fit} -k 3 --no-sample --resume -o r.zarr").stdout
    elif way == "warm start":
        run(f"{fit} -k 3 --no-check -o r.zarr")
        outcome = run(f"{fit} --init r.zarr -o r.zarr --overwrite --json")
        assert json.loads(outcome.stdout)["structure"]["mixture_real"]
        printed = outcome.stderr
    else:
        Path("p.toml").write_text('data = "my birds.csv"\n[fit]\nx = "2,4"\ny = "3,5"\nn-init = 1')
        printed, result = run("run p.toml --set fit.clusters=3").stdout, "out/p/result.zarr"
    (command,) = re.findall(r"^typoclass (.*)", printed, re.MULTILINE)
    run(command)
    assert json.loads(run(f"show {result} --json").stdout)["structure"]["real"]
    assert adjusted_rand_score(load_penguins().species, typoclass.load(result).labels_) > 0.9
    assert ("--no-sample" in command) == (way == "fit")


def test_a_pipeline_takes_the_same_keys():
    head = 'data = "rows.csv"\n[export]\nmemberships = true\n[fit]\nx = "a,b,c"\n'
    Path("p.toml").write_text(head + 'model = "pca"\ntails = 4.5\nprior = 0\ncheck = false')
    run("run p.toml --set fit.trim=false --set fit.n-init=1")
    settings = settings_of("out/p/result.zarr")
    assert [settings[name] for name in ("tails", "prior", "trim")] == [4.5, 0, False]
    assert "membership_1" in pd.read_csv("out/p/labels.csv")
    assert "fit.tails must be" in run("run p.toml --check --set fit.tails=0", status=2).stderr
    Path("warm.toml").write_text(head + 'init = "fit.zarr"\ntails = 5\ntrim = "auto"')
    assert "is in order" in run("run warm.toml --check").stdout
