"""The library names a setting once, and each front end spells it its own way."""

import ast
import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import typoclass
from typoclass.cli import main
from typoclass.cli.spelling import respell
from typoclass.datasets import penguins_path


@pytest.mark.parametrize(
    ("python", "flags", "keys"),
    [
        ("lower `n_components`", "lower --axes", "lower fit.axes"),
        ("`random_state=3`", "--seed 3", "fit.seed = 3"),
        ("`sample_weight`, `x`", "--weights, -x", "fit.weights, fit.x"),
        ("use `fit_table`", "use --counts", "use fit.counts"),
        ("with `overwrite=True`", "with --overwrite", "with --redo fit"),
        ("with `keep_sample=True`", "without --no-sample", "with fit.sample = true"),
        ("`keep_sample=False`", "--no-sample", "fit.sample = false"),
        ("`header=False`", "--no-header", "fit.header = false"),
        ('`criterion="likelihood"`', "--criterion likelihood", 'fit.criterion = "likelihood"'),
        ("`sheet='My data'`", "--sheet 'My data'", 'fit.sheet = "My data"'),
        ("`row_dims=['a', 'b']`", "--row-dims a,b", 'fit.row-dims = ["a", "b"]'),
        ("`missing=['NA', '.']`", "--missing NA --missing .", 'fit.missing = ["NA", "."]'),
        ("`shrinkage=0.1`", "--option shrinkage=0.1", "fit.option.shrinkage = 0.1"),
        ('`errors="robust"`', "--errors robust", 'fit.errors = "robust"'),
        ("`groups`, `concomitant`", "--groups, --concomitant", "fit.groups, fit.concomitant"),
        ("the fit's `identifier`", "the fit's --id", "the fit's export.id"),
    ],
)
def test_a_setting_is_spelled_as_a_flag_or_as_a_key(python, flags, keys):
    assert respell(python, "fit") == flags
    assert respell(python, "fit", as_keys=True) == keys


@pytest.mark.parametrize("message", ["try `select`", "`pip install s3fs`", "Column '`x`' is empty"])
def test_other_words_and_the_users_text_stay(message):
    assert respell(message) == message


def test_each_front_end_prints_its_own_spelling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = ["fit", str(penguins_path()), "-x", "2,4", "-y", "3,5", "--n-init", "1", "--no-check"]
    assert "--axes" in CliRunner().invoke(main, [*fit, "-m", "3"]).stderr
    cut = CliRunner().invoke(main, [*fit, "--max-passes", "1", "--json", "-o", "r.zarr"])
    assert "--max-passes" in cut.stderr and "--max-passes" in str(json.loads(cut.stdout)["notes"])
    assert "`max_passes`" in str(typoclass.load("r.zarr").notes_)

    data = json.dumps(str(penguins_path()))
    Path("p.toml").write_text(f'data = {data}\n[fit]\nx = "2,4"\ny = "3,5"\ncheck = false')
    for change, key in (("tol=2", "tol"), ("axes=3", "axes"), ("max-passes=1", "max-passes")):
        said = CliRunner().invoke(main, ["run", "p.toml", "--set", f"fit.{change}"]).stderr
        assert f"fit.{key}" in said


def library_strings():
    """Every string outside the command line but the docstrings, with "0" for a formatted value."""
    package = Path(typoclass.__file__).parent
    for file in sorted(set(package.rglob("*.py")) - set(package.glob("cli/*.py"))):
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                skipped.update(node.values)
                parts = (p.value if isinstance(p, ast.Constant) else "0" for p in node.values)
                yield file.name, "".join(parts)
            elif isinstance(node, ast.Constant) and node not in skipped:
                yield file.name, str(node.value)


def test_only_the_command_line_spells_a_flag():
    options = [each for command in main.commands.values() for each in command.params]
    flags = {flag for each in options for flag in (*each.opts, *each.secondary_opts)}
    pattern = "|".join(flag for flag in flags if flag.startswith("-"))
    spelled = re.compile(rf"(?<![\w-])({pattern})(?![\w-])")
    assert [found for found in library_strings() if spelled.search(found[1])] == []


def test_every_setting_that_the_library_names_has_a_spelling():
    only_in_python = {"`select`", "`n_repeats`", "`half_life`", "`max_clusters`"}
    named = {m for _, text in library_strings() for m in re.findall(r"`[a-z]\w*(?:=[^`]+)?`", text)}
    assert len(named) > 10
    assert {each for each in named if respell(each) == each} <= only_in_python
