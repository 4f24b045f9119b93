"""The clusters by columns that were not fitted, against pandas and SciPy."""

import json
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import typoclass
from typoclass import InputError, TypoclassWarning, TypologicalPCA
from typoclass.cli import main
from typoclass.results.store import read_result

pytestmark = pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
FITTED = ["a", "b"]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 600
    truth = rng.integers(3, size=n)
    frame = pd.DataFrame(
        {
            "a": 6.0 * truth + rng.normal(size=n),
            "b": 5.0 * (truth == 1) + rng.normal(size=n),
            "age": 1e9 + truth + rng.normal(size=n),
            "town": np.array(["count", "=Ely", "Ayr", "Rye"])[truth + rng.integers(2, size=n)],
            "year": 2000 + rng.integers(3, size=n),
            "owner": rng.random(n) < 0.3,
            "w": rng.integers(0, 4, size=n),
            "id": [f"p{i}" for i in range(n)],
        },
        index=pd.Index(rng.permutation(n) + 1000),
    )
    frame.iloc[:5, :2] = np.nan
    frame.iloc[5:9, :2] = 200 * rng.normal(size=(4, 2))
    frame.iloc[::7, 2] = np.nan
    frame.iloc[::11, 3] = None
    return frame


def fitted(data, **arguments):
    return TypologicalPCA(3, n_init=1, block_size=170).fit(data[FITTED], **arguments)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def run(*words, status=0):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    return outcome


def assert_as_pandas(found, rows, labels):
    rows, labels = rows[labels >= 0], labels[labels >= 0]
    for statistic in ("mean", "std"):
        expected = [*rows.groupby(labels)["age"].agg(statistic), rows["age"].agg(statistic)]
        assert_allclose(found["age", statistic], expected, rtol=1e-6)
    ages = [own.dropna() - 1e9 for _, own in rows["age"].groupby(labels)]
    ratio = stats.f_oneway(*ages).statistic * 2 / (sum(map(len, ages)) - 3)
    assert found["age", "explained"]["all"] == pytest.approx(ratio / (1 + ratio))
    towns = pd.crosstab(labels, rows["town"].to_numpy())
    assert_allclose(found["town", "share"][:3], towns.div(towns.sum(axis=1), axis=0))
    assert list(found["town", "share"].columns) == list(towns.columns)
    expected = stats.contingency.association(towns.to_numpy())
    assert found["town", "association"]["all"] == pytest.approx(expected)


def test_the_figures_are_those_of_pandas_and_scipy(data, fit):
    found = fit.describe(data[["age", "town", "owner", "year"]], categorical="year")
    assert_as_pandas(found, data, fit.labels_)
    assert list(found.index) == [0, 1, 2, "all"]
    for name in ("age", "town"):
        assert list(found[name, "count"][:3]) == list(data[name].groupby(fit.labels_).count()[1:])
        assert list((found[name, "count"] + found[name, "missing"])[:3]) == list(fit.cluster_sizes_)
    assert list(found["year", "share"]) == [2000, 2001, 2002]
    assert found["owner", "share", "True"]["all"] == pytest.approx(data["owner"][5:].mean())
    assert fit.n_outliers_ >= 3
    assert found.attrs == {"n_rows": 595, "n_excluded": 5, "n_outliers": fit.n_outliers_}


def test_a_whole_weight_counts_as_copies_and_the_scale_of_weights_changes_no_mean(data):
    fit, columns = fitted(data, sample_weight=data["w"]), data[["age", "town"]]
    found, copies = fit.describe(columns, data["w"]), np.repeat(np.arange(600), data["w"])
    assert_as_pandas(found, data.iloc[copies], fit.labels_[copies])
    assert found.attrs["n_excluded"] == fit.n_excluded_
    small = fit.describe(columns, data["w"] / 1e6)
    assert_allclose(small["age", "mean"], found["age", "mean"], rtol=1e-14)
    assert_allclose(small["age", "std"], found["age", "std"], rtol=0.01)
    with pytest.warns(TypoclassWarning, match="The fit had weights"):
        fit.describe(columns)


def test_chance_is_what_unrelated_columns_give(data, fit):
    rng = np.random.default_rng(1)
    found = fit.describe(rng.normal(size=(600, 300))).loc["all"].droplevel(2).unstack()
    assert found["explained"].mean() == pytest.approx(found["by_chance"].mean(), rel=0.15)
    letters = pd.DataFrame(rng.choice(list("abcdef"), (600, 100)), data.index)
    found = fit.describe(letters).loc["all"]
    mean_square = (found.xs("association", level=1) ** 2).mean()
    assert mean_square == pytest.approx(found["x0", "by_chance", ""] ** 2, rel=0.15)


def test_what_too_few_values_cannot_give_is_unknown(data, fit):
    lone = np.where(np.arange(600) == 20, 4.0, np.inf)
    frame = pd.DataFrame({"same": 0.1, "empty": np.nan, "lone": lone, "word": "yes"})
    found = fit.describe(frame.set_axis(data.index))
    assert (found["same", "std"] == 0).all()
    assert found["lone", "mean"].count() == 2 and found["lone", "std"].isna().all()
    assert found["empty", "mean"].isna().all() and found["empty", "missing"]["all"] == 595
    for key in [("same", "explained"), ("lone", "by_chance"), ("word", "association")]:
        assert found[key].isna().all()
    json.dumps(fit._result.summary(), allow_nan=False)


def test_columns_that_cannot_serve_are_named_and_left_out(data, fit):
    frame = data[["id", "age"]].assign(day=pd.Timestamp("2020-01-01"))
    with pytest.warns(TypoclassWarning) as caught:
        found = fit.describe(frame)
    assert "'id' has 600 different values" in str(caught[0].message)
    assert "'day' holds datetime" in str(caught[1].message)
    assert set(found.columns.get_level_values(0)) == {"age"}
    with pytest.raises(InputError, match="like an identifier"):
        fit.describe(data["id"])


def test_misaligned_rows_are_refused_even_after_a_save(data, fit, tmp_path):
    fit.save(tmp_path / "r.zarr")
    for each in (fit, typoclass.load(tmp_path / "r.zarr")):
        for frame, cause in [
            (data["age"].dropna(), "514 rows but the fit had 600"),
            (data["age"].sort_index(), "in another order"),
            (data["age"].reset_index(drop=True), "another index"),
        ]:
            with pytest.raises(InputError, match=cause):
                each.describe(frame)
    with pytest.raises(InputError, match="sample_weight has the rows of the fit in another order"):
        fit.describe(data["age"], data["w"].sort_index())


def test_lazy_columns_give_the_same(data, fit):
    ages = data["age"].to_numpy()
    assert_frame_equal(fit.describe(dask.array.from_array(ages, 64)), fit.describe(ages))


def test_a_store_and_a_pickle_keep_it_until_more_rows_come(data, tmp_path):
    fit = fitted(data)
    assert "described" not in fit.tables()
    found = fit.describe(data[["age", "town", "owner"]])
    fit.save(tmp_path / "r.zarr")
    for again in (typoclass.load(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again._result.described.frame(), found)
    stored, table = zarr.open_array(tmp_path / "r.zarr/tables/described"), fit.tables()["described"]
    assert stored.attrs["index"] == list(table.index)
    assert_allclose(stored[:], table)
    assert table.loc["town: share Ayr", "all"] == found["town", "share", "Ayr"]["all"]
    later = data[100:300]
    assert "described" not in fit.partial_fit(later[FITTED]).tables()
    assert fit.describe(later["age"]).attrs["n_rows"] == 200


def test_a_variable_is_repeated_along_the_dimensions_that_it_lacks(tmp_path):
    rng, dims = np.random.default_rng(2), ("time", "lat", "lon")
    height = np.add.outer(np.arange(6.0), np.zeros(6)) // 3 * 9
    cubes = {name: (dims, height + rng.normal(size=(5, 6, 6))) for name in FITTED}
    grid = xr.Dataset(cubes | {"height": (("lon", "lat"), height.T)})
    fit = TypologicalPCA(2, n_init=1).fit(grid[FITTED])
    found = fit.describe(grid["height"])
    assert sorted(found["height", "mean"]) == [0, 4.5, 9]
    grid.to_zarr(tmp_path / "g.zarr", consolidated=False)
    words = ["-x", "a,b", "--model", "pca", "--n-init", 1, "--no-check", "--json"]
    printed = json.loads(run("fit", tmp_path / "g.zarr", *words, "--describe", "height").stdout)
    assert sorted(printed["described"]["columns"][0]["mean"]) == [0, 4.5, 9]


def test_the_command_line_prints_and_stores_it(data, tmp_path):
    data.to_csv(csv := tmp_path / "d.csv", index=False)
    words = ["fit", csv, "-x", "a,b", "--model", "pca", "-k", 3, "--n-init", 1, "--no-check"]
    words += ["--weights", "w", "--block-size", 250, "--json", "-o", tmp_path / "r.zarr"]
    assert "like an identifier" in run(*words, "--describe", "id", status=2).stderr
    assert not (tmp_path / "r.zarr").exists()
    outcome = run(*words, "--describe", "age,town,id,year", "--categorical", "year")
    assert "Not described: Column 'id'" in outcome.stderr
    printed = json.loads(outcome.stdout)["described"]
    assert [each["kind"] for each in printed["columns"]] == ["numeric", *["categorical"] * 2]
    assert json.loads(run("show", tmp_path / "r.zarr", "--json").stdout)["described"] == printed
    copies = np.repeat(np.arange(600), data["w"])
    labels = np.asarray(typoclass.load(tmp_path / "r.zarr").labels_)[copies]
    assert_as_pandas(read_result(tmp_path / "r.zarr").described.frame(), data.iloc[copies], labels)
    resumed = run(*words, "--describe", "owner", "--resume")
    assert "this description is not saved" in resumed.stderr
    assert json.loads(resumed.stdout)["described"]["columns"][0]["name"] == "owner"


def test_a_pipeline_describes(data, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "p.toml").write_text(
        'data = "d.csv"\n[select]\nclusters = 2\n[fit]\nx = ["a", "b"]\nmodel = "pca"\nn-init = 1\n'
        'describe = ["age", "year"]\ncategorical = "year"\ncheck-rows = 400\n'
    )
    run("run", tmp_path / "p.toml")
    result = read_result(tmp_path / "out/p/result.zarr")
    assert result.described.columns[1].categories == (2000, 2001, 2002)
    assert json.loads((tmp_path / "out/p/select.json").read_text())["n_rows"] == 400
    assert result.structure["n_rows"] == 400
