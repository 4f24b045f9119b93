"""Regression, groups and concomitants: on the command line, in pipelines, in words and in plots."""

import html
import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from typoclass import InputError, TypologicalRegression, plots
from typoclass.cli import main
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

PANEL = pd.read_csv(Path(__file__).with_name("reference") / "panel.csv")
PANEL = PANEL.assign(id="p" + PANEL["id"].astype(str), site=PANEL["id"] % 2 + 1, twice=2 * PANEL.x)
COLUMNS = "-x x,f -y y --n-init 1"
OPTIONS = "--model regression --reference f=c --errors robust --confidence 0.9"
FIT = f"fit panel.csv {COLUMNS} {OPTIONS} --groups id --concomitant w,site --categorical site"
CONTEXT = {"groups": PANEL["id"], "concomitant": PANEL[["w", "site"]].astype({"site": "category"})}


def run(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def frame(records):
    return pd.DataFrame(records).set_index("name").rename_axis(None).astype(float)


@pytest.fixture(scope="module")
def fit():
    model = TypologicalRegression(2, n_init=1, reference={"f": "c"}, errors="robust")
    return model.set_params(confidence=0.9).fit(PANEL[["x", "f"]], PANEL["y"], **CONTEXT)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regression")
    PANEL.to_csv(folder / "panel.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run(f"{FIT} --no-check -o fit.zarr")
    return folder


@pytest.fixture(autouse=True)
def here(folder, tmp_path, monkeypatch):
    """A working directory with panel.csv and its fit.zarr."""
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def assert_same(path, fit, tolerance=1e-4):
    """An import codes the ids, so the groups are drawn in another order, and EM stops nearby."""
    tables = json.loads(run(f"show {path} --json").stdout)["tables"]
    pairs = [(tables[name], table) for name, table in fit.tables().items()]
    pairs += zip(tables["coefficients"], (each.coefficients for each in fit.clusters_), strict=True)
    assert len(pairs) == 5
    for records, table in pairs:
        pd.testing.assert_frame_equal(
            frame(records), table.astype(float), rtol=tolerance, atol=tolerance
        )


def test_the_command_gives_the_estimators_tables(fit):
    assert_same("fit.zarr", fit)


def test_the_summary_and_the_page_set_the_clusters_side_by_side(fit):
    shown = run("show fit.zarr").stdout
    run("report fit.zarr --no-check")
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and "not drawn." not in page.replace("Outliers are not", "")
    words = html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]+>", " ", page))
    for text in (shown, words):
        slopes = re.search(r"\sx +(\S+) \((\S+)\) +(\S+) \((\S+)\) +<0.001", text).groups()
        expected = np.c_[fit.coef_[:, 0, 0], fit.coef_se_[:, 0, 0]].ravel()
        assert_allclose(list(map(float, slopes)), expected, rtol=5e-3)
        assert f"BIC {fit.bic_:,.2f} and ICL {fit.icl_:,.2f}" in text
        for part in ("grouped by “id”", "clustered by group", "f=a (vs c)", "1 vs 0: site=2"):
            assert part in text
        assert all(part in text for part in ("residual scale", "mixing share", "chi_square"))
        assert not re.search(r"(?i)\bax[ie]s|loading|eigenvalue", text)
    first, second = (f"{each:+.4g}".replace("-", "−") for each in fit.coef_[:, 0, 0])
    assert f"One more unit of “x” goes with {first} in “y”, against {second} elsewhere." in words
    said = re.search(r"that of “x”: (\S+) \(SE (\S+)\) in cluster 0", words.replace("−", "-"))
    assert_allclose(list(map(float, said.groups())), expected[:2], rtol=5e-3)


def test_what_is_not_known_is_null_and_blank():
    line = "fit panel.csv -x x,twice -y y,w --model regression --criterion likelihood --n-init 1"
    tables = json.loads(run(f"{line} --no-check --json -o r.zarr").stdout)["tables"]
    _, slope, aliased, *_ = tables["coefficients"][0]
    assert slope["estimate"] and slope["std_error"] is None
    assert (aliased["name"], aliased["estimate"]) == ("y ~ twice", None)
    shown = run("show r.zarr").stdout
    assert "aliased" in shown and "R² of w" in shown and not re.search("nan|brackets", shown)


@pytest.mark.parametrize("command", ["predict fit.zarr", "export fit.zarr --data"])
def test_new_rows_bring_their_groups_and_concomitants_by_name(command, fit):
    run(f"{command} panel.csv --memberships -o out.csv")
    rows, x = pd.read_csv("out.csv"), PANEL[["x", "f"]]
    assert_array_equal(rows.cluster, fit.labels_)
    expected = fit.assign_proba(x, PANEL["y"], **CONTEXT)
    assert_allclose(rows[["membership_0", "membership_1"]], expected, atol=1e-4)
    if command.startswith("predict"):
        assert_allclose(rows.predicted_y, fit.predict(PANEL), atol=1e-4)
    PANEL.drop(columns="w").to_csv("less.csv", index=False)
    assert "lacks the column 'w'" in run(f"{command} less.csv -o more.csv", status=2).stderr


def test_a_warm_start_carries_the_options_the_groups_and_the_concomitants(fit):
    again = f"fit panel.csv {COLUMNS} --init fit.zarr --no-check"
    run(f"{again} -o r.zarr")
    assert_same("r.zarr", fit, 0.05)
    shown = run(f"{again} --errors model --groups ''").stdout
    assert "observed information" in shown and "(vs c)" in shown and "site=2" in shown
    assert "grouped" not in shown


def test_a_fit_resumes_only_with_its_groups(fit, monkeypatch):
    write, line = checkpoint.write, f"{FIT} --no-check -o r.zarr --resume"

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write", write_and_stop)
        run(line, status=1)
    assert "groups" in run(line.replace("--groups id", ""), status=2).stderr
    run(line)
    assert_same("r.zarr", fit)


def test_the_proposed_command_keeps_the_options(monkeypatch):
    verdict = {"real": False, "mixture_real": True}
    monkeypatch.setattr("typoclass.cli.terminal.structure_check", lambda *_: lambda _: verdict)
    PANEL.assign(f=PANEL["f"].str.upper()).to_csv("upper.csv", index=False)
    line = f"fit upper.csv {COLUMNS} --json"
    first = run(f"{line} {OPTIONS.replace('=c', '=C')} --criterion likelihood -o r.zarr")
    for outcome in (first, run(f"{line} --init r.zarr -o s.zarr")):
        (command,) = re.findall(r"^typoclass (.*)", outcome.stderr, re.MULTILINE)
        run(f"{command} --no-check")
        found = typoclass.load(shlex.split(command)[-1])
        options = found.criterion, found.reference, found.errors, found.confidence
        assert options == ("mixture", {"f": "C"}, "robust", 0.9)


def test_a_pipeline_takes_the_same_keys(fit):
    Path("p.toml").write_text(
        'data = "panel.csv"\n[select]\nclusters = "1..2"\n[export]\nmemberships = true\n[fit]\n'
        'model = "regression"\nx = "x,f"\ny = "y"\nn-init = 1\ncheck = false\ngroups = "id"\n'
        'concomitant = ["w", "site"]\ncategorical = "site"\nreference = { f = "c" }\n'
        'errors = "robust"\nconfidence = 0.9'
    )
    run("run p.toml")
    assert_same("out/p/result.zarr", fit)
    assert_array_equal(pd.read_csv("out/p/labels.csv").cluster, fit.labels_)
    assert "a table" in run("run p.toml --check --set fit.reference=f", status=2).stderr


def test_any_model_takes_more_text_ids_than_a_column_may_have_categories():
    rng, ids = np.random.default_rng(0), np.arange(44_000) % 22_000
    rows = pd.DataFrame(rng.normal(size=(44_000, 3)), columns=list("abw"))
    rows.assign(a=rows.a + 5 * (ids % 2), id=[f"p{i}" for i in ids]).to_parquet("many.parquet")
    line = "fit many.parquet -x a,b --model pca --groups id --concomitant w --n-init 1 --no-check"
    shown = run(f"{line} -o r.zarr").stdout
    assert "grouped by “id”" in shown and "cluster 1 vs 0: w" in shown
    assert_array_equal(*np.asarray(typoclass.load("r.zarr").labels_).reshape(2, -1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--groups id,site", "--groups names 2 columns"),
        ("--groups id --criterion diday", "--groups needs --criterion mixture"),
        ("--concomitant ww", "no column 'ww'"),
        ("--reference f", "--reference takes COL=LEVEL"),
        ("--reference x=1", "--reference names 'x'"),
        ("--confidence 0", "--confidence must lie between"),
        ("--counts --groups id", "has no --groups"),
    ],
)
def test_a_wrong_call_is_told_its_fault(options, words):
    assert words in run(f"fit panel.csv {COLUMNS} --model regression {options}", status=2).stderr


def test_the_lines_are_over_the_column_whose_slopes_differ_with_the_rest_at_their_means():
    rng, sign = np.random.default_rng(0), np.where(np.arange(400) % 4, 1, -1)
    x = pd.DataFrame({"same": rng.normal(3, 1, 400), "apart": rng.normal(500, 100, 400)})
    x["f"] = rng.choice(["p", "q"], 400)
    y = 9 * x.same + sign * x.apart / 100 + 2 * (x.f == "q") + rng.normal(0, 0.1, 400)
    fit = TypologicalRegression(2, n_init=1, tails="normal").fit(x, y)
    held = 9 * x.same.mean() + 2 * (x.f == "q").mean()
    for result in (replace(fit._result, sample=None), fit):
        ax = plots.regression_lines(result, ax=Figure().subplots())
        assert ax.get_xlabel() == "apart"
        for line, slope in zip(ax.lines[1::2], (0.01, -0.01), strict=True):
            assert_allclose(line.get_ydata(), held + slope * line.get_xdata(), atol=0.1)
    along, heights = np.asarray(ax.collections[0].get_offsets()).T
    assert np.std(heights - held - along / 100) == pytest.approx(0.1, abs=0.02)


def test_the_coefficients_are_drawn_with_their_intervals(fit):
    panels = plots.coefficients(fit, ax=Figure().subplots()).child_axes
    assert [each.get_title("left") for each in panels[:2]] == ["(intercept)", "x"]
    for i, cluster in enumerate(fit.clusters_):
        drawn = [each.lines[2 * i].get_ydata() for each in panels]
        assert_allclose(drawn, cluster.coefficients[["lower", "upper"]])


def test_plots_that_do_not_suit_are_refused(fit):
    assert plots.applicable(fit) == [
        "convergence",
        "regression_lines",
        "coefficients",
        "cluster_columns",
        "cluster_profiles",
    ]
    other = typoclass.TypologicalPCA(1).fit(PANEL[["x", "y"]])
    wrong = [(fit, name) for name in ("loadings", "factor_plane", "eigenvalues")]
    for result, name in [*wrong, (other, "regression_lines"), (other, "coefficients")]:
        with pytest.raises(InputError, match="applicable"):
            getattr(plots, name)(result, ax=Figure().subplots())
    with pytest.raises(InputError, match="'f' is not a numeric column"):
        plots.regression_lines(fit, "f")
