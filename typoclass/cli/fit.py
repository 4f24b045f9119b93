"""`typoclass fit`."""

from dataclasses import replace
from typing import Any

import click

from typoclass.cli.analysis import POSITIVE, Analysis, analysis_options
from typoclass.cli.reading import Reading, reading_options
from typoclass.cli.signals import stopping_cleanly


@click.command()
@analysis_options
@click.option("--counts", is_flag=True, help="ca: DATA is a contingency table; -x names its rows.")
@click.option("-k", "--clusters", "n_clusters", type=POSITIVE, default=2, help="Clusters [2].")
@click.option("-m", "--axes", "n_components", type=POSITIVE, help="Axes in each cluster [2].")
@click.option("-o", "--output", metavar="RESULT", help="The result store to write.")
@click.option(
    "--init",
    default="auto",
    metavar="START",
    help="auto, random, kmeans, neighbours, or a RESULT to start from [auto].",
)
@click.option(
    "--schedule",
    type=click.Choice(["parallel", "sequential"]),
    default="parallel",
    help="Refit after each wave of blocks, or after each block [parallel].",
)
@click.option("--wave-size", type=POSITIVE, default=16, help="Blocks a wave [16].")
@click.option("--max-passes", type=POSITIVE, default=100, help="The most reads of the data [100].")
@click.option("--tol", type=float, default=0.0, help="Stop when this share of rows moves [0].")
@click.option("--memory-limit", metavar="SIZE", help="Size the fit to need less, such as 1GB.")
@click.option("--no-check", is_flag=True, help="Skip the comparison with structureless data.")
@click.option("--no-sample", is_flag=True, help="Keep no sample of the rows in RESULT.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint in RESULT.")
@click.option("--overwrite", is_flag=True, help="Replace RESULT once the new one is complete.")
@reading_options
def fit(
    analysis: Analysis,
    reading: Reading,
    output: str | None,
    memory_limit: str | None,
    no_check: bool,
    no_sample: bool,
    resume: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Find the clusters in DATA, a Zarr store, or text, Parquet, Excel or NumPy files.

    COLS is a comma list of column names, array names or index ranges such as 0:10 (end excluded).

    \b
    typoclass fit cars.csv -x weight,power -y price,fuel -k 3 -o cars.zarr
    """
    from typoclass import fitting
    from typoclass.cli.terminal import print_result, structure_check
    from typoclass.core.settings import Settings
    from typoclass.results.output import check_output
    from typoclass.results.store import read_result
    from typoclass.updating import is_path

    model, earlier = analysis.model(), None
    if is_path(settings["init"]):
        earlier, settings["init"] = read_result(settings["init"]), "result"
        for name in filter(_not_given, ("n_clusters", "n_components", "criterion")):
            settings[name] = getattr(earlier.settings, name)
        if _not_given("model_name") and not analysis.model_options:
            model = earlier.model
    chosen = Settings(**settings)
    if output is not None:
        check_output(output, overwrite, resume)  # before a long import
    with stopping_cleanly(output), analysis.job(reading, model, chosen) as job:
        job = replace(job, keep_rows=not no_sample, memory_limit=memory_limit)
        check = None if no_check else structure_check(job.report)
        result = fitting.fit(job, earlier, output, overwrite, resume, check)
    print_result(result, as_json=analysis.as_json)
    if not analysis.as_json:
        saved = f"Saved. For each cluster's tables: typoclass show {output}"
        click.echo(saved if output else "Not saved; add -o RESULT to keep the fit and its labels.")


def _not_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.DEFAULT
