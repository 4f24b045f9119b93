"""The source as a whole: imports run one way, and a class's name means one thing."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import typoclass

PACKAGE = Path(typoclass.__file__).parent


@pytest.fixture(scope="module")
def modules():
    """Each module's statements by its name, with those in functions and under TYPE_CHECKING."""
    by_name = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        tree = ast.parse(path.read_text("utf-8"))
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.stmt)]
        by_name[".".join(parts).removesuffix(".__init__")] = nodes
    return by_name


def imports_of(modules):
    imported = defaultdict(set)
    for module, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.Import):
                imported[module] |= {alias.name for alias in node.names} & modules.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                sources = {name if name in modules else node.module for name in names}
                imported[module] |= sources & modules.keys()
    return imported


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def test_a_circle_that_hides_in_a_function_is_found():
    sources = {"a": "import b", "b": "def f():\n    from a import g"}
    modules = {name: list(ast.walk(ast.parse(text))) for name, text in sources.items()}
    assert circle_in(imports_of(modules)) in ("a imports b imports a", "b imports a imports b")


def test_no_modules_import_each_other_in_a_circle(modules):
    assert circle_in(imports_of(modules)) is None


def test_no_class_name_is_used_twice(modules):
    places = defaultdict(list)
    for module, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                places[node.name].append(module)
    assert {name: where for name, where in places.items() if len(where) > 1} == {}
