"""A result as HTML: its findings in sentences, and its tables. The templates escape all text."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from math import isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.diagnostics.structure import Structure, check_structure, why_not
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.models.words import figure, listed, name, quoted, visible
from typoclass.plots.style import colours, singular
from typoclass.report.estimates import Table, side_by_side
from typoclass.report.text import (
    FIXED_PARTITION,
    LOG_ODDS,
    MOST_CLUSTERS,
    accuracy,
    count,
    exclusions,
    grouping,
    lines,
    robustness,
    size_of,
)
from typoclass.results.result import Result

if TYPE_CHECKING:
    import jinja2

MOST_ROWS, MOST_COLUMNS = 40, 12
CAUTION = "Clustering raises these figures even in pure noise, so a high one is no proof of groups."
# What is in quotes is the user's own text, and is passed over.
_CODE = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*"|“[^”]*”)(?!\w)|`([^`]+)`""")


def summary_html(result: Result) -> str:
    """Return the findings as a fragment of HTML. This draws nothing and runs no check."""
    return _templates().get_template("summary.html").render(_words(result, False), colours=None)


def page_html(result: Result, check: bool) -> str:
    from typoclass.report.figures import sections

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
        colours=colours(k),
        sections=list(sections(result)),
        tables=tables,
        version=version("typoclass"),
        settings=visible(", ".join(f"{key}={value}" for key, value in settings.items())),
    )


def _words(result: Result, check: bool) -> dict[str, Any]:
    k, ending = len(result.fits), "converged" if result.converged else "not converged"
    extent = count(result.n_rows, "row")
    if result.cell_counts is not None:
        extent = f"a table of {size_of(result.study.pooled.weight)} counts"
    sets = [listed((name(each.name) for each in own), 4) for own in result.study.variables.sets]
    traits = [
        fit.traits(result.moments[:i] + result.moments[i + 1 :])
        for i, fit in enumerate(result.fits[:MOST_CLUSTERS])
    ]
    return {
        "k": k,
        "title": f"{count(k, 'cluster')} in {extent}",
        "subject": " against ".join(sets),
        "call": f"Model {result.model.name}, criterion {result.settings.criterion}; "
        f"{ending} after {count(result.n_passes, 'pass', 'passes')}.",
        "opening": list(_opening(result)),
        "robustness": list(robustness(result)),
        "has_axes": not result.model.regresses,
        "estimates": list(_estimates(result)),
        "one_set": len(sets) == 1,
        "kind": result.global_fit.headline()[0],
        "lines": [each._replace(leading=[*map(name, each.leading)]) for each in lines(result)],
        "structure": _pieces(_structure(result, check) if k > 1 else ""),
        "notes": [_pieces(visible(note)) for note in result.notes],
        "guide": visible(traits[0][0]),
        "traits": [[visible(each) for each in sentences] for _, sentences in traits],
    }


def _estimates(result: Result) -> Iterator[tuple[str, Table]]:
    if result.model.regresses:
        yield "Coefficients", side_by_side(result)
    if (logits := result.tables().get("concomitant")) is not None:
        yield "What the shares depend on", _as_text("concomitant", logits, [LOG_ODDS])


def _pieces(message: str) -> list[str]:
    """Cut a message into words and the settings that it names, by turns."""
    pieces, at = [], 0
    for match in _CODE.finditer(message):
        if match[1]:
            pieces += [message[at : match.start()], match[1]]
            at = match.end()
    return [*pieces, message[at:]]


def _structure(result: Result, check: bool) -> str:
    if result.structure is not None:
        return Structure.from_json(result.structure).words()
    if reason := why_not(result):
        return f"There is no structure check here: {reason}. {CAUTION}"
    if not check:
        return f"The structure check was not run. {CAUTION}"
    try:
        return check_structure(result).words()
    except InputError as refusal:
        return f"The structure check could not be run. {refusal} {CAUTION}"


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


def _opening(result: Result) -> Iterator[str]:
    """Give the sizes, and the local figures against the global one."""
    kind, overall = result.global_fit.headline()
    kind, local = singular(kind), np.array([fit.headline()[1][0] for fit in result.fits])
    if result.model.regresses:
        kind += f" of {quoted(result.study.variables.feature_names(1)[0])}"
    else:
        kind = f"first {kind}"
    if len(local) == 1:
        yield f"One cluster is the classical analysis. Its {kind} is {local[0]:.3f}."
    else:
        total = result.cluster_sizes.sum()
        shares, rows = result.cluster_sizes / total, total == result.n_rows
        yield f"The clusters hold {_span(shares, '.1%')} of the {'rows' if rows else 'weight'}."
        yield (
            f"Within them the {kind} is {_span(local, '.3f')}, "
            f"against {overall[0]:.3f} for all rows together."
        )
    yield from grouping(result)
    if sentence := accuracy(result):
        yield sentence
    if result.n_excluded and result.cell_counts is not None:
        yield f"Rows or empty cells left out, and labelled −1: {result.n_excluded:,}."
    elif result.n_excluded:
        yield exclusions(result)


def _span(figures: Floats, form: str) -> str:
    if len(figures) > 4:
        least, most = format(figures.min(), form), format(figures.max(), form)
        return f"{least} each" if least == most else f"from {least} to {most}"
    *first, last = (format(each, form) for each in figures)
    return f"{', '.join(first)} and {last}"


def tables_of(fit: LocalFit) -> Iterator[Table]:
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


def _as_text(title: str, frame: Any, remarks: Sequence[str] = ()) -> Table:
    shown = frame.iloc[:MOST_ROWS, :MOST_COLUMNS]
    if shown.shape != frame.shape:
        sizes = "The first {:,} × {:,} of {:,} × {:,}".format(*shown.shape, *frame.shape)
        remarks = [f"{sizes}; the result holds it whole.", *remarks]
    cells = [["" if isnan(x) else figure(x) for x in row] for row in shown.to_numpy(np.float64)]
    rows = list(zip(_labels(shown.index), cells, strict=True))
    return Table(title, _labels(shown.columns), rows, list(remarks))


def _labels(index: Any) -> list[str]:
    numbered = index.name == "axis" and index.dtype.kind == "i"
    return [f"axis {label}" if numbered else name(label) for label in index]
