"""The manual is true: its commands run, its links lead somewhere, and its maps fit the tree."""

import ast
import doctest
import pydoc
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import typoclass
from fixtures import release
from typoclass import datasets, models, plots
from typoclass.cli import main

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "typoclass"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A working directory with the files that the manual names in a clone."""
    (tmp_path / "typoclass/datasets").mkdir(parents=True)
    shutil.copy(datasets.penguins_path(), tmp_path / "typoclass/datasets")
    shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/describe.md", "docs/surveys.md", "docs/time.md"]
)
def test_the_commands_run(page):
    namespace, n_run = {}, 0
    for language, code in FENCED.findall(read(page)):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            n_run += 1
        elif language == "sh":
            for line in re.findall(
                r"^(?:\.venv/bin/)?typoclass (.*)", code.replace("\\\n", ""), re.M
            ):
                outcome = CliRunner().invoke(main, shlex.split(line, comments=True))
                assert outcome.exit_code == 0, (line, outcome.output, outcome.exception)
                n_run += 1
    assert n_run


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    links = re.findall(r'(?:\]\(|src="|href=")([^)"\s]+)', prose)
    for link in (each for each in links if not re.match(r"\w+:", each)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("name", sorted(main.commands))
def test_the_command_line_page_has_every_command_and_option(name):
    page = read("docs/cli.md")
    assert re.search(rf"^## .*\b{name}\b", page, re.MULTILINE)
    options = [each for each in main.commands[name].params if each.param_type_name == "option"]
    for flags in ([*each.opts, *each.secondary_opts] for each in options):
        assert any(re.search(rf"[` \[]{flag}(?![\w-])", page) for flag in flags), flags


@pytest.mark.parametrize("module", [typoclass, models, plots, datasets], ids=lambda m: m.__name__)
def test_the_api_page_has_every_public_name(module):
    page = read("docs/api.md")
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", page)] == []


def documented(estimator, heading):
    """The entries that `help` shows under a heading, if they say what they mean."""
    shown = re.sub(r"(?m)^ \| {0,2}", "", pydoc.render_doc(estimator, renderer=pydoc.plaintext))
    section = shown.partition(f"\n{heading}\n---")[2].partition("\n\n")[0]
    return set(re.findall(r"^(\w+) : .+\n    \S", section, re.MULTILINE))


@pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
@pytest.mark.parametrize("name", ["cca", "lda", "cva", "ca", "gcca", "plug-in"])
def test_help_lists_every_parameter_and_fitted_attribute(name):
    fit = release.fitted(name)
    attributes = {each for each in dir(fit) if re.fullmatch(r"[a-z]\w*_", each)}
    assert documented(type(fit), "Parameters") == set(fit.get_params())
    assert documented(type(fit), "Attributes") == attributes


@pytest.mark.parametrize("name", ["PCA", "LCA", "Regression", "CCA", "LDA", "CVA", "CA", "GCCA"])
def test_the_example_in_an_estimators_help_runs(name):
    text = getattr(typoclass, f"Typological{name}").__doc__
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, "", 0)
    )
    assert outcome.attempted and not outcome.failed


def imports_of(file):
    """The parts of the package that a file imports, inside functions and for typing too."""
    for node in ast.walk(ast.parse(read(file))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "typoclass" and name[1:])


def test_imports_run_one_way_in_the_order_of_the_architecture_page():
    section = read("docs/architecture.md").partition("## The package")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)(?:/|\.py)`", row)]
    parts = {
        file: file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for file in PACKAGE.rglob("*.py")
        if file.parent != PACKAGE or not file.name.startswith("__")
    }
    assert sorted(order) == sorted(set(parts.values()))
    for file, part in parts.items():
        assert set(imports_of(file)) <= set(order[: order.index(part) + 1]), file


def test_help_groups_the_options_and_leaves_none_out():
    text = CliRunner().invoke(main, ["fit", "--help"]).stdout
    common, *_, reading = re.split(r"\n\n(?=[A-Z][^\n]*:\n)", text)[1:]
    assert common.startswith("Common options:") and "--model" in common
    last = re.findall(r"^  (--[\w-]+)", reading, re.MULTILINE)
    assert {*last} == {each.opts[-1] for each in main.commands["inspect"].params} - {
        "data",
        "--json",
    }
