"""`typoclass inspect`."""

import json
import shlex
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.reading import Reading, printable, reading_options
from typoclass.cli.spelling import respell

if TYPE_CHECKING:
    from typoclass.tables.profile import Profile

#: A terminal is shown this many columns; the JSON has them all.
MOST_SHOWN = 200


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reading_options
def inspect(data: tuple[str, ...], as_json: bool, reading: Reading) -> None:
    """List the columns of DATA, with their types and missing values, and propose a fit."""
    from typoclass.tables.profile import profile, propose

    with reading.open(data) as table:
        profiles = profile(table)
        options = propose(table, profiles)
        columns = [_describe(each, stored=not table.imported) for each in profiles]
    paths = [f"./{path}" if path.startswith("-") and path != "-" else path for path in data]
    command = options and shlex.join(["typoclass", "fit", *paths, *reading.words(), *options])
    found = {
        "n_rows": max(column["n_rows"] for column in columns),
        "row_shape": dict(table.row_shape),
        "columns": columns,
        "notes": [respell(note) for note in table.notes],
        "command": command,
    }
    click.echo(json.dumps(found) if as_json else "\n".join(_lines(found)))


def _describe(profile: "Profile", stored: bool) -> dict[str, Any]:
    column = profile.column
    array = column.origin.array if stored else None
    stray = (column.stray or column.tally.stray) if profile.kind == "mixed" else None
    return {
        "name": column.name,
        "type": profile.kind,
        "n_rows": column.n_rows,
        "n_scanned": profile.n_scanned,
        "n_missing": profile.n_missing,
        "n_categories": profile.n_categories,
        "first_word": stray and {"row": stray[0], "value": stray[1]},
        "dtype": array.dtype.name if array is not None else None,
        "chunks": getattr(array, "chunks", None),
        "shards": getattr(array, "shards", None),
    }


def _lines(found: dict[str, Any]) -> list[str]:
    from rich.cells import cell_len

    columns, n_rows = found["columns"], found["n_rows"]
    shape = " × ".join(f"{printable(name)} {n:,}" for name, n in found["row_shape"].items())
    lines = [f"Rows: {n_rows:,}{f' ({shape})' * bool(shape)}. Columns: {len(columns):,}.", ""]
    rows = [("index", "name", "type", "missing", "chunks", "remarks")]
    rows += [_cells(j, column, n_rows) for j, column in enumerate(columns[:MOST_SHOWN])]
    filled = [cells for cells in zip(*rows, strict=True) if any(cells[1:])]
    widths = [max(map(cell_len, cells)) for cells in filled]
    for row in zip(*filled, strict=True):
        padded = (cell + " " * (n - cell_len(cell)) for cell, n in zip(row, widths, strict=True))
        lines.append("  ".join(padded).rstrip())
    if len(columns) > MOST_SHOWN:
        lines.append(f"… and {len(columns) - MOST_SHOWN:,} more; --json lists them all.")
    if found["command"]:
        return [*lines, "", "A first fit, whose columns you should review:", found["command"]]
    return [*lines, "", "No fit is proposed: it takes two columns that vary, and enough rows."]


def _cells(j: int, column: dict[str, Any], n_rows: int) -> tuple[str, str, str, str, str, str]:
    kind = column["type"] + (f" ({column['dtype']})" if column["dtype"] else "")
    missing = f"{column['n_missing']:,}"
    if column["n_scanned"] < column["n_rows"]:
        missing += f" of {column['n_scanned']:,} read"
    sizes = [" × ".join(f"{n:,}" for n in column[k]) for k in ("chunks", "shards") if column[k]]
    remarks = []
    if column["n_rows"] != n_rows:
        remarks.append(f"{column['n_rows']:,} rows")
    if column["n_categories"] is not None:
        remarks.append(f"{column['n_categories']:,} distinct")
    if word := column["first_word"]:
        remarks.append(f"row {word['row']} holds {word['value'][:30]!r}")
    chunks = " in shards of ".join(sizes)
    return str(j), printable(column["name"]), kind, missing, chunks, "; ".join(remarks)
