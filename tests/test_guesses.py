"""What was assumed in reading stays with the result, by every route."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import typoclass
from typoclass import TypoclassWarning, TypologicalCCA
from typoclass.cli import main
from typoclass.tables import import_table


def run(words):
    done = CliRunner().invoke(main, words.split())
    assert done.exit_code == 0, done.output
    return done


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(20, 5, (40, 3)).round(1)
    lines = "".join(f"{a}%,{b},{c}%\n" for a, b, c in rows)
    (tmp_path / "t.csv").write_text(f"Survey of May\n\na,b,unused\n{lines}")


@pytest.mark.parametrize("imports", [0, 1, 2])
def test_guesses_reach_the_json_the_store_and_the_report(tmp_path, imports):
    data = "t.csv"
    for i in range(imports):
        run(f"import {data} {(data := f'{i}.zarr')}")
    done = run(f"fit {data} -x a -y b -k 1 --json -o fit.zarr")
    run("report fit.zarr -o fit.html")
    notes = " ".join(json.loads(done.stdout)["notes"])
    for said in (notes, done.stderr, " ".join(typoclass.load("fit.zarr").notes_)):
        assert said.count("Survey of May") == said.count("'a' holds percentages") == 1
    assert "Survey of May" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert str(tmp_path) not in notes
    assert imports == 2 or "unused" not in notes


def test_the_arrays_of_an_import_bring_its_guesses_to_python():
    import_table("t.csv", "t.zarr")
    x, y = xr.open_zarr("t.zarr", consolidated=False)[["a"]], zarr.open_array("t.zarr/b")
    with pytest.warns(TypoclassWarning) as warned:
        fit = TypologicalCCA(1).fit(x, y)
    for said in (" ".join(fit.notes_), " ".join(str(each.message) for each in warned)):
        assert said.count("Survey of May") == said.count("percentages") == 1
