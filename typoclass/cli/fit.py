"""`typoclass fit`."""

from typing import Any

import click

from typoclass.cli.reading import Reading, reading_options

POSITIVE = click.IntRange(min=1)


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("-x", "x", metavar="COLS", help="The first set of columns.")
@click.option("-y", "y", metavar="COLS", help="The second set of columns, or the class.")
@click.option("--set", "sets", metavar="COLS", multiple=True, help="gcca: a set; repeat for each.")
@click.option("--counts", is_flag=True, help="ca: DATA is a contingency table; -x names its rows.")
@click.option("-k", "--clusters", "n_clusters", type=POSITIVE, default=2, help="Clusters [2].")
@click.option("-m", "--axes", "n_components", type=POSITIVE, help="Axes in each cluster [2].")
@click.option("-o", "--output", metavar="RESULT", help="The result store to write.")
@click.option(
    "--model",
    "model_name",
    default="cca",
    metavar="NAME",
    help="cca, lda, cva, ca, gcca or a plug-in [cca].",
)
@click.option(
    "--criterion",
    type=click.Choice(["diday", "likelihood"]),
    default="diday",
    help="The strongest local relations, or the best Gaussian mixture [diday].",
)
@click.option("--weights", metavar="COL", help="A column of row weights.")
@click.option("--categorical", metavar="COLS", help="Columns of numbers to read as categories.")
@click.option("--center/--no-center", default=True, help="Centre each cluster [on].")
@click.option("--add-constant", is_flag=True, help="cca: add a column of ones to each set.")
@click.option("--scale", type=click.Choice(["sum"]), help="cca: divide columns by their sums.")
@click.option(
    "--metric",
    type=click.Choice(["range", "gcf", "intersection", "combined"]),
    help="cva: the metric when W is singular [range].",
)
@click.option("--option", "options", metavar="NAME=VALUE", multiple=True, help="A model's option.")
@click.option(
    "--init",
    default="auto",
    metavar="START",
    help="auto, random, kmeans, neighbours, or a RESULT to start from [auto].",
)
@click.option("--n-init", type=POSITIVE, default=6, help="Starts to try on a sample [6].")
@click.option(
    "--min-cluster-size", type=float, metavar="SIZE", help="Rows, or a share under 1 [about 0.02]."
)
@click.option(
    "--schedule",
    type=click.Choice(["parallel", "sequential"]),
    default="parallel",
    help="Refit after each wave of blocks, or after each block [parallel].",
)
@click.option("--block-size", type=POSITIVE, metavar="ROWS", help="Rows a block [about 250,000].")
@click.option("--wave-size", type=POSITIVE, default=16, help="Blocks a wave [16].")
@click.option("--max-passes", type=POSITIVE, default=100, help="The most reads of the data [100].")
@click.option("--tol", type=float, default=0.0, help="Stop when this share of rows moves [0].")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The random seed [0].")
@click.option(
    "--scheduler", metavar="WHERE", help="threads, processes, an address or a scheduler file."
)
@click.option("--workers", type=POSITIVE, help="Local threads or processes [one a core].")
@click.option("--memory-limit", metavar="SIZE", help="Size the fit to need less, such as 1GB.")
@click.option("--no-sample", is_flag=True, help="Keep no sample of the rows in RESULT.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint in RESULT.")
@click.option("--overwrite", is_flag=True, help="Replace RESULT once the new one is complete.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
@reading_options
def fit(
    data: tuple[str, ...],
    reading: Reading,
    x: str | None,
    y: str | None,
    sets: tuple[str, ...],
    counts: bool,
    output: str | None,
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
    memory_limit: str | None,
    no_sample: bool,
    resume: bool,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Find the clusters in DATA, a Zarr store, or text, Parquet, Excel or NumPy files.

    COLS is a comma list of column names, array names or index ranges such as 0:10 (end excluded).

    \b
    typoclass fit cars.csv -x weight,power -y price,fuel -k 3 -o cars.zarr
    """
    from typoclass import fitting
    from typoclass.cli.selection import Selection, parse_options
    from typoclass.cli.signals import stopping_cleanly
    from typoclass.cli.terminal import print_result, progress, warn
    from typoclass.engine.cluster import connect
    from typoclass.engine.job import Job
    from typoclass.models.registry import make_model
    from typoclass.results.output import check_output
    from typoclass.results.store import read_result
    from typoclass.settings import Settings
    from typoclass.updating import is_path

    flags = {"add_constant": add_constant, "scale": scale, "metric": metric}
    chosen_options = {k: v for k, v in flags.items() if v} | parse_options(options)
    model = make_model(model_name, chosen_options)
    selection = Selection(x, y, sets, counts, weights, categorical)
    earlier = read_result(settings["init"]) if is_path(settings["init"]) else None
    if earlier is not None:
        given = click.get_current_context().get_parameter_source
        for name in ("n_clusters", "n_components", "criterion"):
            if given(name) is click.core.ParameterSource.DEFAULT:
                settings[name] = getattr(earlier.settings, name)
        if given("model_name") is click.core.ParameterSource.DEFAULT and not chosen_options:
            model = earlier.model
        settings["init"] = "result"
    chosen = Settings(**settings)
    if output is not None:
        check_output(output, overwrite, resume)  # before a long import
    with (
        stopping_cleanly(output),
        progress(quiet) as report,
        reading.open(data, selection.columns) as table,
    ):
        source = selection.source(table, model, block_size)
        with connect(scheduler, workers) as runner:
            job = Job(
                source,
                model,
                chosen,
                runner,
                report,
                keep_rows=not no_sample,
                memory_limit=memory_limit,
                warn=warn,
            )
            result = fitting.fit(job, earlier, output, overwrite, resume)
    print_result(result, as_json=as_json)
    if output is not None and not as_json:
        click.echo(f"Saved. For each cluster's tables: typoclass show {output}")
