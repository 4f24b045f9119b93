"""`typoclass import` and `typoclass generate`: the commands that write data stores."""

import click

from typoclass.cli.reading import Reading, note, reading_options

OVERWRITE = click.option(
    "--overwrite", is_flag=True, help="Replace a data store that typoclass wrote."
)


@click.command("import")
@click.argument("table", nargs=-1, required=True)
@click.argument("store")
@click.option("--chunk-rows", type=click.IntRange(min=1), help="Rows a chunk [about 250,000].")
@OVERWRITE
@reading_options
def import_(
    table: tuple[str, ...], store: str, chunk_rows: int | None, overwrite: bool, reading: Reading
) -> None:
    """Stream TABLE, which may be anything that fit reads, into the Zarr store STORE."""
    from typoclass.tables import import_table

    rows = import_table(
        table,
        store,
        reading.options,
        reading.row_dims,
        overwrite=overwrite,
        chunk_rows=chunk_rows,
        on_note=note,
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
@click.option("--rows", type=click.IntRange(min=1), default=100_000, help="Rows [100,000].")
@click.option("--chunk-rows", type=click.IntRange(min=1), default=250_000, help="[250,000]")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32")
@click.option("--sorted", "sort", is_flag=True, help="Sort the rows by their true cluster.")
@click.option("--bayes/--no-bayes", default=True, help="Write the array bayes [on].")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The random seed [0].")
@OVERWRITE
def generate(
    store: str,
    case: str,
    rows: int,
    chunk_rows: int,
    dtype: str,
    sort: bool,
    bayes: bool,
    seed: int,
    overwrite: bool,
) -> None:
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

        write_planted(
            store,
            case,
            rows,
            seed=seed,
            chunk_rows=chunk_rows,
            dtype=dtype,
            sort=sort,
            bayes=bayes,
            overwrite=overwrite,
            on_block=count,
        )
    k, m = CASES[case].n_clusters, CASES[case].n_components
    click.echo(f"Wrote {rows:,} rows. Try: typoclass fit {store} -x x -y y -k {k} -m {m}")
