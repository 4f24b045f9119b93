"""A table in any mix of disguises gives the clean values or a refusal, never other values.

Set DISGUISES to a range of seeds, such as 100:3000, to try more.
"""

import csv
import io
import os

import numpy as np

from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.tables import open_table
from typoclass.tables.dialect import ReadOptions

SEEDS = range(*map(int, os.environ.get("DISGUISES", "0:40").split(":")))
SPELLINGS = [
    *[lambda v: f"{v:.2f}"] * 5,
    lambda v: f"{v:,.2f}",
    lambda v: f"{v:.2f} kg",
    lambda v: f"$ ({-v:,.2f})" if v < 0 else f"$ {v:,.2f}",
    lambda v: f"{abs(v):.2f}" + "-" * (v < 0),
    lambda v: f"{v:.9E}".replace("E", "D"),
    lambda v: f"{v:.2f}".replace("-", "−"),
    lambda v: f"{100 * v:.0f}%",
]
GAPS = ["", "NA", "-", "#N/A", "-999", "-999.0", "-9.99E+02"]


def disguised(seed):
    """Return a text, the options that its writer would give, and its last columns' numbers."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def maybe(chance=0.3):
        return rng.random() < chance

    n, width, labelled = rng.integers(12, 80), rng.integers(2, 5), maybe(0.7)
    exact = rng.normal(rng.choice([0, 3, 10], width), 1, (n, width)) * rng.choice([5, 900], width)
    if maybe():
        exact[rng.integers(n), rng.integers(width)] = np.nan
    if maybe(0.2):  # a real row that is large
        exact[pick([0, -1, n // 2])] *= pick([20, n, 1000])
    separator, gap = pick(",,;\t|"), pick(GAPS)
    marks = str.maketrans(",.", ".,") if separator != "," and maybe() else {}
    spellings = [pick(SPELLINGS) for _ in range(width)]

    def row(label, values):
        cells = zip(spellings, values.round(2).tolist(), strict=True)
        spelt = [(gap if np.isnan(v) else spell(v)).translate(marks) for spell, v in cells]
        return [label] * labelled + spelt

    def with_total(rows, values, above):
        total = [row(pick(["Total", "Jumla", "合計", "", "Region"]), np.nansum(values, axis=0))]
        return total + rows if above else rows + total

    rows = [row(f"r{i}", values) for i, values in enumerate(exact)]
    if maybe():
        above, groups = maybe(), np.array_split(np.arange(n), rng.integers(2, 5))
        rows = [r for g in groups for r in with_total([rows[i] for i in g], exact[g], above)]
    if maybe(0.4):
        rows = with_total(rows, exact, maybe(0.5))

    years = maybe(0.25)
    names = [str(y) for y in rng.choice(range(1950, 2030), width, False)] if years else "abcd"
    head = [["name"] * labelled + list(names[:width])]
    if not years and maybe():
        head.append([""] * labelled + [pick(["kg", "m/s", "[mm]", "%"]) for _ in range(width)])
    elif not years and maybe():
        head.append([f"What is your {name}, today?" for name in head[0]])
        head.append([f'{{"ImportId":"{name}"}}' for name in head[0]])
    if maybe(0.15):
        rows[(at := rng.integers(3, len(rows))) : at] = head
    trailing = [[""] * maybe(0.15), [""] * maybe(0.15)]
    text = io.StringIO()
    quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    if maybe(0.4):
        mark = pick(["# ", "# ", "#", "% ", "// ", ""])
        remarks = ["made in 2024", "site: north, by the lake", "depth = 12 m", "see the manual"]
        text.writelines(f"{mark}{pick(remarks)}\n" for _ in range(pick([2, 5, 40, 300])))
        if mark == "# " and len(head) == 1 and quoting == csv.QUOTE_MINIMAL and maybe():
            text.write(mark)
    elif maybe():
        writer.writerows([["Survey"], ["Updated", "2024-06-28"], []][pick([0, 1]) :])
    writer.writerows(own + trailing[0] for own in head)
    writer.writerows(own + trailing[1] for own in rows)
    text.write("\nSource: a survey\n" * maybe(0.15))
    return text.getvalue(), ReadOptions(missing=["-999"] * ("9" in gap)), exact.round(2)


def outcome(seed, path):
    text, options, expected = disguised(seed)
    path.write_text(text, encoding="utf-8")
    try:
        with open_table(path, options) as table:
            found = Source([table.columns[-expected.shape[1] :]]).loader(0)().values
    except InputError as error:
        print(seed, error)
        return "refused"
    found = found[~np.isnan(found).all(axis=1)]
    same = found.shape == expected.shape and np.allclose(found, expected, 1e-12, equal_nan=True)
    return "clean" if same else "wrong"


def test_a_disguised_table_is_read_right_or_refused(tmp_path):
    outcomes = {seed: outcome(seed, tmp_path / "t.csv") for seed in SEEDS}
    wrong, refused = ([s for s in SEEDS if outcomes[s] == kind] for kind in ("wrong", "refused"))
    assert not wrong, f"{wrong} are misread, and {refused} refused"
    assert len(refused) <= len(SEEDS) // 10
