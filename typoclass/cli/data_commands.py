"""The commands that make or describe data: `import`, `generate` and `inspect`."""

import json
import shlex
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.shared_options import POSITIVE, READING, SEED, Reading
from typoclass.cli.spelling import as_argument, note, printable, respell

if TYPE_CHECKING:
    from typoclass.data import Column, Table
    from typoclass.data.anndata_tables import AnnotatedTable
    from typoclass.tables.profile import Profile

#: A terminal is shown this many columns; the JSON has them all.
MOST_SHOWN = 200
#: A proposal for cells keeps this many components.
MOST_COMPONENTS = 20

OVERWRITE = click.option(
    "--overwrite", is_flag=True, help="Replace a data store that typoclass wrote."
)


@click.command("import")
@click.argument("table", nargs=-1, required=True)
@click.argument("store")
@click.option("--chunk-rows", type=POSITIVE, help="Rows in a chunk [about 250,000].")
@OVERWRITE
@READING
def import_(
    table: tuple[str, ...], store: str, chunk_rows: int | None, overwrite: bool, **given: Any
) -> None:
    """Stream TABLE, which may be anything that fit reads, into the Zarr store STORE."""
    from typoclass.tables import import_table

    reading = Reading.taken_from(given)
    rows = import_table(
        table,
        store,
        reading.options,
        reading.row_dims,
        overwrite=overwrite,
        chunk_rows=chunk_rows,
        on_note=note,
        **reading.joining,
    )
    click.echo(f"Wrote {rows:,} rows to {store}.")


@click.command()
@click.argument("store")
@click.option(
    "--case",
    type=click.Choice(["crossing", "unequal", "shifted", "bench"]),
    default="crossing",
    help="The planted structure [crossing].",
)
@click.option("--rows", type=POSITIVE, default=100_000, help="Rows [100,000].")
@click.option("--chunk-rows", type=POSITIVE, default=250_000, help="Rows in a chunk [250,000].")
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    default="float32",
    help="The type of x and y [float32].",
)
@click.option("--sorted", "sort", is_flag=True, help="Sort the rows by their true cluster.")
@click.option(
    "--bayes/--no-bayes",
    default=True,
    help="Also write the labels that the true parameters give, as the array bayes [on].",
)
@SEED
@OVERWRITE
def generate(store: str, case: str, rows: int, **choices: Any) -> None:
    """Write planted data of any size to STORE, block by block.

    The arrays are x, y, truth (each row's cluster) and bayes (the best that any method can do).
    """
    from typoclass.cli.terminal import progress
    from typoclass.datasets import CASES, write_planted
    from typoclass.execution.runner import Event

    done = 0
    with progress() as report:

        def count(block_rows: int) -> None:
            nonlocal done
            done += block_rows
            report(Event("Generating", done, rows))

        write_planted(store, case, rows, on_block=count, **choices)
    k, m = CASES[case].n_clusters, CASES[case].n_components
    click.echo(f"Wrote {rows:,} rows. Try: typoclass fit {store} -x x -y y -k {k} -m {m}")


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@READING
def inspect(data: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """List the columns of DATA, with their types, gaps and ranges, and propose a fit."""
    from typoclass.data.anndata_tables import AnnotatedTable
    from typoclass.tables.first_fit import propose, propose_bands, propose_items
    from typoclass.tables.profile import notes_on_profiles, profile

    reading = Reading.taken_from(given)
    with reading.open(data) as table:
        if isinstance(table, AnnotatedTable):
            profiles, options = profile(table.of_cells()), _fit_of_cells(table)
            more = {"matrices": [_matrix(*each) for each in table.matrices.items()]}
        else:
            options = _fit_of_fields(table, reading)
            if table.along and (raster := propose_bands(table)):
                table, rows = table.along(raster[1]), ["--row-dims", ",".join(raster[1])]
                options = [*rows, "--model", "pca", "-x", raster[0], "-k", "2"]
            profiles, more = profile(table), {}
            if not options and (items := propose_items(table, profiles)):
                options = ["--model", "lca", "-x", items, "-k", "2"]
            options = options or _fit_of_columns(propose(table, profiles))
        columns = [_describe(each, stored=not table.imported) for each in profiles]
        doubts = notes_on_profiles(profiles)
    for doubt in doubts:
        note(doubt)
    numbered = not (isinstance(table, AnnotatedTable) and table.positional)
    command = None
    if options:
        command = shlex.join(
            ["typoclass", "fit", *map(as_argument, data), *reading.words(), *options]
        )
    summary = {
        "n_rows": max(column["n_rows"] for column in columns),
        "row_shape": dict(table.row_shape),
        "columns": columns,
        "notes": [respell(note) for note in (*table.guesses, *doubts)],
        "command": command,
        **more,
    }
    click.echo(json.dumps(summary) if as_json else "\n".join(_lines(summary, numbered)))


def _fit_of_fields(table: "Table", reading: Reading) -> list[str]:
    from typoclass.tables.first_fit import propose_fields

    if not (proposal := propose_fields(table, reading.row_dims)):
        return []
    time, (x, *y), n_components, k = proposal
    sets = ["-x", x, "-y", *y] if y else ["--model", "pca", "-x", x]
    if y and k > 1:
        sets += ["--criterion", "mixture"]
    rows = [] if reading.row_dims else ["--row-dims", time]
    return [*rows, *sets, "--reduce", str(n_components), "-k", str(k)]


def _fit_of_columns(proposal: tuple[str, str, str, int] | None) -> list[str]:
    if not proposal:
        return []
    model, x, y, k = proposal
    options = ["-x", x, "-y", y, "-k", str(k)]
    if model != "cca":
        return ["--model", model, *options]
    return [*options, "--criterion", "mixture"] if k > 1 else options


def _fit_of_cells(table: "AnnotatedTable") -> list[str]:
    """Cluster the cells on the components that the file holds, or else on its first matrix."""
    name = "obsm/X_pca" if "obsm/X_pca" in table.matrices else next(iter(table.matrices), None)
    if name is None:
        return []
    columns = table.matrices[name]
    # Enough rows for a covariance in each cluster.
    most = min(MOST_COMPONENTS, columns[0].n_rows // 10)
    reduce = ["--reduce", str(most)] if len(columns) > most else []
    return ["--model", "pca", "-x", name, *reduce, "-k", "2"] if most > 1 else []


def _matrix(name: str, columns: "list[Column]") -> dict[str, Any]:
    origin = columns[0].origin
    return {
        "name": name,
        "n_columns": len(columns),
        "dtype": origin.dtype.name,
        "n_entries": getattr(origin, "entries", None),
        "first_columns": [column.name for column in columns[:3]],
    }


def _describe(profile: "Profile", stored: bool) -> dict[str, Any]:
    column = profile.column
    array = column.origin.array if stored else None
    stray = column.misfit if profile.kind == "mixed" else None
    return {
        "name": column.name,
        "type": profile.kind,
        "n_rows": column.n_rows,
        "n_scanned": profile.n_scanned,
        "n_missing": profile.n_missing,
        "n_categories": profile.n_categories,
        "min": profile.low if profile.low <= profile.high else None,
        "max": profile.high if profile.low <= profile.high else None,
        "first_word": stray and {"row": stray[0], "value": stray[1]},
        "dtype": array.dtype.name if array is not None else None,
        "chunks": getattr(array, "chunks", None),
        "shards": getattr(array, "shards", None),
    }


def _lines(summary: dict[str, Any], numbered: bool) -> list[str]:
    columns, n_rows = summary["columns"], summary["n_rows"]
    shape = " × ".join(f"{printable(name)} {n:,}" for name, n in summary["row_shape"].items())
    matrices = summary.get("matrices", [])
    width = len(columns) + sum(matrix["n_columns"] for matrix in matrices)
    lines = [f"Rows: {n_rows:,}{f' ({shape})' if shape else ''}. Columns: {width:,}.", ""]
    first = width - len(columns)
    rows: list[tuple[str, ...]] = [
        ("index", "name", "type", "missing", "range", "chunks", "remarks")
    ]
    rows += [_cells(j, each, n_rows) for j, each in enumerate(columns[:MOST_SHOWN], first)]
    if not numbered:
        rows[1:] = [("", *cells[1:]) for cells in rows[1:]]
    if matrices:
        headings = "matrix", "columns", "type", "filled", "names"
        lines += [*_aligned([headings, *(_matrix_cells(each, n_rows) for each in matrices)]), ""]
    lines += _aligned(rows)
    if len(columns) > MOST_SHOWN:
        lines.append(f"… and {len(columns) - MOST_SHOWN:,} more; --json lists them all.")
    if summary["command"]:
        if " --model " not in summary["command"]:
            lines += [
                "",
                "The fit below relates two sets of columns. For groups in one set, give "
                "--model pca and name them all in -x.",
            ]
        return [*lines, "", "A first fit, whose columns you should review:", summary["command"]]
    return [*lines, "", "No fit is proposed: it takes two columns that vary, and enough rows."]


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Lay out a table, without the columns that hold only a heading."""
    from rich.cells import cell_len

    filled = [cells for cells in zip(*rows, strict=True) if any(cells[1:])]
    widths = [max(map(cell_len, cells)) for cells in filled]
    for row in zip(*filled, strict=True):
        padded = (cell + " " * (n - cell_len(cell)) for cell, n in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip()


def _matrix_cells(matrix: dict[str, Any], n_rows: int) -> tuple[str, str, str, str, str]:
    width, entries = matrix["n_columns"], matrix["n_entries"]
    filled = "" if entries is None else f"{entries / max(n_rows * width, 1):.1%}"
    names = printable(", ".join(matrix["first_columns"])) + (", …" if width > 3 else "")
    return printable(matrix["name"]), f"{width:,}", matrix["dtype"], filled, names


def _cells(j: int, column: dict[str, Any], n_rows: int) -> tuple[str, ...]:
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
    span = "" if column["min"] is None else f"{column['min']:.7g} to {column['max']:.7g}"
    chunks = " in shards of ".join(sizes)
    return str(j), printable(column["name"]), kind, missing, span, chunks, "; ".join(remarks)
