"""Names, labels and coordinates decide what goes with what."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import get_scorer

import typoclass
from fixtures import release_names as released
from typoclass import InputError, TypoclassWarning, TypologicalCCA, TypologicalCVA, TypologicalLDA
from typoclass.data import Source, columns_of

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
rng = np.random.default_rng(0)
CODES = np.arange(60) % 2
FRAME = pd.DataFrame(rng.normal(size=(60, 3)) + CODES[:, None] * [5, 0, 1], columns=list("uvw"))
WORDS = np.array(["low", "high"])[CODES]


class Streamed:
    def __init__(self, frame):
        self.table = pa.table(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


class Interchanged:
    def __init__(self, frame):
        self.table = pa.table(frame)

    def __dataframe__(self, *args, **options):
        return self.table.__dataframe__(*args, **options)


FRAMES = {
    "polars": pl.from_pandas,
    "struct": lambda frame: pl.from_pandas(frame).to_struct(),
    "table": lambda frame: pa.Table.from_pandas(frame, preserve_index=True),
    "batch": pa.RecordBatch.from_pandas,
    "stream": Streamed,
    "interchange": Interchanged,
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.mark.filterwarnings("ignore:.*nterchange")
@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_is_matched_by_its_names(kind):
    make, expected = FRAMES[kind], TypologicalLDA(1).fit(FRAME, WORDS).predict_proba(FRAME)
    fit = TypologicalLDA(1).fit(make(FRAME), make(pd.DataFrame({"grade": WORDS})))
    assert list(fit.feature_names_in_) == list("uvw")
    for other in (make(FRAME[list("wuv")]), FRAME[list("vwu")]):
        assert_allclose(fit.predict_proba(other), expected)
    with pytest.raises(InputError, match="lack 'v'"):
        fit.predict(make(FRAME.rename(columns={"v": "z"})))


@pytest.mark.parametrize("kind", ["polars", "table"])
def test_a_wide_frame_keeps_its_names_and_gaps(kind):
    values = rng.integers(9, size=(7, 600)).astype(float)
    values[2, 5] = values[3, 598] = np.nan
    frame = pd.DataFrame(values).add_prefix("g")
    frame = frame.astype(dict.fromkeys(frame.columns[1::2], "Int64"))
    for own in (frame, frame[[*frame.columns[::2], *frame.columns[1::2]]]):
        columns = columns_of(FRAMES[kind](own), "x")
        assert [column.name for column in columns] == list(own)
        assert len({column.origin for column in columns}) <= 3
        assert_array_equal(Source([columns]).loader(0)().values, own.astype(float))


def test_a_contingency_table_keeps_the_names_of_its_columns():
    counts = pl.DataFrame({"yes": [30, 10], "no": [10, 30]})
    assert {*typoclass.TypologicalCA(1).fit_table(counts).cell_clusters_} == {"yes", "no"}


CLASSES = {
    "ordered": pd.Series(pd.Categorical(WORDS, ["low", "high"], ordered=True)),
    "unused": pd.Categorical(WORDS, ["low", "absent", "high"]),
    "numbers": pd.Series(pd.Categorical(CODES * 8 + 2, [10, 2])),
    "digits": np.array(["9", "10"])[CODES],
    "booleans": pd.Series(pd.Categorical(CODES == 0, [True, False])),
    "enum": pl.Series(WORDS, dtype=pl.Enum(["low", "high"])),
    "dictionary": pa.array(WORDS).dictionary_encode(),
}


@pytest.mark.parametrize("kind", CLASSES)
def test_classes_are_in_scikit_learns_order(kind):
    y = CLASSES[kind]
    fit, theirs = TypologicalLDA(1).fit(FRAME, y), LinearDiscriminantAnalysis()
    theirs.fit(FRAME, np.asarray(y))
    assert fit.classes_.tolist() == theirs.classes_.tolist()
    assert_allclose(fit.predict_proba(FRAME), theirs.predict_proba(FRAME), atol=0.02)
    assert get_scorer("roc_auc")(fit, FRAME, np.asarray(y)) > 0.99 and fit.score(FRAME, y) > 0.95


@pytest.mark.parametrize("held", [pd.Series, np.asarray, lambda y: y.cat.set_categories(y[1::-1])])
def test_intervals_sort_by_value_and_are_scored(held):
    y = held(pd.cut(pd.Series(CODES * 50 + 5), [2, 10, 100]))
    fit = TypologicalCVA(1).fit(FRAME, y)
    assert fit.classes_.tolist() == ["(2, 10]", "(10, 100]"] and fit.score(FRAME, y) > 0.95


def along(values, name, labels, dim="time"):
    return xr.DataArray(np.asarray(values), {dim: labels}, [dim, name][: np.ndim(values)])


@pytest.mark.parametrize("labels", [np.arange(60), pd.date_range("2000", periods=60, freq="MS")])
def test_coordinates_that_differ_are_noted(labels):
    x, y = along(FRAME[["u", "v"]][:48], "p", labels[:48]), FRAME.w[:48]
    later, weights = labels[12:], np.ones(48)
    for arguments, word in [
        ((along(y, "q", later),), "'time'"),
        ((along(y, "q", later, "date"),), "'date'"),
        ((along(y, "q", labels[:48]), along(weights, "q", later)), "'time'"),
        ((y.set_axis(later),), "indexes"),
    ]:
        with pytest.warns(TypoclassWarning, match=word):
            assert word in " ".join(TypologicalCCA(1).fit(x, *arguments).notes_)
    fit = TypologicalCCA(1).fit(x, along(y, "q", labels[:48]))
    assert fit.notes_ == ()
    with pytest.warns(TypoclassWarning, match="different values of 'time'"):
        fit.assign(x, along(y, "q", later))


@pytest.mark.parametrize("index", [np.arange(60)[::-1], np.arange(60) + 1])
@pytest.mark.parametrize("name", ["y", "sample_weight"])
def test_indexes_that_differ_are_warned_of_once_and_stay_in_the_notes(name, index):
    arguments = {"y": FRAME.w, "sample_weight": pd.Series(np.ones(60))}
    arguments[name] = arguments[name].set_axis(index)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = TypologicalCCA(1).fit(FRAME[["u", "v"]], **arguments)
    assert tuple(str(each.message) for each in caught) == fit.notes_
    assert len(caught) == 1 and f"X and {name} have different indexes" in fit.notes_[0]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(released.ARCHIVE, folder)
    return folder


@pytest.fixture
def among_the_fixtures(unpacked, monkeypatch):
    monkeypatch.chdir(unpacked)


@pytest.mark.usefixtures("among_the_fixtures")
class TestTheRelease:
    def test_a_saved_fit_keeps_its_order_of_classes(self):
        for fit in typoclass.load("grades.zarr"), pickle.loads(Path("grades.pickle").read_bytes()):
            assert fit.classes_.tolist() == released.ORDER
            assert_allclose(fit.predict_proba(released.X), np.load("grades.npy"), atol=1e-12)
            assert fit.partial_fit(released.X, released.GRADES).classes_.tolist() == released.ORDER

    def test_a_killed_fit_resumes_with_its_order_of_classes(self):
        fit = released.long_fit(resume=True)
        assert fit.converged_ and fit.classes_.tolist() == released.ORDER

    def test_a_saved_fit_starts_another(self):
        fit = TypologicalLDA(1, init=Path("grades.zarr")).fit(released.X, released.GRADES)
        assert fit.score(released.X, released.GRADES) > 0.5

    @pytest.mark.parametrize("i", range(len(released.COMMANDS)))
    def test_its_commands_read_the_same_columns_of_anndata(self, i):
        expected = json.loads(Path("cells.json").read_text())[i]
        assert_allclose(released.eigenvalues(released.COMMANDS[i]), expected)

    @pytest.mark.parametrize("i", [0, 4])
    def test_its_results_predict_from_anndata(self, i):
        released.run(f"predict cells-{i}.zarr cells.zarr -o again-{i}.csv")
        expected = pd.read_csv(f"cells-{i}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(f"again-{i}.csv")[list(expected)], expected)

    def test_its_killed_fit_of_anndata_resumes(self):
        assert Path("killed-cells.zarr/work/checkpoint.npz").exists()
        assert json.loads(released.run(f"{released.LONG} -o killed-cells.zarr --resume"))[
            "converged"
        ]

    def test_dense_anndata_is_imported(self):
        assert "90 rows" in released.run("import cells.zarr copy.zarr")
