"""Make the generated parts of the site: the commands from click, and the API from docstrings."""

import inspect
import re

import click
import griffe

import typoclass
from typoclass.cli import main

#: The estimator under which the reference lists what they all share.
BASE = typoclass.TypologicalAnalysis
#: A numpydoc list: its heading, and its entries.
LIST = re.compile(r"^((?:Parameters|Attributes)\n-+\n)((?:.+\n?)*)", re.MULTILINE)
#: An entry: its names, the rest of that line, and its indented lines.
ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?$((?:\n    .*)*)\n?", re.MULTILINE)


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
    return f"{directive[0]}\n    options: {{members: {names}, inherited_members: {names}}}\n"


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
        if not obj.docstring:
            return
        text = obj.docstring.value
        if obj.name.startswith("Typological") and obj.name in typoclass.__all__:
            text = estimator_docstring(getattr(typoclass, obj.name))
        obj.docstring.value = LIST.sub(as_markdown, text)


def estimator_docstring(estimator):
    """The docstring that was put together on import, less the entries that all estimators share."""
    text = inspect.getdoc(estimator)
    if estimator is BASE:
        return text
    shared = {entry[0] for entry in ENTRY.finditer(inspect.getdoc(BASE) + "\n")}
    return LIST.sub(
        lambda part: part[1] + ENTRY.sub(lambda e: "" if e[0] in shared else e[0], part[2]), text
    )


def as_markdown(section):
    """Write a list as it stands, since mkdocstrings mixes up an entry's several names."""
    lines = []
    for names, first, rest in ENTRY.findall(section[2]):
        # A description with no type before it begins on the first line, and has no full stop.
        is_typed = first and rest.rstrip().endswith(".")
        words = f"({first}). {rest}" if is_typed else f"— {first} {rest}"
        lines.append(f"- **`{names}`** {' '.join(words.split())}\n")
    return f"**{section[1].split()[0]}**\n\n{''.join(lines)}" if lines else ""
