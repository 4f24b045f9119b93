"""The options that say what to analyse, which `fit` and `select` share."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any, Self

import click

from typoclass.cli.reading import Reading
from typoclass.errors import InputError

if TYPE_CHECKING:
    from typoclass.cli.roles import Roles
    from typoclass.core.settings import Settings
    from typoclass.engine.job import Job
    from typoclass.models import Model

_MODEL_FLAGS = ("add_constant", "scale", "metric")
POSITIVE = click.IntRange(min=1)

_OPTIONS = (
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
    click.option("--seed", type=click.IntRange(min=0), default=0, help="The random seed [0]."),
    click.option(
        "--scheduler", metavar="WHERE", help="threads, processes, an address or a scheduler file."
    ),
    click.option("--workers", type=POSITIVE, help="Local threads or processes [one a core]."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)


@dataclass(frozen=True)
class Analysis:
    """These options as given, less those that are fields of `Settings`."""

    data: tuple[str, ...]
    roles: "Roles"
    model_name: str
    model_options: dict[str, Any]
    block_size: int | None
    scheduler: str | None
    workers: int | None
    as_json: bool
    quiet: bool

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> Self:
        """Take its own out of a command's arguments."""
        from typoclass.cli.roles import Roles

        def take(names: Iterable[str]) -> dict[str, Any]:
            return {name: arguments.pop(name) for name in names if name in arguments}

        flags = {name: value for name, value in take(_MODEL_FLAGS).items() if value}
        return cls(
            roles=Roles(**take(field.name for field in fields(Roles))),
            model_options=flags | _parse_options(arguments.pop("options")),
            **take(field.name for field in fields(cls)),
        )

    def model(self) -> "Model":
        from typoclass.models.registry import make_model

        return make_model(self.model_name, self.model_options)

    @contextmanager
    def job(self, reading: Reading, model: "Model", settings: "Settings") -> Iterator["Job"]:
        """Open the data and the scheduler, and show the job's progress."""
        from typoclass.cli.terminal import progress, warn
        from typoclass.engine.job import Job
        from typoclass.execution.cluster import connect

        with progress(self.quiet) as report, reading.open(self.data, self.roles.columns) as table:
            source = self.roles.source(table, model, self.block_size)
            with connect(self.scheduler, self.workers) as runner:
                yield Job(source, model, settings, runner, report, warn=warn)


def analysis_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add these options to a command, which gets most of them as one argument, `analysis`."""

    @wraps(command)
    def gathered(**arguments: Any) -> None:
        analysis = Analysis.taken_from(arguments)
        command(analysis=analysis, **arguments)

    decorated: Callable[..., None] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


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
