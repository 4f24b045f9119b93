"""`typoclass fit` and `typoclass select`, and the options that tell both what to analyse."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import click

from typoclass.cli.options import JSON, POSITIVE, QUIET, READING, SEED, Reading, together
from typoclass.errors import InputError, RunError

if TYPE_CHECKING:
    from typoclass.core.settings import Settings
    from typoclass.data import Column, Source, Table
    from typoclass.engine.job import Job
    from typoclass.models import Model

_MODEL_FLAGS = ("add_constant", "scale", "metric")

_ANALYSIS = together(
    click.argument("data", nargs=-1, required=True),
    click.option("-x", "x", metavar="COLS", help="The first set of columns."),
    click.option("-y", "y", metavar="COLS", help="The second set of columns, or the class."),
    click.option(
        "--set", "sets", metavar="COLS", multiple=True, help="gcca: a set; repeat for each."
    ),
    click.option(
        "--model",
        "model_name",
        default="cca",
        metavar="NAME",
        help="cca, lda, cva, ca, gcca or a plug-in [cca].",
    ),
    click.option(
        "--criterion",
        type=click.Choice(["diday", "likelihood"]),
        default="diday",
        help="The strongest local relations, or the best Gaussian mixture [diday].",
    ),
    click.option("--weights", metavar="COL", help="A column of row weights."),
    click.option("--categorical", metavar="COLS", help="Columns of numbers to read as categories."),
    click.option("--center/--no-center", default=True, help="Centre each cluster [on]."),
    click.option("--add-constant", is_flag=True, help="cca: add a column of ones to each set."),
    click.option("--scale", type=click.Choice(["sum"]), help="cca: divide columns by their sums."),
    click.option(
        "--metric",
        type=click.Choice(["range", "gcf", "intersection", "combined"]),
        help="cva: the metric when W is singular [range].",
    ),
    click.option(
        "--option", "options", metavar="NAME=VALUE", multiple=True, help="A model's option."
    ),
    click.option("--n-init", type=POSITIVE, default=6, help="Starts to try on a sample [6]."),
    click.option(
        "--min-cluster-size",
        type=float,
        metavar="SIZE",
        help="Rows, or a share under 1 [about 0.02].",
    ),
    click.option(
        "--block-size", type=POSITIVE, metavar="ROWS", help="Rows a block [about 250,000]."
    ),
    SEED,
    click.option(
        "--scheduler", metavar="WHERE", help="threads, processes, an address or a scheduler file."
    ),
    click.option("--workers", type=POSITIVE, help="Local threads or processes [one a core]."),
    JSON,
    QUIET,
)


@dataclass(frozen=True)
class Analysis:
    """These options as given, less those that are fields of `Settings`. Columns are as COLS."""

    data: tuple[str, ...]
    reading: Reading
    x: str | None
    y: str | None
    sets: Sequence[str]
    weights: str | None
    categorical: str | None
    model_name: str
    model_options: dict[str, Any]
    block_size: int | None
    scheduler: str | None
    workers: int | None
    as_json: bool
    quiet: bool
    counts: bool = False

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> Self:
        """Take its own out of a command's arguments."""
        flags = {name: value for name in _MODEL_FLAGS if (value := arguments.pop(name))}
        return cls(
            reading=Reading.taken_from(arguments),
            model_options=flags | _parse_options(arguments.pop("options")),
            **{f.name: arguments.pop(f.name) for f in fields(cls) if f.name in arguments},
        )

    def __post_init__(self) -> None:
        if self.sets and (self.x or self.y):
            raise InputError("Give either `x` and `y`, or `sets` for each set, not both.")
        if self.counts and (self.sets or self.weights):
            raise InputError("With `counts` the counts are the weights; drop `weights` and `sets`.")
        if not (self.sets or self.counts or (self.x and self.y)):
            raise InputError(
                "Name the columns with `x` and `y` (for gcca, `sets` for each set; for ca on a "
                "table of counts, `counts=True`)."
            )

    def model(self) -> "Model":
        from typoclass.models.registry import make_model

        return make_model(self.model_name, self.model_options)

    @contextmanager
    def job(self, model: "Model", settings: "Settings") -> Iterator["Job"]:
        """Open the data and the scheduler, and show the job's progress."""
        from typoclass.cli.terminal import progress, warn
        from typoclass.engine.job import Job
        from typoclass.execution.cluster import connect

        with progress(self.quiet) as report, self.reading.open(self.data, self._columns) as table:
            source = self._source(table, model)
            with connect(self.scheduler, self.workers) as runner:
                yield Job(source, model, settings, runner, report, warn=warn)

    def _columns(self, table: "Table") -> list["Column"]:
        """Return the columns that `_source` may read."""
        if self.counts:
            return table.columns
        specs = (self.x, self.y, *self.sets, self.weights)
        return [column for spec in specs if spec for column in table.select(spec)]

    def _source(self, table: "Table", model: "Model") -> "Source":
        from typoclass.data import Source

        if self.counts:
            from typoclass.data.contingency import cells_of_table

            if model.categorical_sets != (0, 1):
                raise InputError('`counts` reads a contingency table; add `model="ca"`.')
            return cells_of_table(table, self.x, self.y)
        weights = table.select(self.weights) if self.weights else [None]
        if len(weights) != 1:
            raise InputError(f"`weights` names {len(weights)} columns; give one.")
        sets = [table.select(spec) for spec in (self.x, self.y, *self.sets) if spec]
        declared = [c.name for c in table.select(self.categorical)] if self.categorical else []
        return Source(
            sets,
            weights=weights[0],
            categorical=[*(s for s in model.categorical_sets if s < len(sets)), *declared],
            block_size=self.block_size,
        )


def _parse_options(pairs: Sequence[str]) -> dict[str, Any]:
    """Read NAME=VALUE pairs. A value is a number, true, false or null if it reads as one."""
    options = {}
    for pair in pairs:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"--option takes NAME=VALUE, not {pair!r}.")
        try:
            options[name.replace("-", "_")] = json.loads(value.lower())
        except ValueError:
            options[name.replace("-", "_")] = value
    return options


@click.command()
@_ANALYSIS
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
@click.option(
    "--max-passes",
    type=POSITIVE,
    default=100,
    help="Stop, once all rows are labelled, after so many reads [100].",
)
@click.option("--tol", type=float, default=0.0, help="Stop when this share of rows moves [0].")
@click.option("--memory-limit", metavar="SIZE", help="Size the fit to need less, such as 1GB.")
@click.option("--no-check", is_flag=True, help="Skip the comparison with structureless data.")
@click.option("--no-sample", is_flag=True, help="Keep no sample of the rows in RESULT.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint in RESULT.")
@click.option("--overwrite", is_flag=True, help="Replace RESULT once the new one is complete.")
@READING
def fit(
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

    analysis = Analysis.taken_from(settings)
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
    with _resumable(output), analysis.job(model, chosen) as job:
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


@contextmanager
def _resumable(output: str | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        way_on = " Run the same command with --resume to go on from the last finished pass."
        raise RunError("Stopped." + way_on * (output is not None)) from None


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
@_ANALYSIS
@READING
def select(ks: list[int], ms: list[int] | None, **settings: Any) -> None:
    """Choose the number of clusters, on a sample of DATA. One is a possible answer.

    RANGE is a range with both ends, such as 1..6, or a comma list.

    \b
    typoclass select cars.csv -x weight,power -y price,fuel -k 1..6
    """
    from typoclass.cli.terminal import print_selection
    from typoclass.core.settings import Settings
    from typoclass.diagnostics import selection

    analysis = Analysis.taken_from(settings)
    with analysis.job(analysis.model(), Settings(**settings)) as job:
        for note in job.source.notes:
            job.warn(note)
        outcome = selection.select(job, ks, ms)
    print_selection(outcome, as_json=analysis.as_json)
