"""Derived columns, and the families on the command line."""

import json
import shlex

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import typoclass
from typoclass import TypologicalRegression, plots
from typoclass.cli import main
from typoclass.core.formulas import parsed

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

RNG, N = np.random.default_rng(0), 600
ROWS = pd.DataFrame({"age": RNG.uniform(2, 7, N), "income": RNG.lognormal(size=N)})
ROWS = ROWS.assign(years=RNG.uniform(1, 3, N), town=RNG.choice(["a", "b"], N))
LEVEL = 2.0 * (np.arange(N) % 3 == 0) + ROWS.age - 0.1 * ROWS.age**2 + 0.2 * np.log(ROWS.income)
ROWS = ROWS.assign(visits=RNG.poisson(ROWS.years * np.exp(LEVEL - 2)))
ROWS = ROWS.assign(ill=np.where(ROWS.visits > 4, "yes", "no"), asked=ROWS.visits + 3)
BY_HAND = ROWS[["age"]].assign(**{"age^2": ROWS.age**2, "log(income)": np.log(ROWS.income)})
MODEL = "--model regression -x 'age,age^2,log(income)' --n-init 2"
FIT = f"{MODEL} -y visits --family poisson --offset 'log(years)' --shared 'age*,age^2' -k 2"


def run(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("log(a)", np.log(2)),
        ("log1p( b )", np.log(4)),
        ("asinh(a/5)", np.arcsinh(0.4)),
        ("sqrt(a*b)^-1", 6**-0.5),
        ("a*b^2", 18),
        ("(a*b)^2", 36),
        ("a/b/2", 1 / 3),
        ("a^2*b", 12),
        ("km/h^2", 25),
        ("a*km/h", 10),
        ("log(mass (g))", np.log(7)),
    ],
)
def test_a_formula_is_read_as_in_algebra(text, value):
    columns = {"a": 2.0, "b": 3.0, "km/h": 5.0, "mass (g)": 7.0}
    assert_allclose(parsed(text, columns.__contains__).of(columns), value)


def test_derived_columns_are_those_made_by_hand_in_the_fit_and_in_predict():
    printed = run(f"fit rows.csv {FIT} --block-size 250 -o fit.zarr").stdout
    printed = " ".join(printed.split())
    assert "log link" in printed and "share the coefficients of “age” and “age^2”" in printed
    model = TypologicalRegression(2, family="poisson", shared=["age", "age^2"], n_init=2)
    fit, stored = (
        model.fit(BY_HAND, ROWS.visits, offset=np.log(ROWS.years)),
        typoclass.load("fit.zarr"),
    )
    assert_allclose(stored.coef_, fit.coef_, atol=1e-4)
    expected = fit.predict(BY_HAND, offset=np.log(ROWS.years))
    assert_allclose(stored.predict(ROWS)[:, 0], expected, rtol=1e-3)
    answers = stored.stream().answer(ROWS[:5].to_dict("records"))
    assert_allclose([each["predicted_visits"] for each in answers], expected[:5], rtol=1e-3)
    ROWS.drop(columns="visits").to_csv("new.csv", index=False)
    run("predict fit.zarr new.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["predicted_visits"], expected, rtol=1e-3)
    run("export fit.zarr --data rows.csv --density --memberships -o own.csv")
    assert_allclose(pd.read_csv("own.csv")["log_density"].sum(), stored.log_likelihood_)
    ROWS.drop(columns="years").to_csv("bare.csv", index=False)
    assert "which is the offset" in run("predict fit.zarr bare.csv -o no.csv", 2).output

    ax = plots.regression_lines(stored, "age", ax=Figure().subplots())
    along, heights = ax.lines[-1].get_data()
    assert_allclose(np.polyfit(along, np.log(heights), 2)[:2], stored.coef_[-1, 0, 1::-1])
    run("report fit.zarr -o report.html")


def test_any_model_takes_them_from_a_store_and_lazily():
    run("import rows.csv rows.zarr")
    columns = "-x 'age*income,sqrt(years)' --describe 'log(age)'"
    run(f"fit rows.zarr --model pca {columns} -k 1 -o fit.zarr")
    stored = typoclass.load("fit.zarr")
    assert_allclose(stored.means_[0], [(ROWS.age * ROWS.income).mean(), np.sqrt(ROWS.years).mean()])
    lazy = xr.Dataset(
        {n: ("row", da.from_array(ROWS[n].to_numpy(), 250)) for n in ROWS.columns[:3]}
    )
    assert_allclose(np.asarray(stored.score_samples(lazy)), stored.score_samples(ROWS))


def test_a_real_column_wins():
    ROWS.assign(**{"age^2": ROWS.years}).to_csv("named.csv", index=False)
    run("fit named.csv --model pca -x 'age,age^2' -k 1 -o fit.zarr")
    assert_allclose(typoclass.load("fit.zarr").means_[0, 1], ROWS.years.mean())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(visits)", f"row {(ROWS.visits == 0).argmax() + 1}, where 'visits' is 0; log1p"),
        ("log(incom)", "did you mean 'income'"),
        ("exp(age)", "unknown function 'exp'"),
        ("town*age", "'town' holds categories"),
        ("__import__(os)", "no column"),
    ],
)
def test_a_formula_that_fails_says_why(formula, message):
    assert message in run(f"fit rows.csv --model pca -x 'age,{formula}' -k 1 -o a.zarr", 2).output


def test_a_pipeline_takes_formulas_and_families(tmp_path):
    (tmp_path / "ill.toml").write_text(
        'data = "rows.csv"\n[fit]\nmodel = "regression"\nfamily = "binomial"\ngate = true\n'
        'x = ["age", "log(income)"]\ny = "ill"\nclusters = 1\n[report]\n'
    )
    run("run ill.toml")
    (result,) = (each.parent for each in tmp_path.glob("**/*.zarr/labels"))
    run(f"predict {result} rows.csv -o out.csv")
    written = pd.read_csv("out.csv")
    x = BY_HAND.drop(columns="age^2")
    chances = TypologicalRegression(1, family="binomial").fit(x, ROWS.ill).predict(x)
    assert_allclose(written["probability_yes"], chances, atol=1e-5)
    assert set(written["predicted_ill"]) == {"yes", "no"}


def test_trials_and_extra_zeros_on_the_command_line():
    options = "-y visits --family binomial --trials asked --zero-inflated -k 1"
    found = json.loads(run(f"fit rows.csv {MODEL} {options} --json -o fit.zarr").stdout)
    model = TypologicalRegression(1, family="binomial", zero_inflated=True)
    fit = model.fit(BY_HAND, ROWS.visits, trials=ROWS.asked)
    assert_allclose(found["log_likelihood"], fit.log_likelihood_)
    assert "extra zeros" in run("show fit.zarr").stdout
    run("report fit.zarr -o report.html")
