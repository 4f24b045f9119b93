"""`typoclass show`."""

import click


@click.command()
@click.argument("result")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
def show(result: str, as_json: bool) -> None:
    """Print the summary of RESULT, and each cluster's tables."""
    from typoclass.cli.terminal import print_result
    from typoclass.results.store import read_result

    print_result(read_result(result), as_json=as_json, tables=True)
