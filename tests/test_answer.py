"""What the summaries open with, and the plots in the data's units, against direct computation."""

import re
from dataclasses import replace
from html import unescape
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import typoclass as tc
from typoclass import InputError, plots
from typoclass.cli.terminal import print_result
from typoclass.diagnostics.structure import Structure
from typoclass.models import words
from typoclass.models.column_summaries import (
    CategoricalSummary,
    NumericSummary,
    distinguishing_traits,
)
from typoclass.models.pairs import ranked
from typoclass.report import summary_html
from typoclass.report.conclusions import conclusions
from typoclass.report.description_table import by_cluster

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

X, Y = ["far", "turn", "site"], ["out", "step"]
CHECK = Structure(True, "mixture", 77, 1.0, (1.0,), (0.5,), (0.5,), 2.0, 0.1)


@pytest.fixture(scope="module")
def rows():
    """The halves lie apart in `far`, and `out` follows `turn` in opposite ways."""
    rng, half = np.random.default_rng(0), np.arange(600) // 360
    frame = pd.DataFrame(rng.normal(size=(600, 4)), columns=["far", "turn", "out", "step"])
    frame["site"] = np.where(rng.random(600) < 0.15 + 0.6 * half, "r", rng.choice(["p", "q"], 600))
    frame["far"] += 100 + 30 * half
    frame["out"] += np.where(half, -2, 3) * frame["turn"]
    frame["step"] += 3 * half * (frame["site"] == "r") - 2 * half
    return frame.assign(half=half, weight=rng.integers(10, 90, 600))


def fitted(rows, weights=None):
    model = tc.TypologicalCCA(2, init=rows["half"].to_numpy(), max_passes=1)
    return model.fit(rows[X], rows[Y], sample_weight=weights)


@pytest.fixture(scope="module")
def result(rows):
    return fitted(rows)._result


def summaries(result, capsys):
    """The text in a terminal and in a notebook, each on one line."""
    print_result(result)
    html = unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]+>", " ", summary_html(result)))
    return [" ".join(text.split()) for text in (capsys.readouterr().out, html)]


def draw(name, result, *arguments, **options):
    return getattr(plots, name)(result, *arguments, ax=Figure().subplots(), **options)


def test_the_answer_comes_first_and_convergence_last(result, capsys):
    checked = replace(CHECK, relations_differ=True, causes=("Cluster 1 is a block of zeros.",))
    order = [checked.verdict(), checked.relations(), *checked.causes, "60.0% and 40.0% of them"]
    order += ["Cluster 0 (360 rows) has", "differs most", "all rows 600", "Not converged after"]
    for text in summaries(replace(result, structure=checked.to_json(), notes=()), capsys):
        places = [text.index(part) for part in order]
        assert places == sorted(places) and text.endswith(f"{result.objective:.6g}.")
        assert not re.search(r"\b(slices?|clouds?|lead|rests?|floor)\b", text)


def test_a_withheld_or_missing_verdict_denies_nothing(result):
    withheld = replace(CHECK, real=False, withheld="the rows are not independent")
    assert conclusions(replace(result, structure=withheld.to_json())).verdict == withheld.verdict()
    assert "was not tested" in conclusions(result).verdict


def test_no_relation_is_said_to_differ_against_the_check(result):
    alike = replace(CHECK, relations_differ=False).to_json()
    assert "differs most" not in conclusions(replace(result, structure=alike)).relations


def test_weights_shape_the_figures_and_are_never_called_rows(rows, capsys):
    weighted, halves = fitted(rows, rows["weight"])._result, [g for _, g in rows.groupby("half")]
    sizes = [each["weight"].sum() for each in halves]
    means = [np.average(each["far"], weights=each["weight"]) for each in halves]
    shares = [np.average(each["site"] == "r", weights=each["weight"]) for each in halves]
    for text in summaries(weighted, capsys):
        assert set(re.findall(r"([\d,]+) rows", text)) == {"600", "360", "240"}
        assert f"of the total weight of {sum(sizes):,}" in text
        assert "cluster rows weight share of weight" in text and f"1 240 {sizes[1]:,} " in text
        assert f"higher “far” (mean {means[1]:.0f}, against {means[0]:.0f} in the other" in text
        assert f"more of “site=r” ({shares[1]:.0%}, against {shares[0]:.0%})" in text


def test_a_refusal_does_not_call_weights_rows(rows):
    with pytest.raises(InputError, match="of weight 500 or more need 1,000, but the total is 900;"):
        tc.TypologicalCCA(2, min_cluster_size=500).fit(rows[X], rows[Y], np.full(600, 1.5))


def test_a_cluster_between_others_or_only_wider_is_said_to_be_so():
    ones = np.ones(3)
    between = NumericSummary("a", ones, np.array([0.0, 5, 10]), ones)
    assert distinguishing_traits([between], 1).startswith(
        "intermediate “a” (mean 5.0, between 0.0 and 10.0"
    )
    wider = NumericSummary("a", ones, 0 * ones, np.array([1.0, 3, 1]))
    assert distinguishing_traits([wider], 1).startswith("more variable “a” (SD 3.0, against 1.0")
    constant = NumericSummary("a", ones, 0.1 * ones, 0 * ones)
    assert not distinguishing_traits(
        [constant, CategoricalSummary("b", "pq", np.array([[1.0, 1], [0, 0], [2, 2]]))], 1
    )


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [(2008.014, 0.8, "2008.01"), (-123456.7, 5000, "−123,457"), (3.2e-12, 1e-12, "3.2e−12")],
)
def test_a_mean_has_the_digits_that_its_spread_warrants(value, unit, text):
    assert words.rounded(value, unit) == text


def test_pairs_are_ranked_as_by_the_analysis_of_covariance(rows, result):
    halves = np.eye(2)[rows["half"]]

    def gain(x, y):
        own = pd.get_dummies(rows[[x]], drop_first=True).to_numpy(float)
        apart = [own * halves[:, [i]] for i in (0, 1)]
        designs = [halves], [halves, own], [halves, *apart]
        none, common, each = (np.linalg.lstsq(np.hstack(d), rows[y])[1][0] for d in designs)
        return (common - each) / none - own.shape[1] / 600

    found = ranked(result.study.variables, result.moments, 10)
    expected = sorted(product(X, Y), key=lambda pair: -gain(*pair))
    assert [(each.x.variable.name, each.response) for each in found] == expected


def test_the_sentence_and_the_plot_give_each_clusters_line(rows, result):
    ax, said = draw("column_pair", result), conclusions(result).relations
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("turn", "out")
    for (i, own), line in zip(rows.groupby("half"), ax.lines[1::2], strict=True):
        fit, r = np.polyfit(own["turn"], own["out"], 1), own["turn"].corr(own["out"])
        assert_allclose(line.get_ydata(), np.polyval(fit, line.get_xdata()))
        assert_allclose(np.sort(ax.collections[i].get_offsets()[:, 1]), np.sort(own["out"]))
        assert f"{fit[0]:+.2f} (r = {r:+.2f}) in cluster {i}" in said.replace("−", "-")


def test_over_categories_the_means_are_given(rows, result):
    means = rows.groupby(["half", "site"])["step"].mean().unstack()
    ax = draw("column_pair", result, "site", "step")
    assert_allclose([line.get_ydata() for line in ax.lines], means)
    model = tc.TypologicalCCA(2, init=rows["half"].to_numpy(), max_passes=1)
    said = conclusions(model.fit(rows[["step"]], rows[["site"]])._result).relations
    start, gap = re.search("from “(.)” to “r”, .* (.+) in cluster 1", said).groups()
    assert float(gap) == pytest.approx(means.loc[1, "r"] - means.loc[1, start], abs=0.005)


def test_profiles_are_in_the_datas_units_only_if_the_columns_are_alike(rows, result):
    alike, unlike = ["turn", "step"], ["far", "turn", "out", "step"]
    drawn = [line.get_ydata() for line in draw("cluster_profiles", result, alike).lines[:2]]
    assert_allclose(drawn, rows.groupby("half")[alike].mean())
    scores = (rows[unlike] - rows[unlike].mean()) / rows[unlike].std(ddof=0)
    ax = draw("cluster_profiles", result)
    assert_allclose(
        [line.get_ydata() for line in ax.lines[:2]], scores.groupby(rows["half"]).mean()
    )
    assert "deviations" in ax.get_ylabel()


def test_each_column_has_a_panel_in_its_own_units(rows, result):
    far, site = draw("cluster_columns", result, most=2).child_axes
    own = rows.groupby("half")["far"].get_group(1)
    assert_allclose(far.lines[2].get_ydata(), own.mean() + own.std(ddof=0) * np.array([-1, 1]))
    shares = pd.crosstab(rows["site"], rows["half"], normalize="columns").to_numpy()
    assert [text.get_text() for text in site.texts] == [f"{each:.0%}" for each in shares.ravel()]


@pytest.mark.parametrize(
    ("plot", "arguments", "cause"),
    [
        ("column_pair", ["turn"], "both x and y"),
        ("column_pair", ["tunr", "out"], "did you mean 'turn'"),
        ("column_pair", ["turn", "site=p"], "no other numeric column"),
        ("cluster_profiles", [["site"]], "no numeric column"),
        ("cluster_columns", ["far"], "a list"),
        ("label_map", [], "two dimensions"),
        ("labels_along", ["time"], "do not run along 'time'"),
    ],
)
def test_bad_choices_are_named(result, plot, arguments, cause):
    with pytest.raises(InputError, match=cause):
        draw(plot, result, *arguments)


def test_described_columns_are_in_the_sentences_and_a_table(rows, capsys):
    age = (40 + 20 * rows["half"] + 10 * rows["turn"]).mask(rows.index < 5)
    others = pd.DataFrame({"<age>": age, "kind": [f"k{j % 10}" for j in rows.index]})
    (fit := fitted(rows)).describe(others.join(rows["far"]))
    (young, old), spread = age.groupby(rows["half"]).mean(), age[rows["half"] == 0].std()
    for text in summaries(fit._result, capsys):
        clause = f"higher “<age>” (mean {old:.0f}, against {young:.0f} in the other clusters)."
        assert f"not fitted, it has {clause}" in text
        assert f"<age> (5 missing) {young:.0f} ({spread:.0f})" in text
    assert by_cluster(fit._result).rows[-2][1] == ["20.0%", "20.0%", "20.0%", ""]  # two more kinds
