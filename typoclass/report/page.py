"""A result as HTML: its findings in sentences, and its tables. The templates escape all text."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cache
from math import isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass import __version__
from typoclass.diagnostics.structure import why_not
from typoclass.models import LocalFit
from typoclass.models.words import figure, listed, name, visible
from typoclass.plots.style import colours
from typoclass.report import facts
from typoclass.report.conclusions import conclusions
from typoclass.report.description_table import by_cluster
from typoclass.report.estimates import TextTable, side_by_side, transitions
from typoclass.report.excerpts import MANY, cut, stubs, telling
from typoclass.report.facts import FIXED_PARTITION, LOG_ODDS, MOST_CLUSTERS
from typoclass.report.item_table import profiles
from typoclass.results.item_probabilities import has_items
from typoclass.results.result import Result

if TYPE_CHECKING:
    import jinja2

MOST_ROWS, MOST_COLUMNS = 40, 12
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
    fits = {f"Cluster {i}": fit for i, fit in enumerate(result.fits[:MOST_CLUSTERS]) if k > 1}
    if k == 1 or not result.model.regresses:  # the errors of pooled moments would be too small
        fits["All rows"] = result.global_fit
    tables = [(heading, list(tables_of(fit))) for heading, fit in fits.items()]
    if joint := result.tables():
        tables.insert(0, ("Between clusters", [_as_text(*each) for each in joint.items()]))
    if (means := result.means()).size:
        tables.insert(0, ("Means", [_as_text("cluster", means)]))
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
        for i, fit in enumerate(result.fits[:MOST_CLUSTERS])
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
        "estimates": list(_estimates(result)),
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
        if grid.set == index and len(grid.places) >= MANY:
            for place in grid.places[1:]:
                del names[place]
            names[grid.places[0]] = f"{grid.name} ({len(grid.places):,} columns)"
    return [name(each) for each in names.values()]


def _estimates(result: Result) -> Iterator[tuple[str, TextTable]]:
    if table := transitions(result):
        yield "Transitions", table
    if result.model.shows_axes and has_items(result):
        yield "The items", profiles(result)
    if result.model.regresses:
        yield "Coefficients", side_by_side(result)
    if (logits := result.tables().get("concomitant")) is not None:
        yield "What the shares depend on", _as_text("concomitant", logits, [LOG_ODDS])
    if result.described:
        yield "The clusters by other columns", by_cluster(result)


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
            remarks = (
                [FIXED_PARTITION]
                if key in fit.inference_tables and fit.study.n_clusters > 1
                else []
            )
            yield _as_text(
                key.replace("_", " "), table.to_frame() if table.ndim == 1 else table, remarks
            )


def _as_text(title: str, frame: Any, remarks: Sequence[str] = ()) -> TextTable:
    frame, which = telling(frame, means=title == "cluster")
    if which:
        remarks = [f"The {which}; the result holds them all.", *remarks]
    frame, shown = cut(title, frame, MOST_ROWS, MOST_COLUMNS)
    if shown.shape != frame.shape:
        sizes = "The first {:,} × {:,} of {:,} × {:,}".format(*shown.shape, *frame.shape)
        remarks = [f"{sizes}; the result holds it whole.", *remarks]
    cells = [["" if isnan(x) else figure(x) for x in row] for row in shown.to_numpy(np.float64)]
    levels, labels = stubs(shown.index)
    rows = [(first, [*others, *row]) for (first, *others), row in zip(labels, cells, strict=True)]
    columns = [*levels[1:], *map(": ".join, stubs(shown.columns)[1])]
    return TextTable(title, columns, rows, list(remarks), "".join(levels[:1]), len(levels[1:]))
