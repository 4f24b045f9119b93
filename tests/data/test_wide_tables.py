"""A wide table takes another road than a narrow one, and must arrive at the same columns."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from typoclass import InputError
from typoclass.data.python_objects import columns_of
from typoclass.tables import binary, delimited, import_table, importing, open_table
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.profile import profile

N = 24
ODD = {
    "id": [f'"s, ""{i}"""' for i in range(N)],
    "plain": [f"{i / 8}" for i in range(N)],
    "padded": [f"{i:03}" for i in range(N)],
    "late zero": [*map(str, range(N - 1)), "007"],
    "gaps": ["NA", "", " 2.5 ", "?", "-999", "1e3"] * 4,
    "late word": [*map(str, range(N - 1)), "oops"],
    "numbers": ["a", "b"] * 12,
    "long": [str(2**53 + i) for i in range(N)],
    "share": ["50%", "2.5%"] * 12,
    "grouped": ["1.5"] * (N - 1) + ['"1,234.5"'],
    "empty": [""] * N,
    "inches": ["x"] * 12 + ['5" pipe'] * 12,
    "last": ["-inf", "+.5"] * 12,
}


def read(path, **options):
    """Give all that is known of each column."""
    with open_table(path, ReadOptions(**options)) as table:
        return [
            (c.name, c.labels, c.stray, c.numerals, str(values(c).tolist())) for c in table.columns
        ]


def values(column):
    return column.origin.part(0, column.n_rows)()[:, column.position]


@pytest.fixture
def widen(monkeypatch):
    """Make every table count as wide, and come in several batches."""

    def patch():
        for module in (delimited, importing, binary):
            monkeypatch.setattr(module, "MANY_COLUMNS", 1)
        monkeypatch.setattr(delimited, "BATCH_BYTES", 400)
        monkeypatch.setattr(binary, "BATCH_CELLS", 16)
        monkeypatch.setattr(binary, "WIDE_ROWS", 2)

    return patch


@pytest.mark.parametrize("style", ["comma", "semicolon", "ragged"])
def test_text_reads_as_it_does_when_narrow(tmp_path, widen, style):
    rows = [list(ODD), *zip(*ODD.values(), strict=True)]
    lines = [(";" if style == "semicolon" else ",").join(row) for row in rows]
    text = "\n".join(lines)
    if style == "semicolon":
        text = text.translate(str.maketrans(".,", ",.")).replace("\n", ";\r\n")
    elif style == "ragged":
        blank = "," * (len(ODD) - 1)
        text = "\n".join([*lines[:9], "", *[blank] * 40, "t,1.5", *lines[9:], blank, ""])
    (tmp_path / "t.csv").write_text(text)
    narrow = read(tmp_path / "t.csv", missing=["-999"])
    widen()
    assert read(tmp_path / "t.csv", missing=["-999"]) == narrow
    notes = []
    options = ReadOptions(missing=["-999"])
    import_table(tmp_path / "t.csv", tmp_path / "d", options, chunk_rows=5, on_note=notes.append)
    shared = zarr.open(tmp_path / "d")["numbers"].attrs["columns"]
    assert shared == ["plain", "gaps", "empty", "last"]
    assert read(tmp_path / "d") == narrow
    assert "Columns of numbers have '?', taken as missing." in notes


def test_typed_files_and_stores_read_as_they_do_when_narrow(tmp_path, widen):
    columns = {
        "single": pa.array([0.1, None, 3] * 2, pa.float32()),
        "kind": pa.array(list("abcabc")).dictionary_encode(),
        "count": [1, None, 3, 4, 5, 6],
        "key": [1, 2, 3, 4, 5, 2**60 + 1],
        "flag": [True, False] * 3,
        "lists": [[1]] * 6,
        "spelt": ["1.5", "2"] * 3,
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    np.save(tmp_path / "t.npy", np.asfortranarray(np.arange(60.0).reshape(12, 5)))
    narrow = {name: read(tmp_path / name) for name in ("t.parquet", "t.npy")}
    widen()
    for name, expected in narrow.items():
        assert read(tmp_path / name) == expected
        import_table(tmp_path / name, tmp_path / "first", overwrite=True)
        import_table(tmp_path / "first", tmp_path / "second", overwrite=True, chunk_rows=4)
        assert read(tmp_path / "second") == expected


def test_single_precision_lasts_until_a_file_has_double(tmp_path, widen):
    widen()
    np.save(tmp_path / "a.npy", np.ones((2, 3), np.float32))
    np.save(tmp_path / "b.npy", np.full((1, 3), 0.1))
    with open_table(tmp_path / "a.npy") as table:
        assert table.columns[0].origin.dtype == np.float32
    with open_table([tmp_path / "a.npy", tmp_path / "b.npy"]) as table:
        assert values(table.columns[2]).tolist() == [1, 1, 0.1]


@pytest.fixture
def genes():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 12_000)).round(3))
    frame = frame.add_prefix("gene_")
    frame.insert(0, "name", list("abcdef"))
    frame.insert(7, "kind", list("uvuvuv"))
    return frame


def test_thousands_of_columns_are_three_arrays(tmp_path, genes):
    genes.iloc[2, 9] = np.nan
    genes.to_csv(tmp_path / "t.csv", index=False)
    import_table(tmp_path / "t.csv", tmp_path / "d")
    assert sorted(zarr.open(tmp_path / "d").array_keys()) == ["kind", "name", "numbers"]
    with open_table(tmp_path / "d") as table:
        assert [column.name for column in table.columns] == list(genes)
        assert [column.name for column in table.select("n*")] == ["name"]
        chosen = table.select("gene_*")
        found = profile(table)[9]
        np.testing.assert_array_equal(chosen[0].origin.part(0, 6)(), genes.filter(like="gene_"))
    assert (found.n_missing, found.low) == (1, genes.iloc[:, 9].min())


def test_a_wide_frame_is_one_matrix(genes):
    columns = columns_of(genes, "x")
    assert [column.name for column in columns] == list(genes)
    assert len({column.origin for column in columns}) == 3
    for j in (0, 6, 7, 8, -1):
        assert values(columns[j]).tolist() == genes.iloc[:, j].tolist()


def test_falling_wavenumbers_are_a_header(tmp_path):
    axis = np.linspace(4000, 400, 300).round(2)
    spectra = pd.DataFrame(np.random.default_rng(0).random((8, 300)), columns=axis)
    spectra.to_csv(tmp_path / "t.csv", index=False)
    with open_table(tmp_path / "t.csv") as table:
        assert (table.columns[1].name, table.columns[1].n_rows) == (str(axis[1]), 8)


def test_past_the_limits(tmp_path):
    np.save(tmp_path / "t.npy", np.zeros((1, 200_000), np.int8))
    with pytest.raises(InputError, match="has 200,000 columns"):
        read(tmp_path / "t.npy")
    (tmp_path / "t.csv").write_text(("AG," * 10_001 + "\n") * 3)
    with pytest.raises(InputError, match="10,000 columns that are not plain numbers"):
        read(tmp_path / "t.csv")
