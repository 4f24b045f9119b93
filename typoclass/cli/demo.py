"""`typoclass demo`."""

import click

from typoclass.cli.spelling import printable

X = "bill_length_mm,flipper_length_mm"
Y = "bill_depth_mm,body_mass_g"
AIMS = {
    "likelihood": "seeks groups that differ in place, spread or relation",
    "diday": "seeks the strongest local correlations, wherever the rows lie",
}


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
    """Find clusters among the Palmer penguins under both criteria, and write a report."""
    import numpy as np
    from sklearn.metrics import adjusted_rand_score

    from typoclass import fitting
    from typoclass.cli.terminal import print_result, progress, structure_check
    from typoclass.core.settings import Settings
    from typoclass.data import Source
    from typoclass.datasets import load_penguins, penguins_path
    from typoclass.engine.job import Job
    from typoclass.errors import InputError
    from typoclass.models.cca import CCA
    from typoclass.report.output import is_report, vacant, write_report
    from typoclass.storage import files
    from typoclass.tables import open_table

    target = vacant(output, overwrite=True)
    if files.entries(target) and not is_report(target):
        raise InputError(f"{target} exists and is no typoclass report; give another name with -o.")

    click.echo(
        "Palmer penguins (Horst, Hill and Gorman; CC0), imported to Zarr and read by Dask.\n"
        "How do bill and flipper length relate to bill depth and body mass?\n"
        "The species are withheld from the fit."
    )
    species = load_penguins()["species"].to_numpy()
    results = {}
    with open_table(penguins_path()) as table:
        source = Source([table.select(X), table.select(Y)], block_size=100)
        for criterion, aim in AIMS.items():
            click.secho(f"\n--criterion {criterion} {aim}.", fg="cyan")
            with progress() as report:
                settings = Settings(n_clusters=3, criterion=criterion)
                job = Job(source, CCA(), settings, report=report)
                result = fitting.fit(job, check=structure_check(report))
            results[criterion] = result
            print_result(result)
            labels = result.labels[:]
            agreement = adjusted_rand_score(species[labels >= 0], labels[labels >= 0])
            for i in range(3):
                names, counts = np.unique(species[labels == i], return_counts=True)
                members = sorted(zip(counts, names, strict=True), reverse=True)
                click.echo(f"  cluster {i}: " + ", ".join(f"{n} {name}" for n, name in members))
            verdict = "are" if agreement >= 0.9 else "are not"
            click.echo(
                f"These clusters {verdict} the species: adjusted Rand index {agreement:.2f}."
            )
    write_report(results["likelihood"], target, overwrite=is_report(target))
    click.echo(f"\nThe report on the first fit is in {printable(output)}; open it in a browser.")
