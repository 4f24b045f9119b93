"""`typoclass select`."""

import re
from typing import Any

import click

from typoclass.cli.analysis import analysis_options, chosen_model
from typoclass.cli.reading import Reading, reading_options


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


@click.command()
@click.option(
    "-k",
    "--clusters",
    "ks",
    default="1..6",
    metavar="RANGE",
    callback=_numbers,
    help="Clusters [1..6].",
)
@click.option(
    "-m", "--axes", "ms", metavar="RANGE", callback=_numbers, help="Axes in each cluster [2]."
)
@analysis_options
@reading_options
def select(
    data: tuple[str, ...],
    reading: Reading,
    ks: list[int],
    ms: list[int] | None,
    x: str | None,
    y: str | None,
    sets: tuple[str, ...],
    model_name: str,
    weights: str | None,
    categorical: str | None,
    add_constant: bool,
    scale: str | None,
    metric: str | None,
    options: tuple[str, ...],
    block_size: int | None,
    scheduler: str | None,
    workers: int | None,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Choose the number of clusters, on a sample of DATA. One is a possible answer.

    RANGE is a range with both ends, such as 1..6, or a comma list.

    \b
    typoclass select cars.csv -x weight,power -y price,fuel -k 1..6
    """
    from typoclass.cli.selection import Selection
    from typoclass.cli.terminal import print_selection, progress, warn
    from typoclass.diagnostics import selection
    from typoclass.engine.cluster import connect
    from typoclass.engine.job import Job
    from typoclass.settings import Settings

    model = chosen_model(model_name, options, add_constant=add_constant, scale=scale, metric=metric)
    columns = Selection(x, y, sets, weights=weights, categorical=categorical)
    chosen = Settings(**settings)
    with progress(quiet) as report, reading.open(data, columns.columns) as table:
        source = columns.source(table, model, block_size)
        for note in source.notes:
            warn(note)
        with connect(scheduler, workers) as runner:
            outcome = selection.select(
                Job(source, model, chosen, runner, report, warn=warn), ks, ms
            )
    print_selection(outcome, as_json=as_json)
