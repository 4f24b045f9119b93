"""Descriptions that are corrected for wrong labels, against a direct computation."""

import json
import pickle
from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import typoclass
from test_lca import planted
from typoclass import InputError, TypoclassWarning, TypologicalLCA, TypologicalPCA
from typoclass.cli import main

pytestmark = [
    pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning"),
    pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning"),
]
N, rng = 1500, np.random.default_rng(0)
CODES, TRUTH = planted(N, n_items=6)
ITEMS = pd.DataFrame(CODES).add_prefix("q")
OTHERS = pd.DataFrame(
    {
        "town": np.array(["Ayr", "Ely", "Rye", "Wye"])[TRUTH + rng.integers(2, size=N)],
        "age": 1e9 + 2 * TRUTH + rng.normal(size=N),
    }
).mask(rng.random((N, 2)) < 0.1)
# Pairs of rows of one class, far apart in the table.
PAIRS = pd.Series(TRUTH).groupby(TRUTH).transform(lambda s: np.arange(len(s)) % (len(s) // 2))
CASES = {
    "plain": {},
    "counts": {"sample_weight": rng.integers(4, size=N)},
    "relative": {"sample_weight": rng.random(N) + 0.2},
    "groups": {"groups": 3 * PAIRS.to_numpy() + TRUTH},
}


@pytest.fixture(scope="module")
def fit():
    return TypologicalLCA(3, init=TRUTH).fit(ITEMS)


def direct(memberships, weights, values, units):
    """Return the weighted means and their sandwich, a row at a time."""
    labels = np.eye(memberships.shape[1])[memberships.argmax(axis=1)]
    chances = (weights * memberships.T) @ labels / (weights @ memberships)[:, None]
    parts = (weights * ~np.isnan(values))[:, None] * labels @ np.linalg.inv(chances)
    values = np.nan_to_num(values)
    means = values @ parts / parts.sum(axis=0)
    scores = pd.DataFrame(parts * (values[:, None] - means) / parts.sum(axis=0))
    scores = scores.groupby(units).sum().to_numpy()
    variances = (parts * (values[:, None] - means) ** 2).sum(axis=0) / parts.sum(axis=0)
    return means, scores.T @ scores, variances


@pytest.mark.parametrize("case", CASES)
def test_the_figures_are_those_of_the_inverse_weights(case):
    given = CASES[case]
    fit = TypologicalLCA(3, init=TRUTH, block_size=400).fit(ITEMS, **given)
    table = fit.describe(OTHERS, method="bch", **given)
    memberships = fit.predict_proba(ITEMS, groups=given.get("groups"))
    weights, rows = given.get("sample_weight", np.ones(N)), np.arange(N)
    if case == "counts":
        weights, rows = np.ones(weights.sum()), rows.repeat(weights)
    units = given.get("groups", np.arange(len(rows)))

    values = OTHERS["age"].to_numpy()[rows] - 1e9
    means, covariance, variances = direct(memberships[rows], weights, values, units)
    age, errors = table["age"].droplevel("category", axis=1), np.sqrt(covariance.diagonal())
    assert_allclose(age["mean"].iloc[:3] - 1e9, means, atol=1e-5)
    assert_allclose(age[["std", "std_error"]].iloc[:3].T, [variances**0.5, errors], rtol=1e-5)
    assert_allclose((age["upper"] - age["lower"]).iloc[:3], 2 * 1.959964 * errors, rtol=1e-4)
    contrasts = np.array([[1, -1, 0], [1, 0, -1]])
    wald = (
        contrasts @ means @ np.linalg.solve(contrasts @ covariance @ contrasts.T, contrasts @ means)
    )
    assert_allclose(age.loc["all", ["chi_square", "df"]], [wald, 2], rtol=1e-5)

    values = (OTHERS["town"] == "Ely").astype(float).where(OTHERS["town"].notna()).to_numpy()[rows]
    shares, covariance, _ = direct(memberships[rows], weights, values, units)
    assert_allclose(table["town", "share", "Ely"].iloc[:3], shares, atol=1e-6)
    assert_allclose(
        table["town", "std_error", "Ely"].iloc[:3] ** 2, covariance.diagonal(), rtol=1e-5
    )


def test_the_correction_finds_the_means_that_the_labels_blur(fit):
    truth = 1e9 + 2 * pd.crosstab(fit.labels_, TRUTH).to_numpy().argmax(axis=1)
    corrected = fit.describe(OTHERS, method="bch")
    assert (
        abs(corrected["age", "mean"].iloc[:3] - truth) < 3 * corrected["age", "std_error"].iloc[:3]
    ).all()
    blurred = fit.describe(OTHERS)["age", "mean"].iloc[:3] - truth
    assert abs(blurred).max() > 3 * corrected["age", "std_error"].max()
    pearson = stats.chi2_contingency(pd.crosstab(fit.labels_, OTHERS["town"]))
    test = [corrected["town", name].loc["all"] for name in ("chi_square", "df", "p_value")]
    assert_allclose(test, [pearson.statistic, pearson.dof, pearson.pvalue], rtol=1e-6)


def test_lazy_rows_stores_and_pickles_give_the_same(fit, tmp_path):
    ages = OTHERS[["age"]].to_numpy()
    lazy = fit.describe(dask.array.from_array(ages, chunks=400), method="bch")
    assert_allclose(lazy, fit.describe(ages, method="bch"), rtol=1e-6)
    table = fit.describe(OTHERS, method="bch")
    fit.save(tmp_path / "r")
    for again in (typoclass.load(tmp_path / "r"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.tables()["described"], fit.tables()["described"])
        assert_frame_equal(again.describe(OTHERS, method="bch"), table)


def test_columns_with_too_little_give_blanks(fit):
    sparse = pd.DataFrame({"none": np.nan, "same": 2.0, "word": "a", "some": OTHERS["age"] - 1e9})
    sparse.loc[fit.labels_ == 2, "some"] = np.nan
    table = fit.describe(sparse, method="bch")
    assert table["none", "mean"].isna().all() and np.isnan(table["some", "mean"].loc[2])
    assert_allclose(table["same", "mean"], 2)
    assert_allclose(table["word", "share", "a"], 1)
    assert all(np.isnan(table[name, "p_value"].loc["all"]) for name in ("none", "same", "word"))
    assert "corrected for wrong labels" in fit._repr_html_()


def test_outliers_are_left_out():
    rows = 8.0 * (TRUTH[:300, None] > 0) + np.random.default_rng(0).normal(size=(300, 2))
    rows[:3], outcome = [[-900, 0], [0, 900], [900, 900]], pd.DataFrame({"y": rows[:, 0] > 4}) * 1.0
    outcome[:3] = 1e6
    table = TypologicalPCA(2, n_init=1).fit(rows).describe(outcome, method="bch")
    assert_allclose(table["y", "mean"].iloc[:2], [1, 0], atol=0.01)
    assert table.attrs["n_excluded"] == 3


def test_what_cannot_be_corrected_is_said(fit):
    with pytest.raises(InputError, match='"labels" or "bch"'):
        fit.describe(OTHERS, method="BCH")
    with pytest.warns(TypoclassWarning, match="overstates the differences in 'q1'"):
        fit.describe(ITEMS[["q1"]], method="bch")
    hard = TypologicalPCA(2, criterion="likelihood", n_init=1).fit(1.0 * CODES)
    with pytest.raises(InputError, match='criterion="mixture"'):
        hard.describe(OTHERS, method="bch")
    grouped = TypologicalLCA(3, init=TRUTH).fit(ITEMS, **CASES["groups"])
    with pytest.raises(InputError, match="The fit had `groups`"):
        grouped.describe(OTHERS, method="bch")
    other, result = pickle.loads(pickle.dumps(fit)), fit._result
    for confusion, words in [(None, "earlier releases"), (np.ones((3, 3)), "fewer clusters")]:
        other._result = replace(result, statistics=replace(result.statistics, confusion=confusion))
        with pytest.raises(InputError, match=words):
            other.describe(OTHERS, method="bch")


def test_the_command_line_and_a_pipeline_correct_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    groups = CASES["groups"]["groups"]
    ITEMS.join(OTHERS).assign(pair=groups).to_csv("d.csv", index=False)
    (tmp_path / "p.toml").write_text(
        'data = "d.csv"\n[fit]\nmodel = "lca"\nx = "q*"\nclusters = 3\nn-init = 1\n'
        'groups = "pair"\ncheck = false\ndescribe = ["age", "town"]\ndescribe-method = "bch"\n'
    )
    outcome = CliRunner().invoke(main, ["run", "p.toml"])
    assert "p, all equal" in outcome.stdout, outcome.output
    shown = CliRunner().invoke(main, ["show", "out/p/result.zarr", "--json"]).stdout
    described = json.loads(shown)["described"]
    table = typoclass.load("out/p/result.zarr").describe(OTHERS, method="bch", groups=groups)
    assert described["method"] == "bch"
    assert_allclose(described["columns"][0]["std_error"], table["age", "std_error"], rtol=1e-5)
    for words, said in [
        ("--model lca", "name them with --describe"),
        ("--model pca --criterion diday --describe age", "--criterion mixture"),
    ]:
        outcome = CliRunner().invoke(main, f"fit d.csv -x q* --describe-method bch {words}")
        assert outcome.exit_code == 2 and said in outcome.stderr
