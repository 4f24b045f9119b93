"""What each release offered is still there, and what it stored or pickled still opens."""

import copy
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from fixtures import release
from typoclass.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    for archive in release.ARCHIVES.values():
        shutil.unpack_archive(archive, folder)
    return folder


@pytest.fixture(autouse=True)
def _among_the_fixtures(unpacked, monkeypatch):
    monkeypatch.chdir(unpacked)


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def released_answers(name, prefix=""):
    with np.load(f"{name}.npz") as file:
        return {k.removeprefix(prefix): file[k] for k in file if k.startswith(prefix)}


def assert_as_released(found, name, prefix=""):
    expected = released_answers(name, prefix)
    assert expected
    for key, values in expected.items():
        if values.dtype.kind == "f":
            assert_allclose(found[key], values, rtol=1e-7, atol=1e-9, err_msg=key)
        else:
            assert_array_equal(found[key], values, err_msg=key)


def printed(words, *paths):
    outcome = CliRunner().invoke(main, [*words.split(), *map(str, paths)], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome.stdout


def summary_of(words):
    return json.loads(printed(words))


def lost(released, today, path=""):
    for key, value in released.items():
        if key in today and isinstance(value, dict):
            yield from lost(value, today[key], f"{path}{key}: ")
        elif today.get(key) != value:
            yield f"{path}{key}"


@pytest.mark.parametrize("which", release.RELEASES)
def test_every_public_name_parameter_default_and_flag_is_still_there(which):
    released = json.loads(release.INTERFACES[which].read_text())
    for command in ("predict", "export"):  # given twice, it used to drop a column
        released[f"typoclass {command}"]["--id"]["multiple"] = "True"
    assert list(lost(released, release.interface())) == []


def test_the_errors_keep_their_module():
    from typoclass.errors import InputError, RunError, TypoclassWarning

    assert InputError is typoclass.InputError and issubclass(InputError, ValueError)
    assert RunError is typoclass.RunError and issubclass(RunError, RuntimeError)
    assert TypoclassWarning is typoclass.TypoclassWarning


@pytest.mark.parametrize("name", release.FITS)
def test_a_result_gives_the_same_answers(name):
    fit = typoclass.load(f"{name}.zarr", model=release.FITS[name][1].get("model"))
    assert_as_released(release.answers(fit, name), name)


@pytest.mark.parametrize(
    ("store", "table", "columns"),
    [
        ("imported.zarr", "penguins.csv", "-x 2,4 -y 3,5,sex"),
        ("survey.zarr", "survey.csv", "-x a:c,colour,owner --model pca --weights count"),
    ],
)
def test_an_imported_store_fits_as_its_table_does(store, table, columns):
    options = f"{columns} -k 2 --n-init 1 --block-size 50 --no-check --json"
    assert summary_of(f"fit {store} {options}") == summary_of(f"fit {table} {options}")


@pytest.mark.parametrize("name", release.KILLED)
def test_a_killed_fit_resumes_to_a_result_that_is_no_worse(name):
    output, unbroken = f"killed-{name}.zarr", json.loads(Path(f"unbroken-{name}.json").read_text())
    if name == "overwriting":
        assert len(typoclass.load(output).labels_) == 200
    resumed = summary_of(f"{release.KILLED[name]} -o {output} --resume")
    assert resumed["converged"] and resumed["history"][0] == unbroken["history"][0]
    # A mixture of so few rows counts as at rest with up to this much still to gain.
    slack = 0.01 if unbroken["criterion"] == "mixture" else 1e-9
    assert resumed["objective"] <= unbroken["objective"] + slack
    if name in release.SECOND_KILLED:
        assert resumed["objective"] < resumed["history"][0] - slack
    labels = typoclass.load(output).labels_.compute()
    assert np.bincount(labels[labels >= 0]).tolist() == resumed["cluster_sizes"]
    assert (labels < 0).sum() == unbroken["n_excluded"]
    assert len(labels) == (600 if name in release.FIRST_KILLED else 240)
    assert [path.name for path in Path().glob(f"{output}*")] == [output]


@pytest.mark.parametrize("name", release.FITS)
def test_an_old_pickle_gives_the_same_answers(name, tmp_path):
    fit, parameters = unpickled(name), release.FITS[name][1]
    assert fit.get_params() == release.unfitted(name).get_params()
    assert isinstance(fit.labels_, np.ndarray) == (name not in ("lazy", "output"))
    assert_as_released(release.answers(fit, name), name)
    fit.save(tmp_path / "again.zarr")
    again = typoclass.load(tmp_path / "again.zarr", model=parameters.get("model"))
    assert_as_released(release.answers(again, name), name)


@pytest.mark.parametrize("name", release.CLUSTERS)
def test_an_old_pickle_of_one_cluster_has_the_same_tables(name):
    cluster = unpickled(f"{name}-cluster")
    assert type(cluster) is type(unpickled(name).clusters_[0])
    assert_as_released(release.tables(cluster), name, prefix="0 ")
    assert cluster.leading_variables() == copy.deepcopy(cluster).leading_variables()
    assert (cluster.leading_variables() == []) == (name == "regression")  # which has no axes


def test_old_verdicts_keep_their_figures():
    structure, selection = unpickled("verdicts")
    said = json.loads(Path("verdicts.json").read_text())
    assert f"{structure.gap:.2f}" in said[0] and f"{structure.gap:.2f}" in structure.words()
    assert selection.words().startswith(said[1].partition(".")[0])
    assert unpickled("likelihood").check_structure().real == structure.real


def test_old_verdicts_on_a_mixture_keep_every_figure():
    structure, selection = unpickled("soft-verdicts")
    of_structure, of_selection = json.loads(Path("soft-verdicts.json").read_text())
    candidates = zip(selection.candidates, of_selection.pop("candidates"), strict=True)
    for verdict, figures in [(structure, of_structure), (selection, of_selection), *candidates]:
        assert json.loads(json.dumps({key: getattr(verdict, key) for key in figures})) == figures
    assert "are real groups" in structure.words() and f"{structure.gap:.2f}" in structure.words()
    assert "3 clusters" in selection.words()


def agreement(labels, released):
    """The share of rows with the label that the release gave. Newer fits may move a few."""
    return np.mean(np.asarray(labels) == released)


@pytest.mark.parametrize("name", ["gaps", "categories", "regression"])
def test_an_old_pickle_of_a_mixture_takes_in_more_rows(name):
    fit, before = unpickled(name), released_answers(name)
    more = release.arguments(name, release.survey(200, 3))
    expected = fit.assign(**more)
    assert agreement(fit.partial_fit(**more).labels_, expected) >= 0.95
    assert agreement(fit.assign(**release.arguments(name)), before["labels_"]) >= 0.95
    added = np.bincount(fit.labels_[fit.labels_ >= 0])
    assert_array_equal(fit.cluster_sizes_, before["cluster_sizes_"] + added)
    assert 0 < np.abs(fit.shares_ - before["shares_"]).max() < 0.05
    growth = fit.cluster_sizes_.sum() / before["cluster_sizes_"].sum()
    assert_allclose(fit.log_likelihood_, growth * before["log_likelihood_"], rtol=0.05)


@pytest.mark.parametrize("name", release.SECOND_FITS)
def test_an_old_result_is_a_start(name):
    fit = release.unfitted(name).set_params(init=f"{name}.zarr").fit(**release.arguments(name))
    assert fit.converged_ and agreement(fit.labels_, released_answers(name)["labels_"]) >= 0.95


def test_an_old_start_brings_its_model_groups_and_concomitants():
    summary = summary_of(
        f"fit survey.zarr {release.PANEL} --init regression.zarr --no-check --json"
    )
    assert (summary["model"], summary["criterion"]) == ("regression", "mixture")
    before = released_answers("regression")
    assert_allclose(summary["log_likelihood"], before["log_likelihood_"], rtol=0.005)
    estimates = [row["estimate"] for row in summary["tables"]["concomitant"]]
    assert_allclose(estimates, before["concomitant"][:, 0], rtol=0.1, atol=0.1)


@pytest.mark.parametrize("name", release.SECOND_FITS)
def test_an_old_result_is_shown_and_exported(name, tmp_path):
    before, summary = released_answers(name), summary_of(f"show {name}.zarr --json")
    figures = [key for key in summary if f"{key}_" in before]
    assert {"cluster_sizes", "shares", "objective", "n_outliers"} <= set(figures)
    for key in figures:
        assert_allclose(summary[key], before[f"{key}_"], rtol=1e-7, err_msg=key)
    assert "Cluster 1" in printed(f"show {name}.zarr")
    printed(f"export {name}.zarr --data survey.zarr --memberships -o", tmp_path / "rows.csv")
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert_array_equal(rows["cluster"], before["labels_"])
    assert_array_equal(rows["outlier"], before["outliers_"])
    assert_allclose(rows.filter(like="membership_"), before["assign_proba"], atol=1e-9)


@pytest.mark.parametrize("name", ["categories", "regression"])
def test_an_old_result_is_checked_and_reported(name, tmp_path):
    fit = typoclass.load(f"{name}.zarr")
    assert fit.check_structure().real
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "are real groups" in page and "Cluster 1" in page and "colour" in page


def test_old_unfitted_estimators_fit():
    *estimators, with_our_model = unpickled("unfitted")
    for estimator, (kind, parameters, _) in zip(
        estimators, release.FIRST_FITS.values(), strict=True
    ):
        assert repr(estimator) == repr(getattr(typoclass, f"Typological{kind}")(**parameters))
    assert with_our_model.model.scale == "sum"
    assert len(with_our_model.set_params(n_clusters=1).fit(release.X, release.Y).clusters_) == 1


def test_a_parameter_that_is_newer_than_a_pickle_gets_its_default():
    @dataclass(eq=False, repr=False)
    class Later(typoclass.TypologicalCCA):
        _: KW_ONLY
        novelty: str = "auto"

    class AsLater(pickle.Unpickler):
        def find_class(self, module, name):
            return Later if name == "TypologicalCCA" else super().find_class(module, name)

    assert vars(AsLater(io.BytesIO(Path("cca.pickle").read_bytes())).load())["novelty"] == "auto"


def test_old_pickles_load_in_a_fresh_process_whose_modules_have_lost_their_classes():
    code = """if True:
        import pickle
        expected = pickle.load(open("wide.pickle", "rb")).eigenvalues_
        import typoclass.results.result, typoclass.results.labels, typoclass.models.base
        del typoclass.results.result.Result, typoclass.results.labels.StoredLabels
        del typoclass.models.base.Study
        assert (pickle.load(open("wide.pickle", "rb")).eigenvalues_ == expected).all()
        print(len(pickle.load(open("output.pickle", "rb")).labels_.compute()))
    """
    paths = {"PYTHONPATH": str(Path(typoclass.__file__).parents[1])}
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ | paths) == b"172\n"


def names_in(pickled):
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(pickled)).load()
    return {name for name in names if not name.startswith(("numpy.", "builtins."))}


@pytest.mark.parametrize("name", [*release.FIRST_FITS, "regression"])
def test_a_new_pickle_names_no_internal_class(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = release.fitted(name)
    np.savez(name, **release.answers(fit, name))
    own = {"fixtures.release.Line"} if name == "plug-in" else set()
    assert names_in(pickle.dumps(fit)) == {f"typoclass.{type(fit).__name__}", *own}
    joblib.dump(fit, "dumped")
    twice = pickle.loads(pickle.dumps(copy.deepcopy(fit)))
    for other in (twice, joblib.load("dumped", mmap_mode="r")):
        assert other.get_params() == fit.get_params() and vars(other).keys() == vars(fit).keys()
        assert isinstance(other.labels_, type(fit.labels_))
        assert other.labels_.dtype == fit.labels_.dtype
        assert_as_released(release.answers(other, name), name)


def test_a_built_in_model_as_a_parameter_is_pickled_by_its_name():
    estimator = unpickled("unfitted")[-1]
    assert names_in(pickle.dumps(estimator)) == {"typoclass.TypologicalAnalysis"}
    assert copy.deepcopy(estimator).model == estimator.model


def test_a_pickle_refers_to_an_output_and_answers_without_it(tmp_path):
    fit = typoclass.TypologicalCCA(1).fit(*release.LAZY, output=tmp_path / "r.zarr")
    pickled = pickle.dumps(fit.set_output(transform="pandas"))
    shutil.rmtree(tmp_path / "r.zarr")
    assert str(tmp_path.resolve()).encode() in pickled
    assert pickle.loads(pickled).transform(release.X.to_numpy()).columns[0] == "axis1"


def test_a_pickle_in_a_newer_format_is_refused():
    pickled = pickle.dumps(unpickled("cca"), protocol=0)
    start = pickled.index(b"\nI", pickled.index(b"format_version")) + 2
    with pytest.raises(typoclass.InputError, match="upgrade typoclass"):
        pickle.loads(pickled[:start] + b"99" + pickled[start:])
