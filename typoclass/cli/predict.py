"""`typoclass predict`, and the options that it shares with `export`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.reading import Reading, reading_options
from typoclass.cli.spelling import respell
from typoclass.errors import InputError

if TYPE_CHECKING:
    from typoclass.results.result import Result
    from typoclass.results.rows import Written

OPTIONS = (
    click.option("-o", "--output", required=True, metavar="OUT", help="A .csv, .parquet or .zarr."),
    click.option("-x", "x", metavar="COLS", help="The first set [the fitted names]."),
    click.option("-y", "y", metavar="COLS", help="The second set [the fitted names, unless -x]."),
    click.option("--set", "sets", metavar="COLS", multiple=True, help="A set; repeat for each."),
    click.option("--id", "identifier", metavar="COL", help="A column of DATA to copy."),
    click.option("--probabilities", is_flag=True, help="Add each class's probability."),
    click.option(
        "--scheduler",
        default="threads",
        metavar="WHERE",
        help="threads, processes, or a Dask scheduler's address or file [threads].",
    ),
    click.option("--workers", type=click.IntRange(min=1), help="Local workers [one a core]."),
    click.option("--overwrite", is_flag=True, help="Replace OUT once the new one is complete."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)


def row_options(command: Callable[..., None]) -> Callable[..., None]:
    command = reading_options(command)
    for option in reversed(OPTIONS):
        command = option(command)
    return command


@click.command()
@click.argument("result")
@click.argument("data", nargs=-1, required=True)
@row_options
def predict(result: str, data: tuple[str, ...], **options: Any) -> None:
    """Write the cluster, predictions and local scores of each row of DATA.

    The fitted columns are found by name. Rows are assigned from all the sets if DATA has them,
    and otherwise go to the likeliest cluster given X.

    \b
    typoclass predict cars.zarr new.csv --id plate -o predicted.csv
    """
    from typoclass.results import rows

    write_rows(rows.predict, result, data, **options)


def write_rows(
    write: Callable[..., "Written"],
    result: str,
    data: tuple[str, ...] | None,
    *,
    output: str,
    x: str | None,
    y: str | None,
    sets: tuple[str, ...],
    scheduler: str,
    workers: int | None,
    quiet: bool,
    reading: Reading,
    **choices: Any,
) -> None:
    """Run `predict` or `export`, and say what it did."""
    from typoclass.cli.terminal import progress, warn
    from typoclass.execution.cluster import connect
    from typoclass.report import text
    from typoclass.results.rows import Request

    if sets and (x or y):
        raise InputError("Give either -x and -y, or --set for each set, not both.")
    specs = (x, y) if y else (x,) if x else sets
    fit = _read_fit(result, data)
    with connect(scheduler, workers) as runner, progress(quiet) as report:
        request = Request(output, specs, runner=runner, report=report, open=reading.open, **choices)
        written = write(fit, data, request)
    click.echo(text.plain(respell(written.basis)), err=True)
    for note in written.notes:
        warn(note)
    without = f"; {written.n_excluded:,} with cluster -1" if written.n_excluded else ""
    click.echo(f"Wrote {text.count(written.n_rows, 'row')} to {text.plain(output)}{without}.")


def _read_fit(result: str, data: tuple[str, ...] | None) -> "Result":
    from typoclass.results.store import is_result, read_result

    try:
        return read_result(result)
    except InputError as error:
        if data and is_result(data[-1]) and not is_result(result):
            raise InputError(
                f"{data[-1]} is a result and {result} is not; give RESULT first, then DATA."
            ) from error
        raise
