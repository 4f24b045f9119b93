"""Rows that are not data: headers of every kind, comments and totals."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from typoclass import TypoclassWarning, TypologicalCCA
from typoclass.data.contingency import cells_of_table
from typoclass.errors import InputError
from typoclass.tables import delimited, open_table, total_search
from typoclass.tables.dialect import ReadOptions

pytestmark = pytest.mark.usefixtures("in_folder")
VALUES = np.random.default_rng(0).normal([20, 7], 5, (12, 2)).round(1)
BODY = "".join(f"{a},{b}\n" for a, b in VALUES)
NAMED = "".join(f"c{i},{a},{b}\n" for i, (a, b) in enumerate(VALUES))
NOTES = "".join(f"# note {i}, on the instrument\n" for i in range(1000))


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    """Return the names, the last two columns and the notes."""
    with open("t.csv", "w", encoding="utf-8") as file:
        file.write(text)
    reader = delimited.DelimitedFile("t.csv", ReadOptions(**options))
    last = range(len(reader.names))[-2:]
    rows = [
        row for b in reader.batches(last) for row in zip(*(c.to_pylist() for c in b), strict=True)
    ]
    return ",".join(reader.names), rows, " ".join(reader.notes)


def opened(path, **options):
    with open_table(path, ReadOptions(**options)) as table:
        found = {c.name: c.origin.part(0, c.n_rows)()[:, c.position] for c in table.columns}
        return found, {c.name: c.labels for c in table.columns}, " ".join(table.notes)


def each(ending, body=NAMED):
    return body.replace("\n", ending)


LAYOUTS = {
    "questions": ("a,b", "a,b\nHow old are you?,How far?\n{id:Q1},{id:Q2}\n" + BODY),
    "qualtrics": (
        "Id,Q1,Q2",
        'Id,Q1,Q2\nResponse ID,"1. Your age, in years",Distance\n'
        + ",".join(f'"{{""ImportId"":""{q}""}}"' for q in ("_id", "QID1", "QID2"))
        + f"\n{NAMED}",
    ),
    "units": ("id,a,b", "id,a,b\ntext,kg,m/s\n" + NAMED),
    "one unit": ("id,a,b", "id,a,b\n,mm,mm\n" + NAMED),
    "logger": ("t,a,b", '"TOA5","site"\nt,a,b\nTS,degC,mm\n,Avg,Tot\n' + NAMED),
    "two levels": ("id,A_x,A_y,B_x,B_y", ",A,,B,\nid,x,y,x,y\n" + NAMED.replace("c", "c,1,")),
    "pandas": ("id,A_x,A_y,B_x,B_y", ",A,A,B,B\n,x,y,x,y\nid,,,,\n" + NAMED.replace("c", "c,1,")),
    "groups": ("id,a,b", ",Size,\nid,a,b\n" + NAMED),
    "years below": ("id,Size_2020,Size_2021", "id,Size,Size\n,2020,2021\n" + NAMED),
    "years below words": ("a,b", "a,b\nsee the manual\n1981,2016\n" + BODY),
    "years above": (
        "id,2020_x,2020_y,2021_x,2021_y",
        ",2020,2020,2021,2021\nid,x,y,x,y\n" + NAMED.replace("c", "c,1,"),
    ),
    "falling years": ("land,2021,2020", "land,2021,2020\n" + NAMED),
    "only years": ("2021,1990", "Yields\n2021,1990\n" + BODY),
    "levels": ("400,450,520", "400,450,520\n" + NAMED.replace("c", "")),
    "world bank": (
        "Land,1960,1961",
        '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"Land","1960","1961",\n' + each(",\n"),
    ),
    "comma after years": ("land,2020,2021", "land,2020,2021,\n" + NAMED),
    "comma after values": ("land,2020,2021", "land,2020,2021\n" + each(",\n")),
    "comments": ("a,b", NOTES + "a,b\n" + BODY),
    "other marks": ("a,b", NOTES.replace("#", "//") + "a,b\n" + BODY),
    "prose": ("a,b", "Note 7 on the instrument\n" * 500 + "a,b\n" + BODY),
    "quote in a comment": ("a,b", '# a disk,"5 inches\n# more\na,b\n' + BODY),
    "noaa": ("a,b", NOTES + "#\n#   a    b\n" + BODY.replace(",", "   ")),
    "noaa with commas": ("a,b", NOTES + "# a,b\n" + BODY),
    "buoy": ("WSPD,GST", "#WSPD GST\n#m/s m/s\n" + BODY.replace(",", " ")),
    "no header": ("column_0,column_1", NOTES.replace(",", ":") + "# that is all\n" + BODY),
    "comments among rows": ("id,a,b", "id,a,b\n" + NAMED.replace("c5", "# new, day\nc5") + "# end"),
    "header again": ("id,a,b", "id,a,b\n" + NAMED.replace("c5", "\ufeffid,a,b\nc5")),
    "years again": ("id,1990,1985", "id,1990,1985,\n" + NAMED.replace("c5", "id,1990,1985\nc5")),
    "all of it again": (
        "id,a,b",
        (head := "Survey\nid,a,b\n,kg,cm\n") + NAMED.replace("c5", head + "c5"),
    ),
    "ids with a hash": ("#id,a,b", "#id,a,b\n" + NAMED.replace("c", "#")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_reads_as_the_clean_file(layout):
    names, text = LAYOUTS[layout]
    found, rows, notes = read(text)
    assert (found, np.array(rows, float).tolist()) == (names, VALUES.tolist())
    assert notes or layout == "ids with a hash"


@pytest.mark.parametrize("first", ["x,<5,<2", "x,absent,absent", "x,1990,7.5", "c3,low,high"])
def test_an_odd_first_row_is_data(first):
    assert len(read(f"id,a,b\n{first}\n{NAMED}")[1]) == 13


def test_a_first_row_like_years_is_data_above_whole_numbers():
    assert (
        len(read("a,b\n1981,2016\n" + "".join(f"{700 + i},{90 * i}\n" for i in range(12)))[1]) == 13
    )


def test_the_rows_of_the_header_can_be_given():
    assert len(read("id,a,b\nx,1,2\n" + NAMED, header_rows=2)[1]) == 12
    assert len(read("id,a,b\n,kg,cm\n" + NAMED, header_rows=1)[1]) == 13


def test_a_sheet_with_merged_cells_comments_and_footnotes():
    book = openpyxl.Workbook()
    sheet = book.active
    head = [["site", "A", None, "B", None], [None, "x", "y", "x", "y"]]
    rows = [[None if i % 6 else f"s{i}", i % 2, 1, *row] for i, row in enumerate(VALUES.tolist())]
    for row in [*[["a remark"]] * 300, *head, *rows[:6], *head, *rows[6:], [], ["Source: us"]]:
        sheet.append(row)
    for cells in ("A301:A302", "B301:C301", "D301:E301", "A303:A308", "A309:A310", "A311:A316"):
        sheet.merge_cells(cells)
    book.save("t.xlsx")
    found, labels, notes = opened("t.xlsx")
    assert list(found) == ["site", "A_x", "A_y", "B_x", "B_y"]
    assert (found["site"].tolist(), labels["site"]) == ([0] * 6 + [1] * 6, ("s0", "s6"))
    assert found["B_y"].tolist() == VALUES[:, 1].tolist() and "merged" in notes


def with_totals(values, sizes, above=False, levels=2):
    """Return rows with a subtotal for each group, then one for every three groups and for all."""
    parts = [(group, group) for group in np.split(values, np.cumsum(sizes)[:-1])]
    parts = [(own, rows, np.zeros(len(rows), bool)) for own, rows in parts]
    for step in [1, len(sizes)] if levels == 2 else [1, 3, len(sizes)][:levels]:
        joined = [
            map(np.concatenate, zip(*parts[i : i + step], strict=True))
            for i in range(0, len(parts), step)
        ]
        parts = []
        for own, rows, marks in joined:
            at = 0 if above else len(rows)
            parts.append((own, np.insert(rows, at, own.sum(0), 0), np.insert(marks, at, True)))
    _, rows, marks = map(np.concatenate, zip(*parts, strict=True))
    return rows, np.flatnonzero(marks).tolist()


def found_in(rows, step=10**9):
    finder = total_search.TotalsDetector()
    for start in range(0, len(rows), step):
        finder.add(rows[start : start + step])
    return finder.result().sure


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize(
    ("sizes", "levels"),
    [
        ([60], 1),
        ([20, 20, 20], 1),
        ([5, 1, 9, 2, 4], 2),
        ([4, 3, 5] * 3, 3),
        ([2] * 20, 1),
        ([30_000], 1),
        ([9_000, 12_000, 7_000], 2),
        ([70] * 150, 2),
    ],
    ids=lambda each: str(each)[:20],
)
def test_rounded_totals_are_known_by_their_sums(sizes, levels, above):
    values = np.random.default_rng(1).normal([200, 40, -30], 20, (sum(sizes), 3))
    rows, expected = with_totals(values, sizes, above, levels)
    rates = np.random.default_rng(2).uniform(size=len(rows))
    assert found_in(np.c_[rows.round(1), rates], step=7000) == expected


def test_a_total_sorted_in_among_its_rows():
    assert found_in(np.insert(VALUES, 5, VALUES.sum(0), 0)) == [5]


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("levels", [1, 2])
def test_subtotals_near_zero(above, levels):
    groups = np.random.default_rng(0).normal(0, 5, (2, 27, 2))
    groups += np.array([[[0.9, -0.3]], [[-0.2, 0.6]]]) / 27 - groups.mean(axis=1, keepdims=True)
    rows, expected = with_totals(groups.reshape(-1, 2), [27, 27], above, levels)
    assert found_in(rows.round(2)) == expected


def test_a_grand_total_vouches_for_its_subtotals():
    values = np.array([[61], [42], [86], [57], [94], [73]])
    rows, expected = with_totals(values, [3, 3], False, 2)
    assert found_in(rows) == expected and found_in(rows[:-1]) == []


def test_a_total_may_equal_one_of_its_rows_by_chance():
    values = np.random.default_rng(0).normal(0, 5, (30, 2)).round(2)
    values[0, 0] -= values[:, 0].sum() - values[7, 0]
    assert found_in(np.r_[values, [values.sum(0) + 0.01 * np.arange(2)]]) == [30]


def test_real_rows_are_kept():
    rng, t = np.random.default_rng(0), np.arange(1.0, 41)[:, None]
    tables = [
        np.r_[VALUES, [1.07 * VALUES.sum(0)]],
        np.array([[1, 2], [2, 1], [3, 4], [6, 7]]),
        t * rng.normal(size=8),
        2 ** t[:20] * [1, 3, 0.7],
        np.c_[np.tile([0.085, 0.17, 0.34, 0.69, 1.38, 2.75, 5.5], 9), rng.normal(size=63)],
        rng.integers(1, 5, (900, 1)) * 6733.21,
        np.diff(rng.normal(6, 1, (99, 1)).round(1).astype(np.float32), axis=0),
        np.r_[VALUES, [[4], [6], [10], [20], [40]] * VALUES[0] + [0.1, 0], VALUES + 1],
        np.sin(t * np.pi / 3 + [0, 1, 2]),
        *(rng.poisson(rng.uniform(0.2, 9), rng.integers([3, 1], [60, 6])) for _ in range(100)),
        *(rng.pareto(0.7, rng.integers([3, 1], [60, 6])).round(1) for _ in range(50)),
        *(rng.normal(0, 1, rng.integers([3, 1], [60, 6])).round(1) for _ in range(50)),
    ]
    assert [i for i, table in enumerate(tables) if found_in(table)] == []


@pytest.mark.parametrize("form", ["csv", "excel", "parquet"])
def test_totals_keep_their_places_but_hold_nothing(form):
    rows, places = with_totals(VALUES, [4, 3, 5])
    frame = pd.DataFrame(rows.round(1), columns=["a", "b"])
    frame["name"] = np.where(frame.index.isin(places), "Jumla", "real")
    path = "t.xlsx" if form == "excel" else "t"
    getattr(frame, f"to_{form}")(path, index=False)
    found, labels, notes = opened(path)
    assert np.flatnonzero(np.isnan(found["a"])).tolist() == places
    assert labels["name"] == ("real",) and "rows 5, 9, 15 and 16 are totals" in notes
    found, _, notes = opened(path, totals="keep")
    assert found["a"].tolist() == frame["a"].tolist() and not notes


def test_a_doubtful_total_is_kept_until_the_user_says():
    read(f"id,a,b\n{NAMED}Total,900,800\n")
    found, _, notes = opened("t.csv")
    assert found["a"][-1] == 900 and '`totals="drop"`' in notes
    assert np.isnan(opened("t.csv", totals="drop")[0]["a"][-1])


def test_a_sum_of_every_column_that_may_be_chance_is_refused():
    read("a,b\n23,-38\n-17,25\n42,19\n-34,-43\n29,12\n-26,44\n-31,-13\n18,-21\n4,-15\n")
    with pytest.raises(InputError, match=r'row 9 is the sum of the other.*totals="drop"'):
        opened("t.csv")
    assert np.isnan(opened("t.csv", totals="drop")[0]["a"][-1])
    assert opened("t.csv", totals="keep")[0]["a"][-1] == 4


def test_a_table_of_counts_loses_its_row_of_totals():
    read("eyes,fair,dark\nblue,326,110\ngreen,688,188\nbrown,98,681\nAll,1112,979\n")
    with open_table("t.csv") as table:
        assert cells_of_table(table, None, None).loader(0)().weights.sum() == 1112 + 979


@pytest.mark.parametrize("n", [60, 150_000])
def test_a_total_in_a_frame_is_noted(n):
    values = np.random.default_rng(0).normal(20, 5, (n, 2))
    frame = pd.DataFrame(np.r_[values, [values.sum(0)]], columns=["a", "b"])
    with pytest.warns(TypoclassWarning):
        fit = TypologicalCCA(1).fit(frame[["a"]], frame["b"])
    assert f"row {n + 1:,} is a total" in " ".join(fit.notes_)
