"""`typoclass fit`."""

import itertools
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.analysis_options import ANALYSIS, MODEL_FLAGS, read_arguments
from typoclass.cli.sections import SectionedCommand
from typoclass.cli.shared_options import POSITIVE, READING
from typoclass.cli.spelling import command_line
from typoclass.errors import InputError, RunError

if TYPE_CHECKING:
    from typoclass.results.result import Result


@click.command(cls=SectionedCommand)
@ANALYSIS
@click.option("--counts", is_flag=True, help="ca: DATA is a contingency table; -x names its rows.")
@click.option(
    "-k", "--clusters", "n_clusters", type=POSITIVE, default=2, help="The number of clusters [2]."
)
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
@click.option(
    "--wave-size",
    type=POSITIVE,
    default=16,
    help="Blocks in a wave, which are read in parallel between two refits [16].",
)
@click.option(
    "--max-passes",
    type=POSITIVE,
    default=100,
    help="The most passes over the data; every row is labelled in any case [100].",
)
@click.option(
    "--tol",
    type=float,
    default=0.0,
    help="Stop when at most this share of the rows changes cluster in a pass; for mixture, when "
    "-2 log p per row can gain no more than this [0].",
)
@click.option(
    "--memory-limit",
    metavar="SIZE",
    help="Choose blocks and threads to stay under this memory, such as 1GB.",
)
@click.option("--describe", metavar="COLS", help="Other columns to describe the clusters by.")
@click.option(
    "--describe-method",
    type=click.Choice(["labels", "bch"]),
    default="labels",
    help="mixture: bch corrects --describe for misclassified rows, and adds standard errors and "
    "tests [labels].",
)
@click.option("--no-check", is_flag=True, help="Skip the check of whether the clusters are real.")
@click.option("--no-sample", is_flag=True, help="Keep no sample of the rows in RESULT.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint in RESULT.")
@click.option("--overwrite", is_flag=True, help="Replace RESULT once the new one is complete.")
@READING
@click.pass_context
def fit(
    context: click.Context,
    /,
    output: str | None,
    memory_limit: str | None,
    n_rows: int | None,
    no_check: bool,
    no_sample: bool,
    resume: bool,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Find the clusters in DATA: Zarr, NetCDF, HDF5, or tables such as CSV, Excel or SPSS.

    COLS is a comma list of column or array names, name ranges such as E1:E5, patterns such as
    'gene_*', or index ranges such as 0:10 (end excluded).

    \b
    typoclass fit cars.csv -x weight,power,price,fuel --model pca -k 3 -o cars.zarr
    typoclass fit cars.csv -x weight,power -y price,fuel --criterion mixture -k 3
    typoclass fit panel.csv -x education,region -y wage --model regression --groups person
    """
    from typoclass import fitting
    from typoclass.cli.terminal import print_result, structure_check
    from typoclass.results.output import check_output
    from typoclass.results.store import read_result
    from typoclass.updating import is_path

    if no_check and n_rows:
        raise InputError("Give either `n_rows` or `no_check`, not both.")
    earlier = read_result(arguments["init"]) if is_path(arguments["init"]) else None
    analysis, model, settings = read_arguments(context, arguments, earlier)
    if output is not None:
        check_output(output, overwrite, resume)  # before a long import
    with _resumable(output), analysis.opened(model, settings) as (job, subject):
        job = replace(job, keep_rows=not no_sample, memory_limit=memory_limit)
        check = None if no_check else structure_check(job.report, n_rows)
        result = fitting.fit(job, earlier, output, overwrite, resume, check, n_rows, subject)
    print_result(result, as_json=analysis.as_json)
    if not analysis.as_json:
        saved = f"Saved. For each cluster's tables: typoclass show {output}"
        click.echo(saved if output else "Not saved; add -o RESULT to keep the fit and its labels.")
    if result.structure and result.structure.get("mixture_real"):
        command = _mixture_command(context, result)
        click.echo(f"For the mixture's clusters, run:\n{command}", err=analysis.as_json)


def _mixture_command(context: click.Context, result: "Result") -> str:
    """Return the running command as the structure check tried it, with the mixture."""
    from typoclass.core.settings import WITH_CRITERION
    from typoclass.models.registry import make_model

    if (run := context.parent) and run.command.name == "run":
        changes = (*run.params["changes"], "fit.criterion=mixture")
        return command_line(run, changes=changes, redo=None)
    model, settings, output = result.model, result.settings, context.params["output"]
    changed: dict[str, Any] = dict.fromkeys((*WITH_CRITERION, "resume", "overwrite"))
    if settings.init == "result":  # the mixture needs starts of its own
        usual = make_model(model.name, {}).options()
        changed |= dict.fromkeys(("init", *MODEL_FLAGS)) | {
            "n_clusters": settings.n_clusters,
            "n_components": settings.n_components,
            "model_name": model.name,
            "options": [
                f"{name}={value if isinstance(value, str) else json.dumps(value)}"
                for name, value in model.options().items()
                if value != usual[name]
            ],
        }
    if output is not None:  # beside this result, and over no other
        stem, ending = os.path.splitext(output.rstrip("/"))
        suffixes = (f"-{i}" if i > 1 else "" for i in itertools.count(1))
        names = (f"{stem}-mixture{suffix}{ending}" for suffix in suffixes)
        changed["output"] = next(name for name in names if not os.path.lexists(name))
    return command_line(context, criterion="mixture", **changed)


@contextmanager
def _resumable(output: str | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        way_on = "Run the same command with --resume to go on from the last finished pass."
        raise RunError("Stopped." if output is None else f"Stopped. {way_on}") from None
