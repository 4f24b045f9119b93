"""`--join FILE --on COL` pairs rows by id, and accounts for each that it cannot pair."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

from typoclass import InputError
from typoclass.cli import main
from typoclass.data import block_sizes
from typoclass.tables import import_table, joining, open_table, pairing
from typoclass.tables.dialect import ReadOptions

JOIN = ["--join", "meta.csv", "--on", "id"]
FIT = ["-x", "a,b", "-y", "age", "-k", "1", "--no-check", "--json"]


def run(*words, status=0):
    outcome = CliRunner().invoke(main, words, catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def cells(column):
    stored = column.origin.part(0, column.n_rows)()[:, column.position].tolist()
    if column.labels is not None:
        return [None if code < 0 else column.labels[code] for code in stored]
    return [None if value != value or value == "" else value for value in stored]


@pytest.fixture
def merged(tmp_path, monkeypatch):
    """Write two tables in different orders, and give pandas' join of them."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 2)).round(4), columns=["a", "b"])
    data.insert(0, "id", [*(f"s{i}" for i in range(37)), "s5", "s5", None])
    meta = pd.DataFrame({"id": [f"s{i}" for i in range(2, 41)], "age": rng.integers(20, 80, 39)})
    meta = meta.assign(site=[*"uv" * 19, "w"], A=1.5).sample(frac=1, random_state=0)
    data.to_csv("data.csv", index=False)
    meta.to_csv("meta.csv", index=False)
    both = data.merge(meta.rename(columns={"A": "joined.A"}), on="id", how="left")
    both.to_csv("both.csv", index=False)
    return both


@pytest.mark.parametrize("data", ["data.csv", "data.zarr"])
def test_the_table_is_that_of_pandas(merged, monkeypatch, data):
    monkeypatch.setattr(pairing, "HELD_IDS", 20)
    monkeypatch.setattr(pairing, "STEP", 16)
    monkeypatch.setattr(joining, "_HELD_BYTES", 1)
    monkeypatch.setattr(block_sizes, "BLOCK_ROWS", 16)
    import_table("data.csv", "data.zarr")
    with open_table(data, join="meta.csv", on="id") as table:
        found = {column.name: cells(column) for column in table.columns}
        assert table.select("site")[0].labels == ("u", "v")
        counts, clash = table.history
    assert found == merged.astype(object).where(merged.notna(), None).to_dict("list")
    for words in ("37 of 40 rows", "missing: 2 ('s0', 's1')", "missing: 1.", "values: 3 ('s5')"):
        assert words in counts
    assert "unused: 4" in counts
    assert "'joined.A'" in clash


def test_the_commands_join_and_the_counts_stay(merged):
    expected = json.loads(run("fit", "both.csv", *FIT).stdout)
    run("fit", "data.csv", *JOIN, *FIT, "--describe", "site", "-o", "fit.zarr")
    run("import", "data.csv", "both.zarr", *JOIN)
    for outcome in (run("show", "fit.zarr", "--json"), run("fit", "both.zarr", *FIT)):
        found = json.loads(outcome.stdout)
        assert_allclose(found["objective"], expected["objective"])
        assert found["n_excluded"] == 3
        assert "37 of 40 rows match" in found["notes"][0]
    run("predict", "fit.zarr", "both.csv", "--id", "site", "-o", "expected.csv")
    run("predict", "fit.zarr", "data.csv", *JOIN, "--id", "site", "-o", "found.csv")
    pd.testing.assert_frame_equal(pd.read_csv("found.csv"), pd.read_csv("expected.csv"))
    run("predict", "fit.zarr", "data.csv", *JOIN, "-o", "meta.csv", "--overwrite", status=2)
    assert "--join meta.csv --on id" in run("inspect", "data.csv", *JOIN).stdout
    assert "--on" in run("inspect", "data.csv", "--join", "meta.csv", status=2).stderr


def test_a_pipeline_finds_and_watches_the_second_table(merged, tmp_path, monkeypatch):
    (tmp_path / "p.toml").write_text(
        'data = "data.csv"\n[fit]\njoin = "meta.csv"\non = "id"\nx = "a,b"\ny = "age"\n'
        'clusters = 1\ncheck = false\n[export]\nid = "site"\n'
    )
    monkeypatch.chdir(tmp_path.parent)
    words = "run", f"{tmp_path.name}/p.toml"
    run(*words)
    assert "[fit] up to date" in run(*words).stdout
    with open(tmp_path / "meta.csv", "a") as file:
        file.write("s0,30,new,1\n")
    assert "38 of 40 rows match" in run(*words).stderr
    assert pd.read_csv(tmp_path / "out/p/labels.csv")["site"][0] == "new"


@pytest.fixture
def paired(tmp_path):
    """Join two lists of ids: each is text in a CSV, or else typed in Parquet."""

    def write(name, ids, column):
        frame = pd.DataFrame({name: ids, column: range(len(ids))})
        if isinstance(ids, list):
            frame.to_csv(tmp_path / name, index=False)
        else:
            frame.to_parquet(tmp_path / name)
        return tmp_path / name

    def paired(ours, theirs, **options):
        first, second = write("ours", ours, "x"), write("theirs", theirs, "place")
        with open_table(first, ReadOptions(**options), join=second, on="ours=theirs") as table:
            return cells(table.columns[-1])

    return paired


@pytest.mark.parametrize(
    ("ours", "theirs", "places"),
    [
        (["007", "7", "8"], ["8", "7", "007"], [2, 1, 0]),
        (["007", " 7 ", "8.0", "x"], np.array([8, 7]), [None, 1, 0, None]),
        (np.array([7, np.nan, 0.5, 1e15]), ["0.5", "", "7", str(10**15)], [2, None, 0, 3]),
        (["1.10", "1.1", "2E3"], ["2000", "1.1"], [None, 1, None]),
        (np.array([2**60, 2**60 + 1]), [str(2**60 + 1), "1"], [None, 0]),
        (["NA", "s1", "S1"], ["NA", "NA", "s1"], [None, 2, None]),
        (
            np.array(["2024-03-01", "2024-03-01T06:30", "2024-03-01T06:30:05"], "M8[ns]"),
            ["2024-03-01T06:30:05", "2024-03-01 06:30", "2024-03-01"],
            [2, 1, 0],
        ),
        (["NA", "FR"], ["FR", "NA"], [1, 0]),
        (["e\u0301", "f"], ["f", "\u00e9"], [1, 0]),
    ],
)
def test_ids_match_as_they_are_spelt(paired, ours, theirs, places):
    assert paired(ours, theirs) == places


def test_a_declared_missing_id_matches_nothing(paired):
    assert paired(["-9", "1"], ["-9", "-9", "1"], missing=["-9"]) == [None, 2]


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["a", "b"], ["a", "b", "a "], r"more than one row for 1 of its ids in 'theirs' \('a'\)"),
        (["007", "008"], np.array([7, 8]), "No id .* '007' and '7' are different ids"),
        (["a", "b"], ["", ""], "all missing"),
        (np.array([2.0**53, 1]), ["1", "2"], "may have lost digits"),
    ],
)
def test_refusals(paired, ours, theirs, message):
    with pytest.raises(InputError, match=message):
        paired(ours, theirs)


def test_a_field_is_joined_on_its_dates(tmp_path):
    days = pd.date_range("2024-02-28", periods=3)
    field = xr.Dataset({"heat": (("time", "place"), np.eye(3))}, {"time": days})
    field.to_zarr(tmp_path / "f.zarr", consolidated=False)
    (tmp_path / "i.csv").write_text("time,index\n2024-03-01,5\n2024-02-28,6\n")
    with open_table(tmp_path / "f.zarr", join=tmp_path / "i.csv", on="time") as table:
        assert cells(table.select("index")[0]) == [6, None, 5]


def test_the_second_table_may_be_the_wide_one(merged):
    wide = pd.DataFrame(np.arange(900.0).reshape(3, 300)).add_prefix("g")
    wide.assign(id=["s3", "s1", "s9"]).to_csv("wide.csv", index=False)
    with open_table("data.csv", join="wide.csv", on="id", only=lambda t: t.select("g7,g2")) as both:
        assert cells(both.select("g7")[0])[:4] == [None, 307, None, 7]
        assert [both.select(name)[0].n_rows for name in ("g2", "g3", "a")] == [40, 0, 0]
