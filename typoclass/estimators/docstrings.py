"""Give an estimator's docstring the parameters and attributes that it inherits."""

import inspect
import re
from collections.abc import Collection

_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+) :.*(?:\n    .*)*", re.MULTILINE)
_LISTS = ("Parameters", "Attributes")


def inheriting(docstring: str, inherited: str, without: Collection[str] = ()) -> str:
    """Merge two numpydoc docstrings. An entry of `own` replaces the inherited one of its name."""
    summary, sections = _split(docstring)
    _, earlier = _split(inherited)
    lists = {}
    for heading in _LISTS:
        matches = _ENTRY.finditer(f"{earlier.get(heading, '')}\n{sections.pop(heading, '')}")
        entries = {entry[1]: entry[0] for entry in matches if entry[1] not in without}
        lists[heading] = "\n".join(entries.values())
    parts = (f"{name}\n{'-' * len(name)}\n{text}" for name, text in (lists | sections).items())
    return "\n\n".join(part.strip() for part in (summary, *parts)) + "\n"


def _split(docstring: str) -> tuple[str, dict[str, str]]:
    summary, *rest = _HEADING.split(inspect.cleandoc(docstring))
    return summary, dict(zip(rest[::2], rest[1::2], strict=True))
