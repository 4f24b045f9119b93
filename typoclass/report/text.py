"""A result as an analyst reads it in a terminal, and the words that the page shares with that."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from typoclass.core.block import Array
from typoclass.diagnostics.intervals import Intervals
from typoclass.models import LocalFit
from typoclass.models.words import figure, quoted, visible
from typoclass.report.estimates import side_by_side
from typoclass.results import scoring
from typoclass.results.result import Result

#: A longer or wider table is cut to this in a terminal; the store holds it whole.
MOST_ROWS, MOST_COLUMNS = 30, 8
#: Past this many, a page gives the smaller clusters a line in the overview and no more.
MOST_CLUSTERS = 20
FIXED_PARTITION = (
    "Tests and confidence regions assume a fixed partition. This one was fitted to the same rows, "
    "so they overstate the evidence."
)
LOG_ODDS = "The shares follow a logit: each estimate is a change in the log-odds of two clusters."


def plain(text: object) -> Text:
    """Keep users' text from acting as markup or as terminal control codes."""
    return Text(visible(text))


def count(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def overview(result: Result, verdict: str | None = None) -> Iterator[RenderableType]:
    """Set each cluster beside the analysis of all rows, then give the structure check's verdict."""
    settings, k = result.settings, len(result.fits)
    extent = count(result.n_rows, "row")
    if _is_table(result):
        total = size_of(result.study.pooled.weight)
        empty = f" ({result.n_excluded:,} more empty)" if result.n_excluded else ""
        extent = f"{count(result.n_rows, 'cell')}{empty} with a total count of {total}"
    ending = "Converged" if result.converged else "Not converged"
    yield Text(
        f"{count(k, 'cluster')} in {extent}: "
        f"model {result.model.name}, criterion {settings.criterion}.",
        style="bold",
    )
    yield Text(
        f"{ending} after {count(result.n_passes, 'pass', 'passes')}; "
        f"objective {result.objective:.6g} (lower is better)."
    )
    if result.n_excluded and not _is_table(result):
        yield Text(exclusions(result))
    yield from map(Text, grouping(result))
    yield _clusters(result)
    if result.model.regresses:
        yield from _coefficients(result)
    if (logits := result.tables().get("concomitant")) is not None:
        yield from (_table("concomitant", logits), Text(LOG_ODDS))
    yield from map(Text, robustness(result))
    if sentence := accuracy(result):
        yield Text(sentence)
    if verdict:
        yield Text(verdict)
    elif k > 1:
        yield Text(
            "Clustering raises these figures even in pure noise: "
            "a high one is no proof of real groups.",
            style="dim",
        )


def exclusions(result: Result) -> str:
    rows = count(result.n_excluded, "row")
    takes_gaps = result.settings.soft and not result.model.regresses
    lack = "no usable value" if takes_gaps else "a missing value"
    lack += ", no group" * (result.study.variables.context.groups is not None)
    return f"Excluded, for {lack} or no weight, and labelled -1: {rows}."


def grouping(result: Result) -> Iterator[str]:
    if (column := result.study.variables.context.groups) is not None:
        shared = ", and a group's rows share a cluster" * (len(result.fits) > 1)
        groups = count(result.n_groups or 0, "group")
        yield f"Rows were grouped by {quoted(column)} into {groups}{shared}."


def robustness(result: Result) -> Iterator[str]:
    """Say what became of outliers and of rows with gaps, and what tails the clusters have."""
    if result.n_outliers:
        share = result.n_outliers / result.n_rows
        part = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        yield (
            "Outliers, counted with the nearest cluster but shaping none: "
            f"{count(result.n_outliers, 'row')} ({part})."
        )
    elif result.settings.trims:
        yield "No row is an outlier."
    if result.n_incomplete:
        yield f"Used despite gaps, by the values they hold: {count(result.n_incomplete, 'row')}."
    if result.settings.soft and result.tails:
        yield f"The tails are those of Student's t, with ν = {result.tails:.4g}."
    elif result.settings.soft:
        yield "The tails are normal."


def accuracy(result: Result) -> str | None:
    """Say how well a model that has classes gives those of its own sample."""
    fit = result.fits[0]
    sample = result.plain_sample
    if not (result.classes and sample and fit.shows_accuracy) or scoring.why_no_prediction(fit):
        return None
    block = sample.block

    def right(found: Array) -> str:
        return f"{np.average(found == block.codes[:, 0], weights=block.row_weights()):.1%}"

    beside = ""
    if len(result.fits) > 1:
        expected = result.global_fit.predict(scoring.first_set(fit, block))
        beside = f", against {right(scoring.largest(expected))} with one cluster"
    share = right(result.scorer.classes(block))
    return (
        f"Of {count(len(block), 'row')} that it was fitted on, it classes {share} "
        f"correctly{beside}. Expect less on new rows."
    )


def _is_table(result: Result) -> bool:
    """Whether the rows that were fitted are the cells of a contingency table."""
    if (tables := result.cell_counts) is None:
        return False
    counts = tables.sum(axis=0)
    return (len(result.labels), result.n_rows) == (counts.size, int(np.count_nonzero(counts)))


def size_of(size: float) -> str:
    """Write a number of rows, or a total weight."""
    return f"{size:,.0f}" if size % 1 == 0 or size >= 1e4 else f"{size:,.4g}"


class Line(NamedTuple):
    """A cluster in the overview or, with no number, all rows together."""

    cluster: int | None
    size: str
    share: float
    certainty: str
    figures: list[str]
    leading: list[str]


def lines(result: Result) -> Iterator[Line]:
    sizes, certainty = result.cluster_sizes, result.certainty
    fits: list[tuple[int | None, LocalFit]] = list(enumerate(result.fits))
    for cluster, fit in [*fits, (None, result.global_fit)] if len(fits) > 1 else fits:
        own, figures = slice(None) if cluster is None else [cluster], fit.headline()[1]
        size, sure = sizes[own].sum(), ""
        if certainty is not None and len(fits) > 1 and size:
            sure = f"{certainty[own] @ sizes[own] / size:.1%}"
        shown = [f"{each:.3f}" for each in figures[:4]]
        shown[-1] += " …" * (len(figures) > 4)
        yield Line(cluster, size_of(size), size / sizes.sum(), sure, shown, fit.leading_variables())


def _clusters(result: Result) -> Table:
    amount, whole = ("count", "all cells") if _is_table(result) else ("size", "all rows")
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("cluster")
    table.add_column(amount, justify="right")
    table.add_column("share", justify="right")
    shown = list(lines(result))
    if soft := any(line.certainty for line in shown):
        table.add_column("certainty", justify="right")
    table.add_column(plain(result.fits[0].headline()[0]))
    if has_axes := not result.model.regresses:
        table.add_column("axis 1 rests on")
    for cluster, size, share, certainty, figures, leading in shown:
        name = whole if cluster is None else str(cluster)
        cells = [name, size, f"{share:.1%}", *[certainty] * soft]
        table.add_row(*cells, " ".join(figures), *[plain(" ~ ".join(leading))] * has_axes)
    return table


def _coefficients(result: Result) -> Iterator[RenderableType]:
    title, columns, rows, remarks = side_by_side(result)
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(plain(title), overflow="fold")
    for column in columns:
        table.add_column(column, justify="right", overflow="fold")
    between = " " if len(result.fits) < 4 else "\n"  # of an estimate and its error
    for label, cells in rows:
        table.add_row(plain(label), *(Text(cell.replace(" ", between)) for cell in cells))
    yield table
    yield from map(Text, remarks)


def details(result: Result) -> Iterator[RenderableType]:
    """Give the means, the tables that the overview lacks, and every cluster's own."""
    if (means := result.means()).size:
        yield _table("means", means)
    yield from (_table(*each) for each in result.tables().items() if each[0] != "concomitant")
    unit = "cell" if _is_table(result) else "row"
    for i, (fit, rows) in enumerate(zip(result.fits, result.cluster_rows, strict=True)):
        yield Text(f"\nCluster {i} ({count(rows, unit)})", style="bold")
        for name, table in fit.tables().items():
            if table.size:
                yield _table(name, table.to_frame().T if table.ndim == 1 else table)


def intervals(found: Intervals) -> Iterator[RenderableType]:
    """Give each cluster's intervals: for the eigenvalues, and then for each axis's loadings."""
    for i, eigenvalues in found.eigenvalues.groupby("cluster"):
        yield Text(f"\nCluster {i}: {100 * found.confidence:g}% intervals", style="bold")
        yield _table("eigenvalues", eigenvalues.droplevel("cluster"))
        own = found.loadings[found.loadings.index.get_level_values("cluster") == i]
        for axis, loadings in own.groupby("axis"):
            yield _table(f"loadings, axis {axis}", loadings.droplevel(["cluster", "axis"]))


def _table(name: str, frame: Any) -> Table:
    shown = frame.iloc[:MOST_ROWS, :MOST_COLUMNS]
    cut = None if shown.shape == frame.shape else "part of {} × {}".format(*frame.shape)
    table = Table(box=box.SIMPLE_HEAD, caption=cut, caption_justify="left")
    table.add_column(plain(name.replace("_", " ")), min_width=18)
    for label in shown.columns:
        table.add_column(_label(label, frame.columns.name), justify="right")
    for label, values in zip(shown.index, shown.to_numpy(np.float64), strict=True):
        cells = ("" if np.isnan(value) else figure(value) for value in values)
        table.add_row(_label(label, frame.index.name), *cells)
    return table


def _label(label: object, kind: object) -> Text:
    return plain(f"axis {label}" if kind == "axis" else label)
