import bz2
import csv
import gzip
import io
import lzma
import zipfile
from datetime import date

import numpy as np
import pyarrow as pa
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.tables import delimited, open_table
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import find_header
from typoclass.tables.importing import ColumnWriter

CLEAN = "size,mass,kind\n1.5,1200,é\n2.25,30,b\n-3,4500.5,b\n"
TABLE = {"size": [1.5, 2.25, -3], "mass": [1200, 30, 4500.5], "kind": ["é", "b", "b"]}
BODY = CLEAN.partition("\n")[2]


class Stored:
    """What the writers make of some batches: `values` and `attrs` by name, and `notes`."""

    def __init__(self, names, batches):
        group = zarr.create_group(zarr.storage.MemoryStore())
        writers = [ColumnWriter(group, f"c{j}", n, 10**6) for j, n in enumerate(names)]
        pending = list(range(len(names)))
        while pending:
            for batch in batches(pending):
                for j, values in zip(pending, batch, strict=True):
                    writers[j].add(values)
            pending = [j for j in pending if not writers[j].finish()]
        self.arrays = {writer.name: writer.output.array for writer in writers}
        self.notes = " ".join(note for writer in writers for note in writer.notes)
        self.values = {name: self.decoded(array) for name, array in self.arrays.items()}

    @staticmethod
    def decoded(array):
        values = array[:].tolist()
        if "categories" in array.attrs:
            return [None if code < 0 else array.attrs["categories"][code] for code in values]
        return [None if value != value or value == "" else value for value in values]

    def stray(self, name):
        return self.arrays[name].attrs.get("stray_word")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        reader = delimited.DelimitedFile(str(tmp_path / "t"), ReadOptions(**options))
        stored = Stored(reader.names, reader.batches)
        stored.notes += " ".join(reader.notes)
        return stored

    return read


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 512)


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(**{"d/t.csv": CLEAN, "__MACOSX/._t.csv": "x", "README.txt": "x"}),
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    **{f"between {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", " ", "   ", " , ")},
    "no last line end": CLEAN.strip(),
    "aligned": "  size   mass kind\n   1.5   1200    é\n  2.25\t30    b \n    -3 4500.5    b\n",
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted comma": 'size,mass,kind\n"1,5",1200,é\n"2,25",30,b\n-3,"4500,5",b\n',
    "thousands comma": 'size,mass,kind\n1.5,"1,200",é\n2.25,30,b\n-3,"4,500.5",b\n',
    "thousands point": "size;mass;kind\n1,5;1.200;é\n2,25;30;b\n-3;4.500,5;b\n",
    "thousands space": "size;mass;kind\n1,5;1 200;é\n2,25;30;b\n−3;4\u202f500,5;b\n",
    "accounts": "size;mass;kind\n$1.5;1'200;é\n$2.25;30;b\n($3);4'500.5;b\n",
    "per cent": "size,mass,kind\n150%,1200,é\n225%,30,b\n-300%,4500.5,b\n",
    "space then quote": CLEAN.replace(",b", ', "b"'),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,\nYear,2024,\n,,\n" + CLEAN,
    "title with commas": "Survey, north, final\n\n" + CLEAN,
    "comments": "# made by a, b, c\n# on Monday\n" + CLEAN,
    "numpy": "# " + CLEAN.replace(",", " "),
    "units": CLEAN.replace("kind\n", "kind\ncm,kg,\n"),
    "accent apart": CLEAN.replace("é", "e\u0301"),
    "footnote": CLEAN + "\nSource: a survey\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n"),
    "empty cells": CLEAN + ",,\n , ,\n",
    "trailing in data": "size,mass,kind\n" + BODY.replace("\n", ",\n"),
    "trailing in header": "size,mass,kind,,\n" + BODY,
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_as_the_clean_one(read, form):
    assert read(FORMS[form]).values == TABLE


@pytest.mark.parametrize("ending", ["", ",,\n,,\n", ",,\nSource: a survey\n"])
def test_a_row_of_empty_cells_keeps_its_place_except_at_the_end(read, ending):
    header, first, rest = CLEAN.split("\n", 2)
    found = read(f"{header}\n{first}\n,,\n{rest}{ending}").values
    assert {name: [own[0], *own[2:]] for name, own in found.items()} == TABLE
    assert [own[1] for own in found.values()] == [None] * 3


@pytest.mark.parametrize(
    "text", [",a,b\n0,5,6\n1,7,8\n", '"a" "b"\n"0" 5 6\n"1" 7 8\n', "a,b\n0,5,6\n1,7,8\n"]
)
def test_row_names_of_pandas_and_r(read, text):
    assert read(text).values == {"index": [0, 1], "a": [5, 7], "b": [6, 8]}


def test_headers(read):
    bare = read(BODY)
    assert list(bare.values.values()) == list(TABLE.values())
    assert "`header=True`" in bare.notes
    assert list(read("land,2019,2020\nx,5,3\ny,2,8\n").values) == ["land", "2019", "2020"]
    assert list(read("0,1\n0.5,3\n2,8\n").values) == ["0", "1"]
    assert read("0,1\n0.5,3\n", header=False).values["column_1"] == [1, 3]
    assert read("7,3\n1,2\n", header=True).values == {"7": [1], "3": [2]}
    assert read("a,b\nx,u\ny,v\n").values == {"a": ["x", "y"], "b": ["u", "v"]}
    assert read("# of kids\n1,5\n2,5\n").values == {"# of kids": [1.5, 2.5]}
    assert read("p,q,r\n" + CLEAN, skip_rows=1).values == TABLE
    assert "more than one column named 'a'" in read("a,b,a\n1,2,3\n").notes


def test_the_header_of_typed_rows():
    rows = [["Title", None], [None, None], ["day", "n"], [date(2024, 1, 2), 1.5], [None, 2]]
    header = find_header(rows, ReadOptions(), "book")
    assert (header.names, header.start) == (["day", "n"], 3)


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", ["Größe", "café"]),
        ("cp1250", ["Wrocław", "Poznań"]),
        ("cp1251", ["Москва", "Новосибирск", "северный район"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, page, words):
    content = ("n,town\n" + "".join(f"1,{word}\n" for word in words)).encode(page)
    guessed, told = read(content), read(content, encoding=page)
    assert guessed.values["town"] == told.values["town"] == words
    assert words[0] in guessed.notes and "`encoding`" in guessed.notes
    assert not told.notes


def test_a_stray_byte_changes_only_its_own_field(read):
    stored = read("n,town,note\n1,Zürich,a\n2,Zürich,".encode() + b"caf\xe9\n")
    assert (stored.values["town"], stored.values["note"]) == (["Zürich"] * 2, ["a", "café"])


def test_a_stray_byte_spares_the_utf8_in_its_field(read):
    stored = read(b"n,dish\n1,cr\xe8me " + "brûlée\n2,crème brûlée\n".encode())
    assert stored.values["dish"] == ["crème brûlée"] * 2
    assert "'crème brûlée'" in stored.notes
    # Its last two bytes are UTF-8 by chance.
    assert read("n,word\n1,„Fuß“\n".encode("cp1252")).values["word"] == ["„Fuß“"]


def test_a_nul_after_a_word_makes_no_category(read):
    assert read("n,kind\n1,u\0\n" + "2,u\n" * 300).values["kind"] == ["u"] * 301


def test_a_code_page_that_shows_late(read):
    late = read(("n,town\n" + "1,Bern\n" * 50_000 + "2,Zürich\n").encode("cp1252"))
    assert late.values["town"][-1] == "Zürich"
    assert "cp1252" in late.notes


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,b\n1.234,1\n2.500,2\n", {}, [1.234, 2.5]),
        ("a;b\n1.234;0,5\n2.500;2\n", {}, [1234, 2500]),
        ("a;b\n1,234;0,5\n2,500;2\n", {}, [1.234, 2.5]),
        ("a;b\n1,234;0.5\n2,500;2\n", {}, [1234, 2500]),
        ("a;b\n1.234;0,5\n2.5;2\n", {}, [1.234, 2.5]),
        ("a;b\n1.234;1\n2.500;2\n", {"decimal": "."}, [1.234, 2.5]),
        ("a;b\n1.234;1\n2.500;2\n", {"thousands": "."}, [1234, 2500]),
    ],
)
def test_the_decimal_mark(read, text, options, expected):
    stored = read(text, **options)
    assert stored.values["a"] == expected
    assert not stored.stray("a")


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1.234;1\n2.500;2\n",
        "a\tb\n1,234\t1\n2,500\t2\n",
        "a\tb\n1.234\t1\n987\t2\n",
        'a,b\n"1,234",1\n987,2\n',
        "a;b\n1,5;1\n2.5;2\n",
        "a;b\n$1;1\n€2;2\n",
    ],
)
def test_a_doubtful_number_stops_only_its_own_column(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    with open_table(tmp_path / "t.csv") as table:
        assert Source([table.select("b")]).loader(0)().values[:, 0].tolist() == [1, 2]
        with pytest.raises(InputError, match=r"'a'.* row [12] holds"):
            Source([table.select("a")])


def test_a_decimal_mark_that_shows_late(read, small_batches):
    stored = read("a\tb\n" + "1.234\t1\n" * 300 + "0,5\t2\n")
    assert stored.values["a"] == [1234] * 300 + [0.5]


def test_many_integers_then_a_fraction(read, small_batches):
    stored = read("n\n" + "".join(f"{i}\n" for i in range(1000)) + "1.5\n")
    assert stored.values["n"] == [*range(1000), 1.5]


def test_missing_values(read):
    spellings = ["", "NA", "n/a", "NULL", "#N/A", "None", "-", "?", "-999.0"]
    stored = read(
        "x,kind\n1,a\n" + "".join(f"{s},{s or 'a'}\n" for s in spellings), missing=["-999"]
    )
    assert stored.values["x"] == [1] + [None] * 9
    assert stored.values["kind"] == ["a", "a", None, None, None, None, *spellings[5:8], None]
    assert read("n,land\n1,NA\n2,ZA\n3,FR\n").values["land"] == ["NA", "ZA", "FR"]
    assert read("n,land\n1,NA\n2,ZA\n3,FR\n", missing=["NA"]).values["land"][0] is None


def test_a_stray_word_is_found_past_missing_values(read, small_batches):
    assert read("a;b\n" + "1,5;1\n" * 300 + "-;1\noops;2\n").stray("a") == [302, "oops"]


def test_categories_that_look_alike(read):
    stored = read("n,kind\n1,Male\n2,male\n3,male \n")
    assert stored.values["kind"] == ["Male", "male", "male"]
    assert "'Male' and 'male'" in stored.notes and "'male' and 'male '" in stored.notes


def test_identifiers_keep_their_digits(read, small_batches):
    long = "12345678901234567891"
    stored = read("a,b,c\n" + "1,2,03\n" * 200 + f"007,{long},0.5\n")
    assert [stored.values[name][-2:] for name in "abc"] == [["1", "007"], ["2", long], [3, 0.5]]


def test_quoted_line_ends_across_batches(read, small_batches):
    stored = read("n,text\n" + "".join(f'{i},"a,\n""b""\nc"\n{i},5" disk\n' for i in range(99)))
    assert stored.values["text"] == ['a,\n"b"\nc', '5" disk'] * 99


def test_short_rows_are_reported(read):
    stored = read("k,a,b\nx,1,2\ny,3\nz,4,5\nTotal,8,7\n")
    assert stored.values["b"] == [2, None, 5, 7]
    assert "line 3" in stored.notes


REFUSED = {
    "Line 302 .* 3 fields": "a,b\n" + "1,2\n" * 300 + "1,2,3\n",
    "Line 3 .* 3 fields": "a,b\n1,2\n1,2,3\n" + "1,2\n" * 3,
    "Line 5 .* 2 fields": "a b c\n1 2 3\n1 2 3\n1 2 3\n1 3\n",
    "quote .* line 302": "a,b\n" + "1,x\n" * 300 + '2,"y\n3,z\n',
    "8,388,608 characters": "a,b\n" + "1,2\n" * 300 + "1," + "x" * 10**7 + "\n",
    "101,001 columns": "1," * 101_001,
    "no rows": "\n\n",
    "not a table": bytes(range(256)),
    "cannot be read": FORMS["gzip"][:-9],
    "2 files": zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("option", ["encoding", "separator", "decimal", "thousands"])
def test_a_wrong_option_is_named(option):
    with pytest.raises(InputError, match=f"`{option}`"):
        ReadOptions(**{option: "nonsense"})


@pytest.mark.parametrize(
    ("parts", "expected", "dtype"),
    [
        ([pa.nulls(1), pa.array([0.5], pa.float32())], [None, 0.5], "float32"),
        ([pa.array([0.5], pa.float32()), pa.array([0.1])], [0.5, 0.1], "float64"),
        ([pa.array([True, None]), pa.array(["2.5"])], [1, None, 2.5], "float64"),
        ([pa.array([1]), pa.array(["a", "b"]).dictionary_encode()], ["1", "a", "b"], "int16"),
        ([pa.array([date(2024, 1, 2)])], ["2024-01-02"], "int16"),
        ([pa.array([[1], [2]])], [None, None], "float32"),
        ([pa.array([2**62 + 1])], [str(2**62 + 1)], "StringDType()"),
    ],
)
def test_typed_batches(parts, expected, dtype):
    stored = Stored(["x"], lambda _: ([part] for part in parts))
    assert (stored.values["x"], str(stored.arrays["x"].dtype)) == (expected, dtype)


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**16),
    separator=st.sampled_from(",;\t| "),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ",")]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    extras=st.sets(st.sampled_from(["title", "blank", "trailing", "gzip", "headless"])),
)
def test_round_trip(read, small_batches, seed, separator, marks, quoting, end, encoding, extras):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(8, 40))
    words = ["café", "a b", "x,y", "p;q", 'say "no"', "u|v"]
    table = {
        "größe": rng.normal(0, 3000, n).round(2).tolist(),
        "kind": rng.choice(words, n).tolist(),
        "n, all": [*rng.integers(0, 10**5, n - 1).tolist(), None],
    }
    spelling = str.maketrans({",": marks[0], ".": marks[1]})

    def spell(value):
        return "NA" if value is None else f"{value:,}".translate(spelling)

    rows = [[spell(x), word, spell(count)] for x, word, count in zip(*table.values(), strict=True)]
    rows = [list(table)] * ("headless" not in extras) + rows
    rows = [row + [""] * ("trailing" in extras and separator != " ") for row in rows]
    if "blank" in extras:
        rows.insert(int(rng.integers(1, n)), [])
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([["Survey results"], []] * ("title" in extras) + rows)
    content = text.getvalue().encode(encoding)
    stored = read(gzip.compress(content) if "gzip" in extras else content)
    assert list(stored.values.values()) == list(table.values())
    assert "headless" in extras or list(stored.values) == list(table)
    assert not any(map(stored.stray, stored.values))
