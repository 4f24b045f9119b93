"""`typoclass predict` and `typoclass export`, against the estimators and on awkward input."""

import csv
from dataclasses import replace

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from typoclass.cli import main
from typoclass.datasets import load_penguins
from typoclass.execution.cluster import connect
from typoclass.models import LocalFit
from typoclass.results import rows
from typoclass.results.store import read_result
from typoclass.tables import import_table

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.errors.TypoclassWarning")

X, Y = ["bill_length_mm", "flipper_length_mm"], ["bill_depth_mm", "body_mass_g"]
PREDICTED = [f"predicted_{name}" for name in Y]
PENGUINS = load_penguins()


def run(*arguments, status=0):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def close(columns, expected):
    assert_allclose(columns.to_numpy(float), expected, rtol=1e-10, atol=1e-12)


def predicted(folder, fit, frame, *options):
    """Save the fit and the rows, and return the command's table and its standard error."""
    fit.save(folder / "fit.zarr", overwrite=True)
    frame.to_csv(folder / "new.csv", index=False)
    out = folder / "out.parquet"
    said = run(
        "predict", folder / "fit.zarr", folder / "new.csv", "-o", out, "--overwrite", *options
    )
    return pd.read_parquet(out), said.stderr


@pytest.fixture(scope="module")
def cca():
    return typoclass.TypologicalCCA(3, criterion="likelihood", n_init=1).fit(
        PENGUINS[X], PENGUINS[Y]
    )


@pytest.fixture(scope="module")
def stored(cca, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    cca.save(folder / "fit.zarr")
    frame = PENGUINS[[*Y, *X]].assign(tag=[f"bird {i}" for i in range(len(PENGUINS))])
    frame.to_csv(folder / "data.csv", index=False)
    import_table(folder / "data.csv", folder / "data.zarr")
    return folder / "fit.zarr", folder / "data.zarr"


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", 6000)
    monkeypatch.setattr(rows, "BLOCK_ROWS", 100)
    monkeypatch.setattr(rows, "WAVE_SIZE", 3)


def test_a_fit_of_one_set_does_not_speak_of_sets(tmp_path):
    _, said = predicted(tmp_path, typoclass.TypologicalPCA(1).fit(PENGUINS[X]), PENGUINS[X])
    assert "from the fitted columns" in said and "sets" not in said


def test_all_sets_in_any_order_agree_with_the_estimator(cca, tmp_path):
    new = PENGUINS[[*X, *Y][::-1]].copy()
    new.loc[0, Y[0]] = np.nan
    table, said = predicted(tmp_path, cca, new)
    assert "all the sets" in said
    assert_array_equal(table["cluster"], cca.assign(new[X], new[Y]))
    close(table[PREDICTED], cca.predict(new[X]))
    close(table.filter(like="axis"), np.hstack(cca.transform(new[X], new[Y])))
    assert table["cluster"][0] == table["cluster"][3] == -1
    assert table.loc[0, PREDICTED].notna().all()
    assert table.iloc[3, 1:].isna().all()


def test_x_alone_by_name_or_as_told(cca, tmp_path):
    table, said = predicted(tmp_path, cca, PENGUINS[X])
    assert "X alone" in said
    assert list(table) == ["cluster", *PREDICTED, "x_axis1", "x_axis2"]
    close(table.filter(like="axis"), cca.transform(PENGUINS[X]))
    renamed, _ = predicted(tmp_path, cca, PENGUINS[X].set_axis(["a", "b"], axis=1), "-x", "a,b")
    assert renamed.equals(table)


@pytest.mark.parametrize("kind", ["TypologicalLDA", "TypologicalCVA"])
def test_classes_and_probabilities(kind, tmp_path):
    fit = getattr(typoclass, kind)(2, n_init=1).fit(PENGUINS[X], PENGUINS["species"])
    table, _ = predicted(tmp_path, fit, PENGUINS[[*X, "species"]], "--probabilities")
    usable = PENGUINS[X].notna().all(axis=1)
    assert_array_equal(table["cluster"], fit.assign(PENGUINS[X], PENGUINS["species"]))
    assert_array_equal(table["predicted_species"][usable], fit.predict(PENGUINS[X])[usable])
    assert table["predicted_species"][~usable].isna().all()
    close(table[[f"probability_{c}" for c in fit.classes_]], fit.predict_proba(PENGUINS[X]))
    close(table.filter(like="x_axis"), fit.transform(PENGUINS[X], PENGUINS["species"]))


def test_wide_cva(tmp_path):
    random = np.random.default_rng(0)
    groups = np.arange(12) % 3
    wide = random.normal(size=(12, 3000)) + groups[:, None]
    fit = typoclass.TypologicalCVA(1).fit(wide, groups)
    fit.save(tmp_path / "fit.zarr")
    assert read_result(tmp_path / "fit.zarr").wide
    new = wide + random.normal(size=wide.shape)
    zarr.create_array(tmp_path / "new.zarr", data=new)
    out = tmp_path / "out.csv"
    run("predict", tmp_path / "fit.zarr", tmp_path / "new.zarr", "-x", "new", "-o", out)
    assert_array_equal(pd.read_csv(out)["predicted_y"], fit.predict(new))
    close(pd.read_csv(out).filter(like="axis"), fit.transform(new))


def test_ca_reports_an_unseen_category(tmp_path):
    fit = typoclass.TypologicalCA(2).fit(PENGUINS["island"], PENGUINS["species"])
    new = PENGUINS[["species", "island"]].astype(object)
    new.loc[1, "island"] = "Atlantis"
    table, said = predicted(tmp_path, fit, new)
    assert "'Atlantis'" in said
    assert_array_equal(table["cluster"], fit.assign(new["island"], new["species"]))
    classes = [each or "" for each in fit.predict(new["island"])]
    assert table["predicted_species"].fillna("").tolist() == classes
    assert (table["cluster"][1], classes[1]) == (-1, "")
    close(table.filter(like="axis"), np.hstack(fit.transform(new["island"], new["species"])))


def test_gcca_has_scores_only_with_all_its_sets(tmp_path):
    new = PENGUINS[[*X, *Y, "island"]]
    fit = typoclass.TypologicalGCCA(2, sets=[X, Y, ["island"]], n_init=1).fit(new)
    table, _ = predicted(tmp_path, fit, new)
    assert_array_equal(table["cluster"], fit.assign(new))
    close(table[["axis1", "axis2"]], fit.transform(new))
    close(table[PREDICTED], fit.predict(new))
    alone, said = predicted(tmp_path, fit, new[[*X, *Y]])
    assert list(alone) == ["cluster", *PREDICTED]
    assert "No scores" in said


def test_a_model_that_cannot_predict_still_scores(cca, tmp_path, monkeypatch):
    monkeypatch.setattr(type(cca.clusters_[0]), "predict", LocalFit.predict)
    table, said = predicted(tmp_path, cca, PENGUINS[X])
    assert list(table) == ["cluster", "x_axis1", "x_axis2"]
    assert "does not predict" in said


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_formats_agree_over_many_blocks(cca, stored, tmp_path, small_blocks, scheduler):
    with connect(scheduler, 1 if scheduler == "processes" else 4) as runner:
        for ending in ("csv", "parquet", "zarr"):
            request = rows.WriteRequest(tmp_path / f"out.{ending}", identifier="tag", runner=runner)
            written = rows.export(read_result(stored[0]), stored[1], request)
            assert written[:2] == (344, 2)
    table = pd.read_parquet(tmp_path / "out.parquet")
    assert list(table)[:3] == ["row", "tag", "cluster"]
    assert table["tag"].tolist() == [f"bird {i}" for i in table["row"]]
    assert_array_equal(table["cluster"], cca.labels_)
    text = pd.read_csv(tmp_path / "out.csv")
    store = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert len(store["cluster"].chunks[0]) > 3
    pd.testing.assert_frame_equal(text, table, check_dtype=False, rtol=1e-12)
    for name in table:
        assert_array_equal(store[name].values.tolist(), table[name].tolist())


def test_export_predicts_by_each_clusters_own_regression(stored, tmp_path):
    run("export", stored[0], "--data", stored[1], "-o", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    for cluster in range(3):
        own = table["cluster"] == cluster
        design = np.column_stack([np.ones(own.sum()), PENGUINS[X][own]])
        close(table[PREDICTED][own], design @ np.linalg.lstsq(design, PENGUINS[Y][own])[0])
        assert_allclose(table["x_axis1"][own].mean(), 0, atol=1e-10)


def test_export_needs_only_the_result(cca, stored, tmp_path, small_blocks):
    lines = ["row,cluster", *(f"{row},{label}" for row, label in enumerate(cca.labels_))]
    run("export", stored[0], "-o", tmp_path / "labels.csv")
    assert (tmp_path / "labels.csv").read_text().splitlines() == lines
    in_memory = replace(read_result(stored[0]), labels=cca.labels_)
    rows.export(in_memory, None, rows.WriteRequest("memory://exported/labels.csv"))
    memory = fsspec.filesystem("memory")
    assert memory.ls("exported", detail=False) == ["/exported/labels.csv"]
    assert memory.cat("exported/labels.csv").decode().splitlines() == lines
    memory.rm("exported", recursive=True)


def test_text_stays_text_in_csv_and_is_untouched_in_parquet(tmp_path):
    ids = ["=1+1", "-5", "@a", "+1", "-2+3", 'a,"b"\nc']
    new = pd.DataFrame({"=id": ids, "v": [-3, -2, -1.5, 1, 2, 4], "c": [*["=A1"] * 3, *"bbb"]})
    fit = typoclass.TypologicalLDA(1).fit(new[["v"]], new["c"])
    table, _ = predicted(tmp_path, fit, new, "--id", "=id")
    assert table["=id"].tolist() == ids
    out = tmp_path / "out.csv"
    run("predict", tmp_path / "fit.zarr", tmp_path / "new.csv", "--id", "=id", "-o", out)
    with out.open(newline="") as file:
        columns = list(zip(*csv.reader(file), strict=True))
    assert columns[0] == ("'=id", "'=1+1", "-5", "'@a", "'+1", "'-2+3", ids[-1])
    assert columns[2][1] == "'=A1"
    assert min(map(float, columns[3][1:])) < 0


@pytest.mark.parametrize("form", ["bird {}", "9876543210{}"])
def test_more_identifiers_than_categories(cca, stored, tmp_path, form):
    new = PENGUINS[X].sample(12_000, replace=True, random_state=0)
    ids = [form.format(i) for i in range(len(new))]
    new.assign(cluster=ids).to_csv(tmp_path / "new.csv", index=False)
    run("predict", stored[0], tmp_path / "new.csv", "--id", "cluster", "-o", tmp_path / "o.csv")
    assert pd.read_csv(tmp_path / "o.csv", dtype=str)["cluster_"].tolist() == ids


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.zarr"])
def test_an_output_is_replaced_only_on_request_and_when_complete(stored, tmp_path, name):
    run("export", stored[0], "-o", tmp_path / name)
    before = files(tmp_path)
    assert "--overwrite" in run("predict", *stored, "-o", tmp_path / name, status=2).stderr

    def interrupt(event):
        raise KeyboardInterrupt

    request = rows.WriteRequest(tmp_path / name, overwrite=True, report=interrupt)
    with pytest.raises(KeyboardInterrupt):
        rows.predict(read_result(stored[0]), stored[1], request)
    assert files(tmp_path) == before
    run("predict", *stored, "-o", tmp_path / name, "--overwrite")
    assert files(tmp_path) != before
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_bad_calls_are_refused_with_nothing_lost(stored, tmp_path):
    result, data = stored
    table, out = data.with_suffix(".csv"), tmp_path / "out.csv"
    PENGUINS[:9].to_csv(tmp_path / "short.csv", index=False)
    PENGUINS[Y].to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "link.csv").symlink_to(table)
    for name in ("mine.csv", "mine.zarr"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "thesis.txt").write_text("mine")
    before = files(tmp_path), files(data.parent)
    for cause, *call in [
        ("change the input", "predict", result, data, "-o", data),
        ("change the input", "predict", result, data, "-o", data / "inner.zarr"),
        ("change the input", "predict", result, table, "-o", tmp_path / "link.csv"),
        ("change the input", "export", result, "-o", result),
        ("not a file", "export", result, "-o", tmp_path / "mine.csv"),
        ("typoclass wrote", "export", result, "-o", tmp_path / "mine.zarr"),
        (".parquet", "export", result, "-o", tmp_path / "out.xlsx"),
        ("--data", "export", result, "--id", "tag", "-o", out),
        (
            "9 rows but the fit had 344",
            "export",
            result,
            "--data",
            tmp_path / "short.csv",
            "-o",
            out,
        ),
        (X[0], "predict", result, tmp_path / "y.csv", "-o", out),
        ("no class", "predict", result, data, "--probabilities", "-o", out),
    ]:
        assert cause in run(*call, "--overwrite", status=2).stderr
    assert (files(tmp_path), files(data.parent)) == before
