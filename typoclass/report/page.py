"""The templates, and what fills them."""

from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from typoclass.diagnostics.structure import Structure, check_structure, why_not
from typoclass.errors import InputError
from typoclass.report import findings
from typoclass.report.findings import MOST_CLUSTERS
from typoclass.report.tables import as_text, tables_of
from typoclass.report.text import count, plain
from typoclass.results.result import Result

if TYPE_CHECKING:
    import jinja2

CAUTION = "Clustering raises these figures even in pure noise, so a high one is no proof of groups."


def summary_html(result: Result) -> str:
    """Return the findings as a fragment of HTML. This draws nothing and runs no check."""
    return _templates().get_template("summary.html").render(_words(result, False), colours=None)


def page_html(result: Result, check: bool) -> str:
    from typoclass.plots import colours
    from typoclass.report.figures import sections

    k = len(result.fits)
    fits = {f"Cluster {i}": fit for i, fit in enumerate(result.fits[:MOST_CLUSTERS]) if k > 1}
    fits["All rows"] = result.global_fit
    tables = [(heading, list(tables_of(fit))) for heading, fit in fits.items()]
    if (means := result.means()).size:
        tables.insert(0, ("Means", [as_text("cluster", means)]))
    settings = result.model.options() | asdict(result.settings)
    template = _templates().get_template("page.html")
    return template.render(
        _words(result, check),
        colours=colours(k),
        sections=list(sections(result)),
        tables=tables,
        version=version("typoclass"),
        settings=plain(", ".join(f"{key}={value}" for key, value in settings.items())).plain,
    )


def _words(result: Result, check: bool) -> dict[str, Any]:
    k, ending = len(result.fits), "converged" if result.converged else "not converged"
    return {
        "k": k,
        "title": findings.title(result),
        "subject": findings.subject(result),
        "call": f"Model {result.model.name}, criterion {result.settings.criterion}; "
        f"{ending} after {count(result.n_passes, 'pass', 'passes')}.",
        "opening": list(findings.opening(result)),
        "kind": result.global_fit.headline()[0],
        "lines": list(findings.lines(result)),
        "structure": _structure(result, check) if k > 1 else "",
        "notes": [plain(note).plain for note in result.notes],
        "method": findings.method(result),
        "traits": [list(findings.traits(result, i)) for i in range(min(k, MOST_CLUSTERS))],
    }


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
