"""`typoclass fit` and `typoclass select`, and the options that tell both what to analyse."""

import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import click

from typoclass.cli.options import JSON, POSITIVE, QUIET, READING, SEED, Reading, together
from typoclass.cli.spelling import command_line, is_given
from typoclass.errors import InputError, RunError

if TYPE_CHECKING:
    from typoclass.core.settings import Settings
    from typoclass.core.variables import Context
    from typoclass.data import Column, Source, Table
    from typoclass.engine.job import Job
    from typoclass.models import Model
    from typoclass.results.result import Result

_MODEL_FLAGS = ("add_constant", "scale", "metric", "reference", "errors", "confidence")
#: The settings that qualify a criterion, and so pass from fit to fit only with it.
_WITH_CRITERION = ("tails", "prior", "trim")


def _number_or_word(context: click.Context, option: click.Parameter, text: str) -> float | str:
    """Leave it to `Settings` to say which words and numbers will do."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


_ANALYSIS = together(
    click.argument("data", nargs=-1, required=True),
    click.option("-x", "x", metavar="COLS", help="The first set of columns, or the only one."),
    click.option("-y", "y", metavar="COLS", help="The second set of columns, or the class."),
    click.option(
        "--set", "sets", metavar="COLS", multiple=True, help="gcca: a set; repeat for each."
    ),
    click.option(
        "--model",
        "model_name",
        default="cca",
        metavar="NAME",
        help="cca, pca, regression, lda, cva, ca, gcca or a plug-in [cca].",
    ),
    click.option(
        "--criterion",
        type=click.Choice(["diday", "likelihood", "mixture"]),
        default="diday",
        help="mixture finds groups, despite outliers and gaps; diday, the strongest local "
        "relations; likelihood gives each row to one Gaussian [diday; for pca and regression, "
        "mixture].",
    ),
    click.option(
        "--tails",
        default="auto",
        metavar="TAILS",
        callback=_number_or_word,
        help="mixture: auto, normal, or Student's degrees of freedom [auto].",
    ),
    click.option(
        "--prior",
        default="auto",
        metavar="ROWS",
        callback=_number_or_word,
        help="mixture: shrink each covariance to the pooled one by so many rows [auto].",
    ),
    click.option(
        "--trim/--no-trim",
        default=None,
        callback=lambda context, option, value: "auto" if value is None else value,
        help="Flag outliers, and let them shape no cluster [on under mixture].",
    ),
    click.option("--weights", metavar="COL", help="A column of row weights."),
    click.option("--groups", metavar="COL", help="mixture: rows with one id share a cluster."),
    click.option(
        "--concomitant", metavar="COLS", help="mixture: columns that the shares depend on."
    ),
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
        "--reference",
        metavar="COL=LEVEL",
        multiple=True,
        help="regression: the category that the others are set beside; repeatable [the first].",
    ),
    click.option(
        "--errors",
        type=click.Choice(["auto", "model", "robust"]),
        help="regression: standard errors from the model, or the sandwich [auto].",
    ),
    click.option(
        "--confidence", type=float, metavar="LEVEL", help="The level of the intervals [0.95]."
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
    groups: str | None
    concomitant: str | None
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
        flags = {name: arguments.pop(name) for name in _MODEL_FLAGS}
        flags["reference"] = dict(_pairs(flags["reference"], "--reference takes COL=LEVEL")) or None
        flags = {name: v for name, v in flags.items() if v is not None and v is not False}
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
        if self.counts and (self.groups or self.concomitant):
            raise InputError("A table of `counts` has no `groups` or `concomitant`; drop them.")

    def within(self, context: "Context") -> Self:
        """Take an earlier fit's groups and concomitants, where none are named."""
        taken = self if self.groups is not None else replace(self, groups=context.groups)
        if self.concomitant is not None:
            return taken
        declared = [each.name for each in context.concomitants if each.categories]
        return replace(
            taken,
            concomitant=",".join(each.name for each in context.concomitants),
            categorical=",".join(filter(None, [self.categorical, *declared])),
        )

    def require_columns(self, n_sets: int) -> None:
        if self.sets or self.counts or (self.x and (self.y or n_sets == 1)):
            return
        if n_sets == 1:
            raise InputError("This model takes one set of columns; name them with `x`.")
        raise InputError(
            'Name the columns with `x` and `y` (for one set, `x` and `model="pca"`; for gcca, '
            "`sets` for each set; for ca on a table of counts, `counts=True`)."
        )

    def model(self, earlier: "Model | None" = None) -> "Model":
        """Return the model named, unless an `earlier` one takes the options that are given."""
        from typoclass.models.registry import make_model

        if earlier and not self.model_options:
            return earlier
        another = earlier and earlier.name != self.model_name
        if earlier and another and self.model_options.keys() <= earlier.options().keys():
            return replace(earlier, **self.model_options)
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
        specs = (self.x, self.y, *self.sets, self.weights, self.groups, self.concomitant)
        return [column for spec in specs if spec for column in table.select(spec)]

    def _source(self, table: "Table", model: "Model") -> "Source":
        from typoclass.data import Source

        if self.counts:
            from typoclass.data.contingency import cells_of_table

            if model.categorical_sets != (0, 1):
                raise InputError('`counts` reads a contingency table; add `model="ca"`.')
            return cells_of_table(table, self.x, self.y)
        sets = [table.select(spec) for spec in (self.x, self.y, *self.sets) if spec]
        declared = [c.name for c in table.select(self.categorical)] if self.categorical else []
        return Source(
            sets,
            weights=_one_column(table, self.weights, "weights"),
            groups=_one_column(table, self.groups, "groups"),
            concomitants=table.select(self.concomitant) if self.concomitant else (),
            categorical=[*(s for s in model.categorical_sets if s < len(sets)), *declared],
            block_size=self.block_size,
        )


def _one_column(table: "Table", spec: str | None, setting: str) -> "Column | None":
    columns = table.select(spec) if spec else [None]
    if len(columns) != 1:
        raise InputError(f"`{setting}` names {len(columns)} columns; give one.")
    return columns[0]


def chosen(
    context: click.Context, arguments: dict[str, Any], earlier: "Result | None" = None
) -> tuple[Analysis, "Model", "Settings"]:
    """Read a command's arguments. An `earlier` result, or else the model, gives the defaults."""
    from typoclass.core.settings import Settings

    settings = dict(arguments)
    analysis = Analysis.taken_from(settings)
    inherited = earlier.model if earlier and not is_given(context, "model_name") else None
    model, defaults = analysis.model(inherited), {}
    if earlier:
        settings["init"], names = "result", ["n_clusters", "n_components", "criterion"]
        if (
            not is_given(context, "criterion")
            or settings["criterion"] == earlier.settings.criterion
        ):
            names += _WITH_CRITERION
            analysis = analysis.within(earlier.study.variables.context)
        defaults = {name: getattr(earlier.settings, name) for name in names}
    elif model.criteria[0] == "mixture":
        defaults = {"criterion": "mixture"}
    analysis.require_columns(model.n_sets)
    settings |= {name: value for name, value in defaults.items() if not is_given(context, name)}
    known = {field.name for field in fields(Settings)}
    return analysis, model, Settings(**{k: v for k, v in settings.items() if k in known})


def _pairs(pairs: Sequence[str], rule: str) -> Iterator[tuple[str, str]]:
    for pair in pairs:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"{rule}, not {pair!r}.")
        yield name, value


def _parse_options(pairs: Sequence[str]) -> dict[str, Any]:
    """Read NAME=VALUE pairs. A value is JSON if it reads as that, with true in any case."""
    options = {}
    for name, value in _pairs(pairs, "--option takes NAME=VALUE"):
        try:
            options[name.replace("-", "_")] = json.loads(value if '"' in value else value.lower())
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
@click.pass_context
def fit(
    context: click.Context,
    /,
    output: str | None,
    memory_limit: str | None,
    no_check: bool,
    no_sample: bool,
    resume: bool,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Find the clusters in DATA, a Zarr store, or text, Parquet, Excel or NumPy files.

    COLS is a comma list of column names, array names or index ranges such as 0:10 (end excluded).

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

    earlier = read_result(arguments["init"]) if is_path(arguments["init"]) else None
    analysis, model, settings = chosen(context, arguments, earlier)
    if output is not None:
        check_output(output, overwrite, resume)  # before a long import
    with _resumable(output), analysis.job(model, settings) as job:
        job = replace(job, keep_rows=not no_sample, memory_limit=memory_limit)
        check = None if no_check else structure_check(job.report)
        result = fitting.fit(job, earlier, output, overwrite, resume, check)
    print_result(result, as_json=analysis.as_json)
    if not analysis.as_json:
        saved = f"Saved. For each cluster's tables: typoclass show {output}"
        click.echo(saved if output else "Not saved; add -o RESULT to keep the fit and its labels.")
    if result.structure and result.structure.get("mixture_real"):
        command = _mixture_command(context, result)
        click.echo(f"For the mixture's clusters, run:\n{command}", err=analysis.as_json)


def _mixture_command(context: click.Context, result: "Result") -> str:
    """Return the running command as the structure check tried it, with the mixture."""
    from typoclass.models.registry import make_model

    if (run := context.parent) and run.command.name == "run":
        changes = (*run.params["changes"], "fit.criterion=mixture")
        return command_line(run, changes=changes, redo=None)
    model, settings, output = result.model, result.settings, context.params["output"]
    changed: dict[str, Any] = dict.fromkeys((*_WITH_CRITERION, "resume", "overwrite"))
    if settings.init == "result":  # the mixture needs starts of its own
        usual = make_model(model.name, {}).options()
        changed |= dict.fromkeys(("init", *_MODEL_FLAGS)) | {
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
        names = (f"{stem}-mixture{f'-{i}' * (i > 1)}{ending}" for i in itertools.count(1))
        changed["output"] = next(name for name in names if not os.path.lexists(name))
    return command_line(context, criterion="mixture", **changed)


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
@click.pass_context
def select(
    context: click.Context, /, ks: list[int], ms: list[int] | None, **arguments: Any
) -> None:
    """Choose the number of clusters, on a sample of DATA. One is a possible answer.

    RANGE is a range with both ends, such as 1..6, or a comma list.

    \b
    typoclass select cars.csv -x weight,power -y price,fuel --criterion mixture -k 1..6
    """
    from typoclass.cli.terminal import print_selection
    from typoclass.diagnostics import selection

    analysis, model, settings = chosen(context, arguments)
    with analysis.job(model, settings) as job:
        for note in job.source.notes:
            job.warn(note)
        outcome = selection.select(job, ks, ms)
    print_selection(outcome, as_json=analysis.as_json, axes=not model.regresses or bool(ms))
