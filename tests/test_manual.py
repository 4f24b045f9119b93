"""The manual is true: its examples print what it shows, and its maps fit the tree.

`make docs` checks the links within the site.
"""

import ast
import doctest
import os
import pydoc
import re
import shlex
import shutil
from contextlib import closing
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import typoclass
from clusters import Cluster
from fixtures import release
from typoclass import datasets
from typoclass.cli import main

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "typoclass"
OUTSIDE_THE_SITE = ["README.md", "CONTRIBUTING.md"]
PAGES = OUTSIDE_THE_SITE + sorted(
    path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md")
)
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
#: A block that follows "… as `name`:" is a file that the reader saves.
SAVED_AS = re.compile(r"as\s`([\w.]+)`:\s*\Z")
#: How the only examples that are not run begin: installing, testing and a package's entry point.
NOT_RUN = ("pip install ", "make ", ".ci/run", "[project.entry-points.")
NUMBER = r"-?\d+(?:\.\d*)?"


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_commands(code):
    printed = ""
    for line in code.replace("\\\n", "").splitlines():
        if line.startswith(NOT_RUN):
            continue
        words, piped = shlex.split(line, comments=True), None
        if words[0] == "echo" and words[2] == "|":
            words, piped = words[3:], words[1] + "\n"
        assert words[0] == "typoclass", line
        outcome = CliRunner().invoke(main, words[1:], input=piped)
        assert outcome.exit_code == 0, (line, outcome.output, outcome.exception)
        printed += outcome.output
    return printed


def matches(shown, printed):
    """Whether the words agree but for spaces, and the numbers to 2% or one in the last decimal."""
    pattern = ""
    for i, piece in enumerate(re.split(rf"(\.\.\.|{NUMBER})", shown)):
        if i % 2:
            pattern += ".*?" if piece == "..." else rf"\s*({NUMBER})"
        else:
            pattern += "".join(rf"\s*{re.escape(letter)}" for letter in "".join(piece.split()))
    if not (match := re.fullmatch(pattern + r"\s*", printed, re.DOTALL)):
        return False
    for expected, actual in zip(re.findall(NUMBER, shown), match.groups(), strict=True):
        decimals = len(expected.partition(".")[2])
        slack = 1.01 * 10.0**-decimals if decimals else 0
        if float(actual) != pytest.approx(float(expected), rel=0.02, abs=slack):
            return False
    return True


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("real [0.51  151] and so on", True),
        ("unclear [0.50 150]", False),
        ("real [0.53 150]", False),
        ("real [0.50 140]", False),
        ("real [0.50]", False),
    ],
)
def test_an_output_may_differ_only_slightly(printed, agrees):
    assert matches("real [0.50 150] ...", printed) == agrees


@pytest.fixture
def cluster(tmp_path):
    """A scheduler with one worker, and its scheduler.json in the working directory."""
    with closing(Cluster(tmp_path)) as cluster:
        cluster.add_worker("worker")
        assert cluster.address
        yield


@pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if FENCED.search(read(page))])
def test_the_examples_run_and_print_what_the_page_shows(
    page, tmp_path, monkeypatch, capsys, request
):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    text = read(page)
    if "s3://bucket" in text:
        text = text.replace("s3://bucket", request.getfixturevalue("bucket"))
    if "--scheduler scheduler.json" in text:
        request.getfixturevalue("cluster")

    namespace, printed = {"__name__": "example"}, ""
    for block in FENCED.finditer(text):
        language, code = block.groups()
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_commands(code)
        elif language == "text":
            assert matches(code, printed), f"{page} shows\n{code}but the example prints\n{printed}"
        elif saved := SAVED_AS.search(text, 0, block.start()):
            Path(saved[1]).write_text(code, encoding="utf-8")
        else:
            assert code.startswith(NOT_RUN), code

    for picture in re.findall(r"\]\(\.\./images/(.+?)\)", text):
        assert Path(picture).exists(), f"no example draws {picture}"
        if folder := os.environ.get("TYPOCLASS_PICTURES"):
            shutil.copy(picture, ROOT / folder)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", OUTSIDE_THE_SITE)
def test_links_into_the_manual_resolve(page):
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", read(page)):
        assert (ROOT / path).exists(), path
        assert not anchor or anchor in anchors(path), (path, anchor)


def test_the_source_names_only_pages_that_exist():
    for folder in ("typoclass", "examples", "benchmarks"):
        for file in (ROOT / folder).rglob("*.py"):
            assert set(re.findall(r"docs/[\w/-]+\.md", read(file))) <= set(PAGES), file


def test_the_reference_has_every_public_name():
    pages = "".join(read(page) for page in PAGES if page.startswith("docs/reference/"))
    listed = set(re.findall(r"^::: typoclass.*\.(\w+)$", pages, re.MULTILINE))
    assert {*typoclass.__all__, *datasets.__all__, "models", "plots"} - listed == {"CASES"}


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


def test_the_architecture_page_names_only_classes_that_exist():
    source = "".join(read(file) for file in PACKAGE.rglob("*.py"))
    named = set(re.findall(r"`([A-Z]\w+)`", read("docs/architecture.md")))
    assert named and named <= set(re.findall(r"^class (\w+)", source, re.MULTILINE))


def test_help_groups_the_options_and_leaves_none_out():
    text = CliRunner().invoke(main, ["fit", "--help"]).stdout
    common, *_, reading = re.split(r"\n\n(?=[A-Z][^\n]*:\n)", text)[1:]
    assert common.startswith("Common options:") and "--model" in common
    last = re.findall(r"^  (--[\w-]+)", reading, re.MULTILINE)
    assert {*last} == {each.opts[-1] for each in main.commands["inspect"].params} - {
        "data",
        "--json",
    }
