"""What every model promises, the example plug-in included."""

import gc
import importlib.util
import json
import pickle
import sys
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import subclassed
import typoclass
from typoclass.cli import main
from typoclass.datasets import penguins_path, planted

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

EXAMPLES = Path(__file__).parents[1] / "examples"
spec = importlib.util.spec_from_file_location("redundancy", EXAMPLES / "redundancy.py")
redundancy = sys.modules["redundancy"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(redundancy)

DATA = planted("crossing", 900)
CLASSES = (DATA.y[:, 0].argsort().argsort() * 4 // 900).astype(np.int32)
KINDS = (DATA.x[:, 0].argsort().argsort() * 5 // 900).astype(np.int32)
MODELS = {
    "pca": (typoclass.TypologicalPCA, (np.hstack([DATA.x, DATA.y]),)),
    "lca": (typoclass.TypologicalLCA, (np.column_stack([DATA.x, KINDS, CLASSES, DATA.y > 0]),)),
    "cca": (typoclass.TypologicalCCA, (DATA.x, DATA.y)),
    "regression": (typoclass.TypologicalRegression, (DATA.x, DATA.y)),
    "lda": (typoclass.TypologicalLDA, (DATA.x, CLASSES)),
    "cva": (typoclass.TypologicalCVA, (DATA.x, CLASSES)),
    "ca": (typoclass.TypologicalCA, (KINDS, CLASSES)),
    "gcca": (
        partial(typoclass.TypologicalGCCA, sets=[[0, 1, 2], [3, 4], [5, 6, 7, 8]]),
        (np.hstack([DATA.x, DATA.y]),),
    ),
    "rda": (
        partial(typoclass.TypologicalAnalysis, model=redundancy.Redundancy()),
        (DATA.x, DATA.y),
    ),
    "subclassed": (
        partial(typoclass.TypologicalAnalysis, model=subclassed.Redundancy()),
        (DATA.x, DATA.y),
    ),
}
CASES = [(name, "diday") for name in MODELS if name != "lca"]
CASES += [(name, "likelihood") for name in ("cca", "regression", "lda", "cva", "gcca")]
SOFT_CASES = [
    (name, "mixture") for name in ("pca", "lca", "cca", "regression", "lda", "cva", "gcca")
]


@pytest.fixture(params=CASES + SOFT_CASES, ids="-".join)
def case(request):
    name, criterion = request.param
    estimator, inputs = MODELS[name]
    return partial(estimator, 3, 2, criterion=criterion, n_init=2), inputs


def assert_same_analysis(first, second):
    assert_allclose(first.cluster_sizes_, second.cluster_sizes_)
    assert_allclose(first.eigenvalues_, second.eigenvalues_, atol=1e-10)
    assert_allclose(first.objective_, second.objective_, atol=1e-9)
    for one, other in zip(first.clusters_, second.clusters_, strict=True):
        assert one.tables() and one.n_parameters == other.n_parameters > 0
        for name, table in one.tables().items():
            assert_allclose(table, other.tables()[name], rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("case", CASES, ids="-".join, indirect=True)
@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_the_objective_never_rises_and_is_that_of_the_labels(case, schedule):
    make, inputs = case
    init = KINDS % 3
    fit = make(init=init, schedule=schedule, block_size=200, min_cluster_size=100).fit(*inputs)
    assert fit.converged_ and fit.history_[-1] < fit.history_[0]
    assert (np.diff(fit.history_) <= 1e-12).all()
    assert fit.cluster_sizes_.tolist() == sorted(np.bincount(fit.labels_), reverse=True)
    assert fit.cluster_sizes_.min() >= 100
    assert_same_analysis(fit, make(init=fit.labels_, max_passes=1).fit(*inputs))


@pytest.mark.parametrize("case", SOFT_CASES, ids="-".join, indirect=True)
def test_a_soft_objective_never_rises_and_the_labels_are_the_likeliest(case):
    make, inputs = case
    fit = make(init=DATA.truth, block_size=200).fit(*inputs)
    assert fit.converged_ and (np.diff(fit.history_) <= 1e-12).all()
    assert fit.cluster_sizes_.tolist() == sorted(np.bincount(fit.labels_), reverse=True)
    memberships = fit.assign_proba(*inputs)
    assert_allclose(memberships.sum(axis=1), 1)
    assert_array_equal(memberships.argmax(axis=1), fit.labels_)


def test_whole_weights_are_repeated_rows(case):
    make, inputs = case
    weights = np.random.default_rng(0).integers(0, 4, 900)
    rows = np.repeat(np.arange(900), weights)
    weighted = make(init=DATA.truth, max_passes=1).fit(*inputs, sample_weight=weights)
    repeated = make(init=DATA.truth[rows], max_passes=1).fit(*(part[rows] for part in inputs))
    assert_same_analysis(weighted, repeated)


def test_zarr_gives_what_memory_gives(case, tmp_path):
    make, inputs = case
    group = zarr.open_group(tmp_path / "data.zarr", mode="w")
    stored = [
        group.create_array(f"a{i}", data=part, chunks=(300, *part.shape[1:]))
        for i, part in enumerate(inputs)
    ]
    lazy, eager = make(block_size=300).fit(*stored), make(block_size=300).fit(*inputs)
    assert_array_equal(lazy.labels_.compute(), eager.labels_)
    assert_same_analysis(lazy, eager)
    assert_array_equal(lazy.assign(*stored).compute(), eager.assign(*inputs))
    assert_allclose(lazy.transform(stored[0]).compute(), eager.transform(inputs[0]))


def test_a_saved_fit_loads_whole(case, tmp_path):
    make, inputs = case
    fit = make(n_init=1).fit(*inputs)
    fit.save(tmp_path / "result.zarr")
    loaded = typoclass.load(tmp_path / "result.zarr", model=getattr(fit, "model", None))
    assert type(loaded) is type(fit) and loaded.get_params() == fit.get_params()
    assert_same_analysis(loaded, fit)
    assert_array_equal(loaded.labels_, fit.labels_)
    assert_array_equal(loaded.history_, fit.history_)
    assert_array_equal(loaded.assign(*inputs), fit.assign(*inputs))
    assert_array_equal(loaded.predict(inputs[0]), fit.predict(inputs[0]))
    assert_array_equal(loaded.transform(inputs[0]), fit.transform(inputs[0]))


def test_a_pickled_fit_is_the_same(case):
    make, inputs = case
    fit = make(n_init=1).fit(*inputs)
    predicted = fit.predict(inputs[0])
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_analysis(copy, fit)
    assert_array_equal(copy.predict(inputs[0]), predicted)


def test_a_pickle_of_a_lazy_fit_outlives_its_temporary_store(tmp_path):
    fit = typoclass.TypologicalCCA(n_init=1).fit(dask.array.from_array(DATA.x), DATA.y)
    labels, pickled = fit.labels_.compute(), pickle.dumps(fit)
    del fit
    gc.collect()
    copy = pickle.loads(pickled)
    assert_array_equal(copy.labels_.compute(), labels)
    copy.save(tmp_path / "r")
    assert_array_equal(typoclass.load(tmp_path / "r").labels_, labels)


@pytest.mark.parametrize("module", [redundancy, subclassed])
def test_the_plug_in_is_least_squares_at_full_rank(module):
    fit = typoclass.TypologicalAnalysis(1, 4, model=module.Redundancy()).fit(DATA.x, DATA.y)
    design = np.column_stack([DATA.x, np.ones(900)])
    assert_allclose(fit.predict(DATA.x), design @ np.linalg.lstsq(design, DATA.y)[0], atol=1e-10)
    assert_allclose(fit.objective_, 1 - fit.eigenvalues_.sum())


@pytest.mark.parametrize("module", ["redundancy", "subclassed"])
def test_the_command_line_finds_a_plug_in_by_entry_point(module, tmp_path, monkeypatch):
    installed = tmp_path / "rda-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: rda\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(f"[typoclass.models]\nrda = {module}:Redundancy\n")
    monkeypatch.syspath_prepend(tmp_path)

    def run(*arguments):
        return json.loads(CliRunner().invoke(main, [*map(str, arguments), "--json"]).stdout)

    sets = ["-x", "bill_length_mm,bill_depth_mm", "-y", "body_mass_g"]
    fitted = run("fit", penguins_path(), *sets, "--model", "rda", "-k", 1, "-o", tmp_path / "r")
    table = pd.read_csv(penguins_path()).dropna(subset="body_mass_g")
    design = np.column_stack([table.bill_length_mm, table.bill_depth_mm, np.ones(len(table))])
    residual = np.linalg.lstsq(design, table.body_mass_g)[1][0]
    assert_allclose(fitted["objective"], residual / len(table) / table.body_mass_g.var(ddof=0))
    assert run("show", tmp_path / "r") == fitted
