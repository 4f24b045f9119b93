"""`typoclass demo`."""

from typing import TYPE_CHECKING, Any

import click

from typoclass.cli.spelling import printable
from typoclass.errors import InputError

if TYPE_CHECKING:
    from typoclass.core.block import Array
    from typoclass.data import Column
    from typoclass.results.result import Result

X = "bill_length_mm,flipper_length_mm"
Y = "bill_depth_mm,body_mass_g"
PLANTED_ROWS = 3000


@click.command()
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    default="typoclass-demo.html",
    show_default=True,
    help="Where the report goes. It replaces an earlier report, and nothing else.",
)
def demo(output: str) -> None:
    """Find the species of the Palmer penguins, then planted regimes, and write a report."""
    from sklearn.metrics import adjusted_rand_score

    from typoclass.data import columns_of
    from typoclass.datasets import load_penguins, penguins_path, planted
    from typoclass.report.report_file import check_report_path, is_report, write_report
    from typoclass.storage import files
    from typoclass.tables import open_table

    target = check_report_path(output, overwrite=True)
    if files.entries(target) and not is_report(target):
        raise InputError(f"{target} exists and is no typoclass report; give another name with -o.")

    click.echo(
        "Palmer penguins (Horst, Hill and Gorman; CC0), imported to Zarr and read by Dask.\n"
        "The species are withheld from the fits."
    )
    species = load_penguins()["species"].to_numpy()
    with open_table(penguins_path()) as table:
        x, y = table.select(X), table.select(Y)
        _ask("Which groups do four measurements hold?", "--model pca --option standardize=true")
        _compare(_fit([x + y], "pca", "mixture", standardize=True), species)
        _ask(
            "In each group, how do bill and flipper length relate to bill depth and body mass?",
            "--criterion mixture",
        )
        related = _fit([x, y], "cca", "mixture")
        _compare(related, species)

    regimes = planted("crossing", PLANTED_ROWS)
    _ask(
        "Three planted regimes lie on top of each other. Can relation alone tell them apart?",
        "--criterion diday",
    )
    result = _fit([columns_of(regimes.x, "x"), columns_of(regimes.y, "y")], "cca", "diday")
    ours, best = (adjusted_rand_score(regimes.truth, a) for a in (result.labels[:], regimes.bayes))
    click.echo(
        f"Against the regimes: adjusted Rand index {ours:.2f}, "
        f"where the true parameters give {best:.2f}."
    )
    write_report(related, target, overwrite=is_report(target))
    click.echo(f"\nThe report on the second fit is in {printable(output)}; open it in a browser.")


def _ask(question: str, options: str) -> None:
    click.secho(f"\n{question}\n{options}", fg="cyan")


def _fit(sets: list[list["Column"]], model: str, criterion: str, **options: Any) -> "Result":
    """Find three clusters, and print them."""
    from typoclass import fitting
    from typoclass.cli.terminal import print_result, progress, structure_check
    from typoclass.core.settings import Settings
    from typoclass.data import Source
    from typoclass.engine.job import FitJob
    from typoclass.models.registry import make_model

    with progress() as report:
        settings = Settings(n_clusters=3, criterion=criterion)
        job = FitJob(Source(sets), make_model(model, options), settings, report=report)
        result = fitting.fit(job, check=structure_check(report))
    print_result(result)
    return result


def _compare(result: "Result", species: "Array") -> None:
    import numpy as np
    from sklearn.metrics import adjusted_rand_score

    from typoclass.criteria import decoded

    labels, _ = decoded(result.labels[:])
    for i in range(len(result.fits)):
        names, counts = np.unique(species[labels == i], return_counts=True)
        members = sorted(zip(counts, names, strict=True), reverse=True)
        click.echo(f"  cluster {i}: " + ", ".join(f"{n} {name}" for n, name in members))
    agreement = adjusted_rand_score(species[labels >= 0], labels[labels >= 0])
    verdict = "are" if agreement >= 0.9 else "are not"
    click.echo(f"These clusters {verdict} the species: adjusted Rand index {agreement:.2f}.")
