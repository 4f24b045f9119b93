"""`typoclass select`, and the table that it prints."""

import json
import re
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.analysis_options import ANALYSIS, read_arguments
from typoclass.cli.sections import SectionedCommand
from typoclass.cli.shared_options import READING
from typoclass.cli.spelling import respell

if TYPE_CHECKING:
    from typoclass.diagnostics.selection import Selection


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    numbers: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"([0-9]{1,4})(?:\.\.([0-9]{1,4}))?", part.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise click.BadParameter(f"give numbers from 1 up, as 1..6 or 2,4,8, not {text!r}.")
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return numbers


@click.command(cls=SectionedCommand)
@click.option(
    "-k",
    "--clusters",
    "ks",
    default="1..6",
    metavar="RANGE",
    callback=_numbers,
    help="The numbers of clusters to try [1..6].",
)
@click.option(
    "-m", "--axes", "ms", metavar="RANGE", callback=_numbers, help="Axes in each cluster [2]."
)
@click.option(
    "--stability/--no-stability",
    default=True,
    help="Also fit halves of the sample, to see how stable the clusters are [on].",
)
@ANALYSIS
@READING
@click.pass_context
def select(
    context: click.Context,
    /,
    ks: list[int],
    ms: list[int] | None,
    n_rows: int | None,
    stability: bool,
    **arguments: Any,
) -> None:
    """Choose the number of clusters, on a sample of DATA. One is a possible answer.

    RANGE is a range with both ends, such as 1..6, or a comma list.

    \b
    typoclass select cars.csv -x weight,power -y price,fuel --criterion mixture -k 1..6
    """
    from typoclass.diagnostics import selection

    analysis, model, settings = read_arguments(context, arguments)
    with analysis.job(model, settings) as job:
        for note in job.source.notes:
            job.warn(note)
        outcome = selection.select(job, ks, ms, n_rows, stability)
    _print_selection(
        outcome,
        as_json=analysis.as_json,
        axes=outcome.has_axes or bool(ms),
        classes=not model.shows_axes,
    )


def _print_selection(
    selection: "Selection", *, as_json: bool = False, axes: bool = True, classes: bool = False
) -> None:
    """Latent `classes` get the information criteria that papers print."""
    from rich import box
    from rich.table import Table

    from typoclass.cli.terminal import print_parts
    from typoclass.report import text

    if as_json:
        click.echo(json.dumps(selection.to_json(), allow_nan=False))
        return
    by_gap = selection.measure == "gap"
    has_types = any(each.covariance_type not in (None, "full") for each in selection.candidates)
    bic, icl = map(min, zip(*((each.bic, each.icl) for each in selection.candidates), strict=True))
    table = Table(box=box.SIMPLE_HEAD)
    for each in selection.candidates:
        cells = {"k": str(each.k)}
        if axes:
            cells["m"] = str(each.m)
        if has_types:
            cells["covariance"] = each.covariance_type or ""
        cells["objective"] = f"{each.objective:.4f}"
        if by_gap:
            cells |= {"gain": f"{each.value:z.2f}", "by chance": f"{each.margin:z.2f}"}
        scores = {"BIC above best": each.bic - bic, "ICL above best": each.icl - icl}
        if classes:
            scores = {"AIC": each.aic, "BIC": each.bic, "aBIC": each.abic}
        cells |= {name: f"{score:,.0f}" for name, score in scores.items()}
        if not axes:
            cells["entropy"] = "" if each.entropy is None else f"{each.entropy:.2f}"
        cells["stability"] = "" if each.stability is None else f"{each.stability:.2f}"
        best = (each.k, each.m) == (selection.best_k, selection.best_m)
        remarks = {"best": best, "real": each.real, "a cluster of the minimum size": each.on_floor}
        cells[""] = ", ".join(remark for remark, applies in remarks.items() if applies)
        if not table.columns:
            for title in cells:
                table.add_column(title, justify="right" if title else "left")
        table.add_row(*cells.values(), style="bold" if best else None)
    basis = "their gain beyond one population of the same shape" if by_gap else "BIC"
    title = f"Fits of {text.count(selection.n_rows, 'row')}, compared by {basis}."
    print_parts(title, table, text.plain(respell(selection.words())))
