"""The options that say what to analyse, which `fit` and `select` share."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from typoclass.models import Model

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


def analysis_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def chosen_model(name: str, options: tuple[str, ...], **flags: object) -> "Model":
    """Make the model from the NAME=VALUE pairs of --option, and the flags that were given."""
    from typoclass.cli.selection import parse_options
    from typoclass.models.registry import make_model

    return make_model(name, {k: v for k, v in flags.items() if v} | parse_options(options))
