"""SPSS, Stata, SAS, Arrow and JSON files against the values written, and the refused formats."""

import datetime
import gzip
import json
import pickle
import sqlite3
import sys
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from click.testing import CliRunner
from pyarrow import feather

import typoclass
from typoclass.cli import main
from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.tables import import_table, json_records, open_table, statistical
from typoclass.tables.dialect import ReadOptions

VALUES = {"A": [1.5, None, -5, 7, 0.25], "B": [2, 4, 6, 8, 9], "KIND": ["u", "v w", None, "u", "u"]}
FRAME = pd.DataFrame(VALUES)
AGREE = {1: "Disagree", 2: "Neutral", 3: "Agree", 9: "Don't know"}


def contents(column, **how):
    source = Source([[column]], **how)
    block, categories = source.loader(0)(), source.variables.sets[0][0].categories
    if categories is None:
        return [None if np.isnan(value) else value for value in block.values[:, 0].tolist()]
    return [categories[code] if code >= 0 else None for code in block.codes[:, 0]]


def read(paths, categorical=(), **options):
    with open_table(paths, ReadOptions(**options)) as table:
        return {c.name: contents(c, categorical=categorical) for c in table.columns}


def notes(paths, **options):
    with open_table(paths, ReadOptions(**options)) as table:
        return " ".join(table.notes)


def sav(path, columns, labels=None, **more):
    pyreadstat.write_sav(pd.DataFrame(columns), path, variable_value_labels=labels, **more)
    return path


def arrow_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, 2)


def compressed(codec, frame, path):
    with pa.output_stream(str(path), compression=codec) as file:
        file.write(frame.to_csv(index=False).encode())


WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": partial(pyreadstat.write_sav, compress=True),
    "por": pyreadstat.write_por,
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "xpt 5": partial(pyreadstat.write_xport, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "feather": partial(feather.write_feather, chunksize=2),
    "arrow stream": arrow_stream,
    "json lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json array": lambda frame, path: frame.to_json(path, orient="records", indent=2),
    "zstd": partial(compressed, "zstd"),
    "lz4": partial(compressed, "lz4"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_content_and_read_in_batches(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(statistical, "READ_CELLS", 6)
    monkeypatch.setattr(statistical, "_UNCOUNTED_COLUMNS", 2)
    monkeypatch.setattr(json_records, "READ_CHARACTERS", 7)
    WRITERS[kind](FRAME, tmp_path / "t.csv")
    assert read(tmp_path / "t.csv") == VALUES


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](pd.concat([FRAME] * 20, ignore_index=True), path := tmp_path / "t")
    path.write_bytes(path.read_bytes()[:-13] if kind != "por" else path.read_bytes()[:-101])
    with pytest.raises(InputError, match=r"cannot be read|cut short|not a JSON record"):
        read(path)


def test_a_packed_file_is_read(tmp_path):
    data = sav(tmp_path / "t.sav", VALUES).read_bytes()
    (tmp_path / "t.gz").write_bytes(gzip.compress(data))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("survey.sav", data)
        archive.writestr("codebook.pdf", "%PDF-1.4")
    assert read(tmp_path / "t.gz") == read(tmp_path / "t.zip") == VALUES


def test_labelled_codes_are_numbers_until_they_are_categories(tmp_path):
    missing = {"q": [9, {"lo": -np.inf, "hi": -1}]}
    path = sav(tmp_path / "t.sav", {"q": [3, 1, 9, -8, 4]}, {"q": AGREE}, missing_ranges=missing)
    import_table(path, tmp_path / "once.zarr")
    import_table(tmp_path / "once.zarr", tmp_path / "twice.zarr")
    for data in (path, tmp_path / "twice.zarr"):
        assert read(data) == {"q": [3, 1, None, None, 4]}
        assert read(data, categorical=[0]) == {"q": ["Agree", "Disagree", None, None, "4"]}
    assert "value labels for 'q'" in (said := notes(path))
    assert "lowest to -1, 9 in 'q'" in said
    assert "non-response" not in said


def test_labels_of_text_and_labels_used_twice(tmp_path):
    labels = {"s": {"m": "Male", "f": "Female"}, "q": {1: "Other", 2: "Other"}}
    path = sav(tmp_path / "t.sav", {"s": ["m", "f"], "q": [1, 2]}, labels)
    assert read(path, [0]) == {"s": ["Male", "Female"], "q": ["Other (1)", "Other (2)"]}


def test_labels_in_a_wide_file_and_in_a_joined_one(tmp_path):
    wide = sav(tmp_path / "w.sav", {f"q{j}": [1, 3] for j in range(300)}, {"q7": AGREE})
    (tmp_path / "t.csv").write_text("q0,x\n3,5\n1,6\n")
    with open_table(tmp_path / "t.csv", join=wide, on="q0") as table:
        assert contents(table.select("q7")[0], categorical=[0]) == ["Agree", "Disagree"]


def test_a_refusal_that_is_not_declared_missing_is_pointed_out(tmp_path):
    path = sav(tmp_path / "t.sav", {"q": [1, 9, 2]}, {"q": AGREE})
    assert """9 ("Don't know") in 'q'""" in notes(path)
    assert read(path, missing=["9"]) == {"q": [1, None, 2]}
    assert "non-response" not in notes(path, missing=["9"])


def test_stata_letters_are_missing_and_dates_are_text(tmp_path):
    frame = pd.DataFrame({"q": [1, "a", 3, "z"], "day": [datetime.date(2024, 3, 1)] * 4})
    pyreadstat.write_dta(
        frame,
        path := tmp_path / "t.dta",
        missing_user_values={"q": ["a", "z"]},
        variable_value_labels={"q": {1: "Low", 3: "High", "a": "Refused"}},
    )
    assert read(path) == {"q": [1, None, 3, None], "day": ["2024-03-01"] * 4}
    assert read(path, [0])["q"] == ["Low", None, "High", None]
    assert ".a, .z in 'q'" in notes(path)


def test_a_sas_file_in_a_code_page(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"town": ["Malm?", "Lund"]}), path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes().replace(b"Malm?", b"Malm\xf6"))
    assert read(path) == {"town": ["Malmö", "Lund"]}
    assert "cp1252" in notes(path)
    assert read(path, encoding="cp1251") == {"town": ["Malmц", "Lund"]}


def test_files_must_agree_on_their_codes(tmp_path):
    first, reworded, turned = (
        sav(tmp_path / f"{i}.sav", {"q": [1, 2]}, {"q": dict(enumerate(labels, 1))})
        for i, labels in enumerate([["Yes", "No"], ["Ja", "No"], ["No", "Yes"]])
    )
    assert read([first, reworded], [0]) == {"q": ["Yes", "No"] * 2}
    assert "is 'Ja', but 'Yes' in an earlier file" in notes([first, reworded])
    with pytest.raises(InputError, match="code 1 of 'q' is 'No', but 'Yes'"):
        read([first, turned])


def test_a_survey_from_the_command_line(tmp_path):
    rng = np.random.default_rng(0)
    vote = np.repeat([1, 2], 30)
    columns = {"vote": vote, "q": rng.integers(1, 3, 60) + vote - 1, "age": rng.normal(40, 9, 60)}
    labels = {"vote": {1: "Yes", 2: "No"}, "q": AGREE, "age": {99: "99 or older"}}
    path, out = str(sav(tmp_path / "t.sav", columns, labels)), str(tmp_path / "out.zarr")
    words = ["fit", path, "-x", "q,age", "-y", "vote", "--model", "lda", "-k", "1", "-o", out]
    done = CliRunner().invoke(main, [*words, "--describe", "q,age", "--json"])
    assert done.exit_code == 0, done.output
    assert "Neutral" in done.stdout
    assert "value labels" in " ".join(json.loads(done.stdout)["notes"])
    fit = typoclass.load(out)
    assert set(fit.classes_) == {"Yes", "No"}
    assert list(fit.feature_names_in_) == ["q", "age"]


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    path = sav(tmp_path / "t.sav", VALUES)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match='pip install "pyreadstat>='):
        read(path)


def test_json_records_may_differ_and_nest(tmp_path):
    rows = [
        {"a": 1, "wind": None, "id": 2**70 + 1},
        {"a": "2.5", "wind": {"speed": 3}, "at": [4, 5], "id": 7},
    ]
    (path := tmp_path / "t").write_text("\r\n\r\n".join(map(json.dumps, rows)), "utf-16")
    found = read(path)
    assert read(path, [0])["id"] == [str(2**70 + 1), "7"]
    del found["id"]
    assert found == {"a": [1, 2.5], "wind.speed": [None, 3], "at[0]": [None, 4], "at[1]": [None, 5]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'<?xml version="1.0"?>\n<rows>\n<row a="1"/>\n</rows>', "an XML document"),
        (b"<rows>\n<row><a>1</a></row>\n</rows>", "an XML document"),
        (b"\xef\xbb\xbf\n<!DOCTYPE html>\n<title>Sign in</title>", "an HTML page"),
        ("<table>\n<tr><td>1</td></tr></table>".encode("utf-16"), "an HTML page"),
        (b'{"a": [1, 2], "b": [3, 4]}', "JSON that is not records"),
        (FRAME.to_json().encode(), "JSON that is not records"),
        (b"[[1, 2], [3, 4]]", "JSON that is not records"),
        (b"[1, 2]\n[3, 4]\n", "JSON that is not records"),
        (b'{"a": 1}\n{"a": 2,, }\n{"a": 3}', "Line 2 of .* not a JSON record"),
        (b'{"a": 1}\n{"a": 2, "a": 3}', "Line 2 .* the key 'a' twice"),
        (b'[{"a": 1},\n{"a": 2},', "the array is not closed"),
        (b"%PDF-1.7\n1 0 obj", "a PDF document"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\2\2", mtime=0), "R data"),
        (pickle.dumps(VALUES), "a Python pickle"),
        (b"\x89PNG\r\n\x1a\n", "an image"),
        (b"% Iris\n@RELATION iris\n", "an ARFF file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_named_and_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.csv")


def test_comments_among_json_records(tmp_path, monkeypatch):
    monkeypatch.setattr(json_records, "READ_CHARACTERS", 5)
    (tmp_path / "t").write_text('```json\n// from the logger\n{"a": 1}\n# {"a": 9}\n{"a": 2}\n```')
    assert read(tmp_path / "t") == {"a": [1, 2]}


def test_a_fit_of_bare_codes_takes_labelled_rows(tmp_path):
    (tmp_path / "t.csv").write_text("q\n1\n3\n4\n")
    with open_table(tmp_path / "t.csv") as table:
        fitted = Source([table.columns], categorical=[0]).variables
    with open_table(sav(tmp_path / "t.sav", {"q": [4, 3, 1]}, {"q": AGREE})) as table:
        assert contents(table.columns[0], like=fitted) == [4, 3, 1]


def test_a_database_is_named(tmp_path):
    base = sqlite3.connect(tmp_path / "t")
    FRAME.to_sql("rows", base)
    base.close()
    with pytest.raises(InputError, match="an SQLite database"):
        read(tmp_path / "t")


@pytest.mark.parametrize("names", ["<DATE>,<OPEN>", "[kg],[m]", "{a},{b}", "ORC,GRIB", "FEA1,X"])
def test_a_header_that_only_looks_foreign_is_read(tmp_path, names):
    (tmp_path / "t").write_text(f"{names}\n1,2\n3,4\n")
    assert read(tmp_path / "t") == dict(zip(names.split(","), [[1, 3], [2, 4]], strict=True))
