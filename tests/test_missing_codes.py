"""What a fit and `inspect` say of numbers that look like missing values, and of odd columns."""

import json

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

from typoclass import InputError, TypologicalCCA, TypologicalLDA
from typoclass.cli import main
from typoclass.parsing.missing_codes import extremes, suspects

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(20, 5, (60, 3)).round(1), columns=[*"abc"])


def run(*words):
    done = CliRunner().invoke(main, [*map(str, words)])
    assert done.exit_code == 0, done.output
    return done.stdout


def told(fit, word):
    return [note for note in fit.notes_ if word in note]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [-999, -99.9, -9, 9999, 32767, 1e20, -1e30, 9.96921e36])
def test_a_code_is_spotted(code, dtype):
    values = TABLE.to_numpy(dtype, copy=True)
    values[7, 1] = code
    assert list(suspects(values)) == [(1, code)]


def test_a_code_inside_the_range_is_spotted_by_its_count():
    values = np.random.default_rng(1).normal(0, 3000, (500, 1)).round()
    values[:20] = -999
    assert list(suspects(values)) == [(0, -999)]


def test_clean_columns_raise_no_alarm():
    rng = np.random.default_rng(2)
    for n in (30, 300, 3000):
        shape = n, 50
        for values in (
            rng.integers(0, 100, shape),
            rng.integers(0, 1000, shape),
            rng.integers(-9, 10, shape),
            rng.normal(0, 500, shape).round(),
            rng.lognormal(2, 1, shape).round(),
            rng.lognormal(3, 1, shape).round().clip(0, 99),
            rng.choice([99, 199, 499, 999], shape),
        ):
            assert not list(suspects(values.astype(float)))


def test_extremes_pass_over_gaps():
    values = np.random.default_rng(3).normal(size=(2001, 3))
    values[::2, 1], values[-1, 0] = np.nan, 50
    np.testing.assert_array_equal(extremes(values), [np.nanmin(values, 0), np.nanmax(values, 0)])


@pytest.mark.parametrize("criterion", ["likelihood", "mixture"])
def test_one_code_outside_the_sample_is_named(criterion):
    values = np.random.default_rng(4).normal(size=(60_000, 2)).astype(np.float32)
    values[41_234, 0] = -9999
    x = zarr.create_array({}, data=values[:, :1], chunks=(20_000, 1))
    fit = TypologicalCCA(1, criterion=criterion).fit(x, values[:, 1])
    assert told(fit, "'x0' holds -9999")


@pytest.mark.parametrize("width", [12, 200])
def test_a_code_is_named_in_a_reduced_set(width):
    x = np.random.default_rng(5).normal(size=(60, width))
    x[3, 5], x[:, 7] = 1e20, np.nan
    fit = TypologicalCCA(1, reduce=2).fit(x, TABLE["a"])
    assert told(fit, "'x5' holds 1e20") and told(fit, "'x7' holds only missing")


def test_the_option_that_a_note_names_settles_it(tmp_path):
    TABLE.assign(a=[-999, *TABLE["a"][1:]], k="u").to_csv(path := tmp_path / "t.csv", index=False)
    words = "fit", path, "-x", "a", "-y", "b", "-k", 1, "--json"
    assert any("--missing -999" in note for note in json.loads(run(*words))["notes"])
    settled = json.loads(run(*words, "--missing", "-999"))
    assert settled["n_rows"] == 59 and "-999" not in str(settled["notes"])
    found = json.loads(run("inspect", path, "--json"))
    ranges = [(column["min"], column["max"]) for column in found["columns"]]
    assert ranges[0][0] == -999 and ranges[3] == (None, None)
    assert ranges[1] == (TABLE["b"].min(), TABLE["b"].max())
    assert "'a' holds -999" in found["notes"][0] and "-999 to " in run("inspect", path)


def test_a_column_with_no_value_is_named():
    x = TABLE[["a", "b"]].assign(b=np.nan)
    with pytest.raises(InputError, match="'b' holds only missing values"):
        TypologicalCCA(1).fit(x, TABLE["c"])
    assert told(TypologicalCCA(1, criterion="mixture").fit(x, TABLE["c"]), "'b' holds only missing")


def test_thousands_of_classes_are_refused_at_once():
    x = np.random.default_rng(6).normal(size=(20_000, 2))
    with pytest.raises(InputError, match="'y' has 9,000 categories"):
        TypologicalLDA(1).fit(x, np.arange(20_000) % 9000)


def test_new_rows_are_read_as_the_fitted_ones():
    x, spelt = TABLE[["a"]], TABLE[["a"]].map("{} kg".format)
    fit = TypologicalCCA(1).fit(spelt, TABLE["b"])
    assert told(fit, " kg'")
    expected = TypologicalCCA(1).fit(x, TABLE["b"]).predict(x)
    np.testing.assert_allclose(fit.predict(spelt), expected)


def test_two_identifiers_are_both_copied(tmp_path):
    TABLE.assign(zip="02134").to_csv(path := tmp_path / "t.csv", index=False)
    run("fit", path, "-x", "a", "-y", "b", "-k", 1, "-o", fit := tmp_path / "fit.zarr")
    run("predict", fit, path, "--id", "zip", "--id", "c", "-o", tmp_path / "p.csv")
    written = pd.read_csv(tmp_path / "p.csv", dtype={"zip": str})
    assert list(written)[:3] == ["zip", "c", "cluster"]
    assert written["c"].equals(TABLE["c"]) and set(written["zip"]) == {"02134"}
