"""`typoclass report`."""

import click


@click.command()
@click.argument("result")
@click.option("-o", "--output", metavar="FILE", default="report.html", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option(
    "--check/--no-check",
    default=True,
    help="Run the structure check if RESULT holds none (the default).",
)
def report(result: str, output: str, overwrite: bool, check: bool) -> None:
    """Write RESULT as one HTML page: findings in words, plots and tables.

    The page needs neither the data nor a network.

    \b
    typoclass report cars.zarr -o cars.html
    """
    from typoclass.report import write_report
    from typoclass.report.text import plain
    from typoclass.results.store import read_result

    write_report(read_result(result), output, overwrite=overwrite, check=check)
    is_named_so = output.lower().endswith((".html", ".htm"))
    remark = "" if is_named_so else ", which is HTML; to open it, end its name in .html"
    click.echo(f"Wrote {plain(output)}{remark}.", err=True)
