"""A plug-in is first class, and nothing outside `models` knows one model from another."""

import ast
import json
import pickle
import runpy
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass import InputError, TypologicalAnalysis, models, plots
from typoclass.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

PACKAGE = Path(typoclass.__file__).parent
rng = np.random.default_rng(0)
TRUTH = np.arange(600) // 360
X = rng.normal(size=(600, 3))
X[:, 1] = np.where(TRUTH, -1, 1) * X[:, 0] + 0.1 * X[:, 1]
Y = np.where(TRUTH, -2, 2) * X[:, 2] + 9 * TRUTH + 0.1 * rng.normal(size=600)


@models.model("axes", n_sets=1, criteria=("diday", "likelihood"))
def Axes(cluster, ridge=0.0):
    """Local principal axes."""
    d, m = len(cluster.covariance), cluster.study.n_components
    values, vectors = np.linalg.eigh(cluster.covariance + ridge * np.eye(d))
    values, vectors, log_det = values[::-1], vectors[:, ::-1], np.log(values).sum()
    names = cluster.study.variables.feature_names(0)
    return models.Fit(
        values,
        [vectors],
        models.Ratios(vectors.T[None, m:], vectors.T[None]),
        gaussian=models.Gaussian(vectors / np.sqrt(values), cluster.origin, log_det, log_det),
        tables=lambda: {"components": cluster.by_axis(vectors[:, :m], names)},
    )


@models.model("line", criteria=("likelihood",))
def Line(cluster, chosen=("eigenvalues",)):
    """The regression of one column on X. It has no scores, and words of its own."""
    v, origin = cluster.covariance, cluster.origin
    slopes = np.linalg.solve(v[:-1, :-1], v[:-1, -1:])
    residual = np.vstack([-slopes, [[1]]])
    variance = (residual.T @ v @ residual).item()
    explained = [1 - variance / v[-1, -1]]
    return models.Fit(
        explained,
        [],
        models.Ratios(residual.T[None], np.eye(len(v))[None, -1:]),
        gaussian=models.Gaussian(residual / np.sqrt(variance), origin, *[np.log(variance)] * 2),
        predict=lambda block: origin[-1] + cluster.project(block, 0, slopes),
        headline=("[/b]R²", explained),
        notes=["is a line"],
        traits=lambda others: ("Slopes.", [f"<Its> last slope is {slopes[-1, 0]:+.0f}."]),
        plots=chosen,
    )


@models.model("centroids", categorical_sets=(1,))
def Centroids(cluster, predicts=True):
    """Each row takes the class with the nearest mean."""
    x, y = cluster.study.variables.features
    means = cluster.covariance[np.ix_(x, y)] / cluster.origin[y]

    def predict(block):
        costs = (means**2).sum(axis=0) - 2 * cluster.project(block, 0, means)
        return np.eye(len(y))[costs.argmin(axis=1)]

    axes, values, _ = np.linalg.svd(means, full_matrices=False)
    forms = np.eye(len(cluster.covariance))[None, x]
    ratios = models.Ratios(forms, forms, by_class=True)
    return models.Fit(values, [axes], ratios, predict=predict if predicts else None)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command line, in a folder with the data, and with this file's models installed."""
    (installed := tmp_path / "mine-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    entries = f"[typoclass.models]\naxes = {__name__}:Axes\nline = {__name__}:Line\n"
    (installed / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, columns=list("abc")).assign(y=Y).to_csv("data.csv", index=False)

    def run(line):
        outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    return run


def page_of(fit, folder):
    fit.report(folder / "page.html", check=False)
    return (folder / "page.html").read_text()


def test_no_module_outside_models_imports_a_particular_one():
    shared = {
        "base",
        "cell_model",
        "entry_points",
        "option_checks",
        "function",
        "registry",
        "words",
        "column_summaries",
        "pairs",
        "families",
        *models.__all__,
    }
    # An estimator has its own model.
    own = {
        f"estimators/typological_{name}.py": {name}
        for name in ("cca", "lda", "cva", "ca", "gcca", "lca", "regression")
    }
    own |= {"estimators/typological_cva.py": {"cva", "lda"}}
    for file in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("models/**/*.py")):
        names = [
            f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            for node in ast.walk(ast.parse(file.read_text()))
            if isinstance(node, ast.Import | ast.ImportFrom)
            for alias in node.names
        ]
        found = {name[2] for name in names if name[:2] == ["typoclass", "models"] and name[2:]}
        assert found <= shared | own.get(file.relative_to(PACKAGE).as_posix(), set()), file


@pytest.mark.parametrize("criterion", ["diday", "likelihood"])
def test_a_model_of_one_set_fits_prints_reports_and_exports(run, criterion):
    fit = f"fit data.csv --set a,b,c --model axes --option ridge=1e-6 --criterion {criterion}"
    assert "2 clusters in 600 rows: model axes" in run(f"{fit} -o r.zarr")
    assert json.loads(run("show r.zarr --json"))["model"] == "axes"
    assert "components" in run("show r.zarr")
    run("report r.zarr -o r.html")
    page = Path("r.html").read_text()
    assert "not drawn" not in page and "The rows in the factor plane, for cluster 1" in page
    run("export r.zarr --data data.csv -o rows.csv")
    run("predict r.zarr data.csv -o new.csv")
    rows, loaded = pd.read_csv("rows.csv"), typoclass.load("r.zarr")
    assert list(rows) == ["row", "cluster", "x_axis1", "x_axis2"]
    here, there = (np.corrcoef(X[rows.cluster == i].T)[0, 1] for i in (0, 1))
    assert f"“a” and “b” correlate at {here:+.2f}, against {there:+.2f}" in page.replace("−", "-")
    assert adjusted_rand_score(TRUTH, rows.cluster) > 0.75
    assert_array_equal(pd.read_csv("new.csv").cluster, rows.cluster)
    assert_allclose(rows.groupby("cluster").var(ddof=0).iloc[:, 1:] + 1e-6, loaded.eigenvalues_)
    assert loaded.model == Axes(ridge=1e-6)
    with pytest.raises(InputError, match="one set, so it predicts nothing"):
        loaded.predict(pd.read_csv("data.csv")[list("abc")])


def test_a_density_brings_the_mixture_and_one_set_takes_x_alone(run):
    fit = "fit data.csv -x a,b,c --n-init 2 --no-check"
    assert "criterion diday" in run(f"{fit} --model axes")
    for i, options in enumerate(["--model axes", "--model line -y y"]):
        assert "certainty" in run(f"{fit} {options} --criterion mixture -o {i}.zarr")
        assert adjusted_rand_score(TRUTH, typoclass.load(f"{i}.zarr").labels_) > 0.75


def test_a_regression_brings_its_own_words_and_needs_no_scores(run):
    shown = run("fit data.csv -x a,b,c -y y --model line --criterion likelihood -o r.zarr")
    assert "[/b]R²" in shown
    summary = typoclass.load("r.zarr")._repr_html_()
    for words in ("first [/b]R² is", "Cluster 1 is a line.", "&lt;Its&gt; last slope is -2."):
        assert words in summary
    run("report r.zarr -o r.html")
    assert Path("r.html").read_text().count("<img") == 3
    run("export r.zarr --data data.csv -o rows.csv")
    rows = pd.read_csv("rows.csv")
    assert list(rows) == ["row", "cluster", "predicted_y"]
    assert (rows.predicted_y - Y).std() < 0.11


def test_a_plug_in_with_classes_gets_its_accuracy_and_their_plots(tmp_path):
    classes = np.digitize(X[:, 2], [-0.5, 0.5])
    fit = TypologicalAnalysis(1, model=Centroids()).fit(X, classes)
    page = page_of(fit, tmp_path)
    assert f"classifies {(fit.predict(X).argmax(axis=1) == classes).mean():.1%} correctly" in page
    assert "An Andrews curve" in page and "not drawn" not in page
    assert plots.applicable(fit) == plots.applicable(typoclass.TypologicalLDA(1).fit(X, classes))
    silent = TypologicalAnalysis(1, model=Centroids(predicts=False)).fit(X, classes)
    assert "correctly" not in silent._repr_html_()


def test_the_report_has_the_plots_that_a_plug_in_chooses(tmp_path):
    class Fit(type(typoclass.TypologicalCCA(1).fit(X, Y).clusters_[0])):
        def plots(self):
            return ["loadings", "relation", "profiles"]

    class Chooser(models.Model):
        name, add_constant, scale = "chooser", False, None

        def fit(self, moments, study):
            return Fit(self, moments, study)

    page = page_of(TypologicalAnalysis(1, model=Chooser()).fit(X, Y), tmp_path)
    assert page.count("<img") == 2
    assert "<h2>Loadings</h2>" in page and "X score against the Y score" in page
    assert "not drawn. profiles needs a model with classes" in page
    misspelt = TypologicalAnalysis(1, model=Line(["loading"]), criterion="likelihood").fit(X, Y)
    with pytest.raises(InputError, match="did you mean 'loadings'"):
        plots.applicable(misspelt)


def test_a_function_keeps_its_options_through_clone_pickle_and_load(tmp_path):
    fit = clone(TypologicalAnalysis(1, model=Line(chosen=["loadings"]), criterion="likelihood"))
    fit.fit(X, Y).save(tmp_path / "r")
    assert pickle.loads(pickle.dumps(fit)).model.options() == {"chosen": ["loadings"]}
    assert typoclass.load(tmp_path / "r", model=Line(["loadings"])).objective_ == fit.objective_
    with pytest.raises(InputError, match="was fitted with"):
        typoclass.load(tmp_path / "r", model=Line())


def test_a_function_from_a_script_reaches_other_processes():
    model = runpy.run_path(PACKAGE.parent / "examples/redundancy.py")["Redundancy"]()
    here = TypologicalAnalysis(model=model, n_init=1, block_size=200).fit(X, Y)
    assert here.clusters_[0].slopes.shape == (1, 1)
    lazy = dask.array.from_array(X, (200, 3))
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        there = clone(here).fit(lazy, Y)
        assert_allclose(there.predict(lazy).compute(), here.predict(X))


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda cluster, ridge: None, InputError, "'ridge' of the model 'bad' needs a default"),
        (lambda cluster, name="": None, InputError, "has a member 'name'"),
        (lambda cluster: (1, 2), InputError, "must return a Fit, not tuple"),
        (lambda cluster: cluster.covarience, AttributeError, "covarience"),
    ],
)
def test_a_faulty_function_is_told_its_fault(function, error, words):
    function.__name__ = "Bad"
    with pytest.raises(error, match=words):
        TypologicalAnalysis(model=models.model("bad")(function)()).fit(X, Y)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"factors": np.ones((3, 1))}, "factors by set"),
        ({"factors": [], "tables": {"slopes": np.ones(3)}}, "'slopes' as a pandas table"),
    ],
)
def test_a_part_of_the_wrong_kind_is_named(parts, words, tmp_path):
    @models.model("bad")
    def Bad(cluster):
        return models.Fit([0.0], ratios=models.Ratios(*np.ones((2, 1, 1, 4))), **parts)

    with pytest.raises(InputError, match=words):
        page_of(TypologicalAnalysis(1, model=Bad()).fit(X, Y), tmp_path)
