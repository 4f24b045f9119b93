"""The options that tell `typoclass fit` and `typoclass select` what to analyse."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import click

from typoclass.cli.shared_options import JSON, POSITIVE, QUIET, SEED, Reading, option_group
from typoclass.cli.spelling import is_given
from typoclass.errors import InputError

if TYPE_CHECKING:
    from typoclass.core.block import Floats
    from typoclass.core.settings import Settings
    from typoclass.core.variables import Context
    from typoclass.data import Column, Source, Table
    from typoclass.data.row_times import Times
    from typoclass.engine.job import FitJob
    from typoclass.models import Model
    from typoclass.results.describing import DescriptionRequest
    from typoclass.results.result import Result

MODEL_FLAGS = (
    "ridge",
    "add_constant",
    "scale",
    "metric",
    "reference",
    "errors",
    "confidence",
    "numeric",
    "family",
    "zero_inflated",
    "shared",
    "gate",
)
#: The options that name one column beside the sets, other than the weights.
SINGLE_COLUMN_OPTIONS = ("groups", "offset", "trials", "sequence")


def _number_or_word(context: click.Context, option: click.Parameter, text: str) -> float | str:
    """Leave it to `Settings` to say which words and numbers will do."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _sizes(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    words = [word.strip().lower() for word in text.split(",")]
    sizes = [None if word == "none" else _number_or_word(context, option, word) for word in words]
    return sizes[0] if len(sizes) == 1 else tuple(sizes)


ANALYSIS = option_group(
    click.argument("data", nargs=-1, required=True),
    click.option("-x", "x", metavar="COLS", help="The first set of columns, or the only one."),
    click.option("-y", "y", metavar="COLS", help="The second set of columns, or the class."),
    click.option(
        "--set",
        "sets",
        metavar="COLS",
        multiple=True,
        help="gcca: one set of columns; repeat for each set.",
    ),
    click.option(
        "--model",
        "model_name",
        default="cca",
        metavar="NAME",
        help="cca, pca, lca, regression, lda, cva, ca, gcca or a plug-in [cca].",
    ),
    click.option(
        "--criterion",
        type=click.Choice(["diday", "likelihood", "mixture"]),
        default="diday",
        help="How rows are assigned. mixture: by probability, allowing outliers and missing "
        "values. diday: to make the relations in each cluster strongest. likelihood: each to its "
        "likeliest Gaussian [diday; for pca, lca and regression, mixture].",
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
        help="mixture: shrink each covariance towards the pooled one, with the weight of this "
        "many rows [auto].",
    ),
    click.option(
        "--trim/--no-trim",
        default=None,
        callback=lambda context, option, value: "auto" if value is None else value,
        help="Flag outliers, and leave them out of the estimates [on for mixture].",
    ),
    click.option(
        "--covariance-type",
        type=click.Choice(["full", "tied", "diag", "tied_diag", "spherical", "auto"]),
        default="full",
        help="mixture: tied is one covariance for all clusters, diag has no correlations, and "
        "auto goes by BIC [full; for lca, diag].",
    ),
    click.option(
        "--markov",
        is_flag=True,
        help="mixture: the rows are in time order, and the clusters are the states of a "
        "hidden Markov chain.",
    ),
    click.option(
        "--sequence",
        metavar="COL",
        help="With --markov: the column that says which series a row is in.",
    ),
    click.option("--weights", metavar="COL", help="A column of row weights."),
    click.option(
        "--groups", metavar="COL", help="mixture: rows with the same id in COL share a cluster."
    ),
    click.option(
        "--concomitant", metavar="COLS", help="mixture: columns that predict a row's cluster."
    ),
    click.option("--categorical", metavar="COLS", help="Columns of numbers to read as categories."),
    click.option("--time", metavar="COL", help="The rows' timestamps, or none [detected]."),
    click.option(
        "--numeric",
        metavar="COLS",
        help="lca: columns with few values to fit as numbers, not as categories.",
    ),
    click.option(
        "--reduce",
        metavar="SIZES",
        callback=_sizes,
        help="Fit on principal components: their number, or a share of the variance. For each "
        "set: 20,10 or 20,none.",
    ),
    click.option(
        "--standardize", is_flag=True, help="Divide columns by their standard deviations first."
    ),
    click.option(
        "--column-weights",
        metavar="WEIGHTS",
        help="With --reduce: latitude, a variable such as cell areas, or a file of numbers.",
    ),
    click.option("--center/--no-center", default=True, help="Centre each cluster [on]."),
    click.option("--add-constant", is_flag=True, help="cca: add a column of ones to each set."),
    click.option("--scale", type=click.Choice(["sum"]), help="cca: divide columns by their sums."),
    click.option(
        "--ridge",
        type=float,
        metavar="SHARE",
        help="cca, gcca, lda: add this share of each column's variance to it [0].",
    ),
    click.option(
        "--metric",
        type=click.Choice(["range", "gcf", "intersection", "combined"]),
        help="cva: the metric when the within-group covariance is singular [range].",
    ),
    click.option(
        "--family",
        type=click.Choice(["gaussian", "poisson", "negbin", "binomial", "gamma"]),
        help="regression: poisson or negbin for counts, binomial for yes/no, gamma for amounts "
        "[gaussian].",
    ),
    click.option("--zero-inflated", is_flag=True, help="regression: allow for extra zeros."),
    click.option(
        "--offset",
        metavar="COL",
        help="regression: a column added to the linear predictor, such as log exposure.",
    ),
    click.option(
        "--trials",
        metavar="COL",
        help="binomial: the number of trials, of which y counts the successes.",
    ),
    click.option(
        "--shared",
        metavar="COLS",
        help="regression: columns with one coefficient for all clusters.",
    ),
    click.option("--gate", is_flag=True, help="regression: let X also predict a row's cluster."),
    click.option(
        "--reference",
        metavar="COL=LEVEL",
        multiple=True,
        help="regression: a column's reference category; repeatable [the first].",
    ),
    click.option(
        "--errors",
        type=click.Choice(["auto", "model", "robust"]),
        help="regression: standard errors from the model, or robust (sandwich) ones [auto].",
    ),
    click.option(
        "--confidence",
        type=float,
        metavar="LEVEL",
        help="The confidence level of the intervals [0.95].",
    ),
    click.option(
        "--option",
        "options",
        metavar="NAME=VALUE",
        multiple=True,
        help="An option of the model, such as standardize=true; repeatable.",
    ),
    click.option("--n-init", type=POSITIVE, default=6, help="Starts to try on a sample [6]."),
    click.option(
        "--check-rows",
        "n_rows",
        type=POSITIVE,
        metavar="ROWS",
        help="Rows to sample for the check that clusters are real; more rows detect weaker "
        "clusters.",
    ),
    click.option(
        "--min-cluster-size",
        type=float,
        metavar="SIZE",
        help="The smallest cluster: rows, or a share under 1 [about 0.02].",
    ),
    click.option(
        "--block-size", type=POSITIVE, metavar="ROWS", help="Rows in a block [about 250,000]."
    ),
    SEED,
    click.option(
        "--scheduler", metavar="WHERE", help="threads, processes, an address or a scheduler file."
    ),
    click.option("--workers", type=POSITIVE, help="Local threads or processes [one per core]."),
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
    reduce: Any
    standardize: bool
    column_weights: str | None
    counts: bool = False
    describe: str | None = None
    describe_method: str = "labels"
    time: str | None = None
    offset: str | None = None
    trials: str | None = None
    sequence: str | None = None

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> Self:
        """Take its own out of a command's arguments."""
        flags = {name: arguments.pop(name) for name in MODEL_FLAGS}
        flags["reference"] = dict(_pairs(flags["reference"], "--reference takes COL=LEVEL")) or None
        flags = {name: v for name, v in flags.items() if v is not None and v is not False}
        return cls(
            reading=Reading.taken_from(arguments),
            model_options=flags | _parse_options(arguments.pop("options")),
            **{f.name: arguments.pop(f.name) for f in fields(cls) if f.name in arguments},
        )

    def __post_init__(self) -> None:
        from typoclass.reduction.request import ReductionOptions

        ReductionOptions(self.reduce)  # a wrong one is refused before the data is opened
        if self.sets and (self.x or self.y):
            raise InputError("Give either `x` and `y`, or `sets` for each set, not both.")
        if self.counts and (self.sets or self.weights):
            raise InputError("With `counts` the counts are the weights; drop `weights` and `sets`.")
        if self.counts and (self.groups or self.concomitant):
            raise InputError("A table of `counts` has no `groups` or `concomitant`; drop them.")
        if self.counts and (self.offset or self.trials):
            raise InputError("A table of `counts` has no `offset` or `trials`; drop them.")
        if self.counts and self.describe:
            raise InputError("A table of `counts` has no other columns; drop `describe`.")
        if self.describe_method != "labels" and not self.describe:
            raise InputError("`describe_method` needs columns; name them with `describe`.")

    def within(self, context: "Context") -> Self:
        """Take an earlier fit's columns beside the sets, where none are named."""
        unnamed = (name for name in SINGLE_COLUMN_OPTIONS if getattr(self, name) is None)
        taken = replace(self, **{name: getattr(context, name) for name in unnamed})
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
    def job(self, model: "Model", settings: "Settings") -> Iterator["FitJob"]:
        with self.opened(model, settings) as (job, _):
            yield job

    @contextmanager
    def opened(
        self, model: "Model", settings: "Settings"
    ) -> Iterator[tuple["FitJob", "DescriptionRequest | None"]]:
        """Open the data and the scheduler; give the job, and the columns to `describe` it by."""
        from typoclass.cli.terminal import progress, warn
        from typoclass.data.row_times import of_table
        from typoclass.engine.job import FitJob
        from typoclass.execution.cluster import connect
        from typoclass.reduction.request import ReductionOptions

        opening = self.reading.open(self.data, self._columns, self.time)
        with progress(self.quiet) as report, opening as table:
            if spared := model.item_rule[1]:
                names = [column.name for spec in spared for column in table.select(spec)]
                model = replace(model, **dict[str, Any](numeric=names))
            if shared := model.form.shared:
                names = [column.name for spec in shared for column in table.select(spec)]
                model = replace(model, **dict[str, Any](shared=names))
            source = self._source(table, model)
            times = None if self.counts else of_table(table, source, self.time)
            subject = self._subject(table, source, times)
            reducing = ReductionOptions(
                self.reduce, self.standardize, self._column_weights(table, source)
            )
            for note in self._doubts(table, source, subject):
                warn(note)
            with connect(self.scheduler, self.workers) as runner:
                call = {"cells": True} if self.counts else {}
                notes = (*table.notes, *table.history)
                job = FitJob(source, model, settings, runner, report, call, warn=warn, notes=notes)
                embedding = getattr(table, "embedding", None)
                yield replace(job, reducing=reducing, times=times, embedding=embedding), subject

    def _columns(self, table: "Table") -> list["Column"]:
        """Return the columns that `_source` may read."""
        from typoclass.data.calendar import columns_needed

        if self.counts:
            return table.columns
        alone = (getattr(self, name) for name in SINGLE_COLUMN_OPTIONS)
        specs = (self.x, self.y, *self.sets, self.weights, *alone, self.concomitant)
        described = columns_needed(table, self.describe) if self.describe else []
        return [*(c for spec in specs if spec for c in table.select(spec)), *described]

    def _doubts(
        self, table: "Table", source: "Source", subject: "DescriptionRequest | None"
    ) -> Iterator[str]:
        """Say where the columns that were named are unlikely to be those that were meant."""
        from typoclass.data.table import quoted

        sets = Counter(column for members in source.sets for column in dict.fromkeys(members))
        if shared := [column.name for column, times in sets.items() if times > 1]:
            yield f"More than one set holds {quoted(shared, 6)}, which gives a perfect relation."
        if self.categorical and {*self._columns(table)}.isdisjoint(table.select(self.categorical)):
            yield "`categorical` names no column that is analysed, so it changes nothing."
        if subject:
            yield from (*subject.notes, *subject.source.notes)

    def _column_weights(self, table: "Table", source: "Source") -> "dict[int, Floats]":
        from typoclass.reduction.weights import by_set, named

        given = self.column_weights and named(self.column_weights, table, source.sets)
        return by_set(given or None, source.sets)

    def _subject(
        self, table: "Table", fitted: "Source", times: "Times | None"
    ) -> "DescriptionRequest | None":
        from typoclass.data.calendar import with_calendar
        from typoclass.results.describing import DescriptionRequest

        if not self.describe:
            return None
        declared = table.select(self.categorical) if self.categorical else []
        columns = with_calendar(table, self.describe, times, fitted.n_rows)
        rows = fitted.n_rows, fitted.row_shape
        return DescriptionRequest.of(
            columns,
            *rows,
            fitted.weights,
            declared,
            self.block_size,
            method=self.describe_method,
            groups=fitted.groups,
            fitted={
                column.name for members in (*fitted.sets, fitted.concomitants) for column in members
            },
        )

    def _source(self, table: "Table", model: "Model") -> "Source":
        from typoclass.assembly import rows_to_fit

        if self.counts:
            from typoclass.data.contingency import cells_of_table

            if model.categorical_sets != (0, 1):
                raise InputError('`counts` reads a contingency table; add `model="ca"`.')
            return cells_of_table(table, self.x, self.y)
        sets = [table.select(spec) for spec in (self.x, self.y, *self.sets) if spec]
        concomitants = table.select(self.concomitant) if self.concomitant else []
        # The others may be for `describe`, or be caught by a pattern.
        in_use = {column for members in (*sets, concomitants) for column in members}
        named = table.select(self.categorical) if self.categorical else []
        declared = [column.name for column in named if column in in_use]
        alone: dict[str, Any] = {
            n: _one_column(table, getattr(self, n), n) for n in SINGLE_COLUMN_OPTIONS
        }
        return rows_to_fit(
            model,
            sets,
            declared,
            weights=_one_column(table, self.weights, "weights"),
            **alone,
            concomitants=concomitants,
            block_size=self.block_size,
        )


def _one_column(table: "Table", spec: str | None, setting: str) -> "Column | None":
    columns = table.select(spec) if spec else [None]
    if len(columns) != 1:
        raise InputError(f"`{setting}` names {len(columns)} columns; give one.")
    return columns[0]


def read_arguments(
    context: click.Context, arguments: dict[str, Any], earlier: "Result | None" = None
) -> tuple[Analysis, "Model", "Settings"]:
    """Read a command's arguments. An `earlier` result, or else the model, gives the defaults."""
    from typoclass.core.settings import WITH_CRITERION, Settings
    from typoclass.results.bch import NEEDS_MIXTURE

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
            names += WITH_CRITERION
            analysis = analysis.within(earlier.study.variables.context)
        if (asked := earlier.call.get("reducing")) and analysis.reduce is None:
            analysis = replace(analysis, reduce=asked["reduce"], standardize=asked["standardize"])
        defaults = {name: getattr(earlier.settings, name) for name in names}
    elif model.criteria[0] == "mixture":
        defaults = {"criterion": "mixture", "covariance_type": model.default_covariance_type}
    analysis.require_columns(model.n_sets)
    settings |= {name: value for name, value in defaults.items() if not is_given(context, name)}
    if analysis.describe_method == "bch" and settings["criterion"] != "mixture":
        raise InputError(NEEDS_MIXTURE)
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
