"""The commands that read a result: `show`, `report`, `predict` and `export`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.shared_options import JSON, POSITIVE, QUIET, READING, Reading, option_group
from typoclass.cli.spelling import printable, respell
from typoclass.errors import InputError, RunError

if TYPE_CHECKING:
    from typoclass.results.result import Result
    from typoclass.results.rows import WriteRequest, WriteSummary

_ROWS = option_group(
    click.option(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A .csv, .parquet, .zarr, .nc or .h5ad; - for standard output.",
    ),
    click.option("-x", "x", metavar="COLS", help="The first or only set [the fitted names]."),
    click.option("-y", "y", metavar="COLS", help="The second set [the fitted names, unless -x]."),
    click.option("--set", "sets", metavar="COLS", multiple=True, help="A set; repeat for each."),
    click.option(
        "--id",
        "identifier",
        metavar="COLS",
        multiple=True,
        help="Columns of DATA to copy; repeatable.",
    ),
    click.option("--probabilities", is_flag=True, help="Add each class's probability."),
    click.option("--memberships", is_flag=True, help="Add each cluster's probability."),
    click.option("--density", is_flag=True, help="Add each row's log-density."),
    click.option(
        "--allow-absent",
        is_flag=True,
        help="Treat fitted columns that DATA lacks as missing values.",
    ),
    click.option(
        "--scheduler",
        default="threads",
        metavar="WHERE",
        help="threads, processes, or a Dask scheduler's address or file [threads].",
    ),
    click.option("--workers", type=POSITIVE, help="Local workers [one per core]."),
    click.option("--overwrite", is_flag=True, help="Replace OUT once the new one is complete."),
    QUIET,
    READING,
)


@click.command()
@click.argument("result")
@click.option("--intervals", is_flag=True, help="Add intervals for the eigenvalues and loadings.")
@click.option(
    "--resamples", "n_resamples", type=int, help="The number of refits for --intervals [200]."
)
@click.option(
    "--confidence", type=float, metavar="LEVEL", help="The confidence level of --intervals [0.95]."
)
@JSON
def show(result: str, intervals: bool, as_json: bool, **resampling: Any) -> None:
    """Print the summary of RESULT, and each cluster's tables."""
    from typoclass.cli.terminal import print_result
    from typoclass.diagnostics.intervals import intervals as resampled
    from typoclass.results.store import read_result

    given = {name: value for name, value in resampling.items() if value is not None}
    if given and not intervals:
        raise InputError(
            "`n_resamples` and `confidence` are settings of `intervals`; add that option."
        )
    fit = read_result(result)
    if intervals and fit.model.regresses:
        raise InputError("A regression's intervals are in its coefficients; drop `intervals`.")
    estimated = resampled(fit, **given) if intervals else None
    print_result(fit, as_json=as_json, tables=True, intervals=estimated)


@click.command()
@click.argument("result")
@click.option(
    "-o", "--output", metavar="FILE", default="report.html", help="The page to write [report.html]."
)
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option(
    "--check/--no-check",
    default=True,
    help="Run the structure check if RESULT holds none (the default).",
)
def report(result: str, output: str, overwrite: bool, check: bool) -> None:
    """Write RESULT as one HTML page: findings in words, plots and tables.

    The page needs neither the data nor a network.

    \b
    typoclass report cars.zarr -o cars.html
    """
    from typoclass.report import write_report
    from typoclass.results.store import read_result

    write_report(read_result(result), output, overwrite=overwrite, check=check)
    is_named_so = output.lower().endswith((".html", ".htm"))
    remark = "" if is_named_so else ", which is HTML; to open it, end its name in .html"
    click.echo(f"Wrote {printable(output)}{remark}.", err=True)


@click.command()
@click.argument("result")
@click.argument("data", nargs=-1, required=True)
@_ROWS
def predict(result: str, data: tuple[str, ...], **options: Any) -> None:
    """Write the cluster, predictions and local scores of each row of DATA.

    The fitted columns are found by name. Rows are assigned from all the sets if DATA has them,
    and otherwise go to the likeliest cluster given X. If DATA and OUT are both -, each line of
    CSV or JSON Lines is answered as it arrives.

    \b
    typoclass predict cars.zarr new.csv --id plate -o predicted.csv
    tail -f log.jsonl | typoclass predict cars.zarr - -o -
    """
    from typoclass.results import rows

    _write_rows(rows.predict, result, data, **options)


@click.command()
@click.argument("result")
@click.option("--data", metavar="DATA", multiple=True, help="The data of the fit; repeatable.")
@click.option(
    "--spells",
    is_flag=True,
    help="For a --markov fit, write each run of rows in one regime (a spell), not each row.",
)
@_ROWS
def export(result: str, data: tuple[str, ...], spells: bool, **options: Any) -> None:
    """Write the number, from 0, and the cluster of each row that RESULT was fitted on.

    With --data, add the predictions and local scores of each row's own cluster. A NetCDF file
    has the tables too, over the input's dimensions and coordinates.

    \b
    typoclass export cars.zarr -o labels.csv
    typoclass export regimes.zarr -o maps.nc
    """
    from typoclass.report.text import count
    from typoclass.results import rows
    from typoclass.results.spells import write_spells

    if not spells:
        return _write_rows(rows.export, result, data or None, **options)
    if data or any(
        options[name] for name in ("identifier", "memberships", "density", "probabilities")
    ):
        raise InputError("`spells` come from the result alone; drop the options for rows and data.")
    n_spells = write_spells(_read_fit(result, None), options["output"], options["overwrite"])
    click.echo(f"Wrote {count(n_spells, 'spell')} to {printable(options['output'])}.")


def _write_rows(
    write: Callable[..., "WriteSummary"],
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
    **choices: Any,
) -> None:
    """Run `predict` or `export`, and say what it did."""
    from typoclass.cli.terminal import progress, warn
    from typoclass.execution.cluster import connect
    from typoclass.report import text
    from typoclass.results.rows import WriteRequest
    from typoclass.results.rows import predict as predicted

    if sets and (x or y):
        raise InputError("Give either `x` and `y`, or `sets` for each set, not both.")
    specs = (x, y) if y else (x,) if x else sets
    fit, reading = _read_fit(result, data), Reading.taken_from(choices)
    choices["join"] = reading.joining["join"]
    if output == "-" and data == ("-",) and write is predicted:
        _answer_lines(fit, WriteRequest(output, specs, **choices), reading)
        return
    closing = _until_closed() if output == "-" else nullcontext()
    with closing, connect(scheduler, workers) as runner, progress(quiet) as report:
        request = WriteRequest(
            output, specs, runner=runner, report=report, open=reading.open, **choices
        )
        written = write(fit, data, request)
    click.echo(printable(respell(written.basis)), err=True)
    for note in written.notes:
        warn(note)
    without = f"; {written.n_excluded:,} with cluster -1" if written.n_excluded else ""
    where = "standard output" if output == "-" else printable(output)
    click.echo(f"Wrote {text.count(written.n_rows, 'row')} to {where}{without}.", err=output == "-")


def _answer_lines(fit: "Result", request: "WriteRequest", reading: Reading) -> None:
    from typoclass.results.live import LiveScorer
    from typoclass.results.piping import pipe

    def say(message: str) -> None:  # `warn` would remember every one
        click.echo(f"Warning: {printable(respell(message))}", err=True)

    for name in reading.given.keys() & {"join", "on", "row_dims"}:
        raise InputError(
            f"`{name}` cannot be used when rows are streamed from standard input; drop it."
        )
    given: Any = sys.stdin.buffer
    with _until_closed():
        pipe(LiveScorer(fit, request, say), given, sys.stdout.buffer, reading.options, say)


@contextmanager
def _until_closed() -> Iterator[None]:
    """End without a word if the reader of standard output has had enough."""
    try:
        yield
    except (BrokenPipeError, RunError) as error:
        if not isinstance(error.__cause__ or error, BrokenPipeError):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        click.get_current_context().exit()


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
