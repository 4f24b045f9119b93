"""Numbers in disguise and codes for missing values, by one rule in every source."""

import csv

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr

from typoclass.data import Source
from typoclass.data.python_objects import columns_of
from typoclass.data.strips import strips_of
from typoclass.errors import InputError
from typoclass.tables import delimited, import_table, open_table
from typoclass.tables.dialect import ReadOptions

A = np.random.default_rng(0).normal(20, 15, 60).round(1)
SIZES = np.abs(A)


def digits(zero):
    return str.maketrans("0123456789", "".join(chr(ord(zero) + i) for i in range(10)))


def accounting(u):
    return f"$ {100 * u:,.2f} " if u > 0 else f"$ ({-100 * u:,.2f})"


DISGUISES = {
    "plain": (str, A),
    "unit": (lambda u: f"{u} kg", A),
    "touching unit": (lambda u: f"{u}°C", A),
    "compound unit": (lambda u: f"{u} µg/m3", A),
    "unit before": (lambda u: f"kg {u}", A),
    "plural": (lambda u: f"{round(u)} year" + "s" * (round(u) % 2), A.round()),
    "currency code": (lambda u: f"USD {100 * u:,.2f}", (100 * A).round()),
    "currency after a comma": (lambda u: f"{u} €".replace(".", ","), A),
    "rupees": (lambda u: f"Rs.{abs(u)}", SIZES),
    "accounting": (accounting, (100 * A).round()),
    "trailing minus": (lambda u: f"{abs(u)}{'-' * int(u < 0)}", A),
    "fortran": (lambda u: f"{u:.4E}".replace("E", "D"), A),
    "minus": (lambda u: str(u).replace("-", "–"), A),
    "arabic": (lambda u: str(u).translate(digits("٠")).replace(".", "٫"), A),
    "full width": (lambda u: str(u).translate(digits("０")).replace(".", "．"), A),
    "power": (lambda u: f"{u * 100:.0f} × 10^-2", A),
    "raised power": (lambda u: f"{u * 1000:.0f}×10⁻³ m", A),
    "per cent": (lambda u: f"{100 * u:.0f} %", A),
}
REFUSED = {
    "censored": lambda u: f"<{u}" if u < 40 else str(u),
    "one limit": lambda u: "<5" if u < 47 else str(round(u)),
    "two units": lambda u: f"{u} {'kg' if u < 20 else 'lb'}",
    "unit and none": lambda u: f"{u}k" if u < 40 else str(u),
    "unit and a word": lambda u: f"{round(u)} widgets" if u < 45 else "lots",
    "ranges": lambda u: f"{u}-{u + 2:.1f}",
    "errors": lambda u: f"{u} ± 3",
    "fractions": lambda u: f"{round(u)} 1/2",
    "times": lambda u: f"{int(u) % 24}:{int(u * 10) % 60:02}",
    "two signs": lambda u: f"-{u}-",
    "unknown word before": lambda u: f"approx {u}",
    "amperes or seats": lambda u: f"{round(10 * u)}A",
    "named": lambda u: f"x={u}",
    "either mark": lambda u: f"{int(u) + 1},500",
}
CODES = {
    "samples": [f"S{i}" for i in range(60)],
    "classes": ["2A", "3A", "4A"] * 20,
    "seats": [f"{i}{'ABDE'[i % 4]}" for i in range(60)],
    "ordinals": ["4th", "5th"] * 30,
    "diseases": [f"E{i}.9" for i in range(60)],
    "weeks": [f"Week {i}" for i in range(60)],
    "sectors": [f"{100 + i} Sector{chr(97 + i % 26)}" for i in range(60)],
    "bands": ["<18", "18-24", "25-64", "65+"] * 15,
    "bands from zero": ["0", "1-2", "3-5", "6+"] * 15,
    "zip codes": ["02134", "90210", "10001"] * 20,
}


def write(path, **columns):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


@pytest.fixture(params=["file", "frame"])
def column(request, tmp_path):
    def column(texts):
        if request.param == "frame":
            return columns_of(pd.DataFrame({"a": texts}), "x")[0]
        table = write(tmp_path / "t.csv", a=texts, n=range(len(texts)))
        import_table(table, tmp_path / "t.zarr", overwrite=True)
        with open_table(tmp_path / "t.zarr") as table:
            return table.select("a")[0]

    return column


def numbers(*columns, **settings):
    source = Source([columns], **settings)
    assert not source.variables.categorical
    loaders = map(source.loader, range(source.n_blocks))
    blocks = [each.compute() if hasattr(each, "dask") else each() for each in loaders]
    return np.concatenate([block.values for block in blocks]).squeeze()


def categories(column, **settings):
    """Give each row's category."""
    source = Source([[column]], **settings)
    return [source.variables.sets[0][0].categories[c] for c in source.loader(0)().codes[:, 0]]


@pytest.mark.parametrize("name", DISGUISES)
def test_a_disguise_is_seen_through(column, name):
    spell, expected = DISGUISES[name]
    found = numbers(column([*map(spell, A), "n/a"]), block_size=25)
    np.testing.assert_array_equal(found, [*expected, np.nan])


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_one_number_is_refused_with_a_value(column, name):
    texts = [*map(REFUSED[name], SIZES)]
    own = column(texts)
    with pytest.raises(InputError, match=r"'a' should hold numbers, but row \d+ holds") as error:
        Source([[own]])
    row, value, _ = own.misfit
    assert texts[row - 1] == value and value in str(error.value)
    if name != "either mark":
        assert categories(own, categorical=["a"]) == texts


@pytest.mark.parametrize("name", CODES)
def test_codes_stay_codes(column, name):
    assert categories(column(CODES[name])) == CODES[name]


@pytest.mark.parametrize("texts", [["1.1", "1.10", "2"] * 3, ["3 months", "12 months"] * 3])
def test_numbers_that_are_called_categories_keep_their_spelling(column, texts):
    own = column(texts)
    assert numbers(own).tolist() == [float(text.split()[0]) for text in texts]
    assert categories(own, categorical=["a"]) == texts
    fitted = Source([[own]], categorical=["a"]).variables
    for text in texts[:2]:
        assert categories(column([text] * 2), like=fitted) == [text] * 2


@pytest.mark.parametrize("repeats", [1, 3])
def test_many_dotted_codes_stay_apart(column, repeats):
    texts = [f"{i}.{j}" for i in range(1, 60) for j in range(1, 13) for _ in range(repeats)]
    assert categories(column(texts), categorical=["a"]) == texts


def test_every_holder_of_text_reads_alike():
    texts = {"a": [f"{u} kg" for u in A], "b": ["1.500"] * 59 + ["2,5"]}
    frame, matrix = pd.DataFrame(texts), np.array([*texts.values()]).T
    stored = zarr.create_array({}, shape=matrix.shape, chunks=(20, 2), dtype=str)
    stored[:] = matrix
    expected = np.c_[A, [1500] * 59 + [2.5]]
    for held in (frame, pl.DataFrame(texts), dd.from_pandas(frame, 3), matrix, stored):
        columns = columns_of(held, "x")
        np.testing.assert_array_equal(numbers(*columns, block_size=20), expected)
        first, second = Source([columns]).guesses
        assert " kg'" in first and "decimal comma" in second
    (strip,) = strips_of(columns, 60)
    np.testing.assert_array_equal(strip.task(np.array, 0, 60)(), expected)


def test_declared_categories_are_never_numbers(tmp_path):
    texts = ["3 months", "6 months"] * 2
    frame = pd.DataFrame({"a": pd.Categorical(texts)})
    frame.to_parquet(tmp_path / "t.parquet")
    with open_table(tmp_path / "t.parquet") as table:
        assert categories(table.columns[0]) == texts
    for series in (frame["a"], pl.Series(texts, dtype=pl.Categorical)):
        assert categories(columns_of(series, "x")[0]) == texts


def test_a_unit_that_changes_late_or_between_files(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 256)
    kilos, pounds = ([f"{u} {unit}" for u in A] for unit in ("kg", "lb"))
    late = write(tmp_path / "late.csv", a=kilos + pounds, n=range(120))
    two = [write(tmp_path / f"{i}.csv", a=a, n=range(60)) for i, a in enumerate([kilos, pounds])]
    for paths in (late, two):
        with open_table(paths) as table, pytest.raises(InputError, match=r"row 61 .* lb.* kg"):
            Source([table.select("a")])


def test_guesses_are_told(tmp_path):
    columns = {"a": ["1 kg", "2 kg"], "b": ["$ -", "$ (2)"], "c": ["1-2", "3+"], "d": [0.5, 2]}
    with open_table(write(tmp_path / "t.csv", **{k: v * 2 for k, v in columns.items()})) as table:
        assert numbers(*table.select("b")).tolist() == [0, -2] * 2
        notes = " ".join(table.notes)
    assert all(word in notes for word in ("'1 kg'", "'$ -'", "'$ (2)'", "'1-2'"))
    assert "'d'" not in notes


@pytest.mark.parametrize(
    ("code", "spelt", "other"),
    [
        ("1e20", ["1.0E+20", "100000000000000000000", "1.00000002004e20", "1D+20"], "1.1e20"),
        ("-999.0", ["-999", "-9.99e2", "999-", "−999.000"], "-999.00001"),
        ("-999.9", ["-999.90", "-999.900024414"], "-999.901"),
        ("9.96921e36", ["9.969209968386869e+36"], "9.97e36"),
        ("99999999", ["99,999,999.0"], "100000000"),
    ],
)
def test_a_missing_code_matches_by_value(tmp_path, code, spelt, other):
    path = write(tmp_path / "t.csv", a=["0.5", other, *spelt], n=range(len(spelt) + 2))
    with open_table(path, ReadOptions(missing=[code])) as table:
        expected = [0.5, float(other), *[np.nan] * len(spelt)]
        np.testing.assert_array_equal(numbers(*table.select("a")), expected)


def test_a_missing_code_in_any_column_and_format(tmp_path):
    columns = {
        "single": np.array([1, 1e20, -999.9], np.float32),
        "whole": [1, -99, -99],
        "kilos": ["1 kg", "-99.0", "-99 kg"],
        "padded": ["01", "-99.0", "-99"],
    }
    pd.DataFrame(columns | {"kind": ["u", "-99.00", "1E20"]}).to_parquet(tmp_path / "t.parquet")
    options = ReadOptions(missing=["1e20", "-999.9", "-99"])
    with open_table(tmp_path / "t.parquet", options) as table:
        found = numbers(*table.columns[:4])
        assert table.columns[4].labels == ("u",)
    np.testing.assert_array_equal(found, [[1] * 4, [np.nan] * 4, [np.nan] * 4])
