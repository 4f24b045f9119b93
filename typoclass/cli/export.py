"""`typoclass export`."""

from typing import Any

import click

from typoclass.cli.predict import row_options, write_rows


@click.command()
@click.argument("result")
@click.option("--data", metavar="DATA", multiple=True, help="The data of the fit; repeatable.")
@row_options
def export(result: str, data: tuple[str, ...], **options: Any) -> None:
    """Write the number, from 0, and the cluster of each row that RESULT was fitted on.

    With --data, add the predictions and local scores of each row's own cluster.

    \b
    typoclass export cars.zarr -o labels.csv
    """
    from typoclass.results import rows

    write_rows(rows.export, result, data or None, **options)
