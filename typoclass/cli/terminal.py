"""Progress and warnings on standard error; findings on standard output."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from typoclass.cli.spelling import note, respell
from typoclass.diagnostics.intervals import Intervals
from typoclass.diagnostics.structure import check_structure, why_not
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.report import estimates, text
from typoclass.results.result import Result


@contextmanager
def progress(quiet: bool = False) -> Iterator[Callable[[Event], None]]:
    """Show a bar in a terminal, and one line a pass in a log."""
    console = Console(stderr=True, quiet=quiet, highlight=False)
    columns = (TextColumn("{task.description:<14}"), BarColumn(24), TimeElapsedColumn())
    figures = TextColumn("{task.fields[figures]}")
    hidden = not console.is_terminal
    with Progress(*columns, figures, console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task("Reading", total=None, figures="")

        def report(event: Event) -> None:
            figures = "" if event.objective is None else f"objective {event.objective:.8g}"
            if event.moved is not None:
                figures += f", {text.count(event.moved, 'row')} moved"
            # A bar that reached its total would stop the clock, so the total is never reached.
            share = event.done / event.total * 0.9999
            bar.update(task, description=event.stage, completed=share, total=1, figures=figures)
            if hidden and figures and event.done == event.total:
                console.print(f"{event.stage}: {figures}")

        yield report


def warn(message: str) -> None:
    note(message, "Warning")


def structure_check(
    report: Callable[[Event], None], n_rows: int | None = None
) -> Callable[[Result], dict[str, Any] | None]:
    """Return the `check` for a fit. One that cannot be made must not cost the user the fit."""

    def check(result: Result) -> dict[str, Any] | None:
        if why_not(result):
            return None
        report(Event("Checking", 0, 1))
        try:
            return check_structure(result, n_rows=n_rows).to_json()
        except InputError as error:
            warn(f"The structure check failed on the sample. {error}")
            return None

    return check


def print_result(
    result: Result,
    *,
    as_json: bool = False,
    tables: bool = False,
    intervals: Intervals | None = None,
) -> None:
    if as_json:
        summary = result.summary() | {"notes": [respell(note) for note in result.notes]}
        if estimated := estimates.as_json(result):
            summary["tables"] = estimated
        if intervals:
            summary["intervals"] = {
                **{name: estimates.records(table) for name, table in intervals.tables().items()},
                "confidence": intervals.confidence,
                "n_resamples": intervals.n_resamples,
                "notes": [respell(note) for note in intervals.notes],
            }
        click.echo(json.dumps(summary, allow_nan=False))
    else:
        print_parts(*text.overview(result, respell), *(text.details(result) if tables else ()))
        if intervals:
            print_parts(*text.intervals(intervals), text.plain(respell(intervals.words())))
        print_parts(text.ending(result))
    for each in result.notes:
        warn(each)


def print_parts(*parts: RenderableType) -> None:
    console = Console(highlight=False, width=None if Console().is_terminal else 120)
    for part in parts:
        console.print(part)
