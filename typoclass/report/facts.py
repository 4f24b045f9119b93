"""The counts and the account of a fit, which the terminal and the page both give."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array
from typoclass.models import LocalFit
from typoclass.models.words import name, quoted
from typoclass.results import scoring
from typoclass.results.notes import why_excluded
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult

#: Past this many, a page gives the smaller clusters a line in the overview and no more.
MAX_CLUSTERS = 20
#: What each covariance type but the default gives the clusters.
COVARIANCE_WORDS = {
    "tied": "one and the same covariance",
    "diag": "their own variances, and no correlations",
    "tied_diag": "the same variances, and no correlations",
    "spherical": "one variance each, and no correlations",
}
#: From this ν up, Student's t can hardly be told from the normal.
NEARLY_NORMAL = 100
FIXED_PARTITION = (
    "Tests and confidence regions assume a fixed partition. This one was fitted to the same rows, "
    "so they overstate the evidence."
)
LOG_ODDS = "The shares follow a logit: each estimate is a change in the log-odds of two clusters."


def count(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def size_of(size: float) -> str:
    """Write a total weight."""
    return f"{size:,.0f}" if size % 1 == 0 or size >= 1e4 else f"{size:,.4g}"


def unit_of(result: Result) -> str:
    """Return "cell" if the rows that were fitted are those of a contingency table, else "row"."""
    if (tables := result.cell_counts) is None:
        return "row"
    counts = tables.sum(axis=0)
    same = (len(result.labels), result.n_rows) == (counts.size, int(np.count_nonzero(counts)))
    return "cell" if same else "row"


def shows_axes(result: Result) -> bool:
    """One cluster is a classical analysis, whose axes are its point."""
    return result.model.shows_axes or len(result.fits) == 1


def title(result: Result) -> str:
    extent = count(result.n_rows, unit := unit_of(result))
    if unit == "cell":
        empty = f" ({result.n_excluded:,} more empty)" if result.n_excluded else ""
        extent += f"{empty} with a total count of {size_of(result.cluster_sizes.sum())}"
    return f"{count(len(result.fits), 'cluster')} in {extent}"


def method(result: Result) -> str:
    chain = ", with a Markov chain" if result.settings.markov else ""
    return f"model {result.model.name}, criterion {result.settings.criterion}{chain}"


def ending(result: Result) -> str:
    starts = ""
    if result.starts and result.starts.reached:
        starts = f" Of {result.starts.tried} starts, {result.starts.reached} reached this solution."
    elif result.starts:
        starts = f" It came from refining the best of {result.starts.tried} starts."
    return (
        f"{'Converged' if result.converged else 'Not converged'} after "
        f"{count(result.n_passes, 'pass', 'passes')} over the data. The objective, which the fit "
        f"minimises, is {result.objective:.6g}.{starts}"
    )


def account(result: Result) -> Iterator[str]:
    """Say what became of rows with gaps and of outliers, and what shape the clusters have."""
    soft = result if isinstance(result, SoftResult) else None
    yield from _reduction(result)
    if soft and len(result.fits) > 1:
        yield "Certainty is the mean probability, by the model, that a row is in the right cluster."
        yield "Relations and tables are those of the model, which shares rows among the clusters."
    if soft and (groups := result.study.variables.context.groups) is not None:
        shared = ", and a group's rows share a cluster" if len(result.fits) > 1 else ""
        made = count(soft.n_groups or 0, "group")
        yield f"Rows were grouped by {quoted(groups)} into {made}{shared}."
    if result.n_excluded and soft:
        yield f"{_were(result.n_excluded)} left out, and labelled -1: {why_excluded(soft)}."
    elif result.n_excluded and unit_of(result) == "row":
        lack = "a missing value or no weight"
        yield f"{_were(result.n_excluded)} left out, and labelled -1, for {lack}."
    if result.n_incomplete:
        yield f"{_were(result.n_incomplete)} used although some values are missing."
    if result.n_outliers:
        share = result.n_outliers / result.n_rows
        part = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        yield (
            f"{_were(result.n_outliers)} set aside as outlying ({part}). Outliers count in the "
            "nearest cluster's size, but not in its means or relations."
        )
    elif result.outlier_model and result.outlier_model.noise:
        yield "No row is an outlier."
    if soft:
        yield from _shapes(soft)


def _shapes(result: SoftResult) -> Iterator[str]:
    if result.covariance_type in COVARIANCE_WORDS:
        yield f"The model gives the clusters {COVARIANCE_WORDS[result.covariance_type]}."
    if result.model.form.gate:
        yield "Each cluster has a density of X too, which says where its regression holds."
    if result.model.form.family != "gaussian":
        return
    if result.covariance_type and not result.tails:
        yield "The model takes each cluster to be normal in shape."
    elif result.tails:
        shape = f"Student's t, with ν = {result.tails:.4g}"
        if result.tails >= NEARLY_NORMAL:
            yield f"The model takes each cluster to be nearly normal in shape: {shape}."
        else:
            yield f"The model allows for heavy tails, so distant rows count for less: {shape}."


def _reduction(result: Result) -> Iterator[str]:
    if not (summary := result.reduction_summary()):
        return
    for reduced in summary["sets"]:
        whose = f" of set {reduced['set']}" if len(result.variables.sets) > 1 else ""
        n_unused = reduced["n_set_aside"]
        aside = f" ({n_unused:,} set aside, with no value or weight)" if n_unused else ""
        yield (
            f"The {count(reduced['n_columns'], 'column')}{whose}{aside} "
            f"were reduced to {count(reduced['n_components'], 'principal component')}, with "
            f"{reduced['share']:.1%} of the variance."
        )
    yield f"Reducing took {count(summary['passes'], 'pass', 'passes')}."
    if not result.observed:
        yield "A cluster's figures for such columns are those that its components imply."


def _were(n: int) -> str:
    return count(n, "row was", "rows were")


def accuracy(result: Result) -> str | None:
    """Say how well a model that has classes gives those of its own sample."""
    fit = result.fits[0]
    sample = result.plain_sample
    if not (result.classes and sample and fit.shows_accuracy) or scoring.why_no_prediction(fit):
        return None
    block = sample.block

    def right(predicted: Array) -> str:
        return f"{np.average(predicted == block.codes[:, 0], weights=block.row_weights()):.1%}"

    beside = ""
    if len(result.fits) > 1:
        expected = result.global_fit.predict(scoring.first_set(fit, block))
        beside = f", against {right(scoring.likeliest(expected))} with one cluster"
    share = right(result.scorer.classes(block))
    return (
        f"Of {count(len(block), 'row')} that it was fitted on, the model classifies {share} "
        f"correctly{', by weight' if block.weights.size else ''}{beside}. Expect less on new rows."
    )


class Line(NamedTuple):
    """A cluster in the overview or, with no number, all rows together. A cell may be empty."""

    cluster: int | None
    rows: str
    weight: str
    share: float
    certainty: str
    figures: list[str]
    leading: str


def headings(result: Result) -> dict[str, str]:
    """Name the overview's columns, by the fields of `Line` that this result fills."""
    weight = "weight" if result.cell_counts is None else "count"
    weighted, soft = result.weighted, isinstance(result, SoftResult) and len(result.fits) > 1
    named = {
        "rows": f"{unit_of(result)}s",
        "weight": weight if weighted else "",
        "share": f"share of {weight}" if weighted else "share",
        "certainty": "certainty" if soft else "",
    }
    if shows_axes(result):
        named["figures"] = result.global_fit.headline()[0]
        named["leading"] = "" if result.model.regresses else "strongest on axis 1"
    return {field: heading for field, heading in named.items() if heading}


def lines(result: Result) -> Iterator[Line]:
    sizes, rows = result.cluster_sizes, np.array(result.cluster_rows)
    certainty = result.certainty if isinstance(result, SoftResult) else None
    fits: list[tuple[int | None, LocalFit]] = list(enumerate(result.fits))
    for cluster, fit in [*fits, (None, result.global_fit)] if len(fits) > 1 else fits:
        chosen, figures = slice(None) if cluster is None else [cluster], fit.headline()[1]
        size, sure = sizes[chosen].sum(), ""
        if certainty is not None and len(fits) > 1 and size:
            sure = f"{certainty[chosen] @ sizes[chosen] / size:.1%}"
        shown = [f"{each:.3f}" for each in figures[:4]]
        if len(figures) > 4:
            shown[-1] += " …"
        amounts, leading = (
            (f"{rows[chosen].sum():,}", size_of(size)),
            map(name, fit.leading_variables()),
        )
        yield Line(cluster, *amounts, size / sizes.sum(), sure, shown, ", ".join(leading))
