"""A result as HTML: its findings in sentences, and its tables. The templates escape all text."""

import re
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from typing import TYPE_CHECKING, Any

from typoclass.diagnostics.structure import why_not
from typoclass.models import LocalFit
from typoclass.models.words import listed, name, visible
from typoclass.plots.style import colours
from typoclass.report import facts
from typoclass.report.conclusions import conclusions
from typoclass.report.facts import FIXED_PARTITION, MAX_CLUSTERS
from typoclass.report.item_table import profiles
from typoclass.report.main_tables import main_tables
from typoclass.report.text_table import LONG_TABLE_ROWS, TextTable, text_table
from typoclass.results.result import Result
from typoclass.version import __version__

if TYPE_CHECKING:
    import jinja2

#: The rows and columns to which a table is cut.
TABLE_SIZE = 40, 12
# What is in quotes is the user's own text, and is passed over.
_CODE = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*"|“[^”]*”)(?!\w)|`([^`]+)`""")


def summary_html(result: Result) -> str:
    """Return the findings as a fragment of HTML. This draws nothing and runs no check."""
    unchecked = result.structure is None and not why_not(result)
    template = _templates().get_template("summary.html")
    return template.render(_words(result, False), unchecked=unchecked)


def page_html(result: Result, check: bool) -> str:
    from typoclass.report.figures import closing, opening, sections

    k = len(result.fits)
    fits = {f"Cluster {i}": fit for i, fit in enumerate(result.fits[:MAX_CLUSTERS]) if k > 1}
    if k == 1 or not result.model.regresses:  # the errors of pooled moments would be too small
        fits["All rows"] = result.global_fit
    tables = [(heading, list(tables_of(fit))) for heading, fit in fits.items()]
    if joint := result.tables():
        tables.insert(
            0, ("Between clusters", [text_table(*each, TABLE_SIZE) for each in joint.items()])
        )
    if (means := result.means()).size:
        tables.insert(0, ("Means", [text_table("means", means, TABLE_SIZE)]))
    settings = result.model.options() | asdict(result.settings)
    template = _templates().get_template("page.html")
    return template.render(
        _words(result, check),
        opening=opening(result),
        sections=list(sections(result)),
        closing=closing(result),
        tables=tables,
        version=__version__,
        settings=visible(", ".join(f"{key}={value}" for key, value in settings.items())),
    )


def _words(result: Result, check: bool) -> dict[str, Any]:
    k, said = len(result.fits), conclusions(result, check)
    sets = [listed(_members(result, s), 4) for s in range(len(result.variables.sets))]
    traits = [
        fit.traits(result.moments[:i] + result.moments[i + 1 :])
        for i, fit in enumerate(result.fits[:MAX_CLUSTERS])
        if result.model.shows_axes  # else the table `dependence` has the relations
    ]
    details = [[visible(each) for each in sentences] for _, sentences in traits]
    return {
        "k": k,
        "title": facts.title(result),
        "subject": " against ".join(sets),
        "method": facts.method(result),
        "ending": facts.ending(result),
        "answer": said,
        "verdict": _pieces(said.verdict),
        "evidence": _pieces(said.evidence) if said.evidence else [],
        "account": list(facts.account(result)),
        "profiles": None if result.model.shows_axes else profiles(result),
        "estimates": list(main_tables(result, TABLE_SIZE)),
        "headings": facts.headings(result),
        "lines": list(facts.lines(result)),
        "notes": [_pieces(visible(note)) for note in result.notes],
        "detail": "Cluster by cluster" if k > 1 else "The strongest relations",
        "guide": visible(traits[0][0]) if traits else "",
        "traits": details,
        "colours": colours(k),
    }


def _members(result: Result, index: int) -> list[str]:
    """Name a set's columns, and a field's all at once."""
    names = dict(enumerate(each.name for each in result.variables.sets[index]))
    for grid in result.grids.columns:
        if grid.set == index and len(grid.places) >= LONG_TABLE_ROWS:
            for place in grid.places[1:]:
                del names[place]
            names[grid.places[0]] = f"{grid.name} ({len(grid.places):,} columns)"
    return [name(each) for each in names.values()]


def _pieces(message: str) -> list[str]:
    """Cut a message into words and the settings that it names, by turns."""
    pieces, at = [], 0
    for match in _CODE.finditer(message):
        if match[1]:
            pieces += [message[at : match.start()], match[1]]
            at = match.end()
    return [*pieces, message[at:]]


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("typoclass.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def tables_of(fit: LocalFit) -> Iterator[TextTable]:
    for key, table in fit.tables().items():
        if table.size:
            is_flattered = key in fit.inference_tables and fit.study.n_clusters > 1
            frame = table.to_frame() if table.ndim == 1 else table
            remarks = [FIXED_PARTITION] if is_flattered else []
            yield text_table(key.replace("_", " "), frame, TABLE_SIZE, remarks)
