"""Make the generated parts of the site: the commands from click, and the API from docstrings."""

import inspect
import re

import click
import griffe

import typoclass
from typoclass.cli import main

#: The estimator under which the reference lists what they all share.
BASE = typoclass.TypologicalAnalysis
#: An entry of a numpydoc list: its names, the rest of that line, and its indented lines.
ENTRY = re.compile(r"^([\w*]+(?:, [\w*]+)*) : (.*)((?:\n    .*)*)\n?", re.MULTILINE)
EMPTY_LIST = re.compile(r"^\w+\n-{3,}$(?!\n\S)", re.MULTILINE)


def on_page_markdown(markdown, **_):
    """MkDocs calls this for each page."""
    markdown = re.sub(r"<!-- commands -->", commands, markdown)
    return re.sub(r"::: typoclass\.(Typological\w+)", with_methods, markdown)


def commands(_):
    sections = []
    for name, command in main.commands.items():
        context = click.Context(command, info_name=f"typoclass {name}", terminal_width=84)
        sections.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "\n".join(sections)


def with_methods(directive):
    estimator = getattr(typoclass, directive[1])
    shared = {} if estimator is BASE else methods(BASE)
    names = [name for name, method in methods(estimator).items() if method is not shared.get(name)]
    return f"{directive[0]}\n    options: {{members: {names}}}\n"


def methods(estimator):
    """Its public methods by name, without those of scikit-learn."""
    members = inspect.getmembers_static(estimator, lambda each: not isinstance(each, property))
    return {
        name: member
        for name, member in members
        if not name.startswith("_") and getattr(member, "__module__", "").startswith("typoclass")
    }


class Reference(griffe.Extension):
    """Adapt the docstrings to mkdocstrings, which reads the source and does not import it."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = ENTRY.sub(as_numpydoc, obj.docstring.value)

    def on_class_members(self, *, cls, **_):
        # An estimator's docstring is put together on import.
        if cls.name.startswith("Typological") and cls.name in typoclass.__all__:
            text = inspect.getdoc(getattr(typoclass, cls.name))
            if cls.name != BASE.__name__:
                shared = {entry[0].strip() for entry in ENTRY.finditer(inspect.getdoc(BASE))}
                text = ENTRY.sub(lambda entry: "" if entry[0].strip() in shared else entry[0], text)
            cls.docstring.value = EMPTY_LIST.sub("", text)


def as_numpydoc(entry):
    """Move a description that stands in the place of a type to a line of its own."""
    names, first, rest = entry.groups()
    return entry[0] if rest.endswith(".") else f"{names}\n    {first}{rest}\n"
