"""Ranges of names and patterns, wherever columns are named."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from typoclass import InputError, TypologicalGCCA, TypologicalPCA
from typoclass.cli import main
from typoclass.data import Table, columns_of
from typoclass.results.store import read_result

SURVEY = ["id", "E1", "E2", "e3", "E10", "N1", "N2", "Age?"]
GRID = ["t[1,a]", "t[1,b]", "t[2,a]", "t[2,b]", "u"]


def select(names, spec):
    table = Table(columns_of(pd.DataFrame(np.zeros((1, len(names))), columns=names), "x"))
    return [column.name for column in table.select(spec)]


@pytest.mark.parametrize(
    ("names", "spec", "expected"),
    [
        (SURVEY, "E1:E10", ["E1", "E2", "e3", "E10"]),
        (SURVEY, "n1 : n2,id,E2:E2", ["N1", "N2", "id", "E2"]),
        (SURVEY, ":E1,N2:", ["id", "E1", "N2", "Age?"]),
        (SURVEY, "1:3", ["E1", "E2"]),
        (SURVEY, "E*", ["E1", "E2", "E10"]),
        (SURVEY, "E?,n*", ["E1", "E2", "N1", "N2"]),
        (["Age?", "Ages"], "Age?", ["Age?"]),
        (["a", "b", "a:b", "a*b"], "a:b,a*b", ["a:b", "a*b"]),
        (["a.1", "ab1", "a(1"], "a.*,a(*", ["a.1", "a(1"]),
        (["9:00", "9:30", "10:00"], "9:00:9:30", ["9:00", "9:30"]),
        (["id", "1999", "2000", "2001"], "1999:2000", ["1999", "2000"]),
        (["id", "1", "2", "3"], "1:3", ["1", "2"]),
        (GRID, "t[1,b]:t[2,b],u", GRID[1:]),
        (GRID, "t[*,a],u", ["t[1,a]", "t[2,a]", "u"]),
        (GRID, "u,t[2,*]", ["u", "t[2,a]", "t[2,b]"]),
        (GRID, "0:1,t*,u", [GRID[0], *GRID]),
    ],
)
def test_what_a_spec_selects(names, spec, expected):
    assert select(names, spec) == expected


@pytest.mark.parametrize(
    ("names", "spec", "cause"),
    [
        (SURVEY, "E1,gene_*", r"matches the pattern 'gene_\*'; the names are 'id', 'E1'"),
        (SURVEY, "N2:E1", "'N2' comes after 'E1'"),
        (SURVEY, "E1:E11", "nor 'E11'.*'E1"),
        (SURVEY, "E1:4", "nor '4'"),
        (SURVEY, "2:99", "not among the 8 columns"),
        (["a", "a:b", "b:c", "c"], "a:b:c", "several ranges"),
    ],
)
def test_a_spec_that_cannot_be_read_says_why(names, spec, cause):
    with pytest.raises(InputError, match=cause):
        select(names, spec)


@pytest.fixture
def survey():
    return pd.DataFrame(np.random.default_rng(0).integers(5, size=(90, 8)), columns=SURVEY)


def test_estimators_take_them(survey):
    fit = TypologicalGCCA(1, sets=["E1:e3", "N*"]).fit(survey)
    assert [len(members) for members in fit._result.study.variables.sets] == [3, 2]
    described = TypologicalPCA(1).fit(survey[["E1", "E2"]]).describe(survey, categorical="N?")
    assert list(described.xs("association", axis=1, level=1).droplevel(1, axis=1)) == ["N1", "N2"]


def test_commands_and_pipelines_take_them(survey, tmp_path):
    survey.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "p.toml").write_text(
        'data = "d.csv"\n[fit]\nx = "E1:E10"\ny = ["N*"]\nclusters = 1\ndescribe = "A*"\n'
        'categorical = "A*"\n[export]\nid = "i?"\n'
    )
    assert CliRunner().invoke(main, ["run", str(tmp_path / "p.toml")]).exit_code == 0
    result = read_result(path := tmp_path / "out/p/result.zarr")
    assert [[v.name for v in own] for own in result.study.variables.sets] == [
        SURVEY[1:5],
        SURVEY[5:7],
    ]
    shown = json.loads(CliRunner().invoke(main, ["show", str(path), "--json"]).stdout)
    assert shown["described"]["columns"][0]["categories"] == [0, 1, 2, 3, 4]
    assert list(pd.read_csv(tmp_path / "out/p/labels.csv")["id"]) == list(survey["id"])


def test_categorical_may_catch_other_columns_but_warns_if_it_catches_no_analysed_one(
    survey, tmp_path
):
    survey.to_csv(data := tmp_path / "d.csv", index=False)
    words = ["fit", str(data), "-x", "E1:E2", "-y", "N1", "-k", "1", "--categorical"]
    for spec, warns in [("N*", False), ("N2", True)]:
        outcome = CliRunner().invoke(main, [*words, spec])
        assert (outcome.exit_code, "changes nothing" in outcome.stderr) == (0, warns)


def test_a_pattern_that_takes_in_the_other_set_brings_a_warning(survey, tmp_path):
    survey.to_csv(data := tmp_path / "d.csv", index=False)
    outcome = CliRunner().invoke(main, ["fit", str(data), "-x", "E*", "-y", "E10,N1", "-k", "1"])
    assert "More than one set holds 'E10'" in outcome.stderr
