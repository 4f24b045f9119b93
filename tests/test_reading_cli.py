"""Every command reads every format in the same way."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from typoclass.cli import main
from typoclass.tables import profile

FIT = ["-x", "a,b", "-y", "c", "-k", "1", "--json"]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "npy": lambda frame, path: np.save(
        path, frame.to_records(index=False, column_dtypes={"tag": "U8"})
    ),
}


def run(*words, status=0, stdin=None):
    outcome = CliRunner().invoke(main, list(map(str, words)), stdin, catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


@pytest.fixture(scope="module")
def frame():
    values = np.random.default_rng(0).normal(size=(40, 3)).round(6)
    tags = [f"r{i}" for i in range(40)]
    return pd.DataFrame(values, columns=list("abc")).assign(tag=tags, serial=np.arange(40) * 7)


@pytest.fixture(scope="module")
def fitted(frame, tmp_path_factory):
    """A result, its summary, and the predictions of least squares."""
    path = tmp_path_factory.mktemp("fitted") / "r.zarr"
    summary = run("fit", "-", *FIT, "-o", path, stdin=frame.to_csv(index=False)).stdout
    design = np.c_[np.ones(40), frame[["a", "b"]]]
    return path, json.loads(summary), design @ np.linalg.lstsq(design, frame["c"])[0]


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_with_its_columns_in_another_order(frame, fitted, tmp_path, ending):
    result, summary, expected = fitted
    other = frame[["serial", "c", "tag", "b", "a"]].rename(columns={"b": "B"})
    parts = [tmp_path / f"part{i}.{ending}" for i in range(2)]
    WRITERS[ending](other[:25], parts[0])
    WRITERS[ending](other[25:][other.columns[::-1]], parts[1])
    assert json.loads(run("fit", *parts, *FIT).stdout) == summary
    run("predict", result, *parts, "--id", "serial", "-o", tmp_path / "p.csv")
    run("export", result, "--data", tmp_path / "part*", "--id", "tag", "-o", tmp_path / "e.csv")
    for name, identifier in (("p.csv", "serial"), ("e.csv", "tag")):
        written = pd.read_csv(tmp_path / name)
        assert written[identifier].tolist() == frame[identifier].tolist()
        assert_allclose(written["predicted_c"], expected, atol=1e-12)


def test_long_identifiers_keep_every_digit(frame, fitted, tmp_path):
    serials = 2**62 + np.arange(40)
    frame.assign(serial=serials).to_parquet(tmp_path / "t")
    run("export", fitted[0], "--data", tmp_path / "t", "--id", "serial", "-o", tmp_path / "e.csv")
    assert pd.read_csv(tmp_path / "e.csv")["serial"].tolist() == serials.tolist()


def test_every_command_takes_the_reading_options_and_shows_the_notes(frame, fitted, tmp_path):
    book = tmp_path / "t.xlsx"
    with pd.ExcelWriter(book) as writer:
        frame.assign(a=-(frame["c"] ** 2)).to_excel(writer, sheet_name="old", index=False)
        frame.to_excel(writer, sheet_name="new", index=False)
    assert json.loads(run("fit", book, *FIT, "--sheet", "new").stdout) == fitted[1]
    for words in (
        ["fit", book, *FIT],
        ["inspect", book],
        ["import", book, tmp_path / "t.zarr"],
        ["predict", fitted[0], book, "-o", tmp_path / "p.csv"],
        ["export", fitted[0], "--data", book, "-o", tmp_path / "e.csv"],
    ):
        assert "no sheet 'none'" in run(*words, "--sheet", "none", status=2).stderr
        assert "Note: " in run(*words).stderr


def test_an_output_never_replaces_a_file_that_a_pattern_names(frame, fitted, tmp_path):
    frame.to_csv(tmp_path / "t.csv")
    words = ["predict", fitted[0], tmp_path / "*.csv", "-o", tmp_path / "t.csv", "--overwrite"]
    assert "would change the input" in run(*words, status=2).stderr


@pytest.mark.parametrize("chunk", [4, 7])
def test_rows_of_a_grid_are_written_in_its_shape(frame, fitted, tmp_path, chunk):
    dimensions, shape = ("time", "lat", "lon"), (4, 5, 2)
    grid = xr.Dataset({n: (dimensions, frame[n].to_numpy().reshape(shape)) for n in "abc"})
    grid.to_zarr(tmp_path / "g.zarr", consolidated=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("typoclass.data.source.default_block_size", lambda *_: chunk * 5)
        words = ["predict", fitted[0], tmp_path / "g.zarr", "--row-dims", "time,lat,lon"]
        run(*words, "-o", tmp_path / "p.zarr")
    written = xr.open_zarr(tmp_path / "p.zarr", consolidated=False)
    assert written["predicted_c"].dims == dimensions
    assert_allclose(written["predicted_c"], fitted[2].reshape(shape), atol=1e-12)
    assert_array_equal(written["cluster"], np.zeros(shape))


def proposed(*words):
    """Return what inspect finds, and the words of its command, having run that."""
    found = json.loads(run("inspect", *words, "--json").stdout)
    command = shlex.split(found["command"])
    assert json.loads(run(*command[1:], "--n-init", "1", "--json").stdout)["n_rows"]
    return found, command[command.index("fit") + 1 :]


def test_inspect_counts_and_proposes(frame, tmp_path):
    table = frame.rename(columns={"a": "it's $a", "b": "b, c", "serial": "id"})
    table = table.assign(same=1.0, odd=["?!", *range(39)], kind=["u", "v"] * 19 + [None] * 2)
    table.loc[:2, "c"] = np.nan
    path = tmp_path / "my file.csv"
    table.to_csv(path, sep=";")
    found, command = proposed(path, "--separator", ";")
    by_name = {c["name"]: (c["type"], c["n_missing"], c["n_categories"]) for c in found["columns"]}
    assert found["n_rows"] == 40
    assert by_name["c"] == ("number", 3, None)
    assert by_name["kind"] == ("category", 2, 2)
    assert by_name["odd"][0] == "mixed"
    assert command == [str(path), "--separator", ";", "-x", "it's $a,b, c", "-y", "c", "-k", "1"]
    shown = run("inspect", path, "--separator", ";").stdout
    assert "row 1 holds '?!'" in shown
    assert "relates two sets" in shown and "--model pca" in shown
    assert shown.endswith(found["command"] + "\n")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["a", "u"], "--model lda -x a -y u -k 1"),
        (["u", "v"], "--model ca -x u -y v -k 1"),
        (["a", "a\x1b[2J"], "-x a -y 1:2 -k 2 --criterion mixture"),
    ],
)
def test_the_proposal_suits_the_columns(frame, tmp_path, names, expected):
    table = frame.assign(u=list("pq") * 20, v=list("rrsst") * 8, **{"a\x1b[2J": frame["b"]})
    table[names].to_parquet(tmp_path / "t")
    assert proposed(tmp_path / "t")[1][1:] == expected.split()
    assert "\x1b" not in run("inspect", tmp_path / "t").stdout


def test_no_proposal_for_one_column():
    assert json.loads(run("inspect", "-", "--json", stdin="a\n1\n3\n").stdout)["command"] is None


def test_inspect_gives_the_chunks_and_samples_a_large_store(tmp_path, monkeypatch):
    monkeypatch.setattr(profile, "SCAN_BYTES", 1000)
    monkeypatch.setattr("typoclass.data.block_sizes.default_block_size", lambda *_: 10)
    group, values = zarr.create_group(tmp_path / "d"), np.random.default_rng(0).random((50, 5))
    group.create_array("x", data=values[:, :2], chunks=(10, 2), shards=(20, 2))
    group.create_array("y", data=values[:, 2:])
    found, command = proposed(tmp_path / "d")
    first = found["columns"][0]
    assert (first["dtype"], first["chunks"], first["shards"]) == ("float64", [10, 2], [20, 2])
    assert command[1:5] == ["-x", "x", "-y", "y"]
    assert "0 of 30 read" in run("inspect", tmp_path / "d").stdout


def test_sigterm_leaves_neither_a_store_nor_a_copy(tmp_path):
    code = "from typoclass.cli import main; main()"
    command = [sys.executable, "-c", code, "import", "-", tmp_path / "t.zarr"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as process:
        deadline = time.monotonic() + 60
        while not list(tmp_path.glob("typoclass-*/*")) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert len(list(tmp_path.iterdir())) == 2
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 1
    assert not list(tmp_path.iterdir())
