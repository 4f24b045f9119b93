"""The options that several commands share, and the one way in which commands open DATA."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import click

from typoclass.cli.spelling import note, option_words

if TYPE_CHECKING:
    from typoclass.data import Table
    from typoclass.tables.dialect import ReadOptions
    from typoclass.tables.inputs import Paths
    from typoclass.tables.opening import Choice

Command = Callable[..., None]

POSITIVE = click.IntRange(min=1)
JSON = click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
QUIET = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
SEED = click.option("--seed", type=click.IntRange(min=0), default=0, help="The random seed [0].")


def option_group(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Return one decorator that adds all these options, in this order."""
    return lambda command: reduce(lambda inner, add: add(inner), reversed(decorators), command)


READING = option_group(
    click.option(
        "--encoding", metavar="NAME", help="A text file's encoding, such as cp1252 [detected]."
    ),
    click.option(
        "--separator",
        metavar="CHAR",
        help="The character between fields, or the word tab or space [detected].",
    ),
    click.option("--decimal", metavar="CHAR", help="The decimal mark, . or , [detected]."),
    click.option("--thousands", metavar="CHAR", help="The thousands separator [detected]."),
    click.option(
        "--skip-rows", type=click.IntRange(min=0), help="Lines to skip above the table [detected]."
    ),
    click.option(
        "--header/--no-header", default=None, help="Whether the first row holds names [detected]."
    ),
    click.option("--header-rows", type=POSITIVE, help="The number of header rows [detected]."),
    click.option(
        "--totals",
        type=click.Choice(["keep", "drop"]),
        help="Rows that sum other rows: keep them all, or drop even doubtful ones [drop only "
        "certain ones].",
    ),
    click.option(
        "--missing",
        metavar="TEXT",
        multiple=True,
        help="Text or a number that means a missing value; repeatable.",
    ),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or number from 1."),
    click.option(
        "--widths", metavar="N,N", help="The column widths of fixed-width text [detected]."
    ),
    click.option("--join", metavar="FILE", help="A second table, whose columns are added by id."),
    click.option(
        "--on",
        metavar="COL",
        help="The id column for --join; A=B if the two tables name it differently.",
    ),
    click.option(
        "--row-dims", metavar="DIMS", help="Zarr, NetCDF: a comma list of the rows' dimensions."
    ),
)
_READING_OPTIONS: dict[Any, Any] = {
    each.name: each for each in click.command()(READING(lambda: None)).params
}


@dataclass(frozen=True)
class Reading:
    """The reading options that were given, by their Python names."""

    given: dict[str, Any]

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> Self:
        """Take its own out of a command's arguments."""
        values = {name: arguments.pop(name) for name in _READING_OPTIONS}
        return cls({name: value for name, value in values.items() if value not in (None, ())})

    @property
    def options(self) -> "ReadOptions":
        from typoclass.tables.dialect import ReadOptions

        return ReadOptions(
            **{k: v for k, v in self.given.items() if k not in ("row_dims", "join", "on")}
        )

    @property
    def joining(self) -> dict[str, Any]:
        return {name: self.given.get(name) for name in ("join", "on")}

    @property
    def row_dims(self) -> list[str] | None:
        listed = self.given.get("row_dims")
        return None if listed is None else [name.strip() for name in listed.split(",")]

    def words(self) -> list[str]:
        """Return the options as they would be typed."""
        return [
            word
            for k, value in self.given.items()
            for word in option_words(_READING_OPTIONS[k], value)
        ]

    @contextmanager
    def open(
        self, data: "Paths", only: "Choice | None" = None, time: str | None = "none"
    ) -> Iterator["Table"]:
        """Open the data, and tell the user what was assumed in reading it."""
        from typoclass.tables import open_table

        with open_table(
            data, self.options, self.row_dims, only=only, time=time, **self.joining
        ) as table:
            for each in table.guesses:
                note(each)
            yield table
