"""A result as an analyst reads it in a terminal."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from typoclass.diagnostics.intervals import Intervals
from typoclass.models.words import figure, visible
from typoclass.report import estimates, facts
from typoclass.report.conclusions import conclusions
from typoclass.report.description_table import by_cluster
from typoclass.report.estimates import side_by_side
from typoclass.report.excerpts import cut, stubs, telling
from typoclass.report.facts import count as count
from typoclass.report.item_table import profiles
from typoclass.results.item_probabilities import has_items
from typoclass.results.result import Result

#: A longer or wider table is cut to this in a terminal; the store holds it whole.
MOST_ROWS, MOST_COLUMNS = 30, 8


def plain(text: object) -> Text:
    """Keep users' text from acting as markup or as terminal control codes."""
    return Text(visible(text))


def overview(result: Result, spell: Callable[[str], str]) -> Iterator[RenderableType]:
    """Give the answer, and then its figures. `spell` rewrites the settings that are named."""
    said = conclusions(result)
    yield Text(visible(f"{facts.title(result)}: {facts.method(result)}.") + "\n", style="bold")
    yield plain(f"{spell(said.verdict)} {said.sizes}".strip())
    if not result.model.shows_axes:
        yield from _written(profiles(result))
    if said.clusters:
        bullets = Table.grid(padding=(0, 1))
        bullets.add_column()
        bullets.add_column(overflow="fold")
        for sentence in said.clusters:
            bullets.add_row(" -", plain(sentence))
        yield from ("", bullets)
    if sentences := f"{said.remarks} {said.relations}".strip():
        yield from ("", plain(sentences))
    yield _clusters(result)
    yield from map(plain, facts.account(result))
    if table := estimates.transitions(result):
        yield from _written(table)
    if result.model.shows_axes and has_items(result):
        yield from _written(profiles(result))
    if result.model.regresses:
        yield from _written(side_by_side(result))
    if (logits := result.tables().get("concomitant")) is not None:
        yield from (_table("concomitant", logits), Text(facts.LOG_ODDS))
    if result.described:
        yield from _written(by_cluster(result))
    yield ""
    if said.evidence:
        yield plain(f"Are the clusters real? {spell(said.evidence)}")


def ending(result: Result) -> Text:
    return Text(facts.ending(result), style="dim" if result.converged else "")


def _clusters(result: Result) -> Table:
    table, headings = Table(box=box.SIMPLE_HEAD), facts.headings(result)
    table.add_column("cluster")
    for field, heading in headings.items():
        is_text = field in ("figures", "leading")
        table.add_column(plain(heading), justify="left" if is_text else "right", overflow="fold")
    for line in facts.lines(result):
        cells = line._asdict() | {"share": f"{line.share:.1%}", "figures": " ".join(line.figures)}
        name = f"all {facts.unit_of(result)}s" if line.cluster is None else str(line.cluster)
        table.add_row(name, *(plain(cells[field]) for field in headings))
    return table


def _written(written: estimates.TextTable) -> Iterator[RenderableType]:
    title, columns, rows, remarks, *_ = written
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(plain(title), overflow="fold")
    for column in columns:
        table.add_column(column, justify="right", overflow="fold")
    between = " " if len(columns) < 6 else "\n"  # of an estimate and its error
    for label, cells in rows:
        table.add_row(Text(label), *(Text(cell.replace(" (", f"{between}(")) for cell in cells))
    yield table
    yield from map(Text, remarks)


def details(result: Result) -> Iterator[RenderableType]:
    """Give the means, the tables that the overview lacks, and every cluster's own."""
    if (means := result.means()).size:
        yield _table("means", means)
    shown = ("concomitant", "transitions")
    yield from (_table(*each) for each in result.tables().items() if each[0] not in shown)
    unit = facts.unit_of(result)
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
    frame, which = telling(frame, means=name == "means")
    frame, shown = cut(name, frame, MOST_ROWS, MOST_COLUMNS)
    part = None if shown.shape == frame.shape else "part of {} × {}".format(*frame.shape)
    part = f"the {which}" + ", on the first axes" * bool(part) if which else part
    table = Table(box=box.SIMPLE_HEAD, caption=part, caption_justify="left")
    if shown.index.nlevels > 1:
        levels, labels = stubs(shown.index)
        table.title, table.title_justify = plain(f"  {name}"), "left"
        for level in levels:
            table.add_column(plain(level), overflow="fold")
    else:
        labels = [[_label(label, frame.index.name)] for label in shown.index]
        table.add_column(plain(name.replace("_", " ")), min_width=18)
    for label in shown.columns:
        table.add_column(plain(_label(label, frame.columns.name)), justify="right")
    for stub, values in zip(labels, shown.to_numpy(np.float64), strict=True):
        cells = ("" if np.isnan(value) else figure(value) for value in values)
        table.add_row(*map(plain, stub), *cells)
    return table


def _label(label: object, kind: object) -> str:
    return f"axis {label}" if kind == "axis" else str(label)
