"""`typoclass select`."""

import re
from typing import Any

import click

from typoclass.cli.analysis import Analysis, analysis_options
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
    analysis: Analysis, reading: Reading, ks: list[int], ms: list[int] | None, **settings: Any
) -> None:
    """Choose the number of clusters, on a sample of DATA. One is a possible answer.

    RANGE is a range with both ends, such as 1..6, or a comma list.

    \b
    typoclass select cars.csv -x weight,power -y price,fuel -k 1..6
    """
    from typoclass.cli.terminal import print_selection
    from typoclass.core.settings import Settings
    from typoclass.diagnostics import selection

    with analysis.job(reading, analysis.model(), Settings(**settings)) as job:
        for note in job.source.notes:
            job.warn(note)
        outcome = selection.select(job, ks, ms)
    print_selection(outcome, as_json=analysis.as_json)
