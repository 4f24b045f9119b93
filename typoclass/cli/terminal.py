"""Progress and warnings on standard error; findings on standard output."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from typoclass.engine.job import Event
from typoclass.results import text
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
    click.echo(f"Warning: {text.plain(message)}", err=True)


def print_result(result: Result, *, as_json: bool = False, tables: bool = False) -> None:
    if as_json:
        click.echo(json.dumps(result.summary(), allow_nan=False))
    else:
        console = Console(highlight=False, width=None if Console().is_terminal else 120)
        for part in (*text.overview(result), *(text.details(result) if tables else ())):
            console.print(part)
    for note in result.notes:
        warn(note)
