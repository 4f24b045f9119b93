"""Fixed-width text gives the table that was written, or a refusal."""

import numpy as np
import pandas as pd
import pytest

from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import TableFile
from typoclass.tables.readers import StackedFiles


@pytest.fixture
def read(tmp_path):
    def rows(text, **options):
        (path := tmp_path / "t.txt").write_text(text)
        stack = StackedFiles(
            [TableFile(str(path), "t.txt", {})], ReadOptions(**options), str(tmp_path)
        )
        batches = stack.batches(range(len(stack.names)))
        cells = [row for b in batches for row in zip(*(c.to_pylist() for c in b), strict=True)]
        rows.notes = " ".join(stack.notes)
        return ["|".join(cell or "" for cell in row) for row in [stack.names, *cells]]

    return rows


def test_blank_cells_and_spaces_in_names_and_values(read):
    text = """\
Stations of the coast, 2020

station name    mean temp   rain
------------    ---------   ----
New York             12.5   1200
Oslo                         763
San Jose             15.1
Rio                  23.9   1069

Source: the stations themselves
"""
    rows = ["New York|12.5|1200", "Oslo||763", "San Jose|15.1|", "Rio|23.9|1069"]
    assert read(text) == ["station name|mean temp|rain", *rows]
    assert "t.txt was read as fixed-width text" in read.notes


def test_cells_that_touch(read):
    body = "1950 1  12.50-113.25\n195010-112.75   3.00\n195112   1.001234.50\n"
    rows = ["1950|1|12.50|-113.25", "1950|10|-112.75|3.00", "1951|12|1.00|1234.50"]
    assert read(body)[1:] == rows
    always = "year  mo   temp\n19501012  12.50\n19511113  -2.50\n"
    assert read(always) == ["year|mo|temp", "1950|1012|12.50", "1951|1113|-2.50"]


def test_values_whose_spaces_line_up(read):
    text = "site    time                 x\n" + "".join(
        f"plot {i}  2020-01-0{i} 10:00  {i}.25\n" for i in (1, 2, 3)
    )
    assert read(text)[:2] == ["site|time|x", "plot 1|2020-01-01 10:00|1.25"]


def test_a_blank_cell_far_down(read):
    rows = [f"{i:6}{i / 2:8.1f}{i % 7:4}\n" for i in range(900)]
    text = "".join(["     a       b   c\n", *rows, "   900           3\n", *rows[:2]])
    assert read(text)[900:903] == ["899|449.5|3", "900||3", "0|0.0|0"]


def test_widths_settle_what_nothing_shows(read):
    assert read("0112 3\n024567\n", widths="2,1,3", header=False)[1:] == ["01|1|2 3", "02|4|567"]
    with pytest.raises(InputError, match=r"Line 1 of t.txt does not line up"):
        read("011223\n024567\n", widths=(2, 1))
    with pytest.raises(InputError, match="whole numbers above 0"):
        ReadOptions(widths="2,x")


@pytest.mark.parametrize(
    "text",
    [
        "a  b\n1.5  22\n10.25  3\n",
        "  a,    b\n1.5,   22\n10.25, 3\n",
        "a      b\n1.5    22\n10.25  3",
    ],
)
def test_text_with_separators_is_left_alone(read, text):
    assert [row.replace(" ", "") for row in read(text)] == ["a|b", "1.5|22", "10.25|3"]
    assert "fixed" not in read.notes


def test_a_short_row_in_text_that_is_not_aligned_is_refused(read):
    with pytest.raises(InputError, match="Line 3"):
        read("a  b  c\n1.5  22  3\n10.25  4\n7  8.125  9\n100  2  1\n")


@pytest.mark.parametrize("seed", range(60))
def test_random_tables(read, seed):
    rng = np.random.default_rng(seed)
    n, names = rng.integers(8, 40), ["site name", "x", "body mass", "depth", "n eggs"]
    columns = {names[0]: rng.choice(["Oslo", "New York", "Rio", "Cape Town"], n).tolist()}
    for name in names[1 : rng.integers(3, 6)]:
        spelt = [f"{v:.{seed % 3}f}" for v in rng.normal(0, 10.0 ** rng.integers(1, 5), n)]
        columns[name] = ["" if rng.random() < 0.1 else text for text in spelt]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if seed % 4:
        widths = [max(map(len, [name, *own])) + 2 for name, own in columns.items()]
        sides = ["<", *(">><"[seed % 4 - 1] * len(widths))]
        lines = ("".join(map("{:{}{}}".format, row, sides, widths)) for row in rows)
        text = "\n".join(lines)
    else:
        text = pd.DataFrame(columns).to_string(index=False)
    assert read(text) == ["|".join(row) for row in rows]


def test_a_header_in_a_comment(read):
    text = "# Means\n# year   mean  days\n  1958  315.7\n  1959  316.5    12\n  1960  317.0     9\n"
    assert read(text)[:3] == ["year|mean|days", "1958|315.7|", "1959|316.5|12"]


def test_a_title_with_as_many_words_as_a_row_is_no_header(read):
    text = "Eggs of 2020\n\nbody mass  n eggs  t\n    126.5       4  b\n     35.5       2  a\n"
    assert read(text) == ["body mass|n eggs|t", "126.5|4|b", "35.5|2|a"]


def test_first_words_that_line_up(read):
    rows = ["      Oslo  plot 1      1", "Rio Grande  plot 2", "      Lima  plot 10     3"]
    expected = ["town|plot name|x", "Oslo|plot 1|1", "Rio Grande|plot 2|", "Lima|plot 10|3"]
    assert read("\n".join(["      town  plot name   x", *rows])) == expected
