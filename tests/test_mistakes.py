"""Common slips get a warning, or a message that names their cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from sklearn.metrics import r2_score

from typoclass import (
    InputError,
    TypoclassWarning,
    TypologicalCA,
    TypologicalCCA,
    TypologicalGCCA,
    TypologicalLDA,
)
from typoclass.cli import main
from typoclass.datasets import load_penguins

X, Y = ["bill_length_mm", "flipper_length_mm"], ["bill_depth_mm", "body_mass_g"]
PENGUINS = load_penguins()
COUNTS = pd.DataFrame(
    [[68, 119, 26, 7], [20, 84, 17, 94], [15, 54, 14, 10], [5, 29, 14, 16]], columns=list("abcd")
)


def said(words, status=0):
    outcome = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.stderr


@pytest.fixture(scope="module")
def cca():
    return TypologicalCCA(1).fit(PENGUINS[X], PENGUINS[Y])


@pytest.fixture
def folder(cca, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cca.save("fit.zarr")
    PENGUINS.to_csv("data.csv", index=False)


@pytest.mark.usefixtures("folder")
def test_fitted_columns_in_another_order_go_by_position_with_a_warning(cca):
    assert "Warning" not in said(f"predict fit.zarr data.csv -x {X[0]},{X[1]} -o a.csv")
    warned = said(f"predict fit.zarr data.csv -x {X[1]},{X[0]} -o b.csv")
    assert f"{X[1]!r} is given before {X[0]!r}" in warned
    written = pd.read_csv("b.csv").filter(like="predicted")
    np.testing.assert_allclose(written, cca.predict(PENGUINS[X[::-1]].to_numpy()))


def test_x_and_y_exchanged_in_python_are_warned_of():
    fit = TypologicalCCA(1).fit(PENGUINS[X[:1]], PENGUINS[Y[:1]])
    with pytest.warns(TypoclassWarning, match="is given before"):
        fit.assign(PENGUINS[Y[:1]], PENGUINS[X[:1]])


def test_names_match_in_any_order_and_despite_spaces(cca):
    padded = PENGUINS[X[::-1]].rename(columns=" {} ".format)
    gcca = TypologicalGCCA(1, sets=X).fit(PENGUINS)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(cca.predict(padded), cca.predict(PENGUINS[X]))
        assert_array_equal(gcca.transform(padded), gcca.transform(PENGUINS))
    twins = PENGUINS[X].set_axis(["a", "a "], axis=1)
    with pytest.raises(InputError, match="lack 'a '"):
        TypologicalCCA(1).fit(twins, PENGUINS[Y]).predict(twins[["a"]])


def test_differing_indexes_are_warned_of_and_rows_pair_by_position(cca):
    x, y = PENGUINS[X], PENGUINS[Y].set_axis(PENGUINS.index[::-1])
    with pytest.warns(TypoclassWarning, match="X and y have different indexes"):
        assert_array_equal(TypologicalCCA(1).fit(x, y).eigenvalues_, cca.eigenvalues_)
    for method in (cca.assign, cca.score):
        with pytest.warns(TypoclassWarning, match="different indexes"):
            method(x, y)
    with pytest.warns(TypoclassWarning, match="X and sample_weight have"):
        TypologicalCCA(1).fit(x, y.to_numpy(), pd.Series(1.0, y.index))


@pytest.mark.usefixtures("folder")
def test_export_notices_that_the_missing_values_have_moved():
    PENGUINS.sort_values(Y).to_csv("sorted.csv", index=False)
    assert "Warning" not in said("export fit.zarr --data data.csv -o a.csv")
    assert "in 2 of the rows" in said("export fit.zarr --data sorted.csv -o b.csv")


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("predict data.csv fit.zarr -o a.csv", "give RESULT first"),
        ("predict absent.zarr data.csv -o a.csv", "does not exist"),
        ("fit data.csv --model ca", "--counts"),
        ("fit data.csv -x beak* -y body_mass_g", "matches the pattern"),
    ],
)
def test_a_refusal_names_the_way_out(words, cause):
    assert cause in said(words, status=2)


@pytest.mark.usefixtures("folder")
def test_saving_twice_names_the_python_argument(cca):
    with pytest.raises(InputError, match="overwrite=True"):
        cca.save("fit.zarr")


def test_too_few_rows_are_laid_to_the_column_with_many_categories():
    x = PENGUINS[X].assign(notes=[f"seen on day {i % 200}" for i in range(len(PENGUINS))])
    with pytest.raises(InputError, match="'notes' has 200 categories"):
        TypologicalCCA(2).fit(x, PENGUINS[Y])


def test_a_column_of_totals_is_noted():
    assert TypologicalCA(1).fit_table(COUNTS).notes_ == ()
    with pytest.warns(TypoclassWarning, match="'Total' holds the sums"):
        TypologicalCA(1).fit_table(COUNTS.assign(Total=COUNTS.sum(axis=1)))


def test_the_remedies_for_a_degenerate_table_work():
    with pytest.warns(TypoclassWarning, match="disconnected.*goal='independence'"):
        TypologicalCA(2).fit_table(COUNTS)
    with pytest.warns(TypoclassWarning, match="by necessity; raise `min_cluster_size`"):
        TypologicalCA(2, goal="independence").fit_table(COUNTS)
    fit = TypologicalCA(2, goal="independence", min_cluster_size=0.3).fit_table(COUNTS)
    assert fit.notes_ == ()


def test_score_leaves_out_rows_with_missing_values(cca):
    rows = PENGUINS[X + Y].assign(weight=np.arange(len(PENGUINS), dtype=float))
    rows.loc[0, Y[0]], rows.loc[1, X[0]], rows.loc[2, "weight"] = np.nan, np.nan, np.nan
    whole = rows.dropna()
    expected = r2_score(whole[Y], cca.predict(whole[X]), sample_weight=whole["weight"])
    assert cca.score(rows[X], rows[Y], rows["weight"]) == pytest.approx(expected)
    with pytest.raises(InputError, match="none can be scored"):
        cca.score(rows[X][:2], rows[Y][:2])


@pytest.mark.parametrize("classes", [{"female": "f", "male": "m"}, {"female": 0, "male": 1}])
def test_accuracy_leaves_out_rows_with_no_class(classes):
    rows = PENGUINS.dropna(subset=X)
    y = np.array([classes.get(sex) for sex in rows["sex"]], object)
    fit, known = TypologicalLDA(1).fit(rows[X], y), pd.notna(y)
    assert not known.all()
    assert fit.score(rows[X], y) == np.mean(fit.predict(rows[X][known]) == y[known])
