"""The options that say how to read DATA, and the one way in which commands open it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.spelling import respell

if TYPE_CHECKING:
    from typoclass.data import Table
    from typoclass.tables.dialect import ReadOptions
    from typoclass.tables.inputs import Paths
    from typoclass.tables.opening import Choice

_OPTIONS: dict[str, dict[str, Any]] = {
    "--encoding": {"metavar": "NAME", "help": "A text's encoding, such as cp1252 [detected]."},
    "--separator": {"metavar": "CHAR", "help": "Between fields; also tab or space [detected]."},
    "--decimal": {"metavar": "CHAR", "help": "The decimal mark, . or , [detected]."},
    "--thousands": {"metavar": "CHAR", "help": "The thousands separator [detected]."},
    "--skip-rows": {"type": click.IntRange(min=0), "help": "Lines above the table [detected]."},
    "--header/--no-header": {"help": "Whether the first row holds names [detected]."},
    "--missing": {"metavar": "TEXT", "multiple": True, "help": "A missing value; repeatable."},
    "--sheet": {"metavar": "NAME", "help": "A workbook's sheet, by name or number from 1."},
    "--row-dims": {"metavar": "DIMS", "help": "Zarr: a comma list of the dimensions of the rows."},
}


@dataclass(frozen=True)
class Reading:
    """The reading options that were given, by their Python names."""

    given: dict[str, Any]

    @property
    def options(self) -> "ReadOptions":
        from typoclass.tables.dialect import ReadOptions

        return ReadOptions(**{k: v for k, v in self.given.items() if k != "row_dims"})

    @property
    def row_dims(self) -> list[str] | None:
        listed = self.given.get("row_dims")
        return None if listed is None else [name.strip() for name in listed.split(",")]

    def words(self) -> list[str]:
        """Return the options as they would be typed."""
        words = []
        for name, value in self.given.items():
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            else:
                for each in value if isinstance(value, tuple) else [value]:
                    words += [f"--{flag}", str(each)]
        return words

    @contextmanager
    def open(self, data: "Paths", only: "Choice | None" = None) -> Iterator["Table"]:
        """Open the data, and tell the user what was assumed in reading it."""
        from typoclass.tables import open_table

        with open_table(data, self.options, self.row_dims, only=only) as table:
            for each in table.notes:
                note(each)
            yield table


def note(message: str) -> None:
    click.echo(f"Note: {printable(respell(message))}", err=True)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the reading options to a command, which gets them as one argument, `reading`."""
    names = [flags.partition("/")[0][2:].replace("-", "_") for flags in _OPTIONS]

    @wraps(command)
    def gathered(**arguments: Any) -> None:
        values = {name: arguments.pop(name) for name in names}
        given = {name: value for name, value in values.items() if value not in (None, ())}
        command(reading=Reading(given), **arguments)

    decorated: Callable[..., None] = gathered
    for flags, settings in reversed(_OPTIONS.items()):
        decorated = click.option(flags, default=None, **settings)(decorated)
    return decorated
