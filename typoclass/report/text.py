"""A result as an analyst reads it in a terminal."""

from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from typoclass.diagnostics.intervals import Intervals
from typoclass.models.words import visible
from typoclass.report import facts
from typoclass.report.conclusions import conclusions
from typoclass.report.facts import count as count
from typoclass.report.item_table import profiles
from typoclass.report.main_tables import main_tables
from typoclass.report.text_table import TextTable, text_table
from typoclass.results.result import Result

#: A longer or wider table is cut to this in a terminal; the store holds it whole.
TABLE_SIZE = 30, 8


def plain(text: object) -> Text:
    """Keep users' text from acting as markup or as terminal control codes."""
    return Text(visible(text))


def overview(result: Result, spell: Callable[[str], str]) -> Iterator[RenderableType]:
    """Give the answer, and then its figures. `spell` rewrites the settings that are named."""
    said = conclusions(result)
    yield Text(visible(f"{facts.title(result)}: {facts.method(result)}.") + "\n", style="bold")
    yield plain(f"{spell(said.verdict)} {said.sizes}".strip())
    if not result.model.shows_axes:
        yield from _rendered(profiles(result))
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
    for _, table in main_tables(result, TABLE_SIZE):
        yield from _rendered(table)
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


def _rendered(written: TextTable) -> Iterator[RenderableType]:
    title, columns, rows, remarks, corner, n_labels = written
    table = Table(box=box.SIMPLE_HEAD)
    if n_labels:
        table.title, table.title_justify = plain(f"  {title}"), "left"
    table.add_column(plain(corner if n_labels else title), overflow="fold")
    for j, column in enumerate(columns):
        table.add_column(
            plain(column), justify="left" if j < n_labels else "right", overflow="fold"
        )
    between = " " if len(columns) < 6 else "\n"  # an estimate and its error
    for label, cells in rows:
        figures = (cell.replace(" (", f"{between}(") for cell in cells[n_labels:])
        table.add_row(*map(Text, (label, *cells[:n_labels], *figures)))
    yield table
    yield from map(Text, remarks)


def details(result: Result) -> Iterator[RenderableType]:
    """Give the means, the tables that the overview lacks, and every cluster's own."""
    if (means := result.means()).size:
        yield from _table("means", means)
    shown = ("concomitant", "transitions")
    for name, table in result.tables().items():
        if name not in shown:
            yield from _table(name, table)
    unit = facts.unit_of(result)
    for i, (fit, rows) in enumerate(zip(result.fits, result.cluster_rows, strict=True)):
        yield Text(f"\nCluster {i} ({count(rows, unit)})", style="bold")
        for name, table in fit.tables().items():
            if table.size:
                yield from _table(name, table.to_frame().T if table.ndim == 1 else table)


def intervals(bounds: Intervals) -> Iterator[RenderableType]:
    """Give each cluster's intervals: for the eigenvalues, and then for each axis's loadings."""
    for i, eigenvalues in bounds.eigenvalues.groupby("cluster"):
        yield Text(f"\nCluster {i}: {100 * bounds.confidence:g}% intervals", style="bold")
        yield from _table("eigenvalues", eigenvalues.droplevel("cluster"))
        cluster_loadings = bounds.loadings[bounds.loadings.index.get_level_values("cluster") == i]
        for axis, loadings in cluster_loadings.groupby("axis"):
            yield from _table(f"loadings, axis {axis}", loadings.droplevel(["cluster", "axis"]))


def _table(name: str, frame: Any) -> Iterator[RenderableType]:
    title = name if frame.index.nlevels > 1 else name.replace("_", " ")
    return _rendered(text_table(title, frame, TABLE_SIZE))
